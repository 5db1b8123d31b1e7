"""An operator as a function on phase space: its matrix if it is quadratic, and how fast it can make a norm grow."""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._differential import differential_terms
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import degree_in_space
from hgcore.models._operators import Operator, Term
from hgcore.problems.dynamics._starts import cloud

_CLIMBERS, _CLIMBS = 24, 25


class _Coefficient:
    """Of a term, with its derivatives in space, at columns of [x, t]."""

    def __init__(self, term: Term) -> None:
        self.term, self.degree, self._graphs = term, degree_in_space(term.coefficient), [term.coefficient]

    def derivatives(self, order: int, points: Array) -> Array:
        while len(self._graphs) <= order:
            self._graphs.append(jacobian(self._graphs[-1]))
        real, imaginary = self._graphs[order](points).reshape(2, *[len(points)] * order, -1)
        return np.asarray((real + 1j * imaginary)[(slice(-1),) * order])


class QuadraticSymbol:
    """L = w·S·w for w = (x, ∂, 1), with each product of x and ∂ taken in both orders."""

    def __init__(self, operator: Operator) -> None:
        self.size, self._terms = operator.size, [_Coefficient(term) for term in operator.terms]
        self._steady = np.zeros((2 * self.size + 1,) * 2, complex)
        for (powers, orders), value in differential_terms(operator.polynomial, self.size).items():
            self._add(self._steady, (), powers, orders, value)

    def _add(
        self,
        matrix: Array,
        left: tuple[int, ...],
        powers: tuple[int, ...],
        right: tuple[int, ...],
        value: complex | Array,
    ) -> None:
        word = [*(self.size + j for j in left), *powers, *(self.size + j for j in right)]
        first, second = [*word, -1, -1][:2]
        matrix[..., first, second] += value / 2
        matrix[..., second, first] += value / 2
        if len(word) == 2 and abs(first - second) == self.size:
            matrix[..., -1, -1] += value / 2 if left else -value / 2

    def at(self, times: Array) -> Array:
        matrices = np.repeat(self._steady[None], len(times), axis=0)
        points = np.vstack([np.zeros((self.size, len(times))), times])
        for coefficient in self._terms:
            for order in range(int(coefficient.degree) + 1):
                found = coefficient.derivatives(order, points) / math.factorial(order)
                for powers in map(tuple, np.argwhere(found.any(axis=-1)).tolist()):
                    self._add(matrices, coefficient.term.left, powers, coefficient.term.right, found[powers])
        if not np.isfinite(matrices).all():
            raise ConvergenceError("a coefficient of the operator is not finite")
        return matrices


class Growth:
    """The highest real part of Weyl's symbol, sought at all distances: ‖u‖ grows no faster, in whatever well.

    It is a bound for a potential, a flow and a diffusion; for other terms it is the classical limit of one.
    """

    def __init__(self, operator: Operator, center: Array, scale: Array, end: float) -> None:
        self._terms, self._center, self._scale = [_Coefficient(term) for term in operator.all_terms], center, scale
        self._end = end if operator.depends_on_time else 0.0

    def _real_part(self, places: Array) -> Array:
        """At columns of position, momentum and time, each in its own unit."""
        size = len(self._center)
        points = np.vstack(
            [self._center[:, None] + self._scale[:, None] * places[:size], self._end * places[-1].clip(0, 1)]
        )
        slopes, pieces = 1j * places[size:-1] / self._scale[:, None], []
        for coefficient in self._terms:
            left, right = coefficient.term.left, coefficient.term.right
            sides, halves = [*left, *right], [0.5] * len(left) + [-0.5] * len(right)
            pieces.append(coefficient.derivatives(0, points) * slopes[sides].prod(axis=0))
            if sides and coefficient.degree:
                gradient = coefficient.derivatives(1, points)
                for k, j in enumerate(sides):
                    pieces.append(halves[k] * gradient[j] * slopes[sides[:k] + sides[k + 1 :]].prod(axis=0))
            if len(sides) == 2 and len(left) != 1 and coefficient.degree > 1:
                pieces.append(coefficient.derivatives(2, points)[sides[0], sides[1]] / 2)
        real = np.real(pieces)
        return np.asarray(np.nan_to_num(real.sum(axis=0) - 1e-13 * abs(real).sum(axis=0), nan=-math.inf))

    @cached_property
    def rate(self) -> float:
        size, random = len(self._center), np.random.default_rng(0)
        positions = cloud(size, 1e-2, 1e5)
        positions = positions[:, random.choice(positions.shape[1], 4000, replace=False)]
        momenta = random.standard_normal(positions.shape) * np.resize([0, 0, 0, 1, 30], 4000)
        places = np.vstack([positions, momenta, random.random(4000)])
        heights = self._real_part(places)
        if not heights.any():
            return 0.0
        # The best point of each shell climbs, so that a distant well has its turn.
        shells = np.array_split(np.argsort(np.abs(positions).max(axis=0)), _CLIMBERS)
        best = places[:, [shell[heights[shell].argmax()] for shell in shells]]
        for _ in range(_CLIMBS + 4 * size):
            steps = random.standard_normal((*best.shape, 32)) * (random.random((*best.shape, 32)) < 1 / size)
            trials = best[:, :, None] + steps * np.append(0, np.geomspace(1e-3, 1, 31)) * (
                1 + abs(best[:, :, None]) / 3
            )
            heights = self._real_part(trials.reshape(len(best), -1)).reshape(_CLIMBERS, -1)
            best = trials[:, np.arange(_CLIMBERS), heights.argmax(axis=1)]
        return float(heights.max())
