"""Warm times of problems in time: a folder's cases, Monte Carlo paths, py-pde, and a large linear system."""

import itertools
import json
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import require, timed
from posteriors import warm_time
from scipy.integrate import solve_ivp

import hgcore as hg

TOLERANCE = 1e-3
# So many paths give a mean a standard error of the tolerance. They are timed in one batch that fits the cache.
PATHS, BATCH = 1_000_000, 10_000
# The bias of a step is measured on paths that share their noise with those of the finest step.
BIAS_PATHS, STEPS_PER_TENTH = 4000, (1, 2, 3, 4, 6, 8, 12, 16, 24, 48)
TENTHS = (1, 3, 5)
LONG_SECONDS = 20  # a solve that takes longer is timed once


def distance(mean: Any, std: Any, true_mean: Any, true_std: Any) -> float:
    apart = np.maximum(abs(np.asarray(mean, float) - true_mean), abs(np.asarray(std, float) - true_std))
    return float(np.max(np.nan_to_num(apart / true_std, nan=np.inf)))


def time_cases(folder: Path) -> None:
    expected, times = json.loads((folder / "expected.json").read_text()), {}
    print("\n| Case | Seconds | Converged | Error claimed | Distance from the reference | Source |")
    print("|---" * 6 + "|")
    for path in sorted(folder.glob("*.toml")):
        times[path.stem], result = warm_time(path)
        found, true = result.to_dict(), expected[path.stem]
        apart = max(
            distance(found["mean"][name], found["std"][name], true["mean"][name], np.array(std))
            for name, std in true["std"].items()
        )
        print(
            f"| {path.stem} | {times[path.stem]:.2f} | {'yes' if result.converged else 'NO'} "
            f"| {result.error_estimate:.0e} | {apart:.0e} | {result.source} |",
            flush=True,
        )
    slowest = max(times, key=times.__getitem__)
    print(f"\nMedian {statistics.median(times.values()):.2f} s; longest {times[slowest]:.1f} s, for {slowest}.")


def lorenz63(x: Any) -> list[Any]:
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def lorenz96(x: Any) -> list[Any]:
    return [(x[(j + 1) % 8] - x[j - 2]) * x[j - 1] - x[j] + 8 for j in range(8)]


# The drift, the noise, and the mean of a start with a spread of 0.5.
NOISY = {
    "lorenz63_noisy": (lorenz63, 1.0, np.array([1.509, -1.531, 25.46])),
    "lorenz96_noisy": (lorenz96, 0.5, np.array([1.0, 5, 7, -2, 0.5, 3, 6, -1])),
}


def heun(drift: Any, x: Any, step: float) -> Any:
    slope = np.array(drift(x))
    return x + step / 2 * (slope + np.array(drift(x + step * slope)))


def runge_kutta(drift: Any, x: Any, step: float) -> Any:
    first = np.array(drift(x))
    second = np.array(drift(x + step / 2 * first))
    third = np.array(drift(x + step / 2 * second))
    return x + step / 6 * (first + 2 * (second + third) + np.array(drift(x + step * third)))


def path_moments(scheme: Any, drift: Any, x: Any, steps: int, kick: Callable[[int, int], Any]) -> Any:
    """Strang's splitting, of weak order 2. `kick` gives the noise between two times, counted in half steps."""
    found = []
    for first, last in itertools.pairwise(steps * np.array([0, *TENTHS])):
        # The half kicks of neighbouring steps are drawn as one.
        x = x + kick(2 * first, 2 * first + 1)
        for k in range(first, last):
            x = scheme(drift, x, 0.1 / steps) + kick(2 * k + 1, min(2 * k + 3, 2 * last))
        found.append([x.mean(axis=1), x.std(axis=1)])
    return np.array(found).transpose(1, 0, 2)


def fitting_steps(drift: Any, noise: float, mean: Any) -> Iterator[tuple[Any, int]]:
    """Each scheme, with its fewest steps whose bias is within the tolerance."""
    random, finest = np.random.default_rng(0), STEPS_PER_TENTH[-1]
    start = mean[:, None] + 0.5 * random.standard_normal((len(mean), BIAS_PATHS))
    wiener = random.normal(0, noise * (0.05 / finest) ** 0.5, (2 * finest * TENTHS[-1] + 1, *start.shape)).cumsum(0)

    def moments(scheme: Any, steps: int) -> Any:
        seen = wiener[:: finest // steps]
        return path_moments(scheme, drift, start, steps, lambda first, last: seen[last] - seen[first])

    true = moments(runge_kutta, finest)
    for scheme in (heun, runge_kutta):
        fitting = (steps for steps in STEPS_PER_TENTH[:-1] if distance(*moments(scheme, steps), *true) <= TOLERANCE)
        if steps := next(fitting, 0):
            yield scheme, steps


def monte_carlo(drift: Any, noise: float, mean: Any, scheme: Any, steps: int) -> Any:
    random, shape = np.random.default_rng(1), (len(mean), BATCH)

    def kick(first: int, last: int) -> Any:
        return noise * (0.05 / steps * (last - first)) ** 0.5 * random.standard_normal(shape)

    return path_moments(scheme, drift, mean[:, None] + 0.5 * random.standard_normal(shape), steps, kick)


def solve_noisy(drift: Any, noise: float, mean: Any) -> Any:
    return hg.SDEProblem(drift, noise, hg.Gaussian(mean, std=0.5), np.array(TENTHS) / 10).solve(TOLERANCE)


@np.errstate(all="ignore")
def beside_monte_carlo() -> None:
    print(f"\nTo {TOLERANCE:g}. The time of {PATHS:,} NumPy paths is extrapolated from that of {BATCH:,}.\n")
    print("| Case | hgcore, s | Converged | Paths, s | Their drift's scheme and step | Ratio |")
    print("|---" * 6 + "|")
    for name, case in NOISY.items():
        runs = {fit: timed(partial(monte_carlo, *case, *fit), 3) for fit in fitting_steps(*case)}
        scheme, steps = min(runs, key=lambda fit: runs[fit][0])
        batch, moments = runs[scheme, steps]
        ours, result = timed(partial(solve_noisy, *case), 1, False)
        if ours < LONG_SECONDS:
            ours, result = timed(partial(solve_noisy, *case), 3, False)
        require(distance(*moments, result.mean, result.std) < 6 / BATCH**0.5, f"the moments of {name}")
        theirs = batch * PATHS / BATCH
        print(
            f"| {name} | {ours:.2f} | {'yes' if result.converged else 'NO'} | {theirs:.1f} "
            f"| {scheme.__name__}, {0.1 / steps:.3g} | {theirs / ours:.1f} |",
            flush=True,
        )


def spot(x: Any, variance: Any) -> Any:
    """exp(-x²/2), once it has diffused to that variance."""
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(variance)


def heated(x: Any, t: float) -> Any:
    nodes, weights = np.polynomial.legendre.leggauss(30)
    return spot(x, 1 + 2 * t) + spot(x[:, None], 1 + t * (1 + nodes)) @ weights * t / 2


@dataclass(frozen=True)
class Heat:
    """du/dt = u'' + source, with its exact solution, in a box that is just wide enough for the tolerance."""

    exact: Callable[[Any, float], Any]
    times: tuple[float, ...]
    box: tuple[float, float]
    has_source: bool

    def solve(self) -> Any:
        source = (lambda x: spot(x[0], 1)) if self.has_source else None
        problem = hg.PDEProblem(-(hg.p(0) ** 2), lambda x: self.exact(x[0], 0), self.times, source=source)
        return problem.solve(TOLERANCE)

    def error(self, x: Any, solutions: list[Any]) -> float:
        """What hgcore's tolerance bounds: of the moments in standard deviations, and of u in the relative 2-norm."""

        def moments(points: Any, u: Any) -> tuple[float, float]:
            mean = points @ u / u.sum()
            return mean, np.sqrt((points - mean) ** 2 @ u / u.sum())

        wide, errors = np.linspace(self.box[0] - 10, self.box[1] + 10, 2001), []
        for t, u in zip(self.times, solutions, strict=True):
            errors.append(np.linalg.norm(u - self.exact(x, t)) / np.linalg.norm(u))
            errors.append(distance(*moments(x, u), *moments(wide, self.exact(wide, t))))
        return float(max(errors))

    def by_py_pde(self, cells: int, backend: str) -> tuple[Any, Callable[[], list[Any]]]:
        """The cells' centres, and a run of its adaptive Runge-Kutta stepper, which is compiled once."""
        import pde

        grid = pde.CartesianGrid([self.box], cells)
        x = grid.axes_coords[0]
        start = pde.ScalarField(grid, self.exact(x, 0))
        equation = pde.PDE({"u": "laplace(u) + exp(-x**2 / 2)"}) if self.has_source else pde.DiffusionPDE(1)
        stepper = pde.RungeKuttaSolver(equation, backend=backend, adaptive=True).make_stepper(start, dt=1e-3)

        def run() -> list[Any]:
            state, found = start.copy(), []
            for first, last in itertools.pairwise((0.0, *self.times)):
                stepper(state, first, last)
                found.append(state.data.copy())
            return found

        return x, run

    def coarsest(self) -> int:
        for cells in np.geomspace(16, 16_384, 41).astype(int).tolist():
            x, run = self.by_py_pde(cells, "numpy")
            if self.error(x, run()) <= TOLERANCE:
                return cells
        raise SystemExit("py-pde reached the tolerance on no grid")


HEAT = {
    "heat_source": Heat(heated, (0.5, 1.0), (-8, 8), True),
    "heat_two_spots_1pc": Heat(
        lambda x, t: spot(x, 1 + 2 * t) + 0.01 * spot(x - 30, 1 + 2 * t), (0.1, 0.5), (-7, 36), False
    ),
}


def beside_py_pde() -> None:
    print(f"\nTo {TOLERANCE:g}. py-pde is given its box and its coarsest grid, and its compilation is left out.\n")
    print("| Case | hgcore, s | Its error | py-pde, s | Its error | Its cells | Ratio |")
    print("|---" * 7 + "|")
    for name, case in HEAT.items():
        cells = case.coarsest()
        x, run = case.by_py_pde(cells, "numba")
        (theirs, solutions), (ours, result) = timed(run), timed(case.solve, 3)
        errors = [
            case.error(x, found) for found in ([result.solution(t, x[:, None]).real for t in case.times], solutions)
        ]
        require(result.converged and max(errors) <= TOLERANCE, f"{name} and its closed form")
        print(
            f"| {name} | {ours:.3f} | {errors[0]:.0e} | {theirs:.2g} | {errors[1]:.0e} | {cells} "
            f"| {theirs / ours:.2g} |",
            flush=True,
        )


def linear_system(size: int = 100) -> None:
    random, times = np.random.default_rng(0), [0.5, 5.0, 50.0]
    matrix, mean = random.normal(0, 0.7 / size**0.5, (size, size)) - np.eye(size), random.normal(size=size)
    problem = partial(hg.SDEProblem, lambda x: matrix @ x, 0.5, hg.Gaussian(mean, std=0.3), times)
    seconds, result = timed(lambda: problem().solve(1e-9), 3)

    def rates(_: float, flat: Any) -> Any:
        half = matrix @ flat[size:].reshape(size, size)
        return np.append(matrix @ flat[:size], half + half.T + 0.25 * np.eye(size))

    true = solve_ivp(rates, (0, 50), np.append(mean, 0.09 * np.eye(size)), "DOP853", times, rtol=1e-12, atol=1e-13).y.T
    apart = distance(result.mean, result.std, true[:, :size], np.sqrt(true[:, size :: size + 1]))
    require(result.converged and apart < 1e-9, "the linear system and its moment equations")
    print(f"\nA dense linear SDE in {size} variables: {seconds:.2f} s, within {apart:.0e} of its moment equations.")


def run(cases: Path | None) -> None:
    if cases is None:
        print("The folder's cases need --cases.")
    else:
        time_cases(cases / "dynamics")
    beside_monte_carlo()
    beside_py_pde()
    linear_system()
