"""A reversible flow for circuits: ψ = ρ exp(V/2) evolves by -H_V = -Σ D_j† D_j, so no state grows.

With the drift f and a constant noise σ, ∂_j V = -2 f_j / σ_j² and D_j = σ_j (∂_j + ∂_j V / 2) / √2.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial, p, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions
from hgcore.hermite._state import HermiteState
from hgcore.hermite._surrogates import surrogate
from hgcore.models._fields import degree_in_space, values_at
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._forms import Form

_POINTS = {1: 6001, 2: 321, 3: 81}  # along each axis of a quadrature, by the number of variables
_START_WIDTH = 6.5  # standard deviations that the start's quadrature spans
_CUT_MASS = 2e-6  # of the start. Less would bias the means less, but leave a higher edge for the basis to resolve.
# Heights above the floor of V: where exp(-V/2) is lost in rounding, and what the basis must cover of exp(-V).
_NEGLIGIBLE_HEIGHT, _COVERED_HEIGHT = 60.0, 12.0
_LEAST_CUTOFF = 8  # a lower one gets this one's scale: wider functions would stand high on the walls
_DOUBLINGS = 20
_ROUNDING = 1e-11


def _mesh(axes: list[Array]) -> Array:
    return np.array(np.meshgrid(*axes, indexing="ij"))


def _axes(low: Array, high: Array) -> list[Array]:
    return list(np.linspace(low, high, _POINTS[len(low)]).T)


def _box(axes: list[Array], is_inside: Array) -> tuple[Array, Array]:
    """Around the points, and one spacing more."""
    points, spacing = _mesh(axes)[:, is_inside], np.array([axis[1] - axis[0] for axis in axes])
    return points.min(axis=1) - spacing, points.max(axis=1) + spacing


@dataclass(frozen=True, eq=False)
class Potential:
    """V of a reversible flow, as a polynomial in x - origin; and the squared noise."""

    origin: Array
    heights: RealPolynomial
    squares: Array

    @staticmethod
    def of(flow: Flow) -> "Potential | None":
        """None unless the flow is steady, its noise constant, and its drift a polynomial gradient."""
        if flow.diffusion is None or flow.depends_on_time or degree_in_space(flow.diffusion):
            return None
        origin, size = flow.initial.mean, flow.size
        squares = values_at(flow.diffusion, origin[:, None], 0)[:, 0]
        if not (squares > 0).all() or not degree_in_space(flow.drift) < math.inf:
            return None
        drift = surrogate(flow.drift, 0, origin, np.eye(size))
        slopes = [part * (-2 / square) for part, square in zip(drift.polynomials, squares.tolist(), strict=True)]
        # By Euler's identity, x·∇V has each term of V times its degree.
        radial = RealPolynomial.sum(RealPolynomial.variable(j) * slope for j, slope in enumerate(slopes))
        degrees = radial.arrays(size)[0].sum(axis=1).tolist()
        heights = RealPolynomial({key: x / n for (key, x), n in zip(radial.terms.items(), degrees, strict=True)})
        curls = [abs(x) for j, slope in enumerate(slopes) for x in (heights.derivative(j) - slope).terms.values()]
        if drift.error or max(curls, default=0) > _ROUNDING * max(map(abs, radial.terms.values()), default=0):
            return None
        return Potential(origin, heights, squares) if heights.terms else None

    def on(self, axes: list[Array]) -> Array:
        offsets = [axis - center for axis, center in zip(axes, self.origin, strict=True)]
        return np.asarray(self.heights(_mesh(offsets)))

    def factors(self, chart: AffineFrame) -> tuple[Polynomial, ...]:
        """The D_j, on the state in this chart."""
        offsets = [x - float(center) for x, center in zip(chart.images(), self.origin, strict=True)]
        positions, inverse = [q(k) for k in range(chart.size)], np.linalg.inv(chart.matrix)
        rows = []
        for j, square in enumerate(self.squares.tolist()):
            along = total(1j * inverse[k, j] * p(k) for k in np.flatnonzero(inverse[:, j]).tolist())
            slope = RealPolynomial.of(self.heights.derivative(j)(offsets)).operator(positions)
            rows.append(math.sqrt(square / 2) * (along + slope / 2))
        return tuple(rows)


@dataclass(frozen=True, eq=False)
class Well:
    """exp(-V/2) and the start ρ exp(V/2), each on a grid of its own. The first has norm 1, and the start mass 1.

    Against a wall that is steeper than quadratic, ρ exp(V/2) has no norm. So the start's mass is cut off where V is
    highest. `covered` is the box that holds the rest of it, and the stationary density.
    """

    potential: Potential
    axes: list[Array]
    root: Array
    start_axes: list[Array]
    start: Array
    covered: tuple[Array, Array]

    @staticmethod
    def of(potential: Potential, flow: Flow) -> "Well | None":
        """None if V does not confine, or a grid cannot hold it."""
        if flow.size not in _POINTS:
            return None
        mean, width = flow.initial.mean, _START_WIDTH * flow.initial.std
        start_axes = _axes(mean - width, mean + width)
        for doubling in range(_DOUBLINGS):
            axes = _axes(mean - 2**doubling * width, mean + 2**doubling * width)
            heights = potential.on(axes)
            is_low = heights < heights.min() + _NEGLIGIBLE_HEIGHT
            if is_low.sum() == is_low[(slice(1, -1),) * flow.size].sum():
                break
        else:
            return None
        axes = _axes(*_box(axes, is_low))
        heights, levels = potential.on(axes), potential.on(start_axes)
        floor = heights.min()
        root = np.exp((floor - heights) / 2)
        norm = math.sqrt((root**2).sum() * _cell(axes))
        density = flow.initial.density(_mesh(start_axes).reshape(flow.size, -1)).reshape(levels.shape)
        order = np.argsort(-levels, axis=None, kind="stable")
        above = np.cumsum(density.ravel()[order]) * _cell(start_axes)
        ceiling = levels.ravel()[order[min(int(np.searchsorted(above, _CUT_MASS)), len(order) - 1)]]
        if abs(above[-1] - 1) > _CUT_MASS or ceiling > floor + _NEGLIGIBLE_HEIGHT:
            return None
        is_kept = levels <= ceiling
        start = np.where(is_kept, norm * density * np.exp((np.minimum(levels, ceiling) - floor) / 2), 0)
        boxes = np.array([_box(axes, heights < floor + _COVERED_HEIGHT), _box(start_axes, is_kept)])
        return Well(potential, axes, root / norm, start_axes, start, (boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)))


def _cell(axes: list[Array]) -> float:
    return math.prod(float(axis[1] - axis[0]) for axis in axes)


class ReversibleForm(Form):
    """On a basis whose highest function, at this cutoff, turns at `reach` times the edge of what the well covers."""

    frame, reading, is_steady = "affine", "reversible", True
    notes = (f"The generator is -H_V. The {_CUT_MASS:g} of the start's mass where V is highest was cut off.",)

    def __init__(self, well: Well, cutoff: int, reach: float) -> None:
        low, high = well.covered
        self._well, self._scales = well, reach * (high - low) / 2 / math.sqrt(2 * max(cutoff, _LEAST_CUTOFF) + 1)
        self._chart = AffineFrame("plain", (low + high) / 2, np.diag(self._scales))
        self._overlaps: dict[HermiteBasis, Array] = {}

    @cached_property
    def _factors(self) -> tuple[Polynomial, ...]:
        return self._well.potential.factors(self._chart)

    def factors(self) -> tuple[Polynomial, ...]:
        return self._factors

    def generator(self, time: float) -> Polynomial:
        return -total(row.adjoint() * row for row in self._factors)

    def _projected(self, axes: list[Array], values: Array, basis: HermiteBasis) -> Array:
        for axis, center, scale in zip(axes, self._chart.center, self._scales, strict=True):
            table = hermite_functions(basis.cutoff, (axis - center) / scale) * (axis[1] - axis[0]) / math.sqrt(scale)
            values = np.tensordot(values, table, (0, 1))
        return np.asarray(values[tuple(basis.occupations.T)])

    def start(self, basis: HermiteBasis) -> tuple[Array, float]:
        return self._projected(self._well.start_axes, self._well.start, basis), _CUT_MASS

    def coordinates(self, time: float) -> list[Polynomial]:
        positions = [q(j) for j in range(self._chart.size)]
        return [x.operator(positions) for x in self._chart.images()]

    def moments(self, time: float, state: HermiteState) -> tuple[float, Array, Array]:
        """Each is an overlap with exp(-V/2) times a monomial."""
        well, basis, center = self._well, state.basis, self._chart.center
        if basis not in self._overlaps:
            powers = [1.0, *_mesh([axis - middle for axis, middle in zip(well.axes, center, strict=True)])]
            table = [[self._projected(well.axes, x * y * well.root, basis) for x in powers] for y in powers]
            self._overlaps[basis] = np.array(table)
        sums = self._overlaps[basis] @ state.coefficients.real
        mean = sums[0, 1:] / sums[0, 0]
        return float(sums[0, 0]), center + mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean)
