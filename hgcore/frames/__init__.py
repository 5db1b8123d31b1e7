"""Changes of variables, and how each is fitted."""
