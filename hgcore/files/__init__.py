"""Problem files, their expressions and their data tables."""
