"""Where a solution goes and how fine it gets, from grids that grow until they hold it."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, deadline
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics._engine import Schedule
from hgcore.problems.dynamics.covering._grid import Grid, roughness, spectra
from hgcore.problems.dynamics.covering._problem import Problem, mesh
from hgcore.problems.dynamics.covering._reach import fertile_points, first_box, typical_rate
from hgcore.problems.dynamics.covering._stepping import Pace, evolution
from hgcore.solvers._exponentials import Scaled

log = logging.getLogger("hgcore")

# Points on an axis of the first grid, and in all of the largest, in one, two and three variables.
_FIRST_POINTS, MOST_POINTS = (96, 40, 26), (1500, 130_000, 400_000)
_MOST_GRIDS = 40
_FINER = 1.4
_EDGE = 0.06  # of the box, at each end
_LOOKS = 48  # at even times in one variable, where they cost nothing


@dataclass(eq=False)
class Run:
    """A solution on one grid, as far as it went.

    Attributes:
        states: At the checkpoints.
        profiles: For each axis, the largest share of the weight that any time had at each point.
        waves: For each axis, the largest share of the norm at each wave number and above.
        open_ends: [end, axis]: where the solution touched the box.
        is_rough: The axes that need more points.
        growth: The lowest mean rate of growth of the norm.
    """

    grid: Grid
    profiles: list[Array]
    waves: list[Array]
    open_ends: Array
    is_rough: Array
    growth: float = math.inf
    states: list[Scaled] = field(default_factory=list)


class Surveyor:
    def __init__(self, problem: Problem, schedule: Schedule, tolerance: float) -> None:
        self._problem, self._schedule, self._tolerance = problem, schedule, tolerance
        asked = schedule.times[schedule.asked]
        first = float(asked[asked > 0].min(initial=problem.end))
        self._box = low, high = first_box(problem, first, tolerance)
        parts = problem.start_parts + problem.source_parts
        probes = np.column_stack([mesh(list(np.linspace(low, high, 5)[1:4].T)), *(part.mean for part in parts)])
        is_driven = problem.driven or problem.source is not None
        marks = problem.landmarks(probes) if is_driven and problem.end else np.zeros(0)
        turns = max(1.0, typical_rate(problem, probes, (high - low) / 10) * problem.end)
        self.pace = Pace(problem.end / turns, marks)
        # What leaks past an edge adds up over time; for a wave that is the square of what lies there.
        leak = (
            0.05 * tolerance / turns if problem.is_real else min(0.1 * tolerance, 0.03 * math.sqrt(tolerance / turns))
        )
        self.faint = max(leak, 1e-13 if problem.size == 1 and not is_driven else 1e-11)
        if problem.size == 1:
            self.rough = min(1e-3, max(tolerance, 1e-6))
        else:
            # Of a flow only the moments count, and they are far more accurate than the density.
            self.rough = min(0.03, max((3 if problem.flow is None else 8) * tolerance, 1e-4))
        early = problem.end / 2.0 ** np.arange(4, math.log2(turns) + 3, 1 if problem.size == 1 else 1.5)
        between = np.linspace(0, problem.end, _LOOKS if problem.size == 1 else 0)
        self._looks = np.unique([*schedule.times, *early, *between])
        # Diffusion forgets a narrow start, so a density need not be resolved before it is asked for.
        self._sharp_from = first if problem.ensemble else asked[0]
        if problem.is_amplitude:
            self._sharp_from = 0.0
        self.unseen = False

    def _profiles(self, values: Array) -> list[Array]:
        """The weight along each axis, smoothed so that ripples cancel."""
        problem, found = self._problem, []
        for axis in range(problem.size):
            rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
            if problem.is_amplitude:
                line = np.linalg.norm(rows, axis=1)
            else:
                line = np.abs(np.convolve(rows.real.sum(axis=1), [1, 4, 6, 4, 1], "same"))
            found.append(line / (line.max() or 1))
        return found

    def run(self, grid: Grid, *, may_stop: bool) -> Run:
        """If it may, it stops when the grid proves too small or too coarse."""
        problem, start = self._problem, grid.start()
        run = Run(
            grid,
            [np.zeros(count) for count in grid.shape],
            [np.zeros(count // 2 + 1) for count in grid.shape],
            np.zeros((2, problem.size), bool),
            np.zeros(problem.size, bool),
        )
        times, first = self._looks if may_stop else self._schedule.times, float(np.linalg.norm(start))
        # The steps' errors gather where the rates are highest, which is at the edge.
        accuracy = max(min(0.01 * self._tolerance, self.faint / 3), 1e-12)
        for time, (unit, size) in zip(times, evolution(grid, start, times, accuracy, self.pace), strict=True):
            values = unit.reshape(grid.shape)
            if time in self._schedule.times:
                run.states.append((values, size))
            if time and first:
                run.growth = min(run.growth, (size - math.log(first)) / time)
            profiles, waves = self._profiles(values), spectra(values)
            rough = roughness(waves)
            is_sharp, noise = time >= self._sharp_from, rough.max() * (rough.max() > self.rough)
            if is_sharp:
                run.waves = list(map(np.maximum, run.waves, waves))
            run.profiles = [
                np.maximum(old, new * (new > noise)) for old, new in zip(run.profiles, profiles, strict=True)
            ]
            bands = [max(3, round(_EDGE * count)) for count in grid.shape]
            ends = np.array([[line[:k].max(), line[-k:].max()] for line, k in zip(profiles, bands, strict=True)]).T
            # Ripples reach the edge too, and more room does not cure them.
            excess = ends / np.maximum(self.faint, np.maximum(noise, 0.01 * rough))
            # What is about to fail is mended along with what has.
            run.open_ends = (excess > 0.1) & (excess.max() > 1)
            run.is_rough = (rough > self.rough / 2) & bool(noise) & is_sharp
            if problem.flow is not None and is_sharp and not noise and not run.open_ends.any():
                mass = values.sum() * grid.spacing.prod() * np.exp(size)
                if abs(mass - 1) > max(0.1 * self._tolerance, 1e-6):
                    is_ripple = ends.max() < rough.max()
                    run.open_ends = (ends >= ends.max() / 10) & ~is_ripple
                    run.is_rough = (rough >= rough.max() / 10) & is_ripple
            if may_stop and (run.open_ends.any() or run.is_rough.any()):
                break
        return run

    def _first_counts(self, width: Array) -> Array:
        problem = self._problem
        sharp = problem.source_parts + (problem.start_parts if not self._sharp_from else [])
        counts = np.max(
            [np.full(problem.size, _FIRST_POINTS[problem.size - 1]), *(width / x.std for x in sharp)], axis=0
        )
        return np.asarray(counts / max(1, counts.prod() / MOST_POINTS[problem.size - 1]) ** (1 / problem.size))

    def survey(self, seconds: float) -> Run:
        """If no grid holds the solution, the run that got furthest."""
        problem, (low, high) = self._problem, self._box
        counts, pushes = self._first_counts(high - low), np.zeros((2, problem.size))
        is_refined, furthest, is_scanned = np.zeros(problem.size, bool), None, False
        try:
            with deadline(seconds):
                for _ in range(_MOST_GRIDS):
                    log.info("a grid of %s points from %s to %s", counts.astype(int), low, high)
                    try:
                        run = self.run(Grid(problem, low, high, counts), may_stop=True)
                    except OutOfTimeError:
                        raise
                    except ConvergenceError:
                        if furthest is None:
                            raise
                        break
                    furthest, width = max(run, furthest or run, key=lambda one: len(one.states)), high - low
                    if run.open_ends.any():
                        # An end that keeps giving way is pushed further each time.
                        reach = run.open_ends * width * np.minimum(0.15 * 1.4**pushes, 1)
                        low, high, pushes = low - reach[0], high + reach[1], pushes + run.open_ends
                    elif run.is_rough.any():
                        counts, is_refined = counts * np.where(run.is_rough, _FINER, 1), is_refined | run.is_rough
                    elif not is_scanned and (wells := fertile_points(problem, low, high, run.growth)).size:
                        low = np.minimum(low, wells.min(axis=1) - width / 3)
                        high = np.maximum(high, wells.max(axis=1) + width / 3)
                        is_refined[:], is_scanned, self.unseen = True, True, True
                    else:
                        self.unseen = False
                        return run
                    counts = counts * np.where(is_refined, (high - low) / width, 1)
                    if counts.prod() > MOST_POINTS[problem.size - 1]:
                        break
        except OutOfTimeError:
            if furthest is None:
                raise
        assert furthest is not None
        self.unseen |= bool(fertile_points(problem, furthest.grid.low, furthest.grid.high, furthest.growth).size)
        return furthest

    def extent(self, run: Run) -> tuple[Array, Array, Array]:
        """The corners of the box that has the weight, and the highest wave numbers in it."""
        grid, corners, highest = run.grid, [], []
        for axis, profile, waves in zip(grid.axes, run.profiles, run.waves, strict=True):
            held = axis[profile > max(self.faint, 0.01 * roughness([waves])[0])]
            corners.append(held[[0, -1]] if len(held) > 1 else axis[[0, -1]])
            highest.append(max(2, int(np.count_nonzero(waves > self.rough))) / len(axis) if waves.any() else 0.3)
        low, high = np.array(corners).T
        if not self._problem.is_amplitude:
            # A Hermite basis loses mass at the rate of its tail, which falls roughly like a Gaussian's.
            highest = list(np.array(highest) * max(1, math.log(self.faint) / math.log(self.rough)) ** 0.5)
        return low, high, 2 * math.pi * np.array(highest) / grid.spacing
