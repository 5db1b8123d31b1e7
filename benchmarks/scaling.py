"""The chain's ground state at ten times the states, and a posterior of a million parameters."""

from typing import Any

import numpy as np
from measure import alone, chain, peak_gigabytes, require, timed

import hgcore as hg


def ground_state(modes: int, cutoff: int) -> float:
    hg.eigenstates(chain(10), hg.HermiteBasis(10, 8))
    basis = hg.HermiteBasis(modes, cutoff)
    seconds, found = timed(lambda: hg.eigenstates(chain(modes), basis, tolerance=1e-8), 1, False)
    memory, matrix = peak_gigabytes(), hg.galerkin(chain(modes), basis)
    vector = found.vectors[:, 0]
    require(np.linalg.norm(matrix @ vector - found.values[0] * vector) < 1e-5, "the residual with SciPy's product")
    print(
        f"({modes}, {cutoff}): {basis.dimension:,} states, {matrix.nnz:,} nonzeros, energy {found.values[0]:.8f}, "
        f"{seconds:.1f} s, {1e9 * seconds / matrix.nnz:.0f} ns per nonzero, process peak {memory:.2f} GB",
        flush=True,
    )
    return seconds / matrix.nnz


def million() -> None:
    v, w = np.linalg.qr(np.random.default_rng(0).normal(size=(2**20, 2)))[0].T

    def solve() -> Any:
        prior, noise = hg.Gaussian(std=1, size=2**20), hg.Gaussian(std=1)
        posterior = hg.InverseProblem(lambda u: [v @ u + 0.2 * (v @ u) * (w @ u)], [0.5], prior, noise).solve(1e-6)
        return posterior.mean, posterior.std

    seconds, (mean, _) = timed(solve, 1, False)
    require(np.allclose([v @ mean, w @ mean], [0.2444661135, -0.0851751783], atol=1e-6, rtol=0), "the means")
    print(
        f"2^20 parameters through two directions: {seconds:.1f} s, process peak {peak_gigabytes():.2f} GB", flush=True
    )


def run() -> None:
    small, large = alone(ground_state, 12, 10), alone(ground_state, 12, 13)
    print(f"cost per nonzero, large over small: {large / small:.2f}")
    alone(million)
