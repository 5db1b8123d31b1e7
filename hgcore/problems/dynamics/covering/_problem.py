"""A flow with noise or a linear PDE, as one linear equation with a start that any basis can take."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.models._fields import degree_in_space, depends_on_time
from hgcore.models._operators import Term
from hgcore.problems.dynamics._equations import Ensemble, Equation, Flow, LinearPDE
from hgcore.problems.dynamics._starts import cloud, survey
from hgcore.problems.dynamics.covering._sampling import filtered

# The functions of one variable at some points, one row for each function.
Table = Callable[[Array], Array]
# The most points on an axis of a rule for the start, in one, two and three variables.
_MOST_NODES = (20_000, 1200, 120)
_SOURCE_LOOKS, _MOST_SOURCE_TIMES = 129, 16


class Lump(NamedTuple):
    """The mean and the standard deviations of |u|² over one part of a function u."""

    mean: Array
    std: Array


def mesh(axes: Sequence[Array]) -> Array:
    """The points of a product grid, as columns."""
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Each matrix applied to its own axis."""
    for matrix in matrices:
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values.reshape([len(matrix) for matrix in matrices])


def moments(axes: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of weights on a product grid."""
    middle = np.array([axis.mean() for axis in axes])
    sums = along_axes([(axis - at) ** np.arange(3)[:, None] for axis, at in zip(axes, middle, strict=True)], weights)
    sums, units = sums / sums.flat[0], np.eye(len(axes), dtype=int)
    first = np.array([sums[tuple(a)] for a in units])
    second = np.array([[sums[tuple(a + b)] for b in units] for a in units])
    return middle + first, second - np.outer(first, first)


class Problem:
    """du/dt = Σ terms · u + source, until the time `end`."""

    def __init__(self, equation: Equation, end: float) -> None:
        self.flow = equation if isinstance(equation, Flow) else None
        if isinstance(equation, Flow):
            equation = LinearPDE(equation.fokker_planck, equation.initial, "plain")
        self.pde, self.end, self.size, self.source = equation, end, equation.size, equation.source
        self.is_amplitude, self.is_real = equation.reading == "amplitude", equation.operator.is_real
        self.terms = equation.operator.all_terms
        self.steady = [term for term in self.terms if not depends_on_time(term.coefficient)]
        self.driven = [term for term in self.terms if depends_on_time(term.coefficient)]
        self.diffuses = self.is_real and any(len(term.left + term.right) > 1 for term in self.terms)
        self._reach, self._jumping = math.inf, {id(term) for term in self.steady if self._may_jump(term)}
        self.may_jump = bool(self._jumping)
        self.ensemble = equation.start if isinstance(equation.start, Ensemble) else None

    def coefficient(self, term: Term, points: Array, time: float) -> Array:
        """Zero where it is undefined; the check measures the weight that gets there."""
        values = term.values(points, time)
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values), values, 0)
        # The square of a root is negative beyond the root's domain, and would diffuse backwards.
        return np.maximum(values, 0) if self.flow is not None and len(term.left) == 2 else values

    def _may_jump(self, term: Term) -> bool:
        """Whether to filter its coefficient. That is cheap in one variable, but could make a diffusion negative."""
        is_low = self.size == 1 and len(term.left + term.right) < 2
        return is_low and degree_in_space(term.coefficient) == math.inf

    def sampled(self, term: Term, points: Array, time: float) -> Array:
        """The coefficient for a rule on these points, which must be evenly spaced if it may jump."""
        if id(term) in self._jumping:
            return filtered(lambda x: self.coefficient(term, x, time), points[0])
        return self.coefficient(term, points, time)

    def weights(self, values: Array) -> Array:
        return np.asarray(np.abs(values) ** 2 if self.is_amplitude else values.real)

    @cached_property
    def start_parts(self) -> list[Lump]:
        if self.ensemble is not None:
            return [Lump(self.ensemble.mean, self.ensemble.std / (1 if self.is_amplitude else math.sqrt(2)))]
        return self._lumps(self.pde.initial_values)

    @cached_property
    def source_parts(self) -> list[Lump]:
        if (source := self.source) is None:
            return []

        def lumps_at(time: float) -> list[Lump]:
            return self._lumps(lambda x: source(x, time))

        chosen = [0.0, self.end / math.pi]
        found = [lump for time in chosen for lump in lumps_at(time)]
        # Further times are surveyed if the source is then where it has not been.
        length = max([np.max(np.abs(mean) + std) for mean, std in self.start_parts + found], default=1.0)
        points = cloud(self.size, length / 100, length * 100)[:, ::7]
        points = points[:, np.abs(points).max(axis=0) <= self._reach]
        times = np.array([*chosen, *np.linspace(0, self.end, _SOURCE_LOOKS)])
        sizes = np.array([np.abs(source(points, time)) for time in times])
        seen = np.maximum(sizes[0], sizes[1])
        for _ in range(_MOST_SOURCE_TIMES):
            news = (sizes - 100 * seen).max(axis=1, initial=0)
            if news.max() <= 1e-6 * sizes.max(initial=0):
                break
            found, seen = found + lumps_at(times[news.argmax()]), np.maximum(seen, sizes[news.argmax()])
        return found

    def _lumps(self, function: Callable[[Array], Array]) -> list[Lump]:
        found = survey(function, self.size)
        if not found.is_complete:
            raise ConvergenceError("the start or the source has more separate parts than can be followed")
        self._reach = min(self._reach, found.reach)
        return [Lump(part.mean, part.std) for part in found.parts]

    def start_against(self, tables: Sequence[Table], spacing: Array, low: Array, high: Array) -> Array:
        """∫ u(x, 0) Π table_j(x_j) dx, for tables that are smooth at that spacing and vanish outside the box."""
        if self.ensemble is not None:
            return self._gaussian_against(self.ensemble, tables, spacing)
        axes, weights = self._start_rule(spacing, low, high)
        return along_axes([table(axis) for table, axis in zip(tables, axes, strict=True)], weights)

    def _start_rule(self, spacing: Array, low: Array, high: Array, stretch: float = 1) -> tuple[list[Array], Array]:
        finest = np.min([spacing, *(part.std / 2 for part in self.start_parts)], axis=0)
        counts = np.minimum((high - low) / finest * (8, 2, 1)[self.size - 1], _MOST_NODES[self.size - 1])
        if ((high - low) / counts > 3 * finest).any():
            raise ConvergenceError("a part of the start is too narrow for one basis over all that is reached")
        axes = [np.linspace(a, b, int(stretch * count) + 2) for a, b, count in zip(low, high, counts, strict=True)]
        values = filtered(self.pde.initial_values, axes[0]) if self.size == 1 else self.pde.initial_values(mesh(axes))
        return axes, values * math.prod(axis[1] - axis[0] for axis in axes)

    def start_error(self, spacing: Array, low: Array, high: Array) -> float:
        """How far other rules move the start's weight and moments. A start with jumps makes that erratic."""
        if self.ensemble is not None or not self.start_parts:
            return 0.0
        sums = []
        for stretch in (1.13, 1.07, 1):
            axes, weights = self._start_rule(spacing, low, high, stretch)
            powers = [(x - at) ** np.arange(3)[:, None] for x, at in zip(axes, self.start_parts[0].mean, strict=True)]
            sums.append(along_axes(powers, weights))
        sizes = along_axes([np.abs(rows) for rows in powers], np.abs(weights))
        return float((np.abs(np.array(sums[:-1]) - sums[-1]) / sizes).max())

    def _gaussian_against(self, start: Ensemble, tables: Sequence[Table], spacing: Array) -> Array:
        """By a rule in the Gaussian's own variables, which holds for a point too."""
        factor, scale = start.factor, 1.0
        if self.is_amplitude:
            factor, scale = (
                math.sqrt(2) * factor,
                math.sqrt(abs(np.linalg.det(factor)) * (8 * math.pi) ** (self.size / 2)),
            )

        def rule(steps_per_deviation: float) -> tuple[Array, Array]:
            z = np.linspace(-9, 9, min(int(18 * (1.4 + steps_per_deviation)), _MOST_NODES[0]))
            return z, np.exp(-z * z / 2) * (z[1] - z[0]) / math.sqrt(2 * math.pi)

        if (np.count_nonzero(factor, axis=0) <= 1).all():
            rows = []
            for table, mean, std, step in zip(tables, start.mean, np.linalg.norm(factor, axis=1), spacing, strict=True):
                z, weights = rule(std / step)
                rows.append(table(mean + std * z) @ weights)
            return np.asarray(scale * reduce(np.multiply.outer, rows))
        nodes, shares = zip(*(rule((np.abs(column) / spacing).sum()) for column in factor.T), strict=True)
        weights = mesh(shares).prod(axis=0)
        kept = weights > 1e-17 * weights.max()
        points, weights = start.mean[:, None] + factor @ mesh(nodes)[:, kept], weights[kept]
        letters, total = "abc"[: self.size], np.zeros(())
        for piece in np.array_split(np.arange(len(weights)), 1 + len(weights) // 2000):
            checkpoint()
            rows = [table(x) for table, x in zip(tables, points[:, piece], strict=True)]
            total = total + np.einsum(
                f"p,{'p,'.join(letters)}p->{letters}", weights[piece], *rows, optimize=("greedy", 1e8)
            )
        return scale * total

    def landmarks(self, points: Array) -> Array:
        """Times such that between two of them the coefficients and the source change little at these points."""
        times = np.linspace(0, self.end, 8193 if self.source is None else 1025)
        inputs = np.vstack([np.tile(points, len(times)), np.repeat(times, points.shape[1])])
        signals = [row.reshape(len(times), -1) for term in self.driven for row in term.coefficient(inputs)]
        if self.source is not None:
            signals.append(np.array([self.source(points, t) for t in times]))
        travel = np.zeros(len(times) - 1)
        for signal in map(np.nan_to_num, signals):
            if (span := np.abs(signal - signal[0]).max()) > 0:
                travel = np.maximum(travel, np.abs(np.diff(signal, axis=0)).max(axis=1) / span)
        marks = np.floor(2 * np.cumsum(travel) + 8 * times[1:] / self.end)
        return np.asarray(times[1:][np.diff(marks, prepend=0) > 0])
