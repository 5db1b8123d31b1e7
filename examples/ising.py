"""Two Ising spins as a quartic potential: the sign of each coordinate follows the Gibbs distribution.

V = ‖x‖² + κ Σ (x_i² - 1)² + β E(x). As κ grows the wells move to the corners, and the gap closes.
"""

import itertools
from typing import Any

import numpy as np

import hgcore as hg

COUPLING, FIELD = 0.6, 0.3


def energy(s: Any) -> Any:
    return -COUPLING * s[0] * s[1] - FIELD * s[0]


spins = np.array(list(itertools.product((-1, 1), repeat=2))).T
gibbs = np.exp(-energy(spins)) / np.exp(-energy(spins)).sum()
exact = gibbs @ (spins[0] * spins[1])
print(f"Ising <s1 s2> = {exact:.3f}")

correlations = {}
for kappa in (1, 3, 6):
    problem = hg.StationaryProblem(lambda x, kappa=kappa: x @ x + kappa * np.sum((x**2 - 1) ** 2) + energy(x), 2)
    density = problem.solve(1e-2)
    correlations[kappa] = np.sign(density.sample(20_000, seed=0)).prod(axis=1).mean()
    print(f"kappa {kappa}: <sign x1 sign x2> = {correlations[kappa]:.3f}, gap {density.gap:.1e} in its frame")
