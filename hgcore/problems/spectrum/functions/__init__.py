"""Levels of operators whose coefficients are no polynomials."""
