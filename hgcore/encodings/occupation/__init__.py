"""One binary register for each mode."""
