"""The search for the modes of the density."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.hermite._rules import normal_points, uniform_points
from hgcore.problems.posterior._aliases import Oscillation, alias_starts, is_far_alias
from hgcore.problems.posterior._descent import BOTTOMLESS, LaplaceFit, descend, laplace_fits, overtaken
from hgcore.problems.posterior._target import Target

MAX_MODES = 64
# Behind a valley this deep in W, a plateau is called out but does not stop the solve.
DEEP = 25
_ITERATIONS = 70
# A point this far above the best in W has no weight, whatever its width and its distance.
_NEGLIGIBLE = 120
# What the descents may take, in the cost's seconds, and about how many evaluations one takes per coordinate.
_SEARCH_SECONDS = 0.4
_EVALUATIONS = 60
# Points screened for each start. While W shows no sign of several valleys, they may cost only these seconds times
# the square of the number of coordinates, down to a few for each.
_SCREENED, _SCREEN_SECONDS, _LEAST_SCREENED = 128, 0.01, 32
_ROUNDS = 6
# A fresh start that gains less than this is not repeated.
_IN_VAIN = 0.02


def improper(target: Target, coordinate: int, sign: float) -> InputError:
    name = target.joint.names(int(coordinate))
    return InputError(
        f"the density is improper: its potential does not confine {name} as that {'rises' if sign > 0 else 'falls'}, "
        f"so it has no integral; bound {name} or give it a proper prior, unless more data can settle it"
    )


def affordable(target: Target, budget: Budget, seconds: float, least: int, most: int) -> int:
    """How many evaluations fit in those seconds, or in as large a share of a short budget."""
    return int(np.clip(seconds * min(1, budget.seconds / 20) / target.cost, least, most))


def _scattered(target: Target, count: int) -> Array:
    """Points of the prior, and points whose coordinates each have a scale of their own, for vague priors."""
    size, has_prior = target.size, target.joint.has_prior[target.free, None]
    plain = normal_points(size, count // 2, 1)
    plain *= np.resize([1, 2, 1, 3.5], plain.shape[1])
    uniform = uniform_points(2 * size, count // 2, 2)
    decades = np.where(has_prior, 4 * uniform[size:] - 3.3, 8 * uniform[size:] - 3)
    return np.hstack([plain * np.where(has_prior, 1, 2), (4 * uniform[:size] - 2) * 10**decades])


def _spread_out(points: Array, values: Array, count: int) -> Array:
    """The lowest of the points that have no lower one among their nearest neighbours."""
    best = np.argsort(values)[: 8 * count]
    places = np.arcsinh(points[:, best].T)
    distances = (places**2).sum(axis=1)[:, None] + (places**2).sum(axis=1) - 2 * places @ places.T
    neighbours = np.argsort(distances, axis=1)[:, 1:4]
    is_lowest = (neighbours > np.arange(len(best))[:, None]).all(axis=1)
    return np.asarray(points[:, best[np.argsort(~is_lowest, kind="stable")[:count]]])


def _images(target: Target, mode: LaplaceFit) -> Array:
    """The mode with a parameter's sign flipped, or two exchanged: where a model's symmetries put its twins."""
    moved = target.joint.parameters(target.coordinates(mode.center[:, None] + np.eye(target.size, target.size + 1)))
    own = moved[target.free, -1]
    slopes = np.diag(moved[target.free]) - own
    images = [own * np.where(np.arange(len(own)) == j, -1, 1) for j in range(len(own))] + [-own]
    for pair in map(list, combinations(range(len(own)), 2)):
        images.append(own.copy())
        images[-1][pair] = own[pair[::-1]]
    plain = mode.center[:, None] + (np.array(images).T - own[:, None]) / slopes[:, None]
    # Between bounded parameters of one kind, exchanging the coordinates exchanges the parameters.
    is_plain = target.joint.is_plain[target.free, None]
    swapped = np.tile(mode.center, (len(images), 1))
    for row, pair in enumerate(map(list, combinations(range(len(own)), 2)), start=len(own) + 1):
        swapped[row, pair] = mode.center[pair[::-1]]
    return np.asarray(np.where(is_plain, plain, swapped.T))


class Modes:
    """The modes found so far, the heaviest first.

    Attributes:
        is_complete: Whether every search ran to its end.
        levels_off: A coordinate along which the density stays constant far away, though with no weight to speak of.
    """

    def __init__(self, target: Target, budget: Budget, waves: list[Oscillation]) -> None:
        """`waves` are the oscillations whose aliases have to be searched for."""
        self._target, self._budget, self._waves = target, budget, waves
        evaluations = _EVALUATIONS * target.size * (1 if target.joint.is_least_squares else 1 + target.size / 2)
        evaluations *= target.whole_cost / target.cost
        self._starts = int(
            np.clip(affordable(target, budget, _SEARCH_SECONDS, 1, 10**9) / evaluations, 6, min(128, 24 * target.size))
        )
        self.found: list[LaplaceFit] = []
        self.is_complete = True
        self.levels_off: int | None = None
        self._deepest = np.zeros(target.size)
        self._influences: tuple[list[LaplaceFit], Array] = [], np.zeros(0)

    def _is_late(self) -> bool:
        self.is_complete &= not self._budget.must_start
        return not self.is_complete

    def _is_over(self) -> bool:
        self.is_complete &= self._budget.remaining > 0
        return self._budget.remaining <= 0

    def _screened(self, most: int) -> int:
        size, is_rugged = self._target.size, bool(self._waves) or len(self.found) > 1
        seconds = 4 * _SEARCH_SECONDS if is_rugged else min(_SCREEN_SECONDS * size**2, _SEARCH_SECONDS)
        return affordable(self._target, self._budget, seconds, min(_LEAST_SCREENED * size, most), most)

    def _screen(self, points: int) -> None:
        target, count = self._target, self._starts
        cloud = _scattered(target, points)
        values = target.potential(cloud)
        if not np.isfinite(values).any() and not np.isfinite(target.potential(np.zeros((target.size, 1)))).any():
            raise InputError("the model is undefined or overflows at every point tried near the prior or the start")
        blind = cloud[:, np.random.default_rng(0).permutation(len(values))[: count // 2]]
        starts = np.hstack([np.zeros((target.size, 1)), _spread_out(cloud, values, count // 2), blind])
        self.climb(starts, self._is_late)

    def search(self) -> None:
        """From the prior and the best points of a wide screening; then from around each mode, and from its twins."""
        target, count = self._target, self._starts
        self._screen(first := self._screened(_SCREENED * count))
        if (wider := self._screened(_SCREENED * count)) > 2 * first and not self._is_late():
            self._screen(wider)
        if not self.found:
            far = int(np.abs(self._deepest).argmax())
            raise improper(target, target.free[far], self._deepest[far])
        explored: list[LaplaceFit] = []
        for _ in range(_ROUNDS):
            fresh = [mode for mode in self.weighty(1e-12) if mode not in explored][: max(1, count // 16)]
            if not fresh or self._is_late():
                break
            explored += fresh
            around = [self._around(mode, count // len(fresh)) for mode in fresh]
            self.climb(np.hstack(around), self._is_late)

    def _around(self, mode: LaplaceFit, count: int) -> Array:
        target, size = self._target, self._target.size
        shells = normal_points(size, max(8, count // 4), 3)[:, : max(2, count // 4)]
        shells = mode.center[:, None] + mode.root @ (shells * np.resize([4, 12, 40, 150], shells.shape[1]))
        # A mode often has twins that differ in one coordinate alone, such as a period's aliases.
        line = _scattered(target, max(16, self._screened(32 * count * size) // size))[0]
        lines = np.repeat(mode.center[:, None], size * len(line), axis=1)
        lines[np.repeat(np.arange(size), len(line)), np.arange(lines.shape[1])] = np.tile(np.sort(line), size)
        values = target.potential(lines)
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
        images = _images(target, mode)
        images = images[:, np.argsort(target.potential(images))[: max(count, 2 * size)]]
        return np.hstack(
            [
                shells,
                images,
                alias_starts(self._waves, mode.center),
                lines[:, dips[np.argsort(values[dips])[: count // 2]]],
            ]
        )

    def climb(self, starts: Array, must_stop: Callable[[], bool] | None = None) -> list[LaplaceFit]:
        """Adds the modes that lie uphill of these points, and returns the new ones."""
        target, known = self._target, self.found
        lowest = min((mode.potential for mode in known), default=math.inf)
        must_stop = must_stop or self._is_over
        ends = descend(target, starts, _ITERATIONS, lowest=lowest, must_stop=must_stop)
        # A long curved valley can outlast the iterations, or stall them; a fresh start usually finishes it.
        for _ in range(2):
            stalled = np.flatnonzero(~ends.is_settled & (ends.values < min(lowest, ends.values.min()) + _NEGLIGIBLE))
            if not len(stalled := stalled[np.argsort(ends.values[stalled])[: self._starts // 4]]) or must_stop():
                break
            again = descend(target, ends.points[:, stalled], _ITERATIONS // 2, lowest=lowest, must_stop=must_stop)
            again.is_settled |= again.values > ends.values[stalled] - _IN_VAIN
            ends[stalled] = again
        ends = ends[np.argsort(ends.values)]
        self._deepest = ends.points[:, 0]
        if ends.values[0] < BOTTOMLESS or (np.abs(ends.points[:, 0]).max() > 1e15 and ends.values[0] < lowest):
            far = int(np.abs(ends.points[:, 0]).argmax())
            raise improper(target, target.free[far], ends.points[far, 0])
        lowest = min(lowest, ends.values[0])
        ends = ends[ends.values < lowest + _NEGLIGIBLE]
        ends = ends[~overtaken(ends, np.arange(len(ends.values)))]
        for mode in known:
            is_same = (mode.distances(ends.points) < 0.25) & (np.abs(ends.values - mode.potential) < 0.5)
            ends = ends[~is_same]
        fresh: list[LaplaceFit] = []
        for fit in laplace_fits(target, ends[np.arange(min(len(ends.values), MAX_MODES))]):
            twins = [other for other in known + fresh if fit.coincides(other)]
            if not fit.is_bounded:
                self._level_off(fit, lowest)
            elif math.isfinite(fit.log_mass) and all(fit.potential < twin.potential - 0.5 for twin in twins):
                known = [other for other in known if other not in twins]
                fresh.append(fit)
        self.found = sorted(known + fresh, key=lambda mode: -mode.log_mass)
        return fresh

    def _level_off(self, fit: LaplaceFit, lowest: float) -> None:
        widest = int(np.abs(fit.root).max(axis=1).argmax())
        if self._target.joint.has_prior.all():
            return
        if fit.potential < lowest + DEEP:
            raise improper(self._target, self._target.free[widest], fit.center[widest] or 1)
        self.levels_off = int(self._target.free[widest])

    def has_endless_aliases(self, tolerance: float) -> bool:
        return any(is_far_alias(self._waves, mode.center) for mode in self.weighty(10 * tolerance))

    def weighty(self, tolerance: float) -> list[LaplaceFit]:
        """Those whose absence could show at the tolerance."""
        if len(self.found) < 2:
            return list(self.found)
        if self._influences[0] != self.found:
            self._influences = list(self.found), influences(self._target, self.found)
        effects = self._influences[1]
        return [mode for mode, effect in zip(self.found, effects, strict=True) if effect > math.log(tolerance / 300)]


def influences(target: Target, modes: Sequence[LaplaceFit]) -> Array:
    """The log of what each mode adds to the variances, by Laplace's approximation, if the heavier ones are there."""
    size, masses = target.size, np.array([mode.log_mass for mode in modes])
    spokes = np.hstack([np.eye(size), -np.eye(size)])
    values = target.values(np.hstack([mode.center[:, None] + mode.root @ spokes for mode in modes[:1]]))
    centers = target.values(np.array([mode.center for mode in modes]).T)
    variances = centers.variance[:, 0] + np.nansum((values.mean - centers.mean[:, :1]) ** 2, axis=1) / 2
    apart = (centers.mean - centers.mean[:, :1]) ** 2 + centers.variance
    shares = np.exp(masses - masses[0])
    before = variances[:, None] + np.cumsum(apart * shares, axis=1) - apart * shares
    return np.asarray(masses - masses[0] + np.log1p(np.nan_to_num(apart / before).max(axis=0)))
