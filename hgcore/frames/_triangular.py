"""Triangular frames with a varying Jacobian.

In coordinates x that a linear map has whitened, x_k = location + exp(spread) · g(z_k). The location and the spread
depend on the earlier variables, and g has two steps. The first, u² = (exp(power · z²) - 1) / power, gives nearly a
Student t with 1 / power degrees of freedom. The second is the sinh-arcsinh map of Jones and Pewsey (2009).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import solve_triangular

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._threads import in_threads
from hgcore.models._gaussian import lower_factor

# Polynomials are taken of 5 tanh(z/5), so that they stay tame where no point has shown what they should be.
_TAME = 5.0
# Nothing this far out has weight, and squares must not overflow.
FAR = 1e30
# From here on the maps may be clipped, so that a point is not where its Jacobian says.
_REMOTE = 1e18
_LARGEST_SPREAD = 40.0
_LARGEST_EXPONENT = 130.0
_PIECE = 4096
# A stage's richness: a linear location; a polynomial ridge; and, with a varying spread, few or all tamed products.
LINEAR, RIDGE, MODEST, RICH = range(4)
# Those of a funnel, in which the first one, two or three variables alone change the law of the others.
FUNNELS = (4, 5, 6)


@lru_cache(maxsize=256)
def _monomials(variables: int, richness: int, for_spread: bool) -> tuple[tuple[int, ...], ...]:
    """Products of the tamed variables; in many variables, powers of one at a time."""
    if for_spread:
        top = 0 if richness < RICH else 3 if variables == 1 else 2
    else:
        top = 0 if richness < MODEST else 2 if richness == MODEST else 5 if variables == 1 else 3
    listed: list[tuple[int, ...]] = []
    for degree in range(1, top + 1):
        mixed = list(combinations_with_replacement(range(variables), degree))
        listed += mixed if len(mixed) <= (10 if for_spread else 36) else [(j,) * degree for j in range(variables)]
    return tuple(listed)


def features(x: Array, z: Array, root: Array, richness: int) -> tuple[Array, Array]:
    """What the location and the spread are linear in, from the earlier variables."""
    if richness == LINEAR:
        return _funnel_features(x, z[:0])
    if richness in FUNNELS:
        return _funnel_features(x, _TAME * np.tanh(z[: 1 + FUNNELS.index(richness)] / _TAME))
    count, tamed = len(x), _TAME * np.tanh(z / _TAME)
    # The untamed terms make a polynomial ridge, a funnel and a joint Student t exact however far out they run.
    ridge, widening = list(x), []
    if richness in (RIDGE, RICH) and count in (1, 2):
        ridge += [*x**2, x[0] * x[0] * x[0] if count == 1 else x[0] * x[1]]
    elif count > 2:
        rows = root[:count, :count]
        ridge += list((rows / np.linalg.norm(rows, axis=1, keepdims=True) @ x) ** 2)
    if richness >= MODEST and count:
        radius = (x * x).sum(axis=0)
        widening = [*np.clip(z, -30, 30), np.log1p(radius), np.log1p(radius / 8)]
    location = _table(ridge, tamed, _monomials(count, richness, False))
    return location, _table(widening, tamed, _monomials(count, richness, True))


def _funnel_features(x: Array, leads: Array) -> tuple[Array, Array]:
    ones, squares = np.ones(x.shape[1]), leads * leads
    products = [lead * x[j + 1 :] for j, lead in enumerate(leads)]
    return np.vstack([ones, x, squares, squares * leads, *products]), np.vstack([ones, leads, squares])


def _table(leading: Sequence[Array] | Array, tamed: Array, monomials: Sequence[tuple[int, ...]]) -> Array:
    """A row of ones, the leading rows, and the monomials, each of which follows the one that it extends."""
    table, place = np.empty((1 + len(leading) + len(monomials), tamed.shape[1])), dict[tuple[int, ...], int]({(): 0})
    table[0] = 1
    for row, values in enumerate(leading, start=1):
        table[row] = values
    for row, monomial in enumerate(monomials, start=1 + len(leading)):
        place[monomial] = row
        np.multiply(table[place[monomial[:-1]]], tamed[monomial[-1]], out=table[row])
    return table


@dataclass(frozen=True, eq=False)
class Stage:
    """One variable given the earlier ones. `richness` says which features the coefficients are of."""

    richness: int
    location: Array
    spread: Array
    skew: float
    log_tail: float
    power: float = 0.0

    def placed(self, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        return self.location @ tables[0], np.clip(self.spread @ tables[1], -_LARGEST_SPREAD, _LARGEST_SPREAD)

    def stretched(self, z: Array) -> tuple[Array, Array]:
        """t = g(z), and the logarithm of g's slope."""
        u, log_slope = z, np.zeros(len(z))
        if self.power:
            exponent = np.clip(self.power * z * z, 1e-300, _LARGEST_EXPONENT)
            growth = np.expm1(exponent) / exponent
            u, log_slope = z * np.sqrt(growth), exponent - np.log(growth) / 2
        t = np.sinh(np.clip((np.arcsinh(u) + self.skew) / math.exp(self.log_tail), -70, 70))
        return t, log_slope + np.log((1 + t * t) / (1 + u * u)) / 2 - self.log_tail

    def unskewed(self, t: Array) -> Array:
        return np.asarray(np.sinh(np.clip(math.exp(self.log_tail) * np.arcsinh(t) - self.skew, -70, 70)))

    def standardized(self, t: Array) -> tuple[Array, Array]:
        """z for which t = g(z), and the logarithm of g's slope there."""
        u = self.unskewed(t)
        log_slope = np.log((1 + t * t) / (1 + u * u)) / 2 - self.log_tail
        if not self.power:
            return u, log_slope
        square = np.maximum(self.power * u * u, 1e-300)
        exponent = np.log1p(square)
        return u * np.sqrt(exponent / square), log_slope + exponent + np.log(exponent / square) / 2


@dataclass(frozen=True, eq=False)
class TriangularFrame:
    """y[order] = center + root · x(z), for a standard normal z. With no stages it is affine: x = z.

    With a `turn`, a matrix of determinant ±1, y[order] = center + root · turn⁻¹ · x(z).
    """

    order: Array
    center: Array
    root: Array
    stages: tuple[Stage, ...] = ()
    turn: Array | None = None

    @staticmethod
    def of_gaussian(mean: Array, factor: Array, order: Sequence[int] | Array | None = None) -> "TriangularFrame":
        listed = np.arange(len(mean)) if order is None else np.array(order)
        return TriangularFrame(listed, mean[listed], lower_factor(factor[listed]))

    @property
    def name(self) -> str:
        return "triangular" if self.stages else "affine"

    def with_even_stages(self, richness: int, log_tail: float = 0.0) -> "TriangularFrame":
        """With stages whose coefficients are zero."""
        rows = np.zeros((len(self.center), 1))
        tables = [features(rows[:k], rows[:k], self.root, richness) for k in range(len(rows))]
        stages = (
            Stage(richness, np.zeros(len(first)), np.zeros(len(second)), 0.0, log_tail) for first, second in tables
        )
        return replace(self, stages=tuple(stages))

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def whitened(self, y: Array) -> Array:
        x = solve_triangular(self.root, y[self.order] - self.center[:, None], lower=True, check_finite=False)
        x = np.clip(np.nan_to_num(x, nan=FAR), -FAR, FAR)
        return np.asarray(x if self.turn is None else self.turn @ x)

    def is_remote(self, y: Array) -> Array:
        """Marks the points that a rule must leave out."""
        return np.asarray(np.abs(self.whitened(y)).max(axis=0, initial=0) > _REMOTE)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The points y, one per column, and the logarithm of the Jacobian's determinant at each."""
        return _in_pieces(self._forward, z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The points z, and the same logarithm as the frame itself gives there."""
        return _in_pieces(self._backward, y)

    def _forward(self, z: Array) -> tuple[Array, Array]:
        x, log_jacobian = z.astype(float), np.full(z.shape[1], self._log_volume)
        for k, stage in enumerate(self.stages):
            location, spread = stage.placed(features(x[:k], z[:k], self.root, stage.richness))
            t, log_slope = stage.stretched(z[k])
            x[k] = np.clip(location + np.exp(spread) * t, -FAR, FAR)
            log_jacobian += spread + log_slope
        if self.turn is not None:
            x = np.linalg.inv(self.turn) @ x
        return (self.center[:, None] + self.root @ x)[np.argsort(self.order)], log_jacobian

    def _backward(self, y: Array) -> tuple[Array, Array]:
        x = self.whitened(y)
        z, log_jacobian = x.copy(), np.full(y.shape[1], self._log_volume)
        for k, stage in enumerate(self.stages):
            location, spread = stage.placed(features(x[:k], z[:k], self.root, stage.richness))
            z[k], log_slope = stage.standardized(np.clip((x[k] - location) * np.exp(-spread), -FAR, FAR))
            log_jacobian += spread + log_slope
        return z, log_jacobian


def _in_pieces(work: Callable[[Array], tuple[Array, Array]], points: Array) -> tuple[Array, Array]:
    """The features of a piece stay in the processor's cache."""

    def piece(first: int) -> tuple[Array, Array]:
        checkpoint()
        with np.errstate(all="ignore"):
            return work(points[:, first : first + _PIECE])

    moved, logs = zip(*in_threads(piece, range(0, max(points.shape[1], 1), _PIECE)), strict=True)
    return np.hstack(moved), np.concatenate(logs)
