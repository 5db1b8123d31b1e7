"""Triangular frames with a varying Jacobian, and their fit to weighted points.

In coordinates x that a linear map has whitened, x_k = location + exp(spread) · g(z_k). The location and the spread
depend on the earlier variables, and g is the sinh-arcsinh map of Jones and Pewsey (2009), which has a skew and a tail.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
_FAR = 1e30
_LARGEST_SPREAD = 40.0
_LOG_TAILS = (-1.2, 1.0)
_POINTS_PER_COEFFICIENT = 6
_STEPS = 15
_PIECE = 4096


@lru_cache(maxsize=256)
def _monomials(variables: int, richness: int, for_spread: bool) -> tuple[tuple[int, ...], ...]:
    """Products of the tamed variables; in many variables, powers of one at a time."""
    if for_spread:
        top = 0 if richness < 2 else 3 if variables == 1 else 2
    else:
        top = 0 if not richness else 2 if richness == 1 else 5 if variables == 1 else 3
    listed: list[tuple[int, ...]] = []
    for degree in range(1, top + 1):
        mixed = list(combinations_with_replacement(range(variables), degree))
        listed += mixed if len(mixed) <= (10 if for_spread else 36) else [(j,) * degree for j in range(variables)]
    return tuple(listed)


def _features(x: Array, z: Array, richness: int) -> tuple[Array, Array]:
    """What the location and the spread are linear in, from the earlier variables."""
    tamed = _TAME * np.tanh(z / _TAME)
    # The untamed terms make a polynomial ridge, and a funnel's exponential, exact however far out they run.
    ridge = [*x, *x**2, x[0] * x[0] * x[0] if len(x) == 1 else x[0] * x[1]] if richness > 1 and 0 < len(x) <= 2 else x
    funnel = np.clip(z, -30, 30) if richness else z[:0]
    return _table(ridge, tamed, _monomials(len(z), richness, False)), _table(
        funnel, tamed, _monomials(len(z), richness, True)
    )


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
    """One variable given the earlier ones. `richness`, from 0 to 2, says which features the coefficients are of."""

    richness: int
    location: Array
    spread: Array
    skew: float
    log_tail: float

    def placed(self, features: tuple[Array, Array]) -> tuple[Array, Array]:
        return self.location @ features[0], np.clip(self.spread @ features[1], -_LARGEST_SPREAD, _LARGEST_SPREAD)

    def log_slope(self, z: Array, t: Array) -> Array:
        """Of t = g(z)."""
        return np.asarray((np.log1p(t * t) - np.log1p(z * z)) / 2 - self.log_tail)

    def stretched(self, z: Array) -> Array:
        return np.asarray(np.sinh(np.clip((np.arcsinh(z) + self.skew) / math.exp(self.log_tail), -70, 70)))

    def standardized(self, t: Array) -> Array:
        return np.asarray(np.sinh(np.clip(math.exp(self.log_tail) * np.arcsinh(t) - self.skew, -70, 70)))


@dataclass(frozen=True, eq=False)
class TriangularFrame:
    """y[order] = center + root · x(z), for a standard normal z. With no stages it is affine: x = z."""

    order: Array
    center: Array
    root: Array
    stages: tuple[Stage, ...] = ()

    @staticmethod
    def of_gaussian(mean: Array, factor: Array, order: Sequence[int] | Array | None = None) -> "TriangularFrame":
        listed = np.arange(len(mean)) if order is None else np.array(order)
        return TriangularFrame(listed, mean[listed], lower_factor(factor[listed]))

    @property
    def name(self) -> str:
        return "triangular" if self.stages else "affine"

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def whitened(self, y: Array) -> Array:
        x = solve_triangular(self.root, y[self.order] - self.center[:, None], lower=True, check_finite=False)
        return np.asarray(np.clip(np.nan_to_num(x, nan=_FAR), -_FAR, _FAR))

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The points y, one per column, and the logarithm of the Jacobian's determinant at each."""
        return _in_pieces(self._forward, z)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The points z, and the same logarithm as the frame itself gives there."""
        return _in_pieces(self._backward, y)

    def _forward(self, z: Array) -> tuple[Array, Array]:
        x, log_jacobian = z.astype(float), np.full(z.shape[1], self._log_volume)
        for k, stage in enumerate(self.stages):
            location, spread = stage.placed(_features(x[:k], z[:k], stage.richness))
            t = stage.stretched(z[k])
            x[k] = np.clip(location + np.exp(spread) * t, -_FAR, _FAR)
            log_jacobian += spread + stage.log_slope(z[k], t)
        return (self.center[:, None] + self.root @ x)[np.argsort(self.order)], log_jacobian

    def _backward(self, y: Array) -> tuple[Array, Array]:
        x = self.whitened(y)
        z, log_jacobian = x.copy(), np.full(y.shape[1], self._log_volume)
        for k, stage in enumerate(self.stages):
            location, spread = stage.placed(_features(x[:k], z[:k], stage.richness))
            t = np.clip((x[k] - location) * np.exp(-spread), -_FAR, _FAR)
            z[k] = stage.standardized(t)
            log_jacobian += spread + stage.log_slope(z[k], t)
        return z, log_jacobian


def _in_pieces(work: Callable[[Array], tuple[Array, Array]], points: Array) -> tuple[Array, Array]:
    """The features of a piece stay in the processor's cache."""

    def piece(first: int) -> tuple[Array, Array]:
        checkpoint()
        with np.errstate(all="ignore"):
            return work(points[:, first : first + _PIECE])

    moved, logs = zip(*in_threads(piece, range(0, max(points.shape[1], 1), _PIECE)), strict=True)
    return np.hstack(moved), np.concatenate(logs)


def _loss(stage: Stage, x: Array, features: tuple[Array, Array], weights: Array) -> tuple[float, Array, Array, Array]:
    """The negative log likelihood; and t, z and the spread at each point."""
    location, spread = stage.placed(features)
    t = np.clip((x - location) * np.exp(-spread), -_FAR, _FAR)
    z = stage.standardized(t)
    return float(weights @ (z * z / 2 + spread + stage.log_slope(z, t))), t, z, spread


def _fitted_stage(x: Array, features: tuple[Array, Array], weights: Array, richness: int) -> tuple[Stage, float]:
    """Maximum likelihood by scoring steps, whose matrix is the mean square of the score (Berndt et al. 1974)."""
    first, second = (len(rows) for rows in features)
    # Features that are nearly dependent must not get large coefficients, which would cancel only among the points.
    ridge = np.concatenate([np.full(first, 1e-9), np.full(second, 1e-5), [1e-5, 1e-5]])
    ridge[[0, first]] = 1e-14
    gram = features[0] * weights @ features[0].T + np.diag(ridge[:first])
    location = np.linalg.solve(gram, features[0] @ (weights * x))
    variance = float(weights @ (x - location @ features[0]) ** 2)
    ridge[:first] /= max(variance, 1e-6)
    values = np.concatenate([location, [math.log(variance + 1e-300) / 2], np.zeros(second + 1)])

    def stage_of(v: Array) -> Stage:
        return Stage(richness, v[:first], v[first:-2], float(v[-2]), float(np.clip(v[-1], *_LOG_TAILS)))

    def penalized(v: Array) -> tuple[float, Array, Array, Array]:
        loss, *rest = _loss(stage_of(v), x, features, weights)
        return loss + float(ridge @ v**2) / 2, *rest  # type: ignore[return-value]

    loss, t, z, spread = penalized(values)
    for _ in range(_STEPS):
        tail, cosh = math.exp(stage_of(values).log_tail), np.sqrt(1 + z * z)
        by_angle = z * cosh - z / cosh
        by_t = by_angle * tail / np.sqrt(1 + t * t) + t / (1 + t * t)
        by_shape = [-by_angle, by_angle * tail * np.arcsinh(t) - 1]
        scores = np.vstack([features[0] * (-by_t * np.exp(-spread)), features[1] * (1 - by_t * t), *by_shape])
        weighted = scores * weights
        move = np.linalg.solve(weighted @ scores.T + np.diag(ridge), -weighted.sum(axis=1) - ridge * values)
        for length in (1, 0.5, 0.2, 0.05, 0.005):
            trial = penalized(values + length * move)
            if trial[0] < loss:
                break
        else:
            break
        gain, values, (loss, t, z, spread) = loss - trial[0], values + length * move, trial
        values[-1] = np.clip(values[-1], *_LOG_TAILS)
        if gain < 2e-5 * length:
            break
    return stage_of(values), loss


def fit_frame(points: Array, weights: Array, order: Sequence[int] | Array) -> tuple[TriangularFrame, float]:
    """The frame under which the points are most likely, and their mean negative log likelihood, less a constant.

    The weights sum to 1. The fewer points carry them, the plainer the frame.
    """
    mean, effective = points @ weights, 1 / float(weights @ weights)
    affine = TriangularFrame.of_gaussian(mean, (points - mean[:, None]) * np.sqrt(weights), order)
    x = affine.whitened(points)
    z, stages, total = x.copy(), [], float(np.log(np.diag(affine.root)).sum())
    for k in range(len(x)):
        checkpoint()
        for richness in (2, 1, 0):
            features = _features(x[:k], z[:k], richness)
            if _POINTS_PER_COEFFICIENT * (len(features[0]) + len(features[1]) + 2) <= effective:
                break
        stage, loss = _fitted_stage(x[k], features, weights, richness)
        z[k], total = _loss(stage, x[k], features, weights)[2], total + loss
        stages.append(stage)
    return TriangularFrame(affine.order, affine.center, affine.root, tuple(stages)), total
