"""Hermite-Galerkin solutions of PDEs and inverse problems, and their verified quantum circuits.

Implements A. Barthe, "Bosonic Encodings for Hermite-Galerkin Discretizations of High-Dimensional PDEs
and Bayesian Inverse Problems" (2026). Names load on first use, so importing hgcore is immediate.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
