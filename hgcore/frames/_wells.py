"""The wells of an operator: the places in phase space, and the widths, at which its vacuum energy is least."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._phase import PhaseFrame
from hgcore.frames._vacuum import CENTER, MOMENTUM, SCALE, VacuumEnergy

# Sweeps of descent, and the move (in widths) at which they stop. The cutoff makes up for a rough frame.
_SWEEPS = 40
_SETTLED = 0.02
# How finely a line is searched. A well this near to the origin is put there, which keeps the operator's symmetries.
_FINEST = 2e-3
# Where a line is looked at: in widths, in logarithms of the width, in Newton's steps, and in multiples of a place.
# With no minimum by the last, the energy counts as unbounded.
_SHIFTS = np.geomspace(0.01, 1e15, 150)
_STRETCHES = np.geomspace(0.01, 100, 40)
_STRIDES = np.geomspace(1 / 64, 64, 13)
_OUTWARD = 2.0 ** np.arange(16)
# A change of energy below this share of it may be rounding.
_NOISE = 1e-13
# A well that another's basis holds with this many bosons is the same well.
_SAME_WELL = 2
# A descent that comes within this mean number of bosons of a known well is given up.
_ARRIVED = 0.1
# Up to this many modes, the search starts in every orthant, at several distances; their number grows as 2^modes.
_FEW_MODES = 3
# The wells from which the search looks along every axis, and the most that it keeps. More cost time.
_LOOKOUTS = 6
_MOST_WELLS = 40
# The factor by which widths are changed to find a well's quanta.
_SQUEEZE = 1.5
_RISE = (_SQUEEZE - 1 / _SQUEEZE) ** 2 / 2


def rescaled(operator: Polynomial, center: Array, scale: Array) -> Polynomial:
    """The operator in z, where x = center + scale · z."""
    return PhaseFrame.scaled(center, scale).applied(operator)


@dataclass(frozen=True, eq=False)
class Well:
    """A local minimum of the vacuum energy. Its own levels may lie up to `margin` below `energy`.

    Attributes:
        quantum: The least, over the variables, of the frequency of an oscillator that is as hard to squeeze.
        magnitude: The sum of the sizes of the terms there.
    """

    frame: PhaseFrame
    energy: float
    margin: float
    quantum: float
    magnitude: float

    def bosons(self, frame: PhaseFrame) -> float:
        """A cutoff at which a basis in that frame holds this well's Gaussian."""
        mean = frame.bosons(self.frame)
        return mean + 3 * math.sqrt(mean)


def _moved(place: Array, row: int, steps: Array) -> Array:
    """One mode's place after each step along a row: in widths, or for the scale in its logarithm."""
    places = np.repeat(place[:, None], len(steps), axis=1)
    if row == SCALE:
        places[row] *= np.exp(steps)
    else:
        places[row] += steps * place[SCALE] ** (1 if row == CENTER else -1)
    return places


def _line(energy: VacuumEnergy, weights: Array, place: Array, row: int, steps: Array) -> Array:
    return energy.of_mode(weights, _moved(place, row, steps))


def _both_ways(steps: Array) -> Array:
    return np.concatenate([-steps[::-1], [0], steps])


def _downhill(line: Callable[[Array], Array], steps: Array) -> float | None:
    """The nearest minimum along a line; None if it falls for ever."""
    grid, middle = _both_ways(steps), len(steps)
    values = line(grid)
    here, ends = values[middle], []
    for sign in (1, -1):
        side = values[middle::sign]
        rises = np.flatnonzero(side[1:] > side[:-1] + _NOISE * np.abs(side[:-1]))
        ends.append(middle + sign * int(side[: rises[0] + 1 if len(rises) else None].argmin()))
        if side[-1] < here - _NOISE * abs(here) and not len(rises):
            return None
    best = min(ends, key=values.__getitem__)
    if not values[best] < here - _NOISE * abs(here):
        return 0.0
    while True:
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        if high - low < _FINEST + 1e-6 * abs(high):
            return float(grid[best])
        grid = np.linspace(low, high, 65)
        best = int(line(grid).argmin())


def _shifted(point: Array, shifts: Array) -> Array:
    """The point after each column of shifts, which are laid out as the gradient is."""
    points = np.repeat(point[..., None], shifts.shape[1], axis=2)
    points[CENTER] += shifts[::2] * points[SCALE]
    points[MOMENTUM] += shifts[1::2] / points[SCALE]
    return points


def _newton(energy: VacuumEnergy, point: Array) -> tuple[Array, float]:
    """A step along a valley, where moving one variable at a time would crawl; and its length."""
    gradient, hessian = energy.derivatives(point)
    if not np.isfinite(hessian).all() or not hessian.any():
        return point, 0.0
    curvatures, axes = np.linalg.eigh(hessian)
    step = -axes @ (gradient @ axes / (np.abs(curvatures) + 1e-10 * np.abs(curvatures).max()))
    if np.abs(step).max() < _FINEST:
        return point, 0.0
    strides = np.append(0, _STRIDES)
    points = _shifted(point, np.outer(step, strides))
    values = energy(points)
    best = int(np.append(values[1:] >= values[:-1] - _NOISE * np.abs(values[:-1]), True).argmax())
    return points[..., best], float(strides[best] * np.abs(step).max())


def _rows(energy: VacuumEnergy) -> tuple[int, ...]:
    return (CENTER,) if energy.is_at_rest else (CENTER, MOMENTUM)


def _settled(energy: VacuumEnergy, start: Array, known: list[Well], budget: Budget) -> Array | None:
    """The minimum below a start; None if there is none, or if it is known."""
    point = start.copy()
    for _ in range(_SWEEPS):
        moved = 0.0
        for mode in range(energy.modes):
            if budget.must_start:
                return None if known else point
            weights = energy.weights(point, mode)
            for row in (*_rows(energy), SCALE):
                line = partial(_line, energy, weights, point[:, mode], row)
                if (step := _downhill(line, _STRETCHES if row == SCALE else _SHIFTS)) is None:
                    return None
                point[:, mode] = _moved(point[:, mode], row, np.array([step]))[:, 0]
                moved = max(moved, abs(step))
        point, length = _newton(energy, point)
        if any(well.frame.bosons(PhaseFrame(*point)) < _ARRIVED for well in known):
            return None
        if max(moved, length) < _SETTLED:
            break
    return None if _falls_away(energy, point) else point


def _falls_away(energy: VacuumEnergy, point: Array) -> bool:
    """Whether the energy goes on falling straight outward. Down such a valley, descent stops only for rounding."""
    points = np.repeat(point[..., None], len(_OUTWARD), axis=2)
    points[[CENTER, MOMENTUM]] *= _OUTWARD
    return bool((np.diff(energy(points)) < 0).all())


def _well(energy: VacuumEnergy, point: Array) -> Well:
    center, momentum, scale = point
    center[np.abs(center) < _FINEST * scale] = 0
    momentum[np.abs(momentum) * scale < _FINEST] = 0
    scale[np.abs(scale - 1) < _FINEST] = 1
    steps = math.log(_SQUEEZE) * np.arange(-1, 2)
    lines = [_line(energy, energy.weights(point, j), point[:, j], SCALE, steps) for j in range(energy.modes)]
    rises = np.abs(np.array(lines) @ [1, -2, 1])
    return Well(
        PhaseFrame(center, momentum, scale),
        energy=float(energy(point[..., None])[0]),
        margin=float(rises.sum()),
        quantum=float(rises[rises > 0].min(initial=math.inf)) / _RISE,
        magnitude=energy.magnitude(point),
    )


def _far_starts(energy: VacuumEnergy, point: Array) -> Iterator[Array]:
    """The mirror images of a point, and places around it in position and in momentum."""
    modes = energy.modes
    if modes <= _FEW_MODES:
        signs, distances = np.array(list(product((1, -1), repeat=modes))), [4, 20, 1000]
    else:
        signs, distances = np.random.default_rng(0).choice((1, -1), (2, modes)), [10]
    yield point * [[-1], [-1], [1]]
    for row, distance, sign in product(_rows(energy), distances, signs):
        start = point.copy()
        start[row] += distance * sign * point[SCALE] ** (1 if row == CENTER else -1)
        start[SCALE] *= 0.5 if row == CENTER else 2
        yield start


def _starts_in_sight(energy: VacuumEnergy, point: Array) -> Iterator[Array]:
    """The other minima along each axis through a point, however far."""
    grid = _both_ways(_SHIFTS)
    for mode, row in product(range(energy.modes), _rows(energy)):
        values = _line(energy, energy.weights(point, mode), point[:, mode], row, grid)
        is_least = values[1:-1] + _NOISE * np.abs(values[1:-1]) < np.minimum(values[:-2], values[2:])
        for place in _moved(point[:, mode], row, grid[1:-1][is_least & (np.abs(grid[1:-1]) > 0.5)]).T:
            start = point.copy()
            start[:, mode] = place
            yield start


def find_wells(operator: Polynomial, modes: int, budget: Budget) -> list[Well]:
    """From the origin, from starts around the well found there, and along the axes of the deepest; lowest first."""
    energy = VacuumEnergy(operator, modes)
    wells: list[Well] = []

    def descend(start: Array) -> None:
        if len(wells) < _MOST_WELLS and (point := _settled(energy, start, wells, budget)) is not None:
            well = _well(energy, point)
            if well.energy < math.inf and all(well.bosons(other.frame) > _SAME_WELL for other in wells):
                wells.append(well)
                wells.sort(key=lambda well: well.energy)

    with np.errstate(all="ignore"):
        origin = energy.origin()
        descend(origin)
        if operator.degree > 2:
            for start in _far_starts(energy, _point(wells[0]) if wells else origin):
                descend(start)
            visited: list[Well] = []
            while len(visited) < _LOOKOUTS and (waiting := [well for well in wells if well not in visited]):
                visited.append(waiting[0])
                for start in _starts_in_sight(energy, _point(waiting[0])):
                    descend(start)
    return [replace(well, energy=well.energy + energy.constant) for well in wells]


def _point(well: Well) -> Array:
    return np.array([well.frame.center, well.frame.momentum, well.frame.scale])
