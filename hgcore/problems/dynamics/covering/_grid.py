"""The equation by finite differences of high order on a box: a method that knows nothing of Hermite functions."""

import math
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, kron

from hgcore._checks import Array
from hgcore.models._fields import degree_in_space
from hgcore.models._operators import Term
from hgcore.problems.dynamics.covering._problem import Problem, mesh
from hgcore.problems.dynamics.covering._stepping import Discretization

# Points on each side of a stencil. A narrow one is for equations whose matrix may have to be factorized.
_WIDE, _NARROW = 10, 4
# The width, in steps, of the Gaussian that confines the sinc by which a start too narrow for the grid is put on it.
_KERNEL_WIDTH = 2.0
_PROBES = 60_000  # of a coefficient, between the points
_SMOOTH = 1e-5  # the roughness below which samples stand for the start


@lru_cache(maxsize=16)
def _stencil(order: int, half: int) -> Array:
    if order > 2:
        return np.convolve(_stencil(2, half), _stencil(order - 2, half))
    if not order:
        return np.ones(1)
    k = np.arange(1, half + 1)
    side = -order * np.cumprod(-(half + 1 - k) / (half + k)) / k**order
    return np.concatenate([(-1) ** order * side[::-1], [-2 * side.sum() if order == 2 else 0], side])


def spectra(values: Array) -> list[Array]:
    """For each axis, the share of the norm at each wave number and above, from 0 to the highest of the grid."""
    found = []
    for axis, count in enumerate(values.shape):
        power = (np.abs(np.fft.fft(np.moveaxis(values, axis, -1))) ** 2).reshape(-1, count).sum(axis=0)
        above = np.cumsum(np.bincount(np.minimum(np.arange(count), count - np.arange(count)), power)[::-1])[::-1]
        found.append(np.sqrt(above / (above[0] or 1)))
    return found


def roughness(shares: list[Array]) -> Array:
    """Of each axis: the share of the norm in waves that differences get wrong."""
    return np.array([share[int(0.6 * len(share))] for share in shares])


class Grid(Discretization):
    """The solution is zero outside the box."""

    def __init__(self, problem: Problem, low: Array, high: Array, counts: Array) -> None:
        super().__init__(problem, tuple(int(count) for count in counts))
        self.low, self.high, self.spacing = low, high, (high - low) / (np.array(self.shape) - 1)
        self.axes = [np.linspace(*ends) for ends in zip(low, high, self.shape, strict=True)]
        self.points = mesh(self.axes)
        self._half = _NARROW if problem.size > 1 and problem.is_real else _WIDE
        self._derivatives: dict[tuple[int, ...], csr_array] = {}

    def start(self) -> Array:
        problem = self.problem
        if all((part.std > self.spacing).all() for part in problem.start_parts):
            values = problem.pde.initial_values(self.points).reshape(self.shape)
            if problem.is_amplitude or roughness(spectra(values)).max() < _SMOOTH:
                return values

        def kernel(axis: int, x: Array) -> Array:
            steps = (self.axes[axis][:, None] - x) / self.spacing[axis]
            width = _KERNEL_WIDTH * (2 if problem.size == 1 else 1)
            return np.asarray(np.sinc(steps) * np.exp(-((steps / width) ** 2) / 2) / self.spacing[axis])

        tables = [partial(kernel, j) for j in range(problem.size)]
        return problem.start_against(tables, self.spacing / 2, self.low, self.high)

    def _product(self, stencils: list[Array]) -> csr_array:
        bands = [
            diags_array(list(stencil), offsets=np.arange(len(stencil)) - len(stencil) // 2, shape=(count, count))
            for stencil, count in zip(stencils, self.shape, strict=True)
        ]
        return csr_array(reduce(partial(kron, format="csr"), bands))

    def _derivative(self, variables: tuple[int, ...]) -> csr_array:
        if variables not in self._derivatives:
            orders = [variables.count(j) for j in range(len(self.shape))]
            stencils = [_stencil(k, self._half) / step**k for k, step in zip(orders, self.spacing, strict=True)]
            self._derivatives[variables] = self._product(stencils)
        return self._derivatives[variables]

    def matrix(self, terms: list[Term], time: float) -> Any:
        total = csr_array((self.size,) * 2)
        for term in terms:
            part = diags_array(self.problem.sampled(term, self.points, time), format="csr")
            part = self._derivative(term.left) @ part if term.left else part
            total = total + (part @ self._derivative(term.right) if term.right else part)
        return total

    @cached_property
    def steady(self) -> Any:
        """With a term of the stencils' own order for the shortest waves, which a first difference does not see."""
        problem, total = self.problem, self.matrix(self.problem.steady, 0.0)
        half = self._half + (self._half == _NARROW)
        wiggle = np.array([(-1) ** k * math.comb(half, k) for k in range(half + 1)]) / 2**half
        for term in problem.terms:
            is_transport = problem.is_real and len(term.left + term.right) == 1
            if not is_transport and not (len(term.left) == 1 and term.left == term.right):
                continue
            axis = (term.left + term.right)[0]
            values = problem.coefficient(term, self.points, problem.end / math.pi) / self.spacing[axis]
            strength = np.abs(values) if is_transport else values * math.pi**2 / self.spacing[axis]
            difference = self._product([wiggle if j == axis else np.ones(1) for j in range(problem.size)])
            total = total - difference.T @ diags_array(strength) @ difference
        return csr_array(total)

    def apply(self, terms: list[Term], time: float, vector: Array) -> Array:
        total = np.zeros_like(vector)
        for term in terms:
            part = self._derivative(term.right) @ vector if term.right else vector
            part = self.problem.coefficient(term, self.points, time) * part
            total += self._derivative(term.left) @ part if term.left else part
        return total

    def forcing(self, time: float) -> Array:
        assert self.problem.source is not None
        return self.problem.source(self.points, time)

    @cached_property
    def overlooked(self) -> Array:
        """The points next to which a coefficient or the source has a spike that falls between the points."""
        from scipy.ndimage import maximum_filter, minimum_filter

        problem, found, time = self.problem, np.zeros(self.shape, bool), self.problem.end / math.pi
        curved = [term for term in problem.terms if degree_in_space(term.coefficient) == math.inf]
        functions = [partial(problem.coefficient, term) for term in curved] + (
            [problem.source] if problem.source else []
        )
        ratio = int((_PROBES / self.size) ** (1 / problem.size))
        if not functions or ratio < 2:
            return found
        shifts = (np.arange(ratio) + 0.5) / ratio - 0.5
        points = mesh(
            [(axis[:, None] + step * shifts).ravel() for axis, step in zip(self.axes, self.spacing, strict=True)]
        )
        cells, within = [n for count in self.shape for n in (count, ratio)], tuple(range(1, 2 * problem.size, 2))
        for function in functions:
            coarse, fine = function(self.points, time).reshape(self.shape), function(points, time).reshape(cells)
            for part in (np.real, np.imag) if np.iscomplexobj(fine) else (np.real,):
                most, least = maximum_filter(part(coarse), 5), minimum_filter(part(coarse), 5)
                slack = most - least + 1e-4 * np.abs(coarse).mean()
                found |= (part(fine).max(axis=within) > most + slack) | (part(fine).min(axis=within) < least - slack)
        return found

    @cached_property
    def undefined(self) -> Array:
        """Where a coefficient is no number."""
        values = [term.values(self.points, self.problem.end / math.pi) for term in self.problem.terms]
        return np.asarray(~np.isfinite(sum(values, np.zeros(self.size))).reshape(self.shape))
