"""The saved format of docs/saved-results.md. Nothing here knows a class of results."""
