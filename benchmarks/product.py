"""The matrix-free product beside SciPy's product with the assembled matrix."""

import itertools
import math

import numpy as np
from measure import chain, matrix_bytes, peak_memory, require, timed

import hgcore as hg


def compare(name: str, operator: hg.Polynomial, modes: int, cutoff: int) -> None:
    matrix = hg.galerkin(operator, hg.HermiteBasis(modes, cutoff))
    free = hg.galerkin_operator(operator, hg.HermiteBasis(modes, cutoff))
    vector = np.random.default_rng(1).normal(size=matrix.shape[0])
    (assembled, expected), (seconds, found) = (timed(lambda x=x: x @ vector, 101) for x in (matrix, free))
    require(np.allclose(found, expected, rtol=1e-10, atol=1e-10 * np.abs(expected).max()), "the products")
    memory = peak_memory(lambda: hg.galerkin_operator(operator, hg.HermiteBasis(modes, cutoff)) @ vector)
    print(
        f"{name}: matrix-free {1e3 * seconds:.1f} ms, SciPy {1e3 * assembled:.1f} ms ({assembled / seconds:.1f}x); "
        f"peak memory, building included, {memory / matrix_bytes(matrix):.3f} of the matrix"
    )


def run() -> None:
    random = np.random.default_rng(0)
    monomials = (m for degree in range(7) for m in itertools.combinations_with_replacement(range(8), degree))
    compare("dense degree 6 at (8, 8)", sum(random.normal() * math.prod(map(hg.q, m)) for m in monomials), 8, 8)
    compare("the sparse chain at (12, 8)", chain(12), 12, 8)
