"""Periods and frequencies that evenly spaced data cannot tell from their aliases.

If a parameter u enters the data only through sines and cosines of phases a_i·ω, with ω = u or 1/u, and every a_i·f is
a whole number of turns, then ω + k·f fits exactly as well for each k. For a period whose prior reaches zero those are
infinitely many narrow modes, and together they can hold most of the variance. They are summed over, not searched for.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from hgcore._checks import Array
from hgcore.models._derivatives import jacobian
from hgcore.models._graph import Graph, compacted
from hgcore.models._kernels import COS, SIN, TAN
from hgcore.models._structure import row_degrees
from hgcore.problems.posterior._elimination import Conditional
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._target import Target, Values

# Aliases summed one by one on each side. Beyond them the sum is an integral of the prior, to a part in 12·K².
_TWINS = np.delete(np.arange(-16, 17), 16)[:, None]
_GRID = np.sinh(np.linspace(-9, 9, 16_385))
_WHOLE_TURNS = 1e-9
_LEAST_SHARE = 1e-14


@dataclass(frozen=True, eq=False)
class Oscillation:
    """A free coordinate whose parameter sets phases in proportion to its `power`, 1 or -1.

    Attributes:
        place: Among the free coordinates.
        spacing: The change of ω that brings the phases round: all if `is_exact`, else roughly their differences.
        values: The parameter at each point of the grid of coordinates.
        densities: Its prior there, if the coordinate enters nothing but the phases and that.
    """

    place: int
    power: int
    spacing: float
    is_exact: bool
    values: Array
    densities: Array | None

    def parameter(self, coordinates: Array) -> Array:
        return np.asarray(np.interp(coordinates, _GRID, self.values))

    def coordinate(self, parameters: Array) -> Array:
        return np.asarray(np.interp(parameters, self.values, _GRID))


def _common_divisor(slopes: Array) -> float | None:
    """The largest number of which all are whole multiples, if it is not far below their smallest difference."""
    divisor = float(np.diff(np.append(0, slopes)).min())
    for ratio in (slopes[[0, -1, len(slopes) // 2]] / divisor).tolist():
        divisor /= Fraction(ratio).limit_denominator(24).denominator
    turns = slopes / divisor
    divisor *= float(turns[-1] / round(turns[-1]))
    return divisor if np.abs(slopes / divisor - np.round(turns)).max() < _WHOLE_TURNS * turns[-1] else None


def _at(graph: Graph, others: Array, row: int, coordinates: Array) -> Array:
    points = np.repeat(others[:, None], len(coordinates), axis=1)
    points[row] = coordinates
    return graph(points)


def _own_prior(terms: Graph, waves: Array, row: int) -> Array | None:
    """exp(-V) along the grid with the waves held still, if its shape is the same whatever the other inputs are."""
    cut = compacted(terms, np.append(np.arange(terms.inputs), waves))
    is_moved = row_degrees(cut, np.arange(cut.inputs) == row)[cut.outputs] > 0
    is_moved[-1] = True
    own, random = cut.select(np.flatnonzero(is_moved)), np.random.default_rng(0)

    def potential(coordinates: Array) -> Array:
        values = _at(own, random.uniform(0.1, 0.3, own.inputs), row, np.append(0, coordinates))
        sums = (values[:-1] ** 2).sum(axis=0) / 2 + values[-1]
        return np.asarray(sums[1:] - sums[0])

    trial = np.array([-1.3, 0.4, 0.9])
    if len(own) > 10_000 or not np.allclose(potential(trial), potential(trial), rtol=1e-7, atol=1e-7):
        return None
    return np.asarray(np.nan_to_num(np.exp(-potential(_GRID)), posinf=0))


def _oscillation(target: Target, place: int) -> Oscillation | None:
    joint, row = target.joint, int(target.free[place])
    terms, random = joint.terms, np.random.default_rng(0)
    is_wave = np.isin(terms.operations, (SIN, COS, TAN))
    waves = np.flatnonzero(is_wave & (row_degrees(terms, np.arange(terms.inputs) == row) > 0))
    if len(waves) < 3:
        return None
    phases = compacted(replace(terms, outputs=terms.operands[terms.starts[waves]]), np.arange(terms.inputs))
    own, trial = joint.parameters.select(np.array([row])), np.array([0.11, 0.37, 0.83])
    parameters = _at(own, np.zeros(own.inputs), row, trial)[0]
    here, there = (_at(phases, random.uniform(0.1, 0.3, terms.inputs), row, trial) for _ in range(2))
    for power in (1, -1):
        slopes = np.hstack([np.diff(here), np.diff(there)]) / np.tile(np.diff(parameters**power), 2)
        largest = np.abs(slopes).max()
        if not np.ptp(slopes, axis=1).max() < 1e-9 * largest:
            continue
        sizes = np.unique(np.abs(slopes.mean(axis=1)))
        sizes = sizes[np.diff(np.append(0, sizes)) > 1e-9 * largest]
        if len(sizes) < 3:
            return None
        divisor, values = _common_divisor(sizes), _at(own, np.zeros(own.inputs), row, _GRID)[0]
        prior = _own_prior(terms, waves, row) if joint.has_prior[row] else None
        if prior is not None:
            prior = np.nan_to_num(prior / _at(jacobian(own), np.zeros(own.inputs), row, _GRID)[row], posinf=0)
        spacing = 2 * math.pi / (divisor or float(np.median(np.diff(sizes))))
        return Oscillation(place, power, spacing, divisor is not None, np.clip(values, -1e150, 1e150), prior)
    return None


def oscillations(target: Target) -> list[Oscillation]:
    if not np.isin(target.joint.terms.operations, (SIN, COS, TAN)).any():
        return []
    return [found for place in range(target.size) if (found := _oscillation(target, place))]


@dataclass(frozen=True, eq=False)
class Fold:
    """Sums over the aliases of each value within half a spacing of the prior's middle."""

    wave: Oscillation

    def _prior(self, u: Array) -> Array:
        """The prior's density in ω."""
        assert self.wave.densities is not None
        density = np.interp(u, self.wave.values, self.wave.densities, left=0, right=0)
        return np.asarray(density * u * u if self.wave.power < 0 else density)

    def is_inside(self, u: Array) -> Array:
        middle = self.wave.parameter(np.zeros(())) ** self.wave.power
        return np.asarray(np.abs(u**self.wave.power - middle) <= self.wave.spacing / 2)

    def twins(self, u: Array) -> tuple[Array, Array]:
        """Each value's aliases (alias, point), and their weights relative to its own."""
        wave, omega = self.wave, u**self.wave.power
        twins = (omega + wave.spacing * _TWINS) ** wave.power
        weights = self._prior(twins)
        if wave.power < 0:
            # The rest lie densely between zero and the last: two Gauss nodes on each side stand for them.
            edges = 1 / (omega + wave.spacing * (_TWINS[[0, -1]] + np.array([[-0.5], [0.5]])))
            nodes = np.concatenate([edges * share for share in (0.5 - 12**-0.5, 0.5 + 12**-0.5)])
            masses = self._prior(nodes) / nodes**2 * np.abs(np.tile(edges, (2, 1))) / (2 * wave.spacing)
            nearest = 1 / (omega + wave.spacing * np.round((1 / nodes - omega) / wave.spacing))
            twins, weights = np.vstack([twins, nearest]), np.vstack([weights, masses])
        return twins, weights / (self._prior(u) + 1e-300)

    @property
    def is_needed(self) -> bool:
        """Whether aliases have weight in the prior; and for a frequency, whether the summed ones have all of it."""
        wave = self.wave
        if not wave.is_exact or wave.densities is None or not wave.parameter(np.zeros(())):
            return False
        masses = wave.densities[1:] * np.diff(wave.values)
        away = np.abs(wave.values[1:] ** wave.power - wave.parameter(np.zeros(())) ** wave.power) / wave.spacing
        is_covered = wave.power < 0 or masses[away > _TWINS.max()].sum() < _LEAST_SHARE * masses.sum()
        return bool(masses[away > 0.5].sum() > _LEAST_SHARE * masses.sum() and is_covered)


@dataclass(frozen=True, eq=False)
class FoldedTarget(Target):
    """The density of the representative values, each with the weight of all its aliases."""

    folds: tuple[Fold, ...]

    def _parameter(self, fold: Fold, points: Array) -> Array:
        return np.asarray(self.joint.parameters(self.coordinates(points))[self.free[fold.wave.place]])

    def _gain(self, points: Array) -> Array:
        gain = np.zeros(points.shape[1])
        for fold in self.folds:
            u = self._parameter(fold, points)
            gain += np.where(fold.is_inside(u), np.log1p(fold.twins(u)[1].sum(axis=0)), -math.inf)
        return gain

    def eliminate(self, points: Array) -> tuple[Array, Conditional]:
        potential, law = super().eliminate(points)
        return np.nan_to_num(potential - self._gain(points), nan=math.inf, posinf=math.inf), law

    def potential_and_volume(self, points: Array) -> tuple[Array, Array]:
        potential, volume = super().potential_and_volume(points)
        return potential, volume - self._gain(points)

    def untamed_values(self, points: Array) -> Values:
        values = super().untamed_values(points)
        for fold in self.folds:
            row = self.free[fold.wave.place]
            twins, weights = fold.twins(values.mean[row])
            apart, total = twins - values.mean[row], 1 + weights.sum(axis=0)
            shift = (weights * apart).sum(axis=0) / total
            values.variance[row] = (weights * apart**2).sum(axis=0) / total - shift**2
            values.mean[row] += shift
        return values

    def unfolded(self, nodes: Nodes) -> tuple[Nodes, Array]:
        """Nodes of the true density, and which of the given ones each came from: itself, and one of its aliases."""
        sources, weights, points = np.arange(len(nodes.potential)), nodes.log_weights, nodes.points
        for number, fold in enumerate(self.folds):
            twins, shares = fold.twins(self._parameter(fold, points))
            sums = np.cumsum(np.nan_to_num(shares), axis=0)
            levels = (np.arange(len(sources)) * (5**0.5 - 1) / 2 + 0.3 * number) % 1 * sums[-1]
            moved = points.copy()
            moved[fold.wave.place] = self._coordinate(fold, twins[(sums < levels).sum(axis=0), np.arange(len(sources))])
            weights = np.append(weights - np.log1p(sums[-1]), weights + np.log(sums[-1]) - np.log1p(sums[-1]))
            kept = np.flatnonzero(weights > weights.max() - 30)
            sources, weights, points = np.tile(sources, 2)[kept], weights[kept], np.hstack([points, moved])[:, kept]
        potential = Target(self.joint, self.layout).potential(points)
        return Nodes(points, weights + potential, potential), sources

    def _coordinate(self, fold: Fold, u: Array) -> Array:
        """To full precision, which a short period's phases need: secant steps from the table's value."""
        points = np.zeros((self.size, len(u)))
        points[fold.wave.place] = y = fold.wave.coordinate(u)
        slopes = (fold.wave.parameter(y + 1e-3) - fold.wave.parameter(y - 1e-3)) / 2e-3
        for _ in range(5):
            points[fold.wave.place] -= np.nan_to_num((self._parameter(fold, points) - u) / slopes, posinf=0, neginf=0)
        return np.asarray(points[fold.wave.place])


def folded(target: Target, waves: list[Oscillation]) -> Target:
    folds = tuple(fold for fold in map(Fold, waves) if fold.is_needed)
    return FoldedTarget(target.joint, target.layout, folds) if folds else target


def alias_starts(waves: list[Oscillation], point: Array) -> Array:
    """Where the first aliases of a mode would be."""
    starts = [np.zeros((len(point), 0))]
    for wave in waves:
        omega = wave.parameter(point[wave.place]) ** wave.power
        omegas = np.add.outer([omega, -omega], wave.spacing * np.array([-4, -3, -2, -1, 1, 2, 3, 4])).ravel()
        moved = np.repeat(point[:, None], len(omegas), axis=1)
        moved[wave.place] = wave.coordinate(omegas**wave.power)
        starts.append(moved[:, np.abs(moved[wave.place]) < _GRID[-1]])
    return np.hstack(starts)


def is_far_alias(waves: list[Oscillation], point: Array) -> bool:
    """Whether a period is so short that the aliases beyond it, which no search can list, would matter too."""
    return any(wave.power < 0 and abs(wave.parameter(point[wave.place])) * wave.spacing < 0.3 for wave in waves)
