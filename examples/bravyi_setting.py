"""The setting of Bravyi et al. on 24 modes: a diagonal quadratic potential with a quadratic transport.

Each triple of neighbours exchanges energy as a rigid body does, which keeps exp(-V) stationary. Modes that
are damped faster matter less, so a cutoff weighted by the damping keeps far fewer states.
"""

from typing import Any

import numpy as np

import hgcore as hg

MODES = 24
damping = 1 + np.arange(MODES) / 8


def transport(x: Any) -> list[Any]:
    field = [0] * MODES
    for i in range(MODES - 2):
        j, k = i + 1, i + 2
        field[i] += 0.3 * x[j] * x[k] / damping[i]
        field[j] -= 0.6 * x[i] * x[k] / damping[j]
        field[k] += 0.3 * x[i] * x[j] / damping[k]
    return field


def solve(cutoff: int, weights: np.ndarray | None = None) -> hg.Trajectory:
    start = hg.Gaussian(mean=0.6 * 0.6 ** np.arange(MODES), covariance=0.5 / damping)
    problem = hg.FokkerPlanckProblem(lambda x: damping @ x**2, start, [0.3], transport=transport, weights=weights)
    return problem.solve(cutoff=cutoff)


full, weighted = solve(4), solve(8, weights=damping)
for name, result in ("total degree 4", full), ("weighted degree 8", weighted):
    states = result.states[0].basis.dimension
    print(f"{name:18}{states:7,} states, means {result.mean[0, :3].round(6)}, estimate {result.error_estimate:.0e}")
