"""The time to a posterior within a tolerance, beside emcee and grid quadrature.

Each peer is told the true answer and stops when it is within the tolerance, a favour that hgcore does not get.
For emcee that is when the root-mean-square error of its worst moment, over independent groups of walkers,
would meet the tolerance.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import require, timed

import hgcore as hg

ROOT = Path(__file__).parents[1]
WALKERS, GROUPS = 2048, 32
X, SX, Y, SY = np.loadtxt(ROOT / "tests" / "data" / "york.csv", delimiter=",", skiprows=1).T[:, :, None]
Potential = Callable[[Any], Any]


def mild(u: Any) -> Any:
    return ((u[0] + 0.2 * u[0] * u[1] - 0.5) ** 2 + u[0] ** 2 + u[1] ** 2) / 2


def banana(u: Any) -> Any:
    return 2 * (u[1] - u[0] ** 2 / 2) ** 2 + u[0] ** 2 / 2 + u[1] ** 2 / 8


def york(u: Any) -> Any:
    misfit = ((u[0] + u[1] * u[2:] - Y) / SY) ** 2 + ((u[2:] - X) / SX) ** 2
    return misfit.sum(axis=0) / 2 + (u[0] ** 2 + u[1] ** 2) / 200


def york_line(u: Any) -> Any:
    """With the true abscissae integrated out by hand."""
    variance = SY**2 + u[1] ** 2 * SX**2
    return ((Y - u[0] - u[1] * X) ** 2 / variance + np.log(variance)).sum(axis=0) / 2 + (u[0] ** 2 + u[1] ** 2) / 200


def grid(potential: Potential, box: list[tuple[float, float]], count: int) -> Any:
    points = np.array(np.meshgrid(*(np.linspace(*side, count) for side in box))).reshape(2, -1)
    weights = np.exp(-potential(points))
    mean = points @ weights / weights.sum()
    return np.array([mean, np.sqrt((points - mean[:, None]) ** 2 @ weights / weights.sum())])


def emcee_seconds(potential: Potential, start: Any, truth: Any, tolerance: float) -> tuple[float, float]:
    """Its time to the tolerance, and the share of that which was really run."""
    import emcee

    np.random.seed(0)
    sampler = emcee.EnsembleSampler(WALKERS, start.shape[1], lambda u: -potential(u.T), vectorize=True)
    sums, steps, began = np.zeros((2, WALKERS, 2)), 0, time.perf_counter()
    for state in sampler.sample(start, iterations=10**9, store=False):
        offsets = (state.coords[:, :2] - truth[0]) / truth[1]
        sums += offsets, (offsets**2 - 1) / 2
        steps, seconds = steps + 1, time.perf_counter() - began
        if steps % 100 == 0:
            groups = sums.reshape(2, GROUPS, -1, 2).mean(axis=2) / steps
            error = (groups.std(axis=1, ddof=1) / GROUPS**0.5).max()
            if error <= tolerance or seconds > 90:
                break
    require(np.abs(groups.mean(axis=1)).max() < 5 * max(error, tolerance), "emcee's moments")
    factor = max(1.0, error / tolerance) ** 2
    return seconds * factor, 1 / factor


def compare(
    name: str, build: Callable[[], Any], potentials: tuple[Potential, Potential], box: Any, tolerance: float
) -> None:
    truth = grid(potentials[1], box, 1200)
    seconds, posterior = timed(lambda: build().solve(tolerance), 1 if name == "york" else 5, name != "york")
    require((np.abs([posterior.mean[:2], posterior.std[:2]] - truth) <= tolerance * truth[1]).all(), "hgcore's moments")
    # The walkers start from the posterior itself, so emcee pays for no burn-in.
    sampled, share = emcee_seconds(potentials[0], posterior.sample(WALKERS, seed=0), truth, tolerance)
    count = next(
        n for n in range(8, 1200, 4) if (np.abs(grid(potentials[1], box, n) - truth) <= tolerance * truth[1]).all()
    )
    gridded = timed(lambda: grid(potentials[1], box, count))[0]
    extrapolated = f", extrapolated from {share:.0%} of it" * bool(share < 1)
    print(
        f"{name} to {tolerance:g}: hgcore {seconds:.3f} s, "
        f"emcee {sampled:.2f} s ({sampled / seconds:.3g}x{extrapolated}), "
        f"a {count} by {count} grid {1e3 * gridded:.2f} ms ({gridded / seconds:.2g}x)",
        flush=True,
    )


def run() -> None:
    def curved() -> Any:
        prior = hg.Gaussian([0, 0], std=[1, 2])
        return hg.InverseProblem(lambda u: [u[1] - 0.5 * u[0] ** 2], [0], prior, hg.Gaussian(std=0.5))

    compare("mild", lambda: hg.load_problem(ROOT / "hgcore/examples/mild.toml"), (mild, mild), [(-7, 7)] * 2, 1e-3)
    compare("banana", curved, (banana, banana), [(-7, 7), (-14, 14)], 1e-3)
    compare("york", lambda: hg.load_problem(ROOT / "tests/data/york.toml"), (york, york_line), [(3, 8), (-1, 0)], 0.025)
