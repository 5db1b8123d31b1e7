"""Densities exp(-V) as ground states: Bayesian inverse problems and stationary Fokker-Planck problems."""
