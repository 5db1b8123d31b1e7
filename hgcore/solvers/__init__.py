"""Eigenstates and time evolution of Galerkin matrices, on one machine or a Dask cluster."""
