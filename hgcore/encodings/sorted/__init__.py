"""The sorted list of Bravyi et al., and its own circuits."""
