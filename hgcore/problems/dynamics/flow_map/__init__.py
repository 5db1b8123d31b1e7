"""Ensembles of an ODE, by the map from the start's normal variables to the state at each time."""
