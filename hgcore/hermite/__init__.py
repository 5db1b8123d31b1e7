"""The Hermite basis, its Galerkin matrices and its states."""
