"""Densities exp(-V): Bayesian inverse problems and stationary densities."""
