"""The wells of a potential, found in any units and with no frame, and the region that levels of an energy fill."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import InputError
from hgcore.problems.spectrum.functions._domains import find_domain
from hgcore.problems.spectrum.functions._pieces import Piece, along, potential

_LENGTHS = np.geomspace(1e-30, 1e30, 6001)
# A cut runs to sinh(_CUT_REACH) widths of its well, 6e5. More points find narrower wells far away.
_CUT_REACH = 14.0
_CUT_POINTS = {1: 200_001, 2: 20_001}
# The distances, in widths of the first well, at which the search in several variables starts.
_RADII = (2, 5, 12, 30, 100, 300, 1000)
_MOST_WELLS = 200


class Kinetic(NamedTuple):
    """weight · (p - drift)^order, which is the least at the momentum `drift`."""

    weight: float
    order: int
    drift: float

    def momentum(self, energy: Array | float) -> Array:
        return np.asarray((np.maximum(energy, 0) / self.weight) ** (1 / self.order))


@dataclass(frozen=True, eq=False)
class Well:
    """At its `widths`, the potential has risen by the `zero_points`, the kinetic energy of so narrow a state.

    The `details` are the lengths that a basis must resolve. In a shallow well they are less than the widths.
    """

    point: Array
    bottom: float
    widths: Array
    zero_points: Array
    details: Array

    @property
    def place(self) -> list[float]:
        """The point, rounded for a message."""
        return [float(f"{x:.4g}") for x in np.where(np.abs(self.point) < 1e-4 * self.widths, 0, self.point)]


class Extent(NamedTuple):
    """A region of one variable's phase space: an interval, and the highest momentum in each well, the deepest first."""

    low: float
    high: float
    places: Array
    momenta: Array


class Landscape:
    def __init__(self, pieces: list[Piece], size: int) -> None:
        self.pieces, self.size = pieces, size
        self.domains = [find_domain(pieces, j, size) for j in range(size)]
        self._cuts: dict[tuple[Well, int], tuple[Array, Array]] = {}
        point = np.array([float(domain.is_positive) for domain in self.domains])
        self.kinetics = [self._kinetic(j, point) for j in range(size)]
        for _ in range(1 if size == 1 else 4):
            for j in range(size):
                point[j] = self._lowest_on_line(point, j)
        self.kinetics = [self._kinetic(j, point) for j in range(size)]
        first = self._well(point)
        self._require_bottom(first)
        self.wells = self._search(first)
        self._require_bottom(min(self.wells, key=lambda well: well.bottom))

    @property
    def deepest(self) -> Well:
        return self.wells[0]

    @cached_property
    def energy_scale(self) -> float:
        """About the spacing of the lowest levels."""
        return float(2 * self.deepest.zero_points.min())

    def _kinetic(self, variable: int, point: Array) -> Kinetic:
        weights: dict[int, float] = {}
        for piece in self.pieces:
            if set(piece.orders) == {variable}:
                order = len(piece.orders)
                weights[order] = weights.get(order, 0.0) + float((1j**order * piece(point[:, None])[0]).real)
        order = 2 if weights.get(2, 0) > 0 else max(weights, default=0)
        if order and not math.isfinite(weights[order]):
            return Kinetic(1.0, 2, 0.0)
        if not order or order % 2 or weights[order] < 0:
            raise InputError(f"variable {variable} has no positive kinetic energy, such as p²/2, so no level is lowest")
        if not weights[order]:
            return Kinetic(1.0, 2, 0.0)
        return Kinetic(weights[order], order, -weights.get(1, 0) / (2 * weights[2]) if order == 2 else 0.0)

    def height(self, points: Array) -> Array:
        """The least energy at each point. Beside a singularity it counts what confinement costs."""
        values = potential(self.pieces, points)
        for x, domain, kinetic in zip(points, self.domains, self.kinetics, strict=True):
            values = values - kinetic.weight * kinetic.drift**2
            if domain.is_positive:
                values = np.where(x > 0, values + kinetic.weight / (2 * x) ** kinetic.order, np.inf)
        return np.where(np.isnan(values), np.inf, values)

    def _lowest_on_line(self, point: Array, variable: int) -> float:
        period = self.domains[variable].period
        x = np.concatenate([-_LENGTHS[::-1], _LENGTHS]) if period is None else period * np.linspace(-0.6, 0.6, 1201)
        values = self.height(along(point, variable, x))
        # Only a dip counts: a potential may fall for ever, or towards a threshold.
        highest = np.maximum.accumulate
        is_dip = (highest(values) > values) & (highest(values[::-1])[::-1] > values) & np.isfinite(values)
        is_dip[1:-1] &= (values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:])
        if not is_dip.any():
            return float(point[variable])
        lowest = np.flatnonzero(is_dip & (values == values[is_dip].min()))
        best = int(lowest[np.abs(x[lowest]).argmin()])
        for _ in range(6):
            x = np.linspace(x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)], 41)
            best = int(self.height(along(point, variable, x)).argmin())
        return float(x[best])

    def _well(self, point: Array) -> Well:
        bottom, widths = float(self.height(point[:, None])[0]), np.empty(self.size)
        if not math.isfinite(bottom):
            raise InputError("the potential has no finite lowest point; is it defined, and bounded below?")
        lengths, details = _LENGTHS[::4], np.empty(self.size)
        for j, (kinetic, domain) in enumerate(zip(self.kinetics, self.domains, strict=True)):
            sides = [self.height(along(point, j, point[j] + side * lengths)) for side in (-1, 1)]
            rise = np.maximum.accumulate(sides[1:] if domain.is_positive else sides, axis=1).mean(axis=0) - bottom
            is_wide = rise >= kinetic.weight / lengths**kinetic.order
            if domain.period:
                is_wide |= lengths > domain.period / 4
            if not is_wide.any():
                raise InputError(f"the potential has no well along variable {j}, so no level is bound")
            widths[j] = lengths[is_wide.argmax()]
            half_way = lengths[(rise >= rise[is_wide.argmax()] / 2).argmax()]
            details[j] = np.clip(1.5 * half_way, widths[j] / 10, widths[j])
        zero_points = [one.weight / width**one.order for one, width in zip(self.kinetics, widths, strict=True)]
        return Well(point, bottom, widths, np.array(zero_points), details)

    def cut(self, well: Well, variable: int) -> tuple[Array, Array]:
        """Positions and heights on a line through the well."""
        if (well, variable) not in self._cuts:
            steps, period = np.linspace(-1, 1, _CUT_POINTS.get(self.size, 4001)), self.domains[variable].period
            offsets = steps * period / 2 if period else well.widths[variable] * np.sinh(_CUT_REACH * steps)
            x = well.point[variable] + offsets
            self._cuts[well, variable] = x, self.height(along(well.point, variable, x))
        return self._cuts[well, variable]

    def _search(self, first: Well) -> list[Well]:
        starts = [first.point[:, None]]
        for j in range(self.size):
            x, values = self.cut(first, j)
            dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
            starts.append(along(first.point, j, x[dips[np.argsort(values[dips], kind="stable")[:_MOST_WELLS]]]))
        generator = np.random.default_rng(0)
        for radius in _RADII if self.size > 1 else ():
            steps = radius * generator.normal(size=(self.size, 20_000 if self.size <= 3 else 2000))
            points = first.point[:, None] + first.widths[:, None] * steps
            starts += [points[:, np.argsort(self.height(points))[:16]], points[:, :16]]
        points, heights = self._descended(np.hstack(starts), first.widths)
        if heights.min() == -math.inf:
            raise InputError("the potential falls to minus infinity, so no level is lowest")
        wells: list[Well] = []
        for k in np.argsort(heights, kind="stable"):
            if len(wells) < _MOST_WELLS and not any(self._holds(well, points[:, k]) for well in wells):
                try:
                    well = self._well(points[:, k])
                except InputError:
                    continue
                if self._is_closed(well):
                    wells.append(well)
        return sorted(wells, key=lambda well: well.bottom + well.zero_points.sum()) or [first]

    def _is_closed(self, well: Well) -> bool:
        """Not a point on a slope or on a plateau."""
        shares = np.geomspace(1e-40, 0.25, 500)
        for j in range(self.size):
            rises = self._rises(well, j, shares)
            if rises[:, -1].min() <= 1e-13 * abs(well.bottom) or rises.min() < -well.zero_points[j] / 2:
                return False
        return True

    def _rises(self, well: Well, variable: int, shares: Array) -> Array:
        """Above the bottom, at these shares of the width; a row for each side."""
        x = well.point[variable] + well.widths[variable] * np.append(-shares, shares)
        return self.height(along(well.point, variable, x)).reshape(2, -1) - well.bottom

    def _require_bottom(self, well: Well) -> None:
        for j in range(self.size):
            if self._rises(well, j, np.array([1e-3])).min() > well.zero_points[j] / 2:
                raise InputError(
                    f"the potential has a singular or too sharp minimum at {well.place}; soften it, "
                    "or use the distance from it as a variable"
                )

    def _holds(self, well: Well, point: Array) -> bool:
        return bool((np.abs(point - well.point) < well.widths).all())

    def _descended(self, points: Array, widths: Array) -> tuple[Array, Array]:
        """A compass search from all the points at once. It needs no derivative, and no wall upsets it."""
        heights, steps = self.height(points), np.repeat(widths[:, None], points.shape[1], axis=1) / 4
        for _ in range(60):
            checkpoint()
            for j in range(self.size):
                trial = points.copy()
                trial[j] += steps[j]
                values = self.height(trial)
                is_lower = values < heights
                points, heights = np.where(is_lower, trial, points), np.where(is_lower, values, heights)
                steps[j] *= np.where(is_lower, 1.6, -0.6)
        for j, domain in enumerate(self.domains):
            if domain.period:
                points[j] -= domain.period * np.round(points[j] / domain.period)
        return points, heights

    def within(self, top: float) -> list[Well]:
        """The deepest well, and those that may hold a level below `top`."""
        share = 0.0 if self.size == 1 else 0.5
        return [self.deepest, *(one for one in self.wells[1:] if one.bottom + share * one.zero_points.sum() <= top)]

    def _left_for(self, well: Well, variable: int, top: float) -> float:
        """The most energy that one variable can have while the others are at rest."""
        own = well.zero_points[variable]
        if self.size == 1 and top > well.bottom:
            return top
        return float(max(top - (well.zero_points.sum() - own), well.bottom + own / 2))

    def threshold(self, ground: float) -> float:
        """Where the continuum starts: exactly in one variable, and otherwise as the cuts suggest."""
        well, lowest = self.deepest, math.inf
        for j in (j for j, domain in enumerate(self.domains) if not domain.period):
            sides = (1,) if self.domains[j].is_positive else (-1, 1)
            far = min(self._height_far_out(j, side) for side in sides)
            others = max(ground - well.bottom - well.zero_points[j], 0.0) if self.size > 1 else 0.0
            lowest = min(lowest, far + others)
        return lowest

    def _height_far_out(self, variable: int, side: int) -> float:
        well = self.deepest
        x = well.point[variable] + side * well.widths[variable] * np.geomspace(1e-3, 1e12, 1500)
        heights = self.height(along(well.point, variable, x))
        if heights[-1] < math.inf:
            return float(heights[-1])
        # A formula may overflow on a plateau, as sinh(x)/cosh(x) does. Anywhere else, that is a wall.
        last = heights[heights < math.inf][-2:]
        is_flat = len(last) == 2 and abs(last[1] - last[0]) < 1e-9 * self.energy_scale
        is_far = np.count_nonzero(heights < math.inf) > 450
        return float(last[1]) if is_flat and is_far else math.inf

    def filling(self, variable: int, states: float) -> float:
        """The energy below which the cut through the deepest well holds so many states, by Bohr and Sommerfeld."""
        well, kinetic = self.deepest, self.kinetics[variable]
        x, values = (part[:: 1 + len(part) // 5000] for part in self.cut(well, variable))
        own, steps = well.zero_points[variable], np.gradient(x)
        low, high = own, 1e12 * own
        for _ in range(24):
            middle = math.sqrt(low * high)
            if kinetic.momentum(well.bottom + middle - np.maximum(values, well.bottom)) @ steps < math.pi * states:
                low = middle
            else:
                high = middle
        return float(well.bottom + high + well.zero_points.sum() - own)

    def extent(self, variable: int, top: float, decay: float) -> Extent:
        """Outside it, the levels up to `top` have fallen by exp(-decay)."""
        wells, kinetic = self.within(top), self.kinetics[variable]
        ordered = sorted(wells, key=lambda well: well.point[variable])
        low, high = math.inf, -math.inf
        for well in {self.deepest, ordered[0], ordered[-1]}:
            (x, values), energy = self.cut(well, variable), self._left_for(well, variable, top)
            allowed = np.append(np.flatnonzero(values <= energy), len(x) // 2)
            action = np.cumsum(np.minimum(kinetic.momentum(values - energy) * np.gradient(x), 2 * decay))
            ends = np.searchsorted(action, [action[allowed.min()] - decay, action[allowed.max()] + decay])
            low, high = min(low, x[ends[0]]), max(high, x[min(ends[1], len(x) - 1)])
        drift = 0.0 if self.domains[variable].period else abs(kinetic.drift)
        momenta = [
            math.hypot(
                float(kinetic.momentum(self._left_for(well, variable, top) - well.bottom)),
                math.sqrt(2 * decay) / well.details[variable],
            )
            for well in wells
        ]
        return Extent(
            float(low), float(high), np.array([well.point[variable] for well in wells]), drift + np.array(momenta)
        )
