"""The functions of one variable that a basis is made of, tabulated on quadrature nodes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hgcore._checks import Array
from hgcore.hermite._functions import hermite_functions

# Past the last turning point, in z, the Hermite functions are below rounding.
_TAIL = 5.5


class Rule(NamedTuple):
    """`density` is the number of nodes over the least that would do. `offset` shifts them, in steps."""

    density: float
    offset: float


class Table(NamedTuple):
    """derivatives[k][n, i] is the k-th derivative of function n at node i, times the root of the node's weight."""

    nodes: Array
    roots: Array
    derivatives: list[Array]


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """Orthonormal functions 0 ... cutoff. States are reported in z, with x = center + scale · z."""

    cutoff: int
    center: float
    scale: float

    @abstractmethod
    def table(self, rule: Rule, order: int) -> Table: ...

    def in_hermite(self, cutoff: int) -> Array:
        """[m, n] is the overlap of the Hermite function m with function n."""
        table = self.table(Rule(3 + 2 * cutoff / (self.cutoff + 8), 0.5), 0)
        functions = hermite_functions(cutoff, (table.nodes - self.center) / self.scale) / math.sqrt(self.scale)
        return np.asarray((functions * table.roots) @ table.derivatives[0].T)


class HermiteAxis(Axis):
    """With evenly spaced nodes: they are as exact as Gauss's for smooth functions, and can be as dense as wanted."""

    def table(self, rule: Rule, order: int) -> Table:
        reach = math.sqrt(2 * (self.cutoff + order) + 1) + _TAIL
        step = math.pi / (reach - 1) / rule.density
        half = math.ceil(reach / step)
        z = step * (np.arange(-half, half) + rule.offset)
        derivatives = [hermite_functions(self.cutoff + order, z) * math.sqrt(step)]
        for _ in range(order):
            last = derivatives[-1]
            roots = np.sqrt(np.arange(1, len(last)) / 2)[:, None] / self.scale
            slopes = -roots * last[1:]
            slopes[1:] += roots[:-1] * last[:-2]
            derivatives.append(slopes)
        weights = np.full(len(z), math.sqrt(step * self.scale))
        return Table(self.center + self.scale * z, weights, [rows[: self.cutoff + 1] for rows in derivatives])

    def in_hermite(self, cutoff: int) -> Array:
        return np.eye(cutoff + 1, self.cutoff + 1)


@dataclass(frozen=True, eq=False)
class LaguerreAxis(Axis):
    """r exp(-r/2) L_n^(2)(r) with x = length · r. They vanish at 0, and Gauss's rule is exact for 1/x and 1/x²."""

    length: float

    def table(self, rule: Rule, order: int) -> Table:
        count = math.ceil((self.cutoff + 8) * (min(rule.density, 1 + math.log1p(rule.density)) + rule.offset / 2))
        r = eigvalsh_tridiagonal(2.0 * np.arange(count) + 1, np.arange(1.0, count))
        plain = _laguerre_functions(count, r)
        roots = 1 / np.linalg.norm(plain, axis=0)
        plain, n = plain[: self.cutoff + 2] * roots, np.arange(self.cutoff + 1)[:, None]
        derivatives = []
        for _ in range(order + 1):
            sums = np.cumsum(plain, axis=0)
            derivatives.append(((n + 2) * sums[:-1] - (n + 1) * sums[1:]) / np.sqrt((n + 1) * (n + 2)))
            plain = (plain / 2 - sums) / self.length
        return Table(self.length * r, roots * math.sqrt(self.length), derivatives)


def _laguerre_functions(count: int, r: Array) -> Array:
    """exp(-r/2) L_n(r). The recurrence carries its own exponent, so that nothing underflows."""
    values, exponent = np.empty((count, len(r))), -r / 2
    before, current = np.zeros_like(r), np.ones_like(r)
    for n in range(count):
        values[n] = current * np.exp(exponent)
        before, current = current, ((2 * n + 1 - r) * current - n * before) / (n + 1)
        size = np.abs(before) + np.abs(current)
        before, current, exponent = before / size, current / size, exponent + np.log(size)
    return values


@dataclass(frozen=True, eq=False)
class CircleAxis(Axis):
    """Combinations, the columns of `mixing`, of the periodic waves with these whole `charges`."""

    period: float
    charges: Array
    mixing: Array

    def table(self, rule: Rule, order: int) -> Table:
        count = math.ceil(len(self.charges) * (rule.density + 0.5))
        x = self.period * ((np.arange(count) + rule.offset) / count - 0.5)
        rates = 2j * math.pi / self.period * self.charges[:, None]
        waves = np.exp(rates * x) / math.sqrt(count)
        derivatives = [self.mixing.T @ (rates**k * waves) for k in range(order + 1)]
        return Table(self.center + x, np.full(count, math.sqrt(self.period / count)), derivatives)
