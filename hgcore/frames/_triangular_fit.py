"""The fit of a triangular frame to weighted points, by maximum likelihood."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.frames._axes import bent_last, independent_axes, widening
from hgcore.frames._triangular import FAR, FUNNELS, LINEAR, MODEST, RICH, RIDGE, Stage, TriangularFrame, features

_LOG_TAILS, _POWERS = (-1.2, 1.0), (0.0, 1.0)
_POINTS_PER_COEFFICIENT = 6
_STEPS = 12
# In more variables than these, a frame has too many coefficients unless a few variables lead the others.
MANY = 10
# A variable leads if it widens the others by this much, and by this share of what the first one does.
_LEADING, _LEADING_SHARE = 0.05, 0.3
# Stages that take more operations than these for one scoring step are not worth their fit.
_MOST_OPERATIONS = 5e9


class _Placed(NamedTuple):
    """Of one variable at each point: minus the log of its density, and the steps that lead to z."""

    loss: Array
    t: Array
    z: Array
    spread: Array


def placed_by(stage: Stage, x: Array, tables: tuple[Array, Array]) -> _Placed:
    location, spread = stage.placed(tables)
    t = np.clip((x - location) * np.exp(-spread), -FAR, FAR)
    z, log_slope = stage.standardized(t)
    return _Placed(z * z / 2 + spread + log_slope, t, z, spread)


def loss_slopes(stage: Stage, placed: _Placed, tables: tuple[Array, Array]) -> Array:
    """The loss's derivative in each coefficient, at each point."""
    t, tail = placed.t, math.exp(stage.log_tail)
    u = stage.unskewed(t)
    square, cosh = np.maximum(stage.power * u * u, 1e-6), np.sqrt(1 + u * u)
    shrink = np.log1p(square) / square
    by_square = (u * u + 1 / shrink) * (1 / (1 + square) - shrink) / (2 * square) + 1 / (1 + square)
    by_angle = u * (shrink + 2 * stage.power * by_square) * cosh - u / cosh
    by_t = by_angle * tail / np.sqrt(1 + t * t) + t / (1 + t * t)
    by_shape = [-by_angle, by_angle * tail * np.arcsinh(t) - 1, u * u * by_square]
    return np.vstack([tables[0] * (-by_t * np.exp(-placed.spread)), tables[1] * (1 - by_t * t), *by_shape])


def coefficients(stage: Stage) -> Array:
    return np.concatenate([stage.location, stage.spread, [stage.skew, stage.log_tail, stage.power]])


def moved(stage: Stage, move: Array) -> Stage:
    values, first = coefficients(stage) + move, len(stage.location)
    shape = float(values[-3]), float(np.clip(values[-2], *_LOG_TAILS)), float(np.clip(values[-1], *_POWERS))
    return Stage(stage.richness, values[:first], values[first:-3], *shape)


def penalties(first: int, second: int, variance: float) -> Array:
    """Features that are nearly dependent must not get large coefficients, which would cancel only among the points."""
    ridge = np.concatenate([np.full(first, 1e-9 / max(variance, 1e-6)), np.full(second + 3, 1e-5)])
    ridge[[0, first]] = 1e-14
    return ridge


def newton_step(matrix: Array, gradient: Array, values: Array, powers: Array) -> Array:
    """Newton's step, in which the powers that would turn negative go to zero instead."""
    move = np.linalg.solve(matrix, -gradient)
    if len(held := powers[values[powers] + move[powers] < 0]):
        free = np.setdiff1d(np.arange(len(move)), held)
        move[held] = -values[held]
        move[free] = np.linalg.solve(matrix[np.ix_(free, free)], -gradient[free] - matrix[free][:, held] @ move[held])
    return move


def _fitted_stage(x: Array, tables: tuple[Array, Array], weights: Array, richness: int) -> tuple[Stage, _Placed, float]:
    """Maximum likelihood by scoring steps, whose matrix is the mean square of the score (Berndt et al. 1974)."""
    first, second = (len(rows) for rows in tables)
    gram = tables[0] * weights @ tables[0].T + np.diag(penalties(first, second, 1)[:first])
    location = np.linalg.solve(gram, tables[0] @ (weights * x))
    variance = float(weights @ (x - location @ tables[0]) ** 2)
    ridge = penalties(first, second, variance)

    def judged(stage: Stage) -> tuple[Stage, _Placed, float]:
        placed = placed_by(stage, x, tables)
        return stage, placed, float(weights @ placed.loss + ridge @ coefficients(stage) ** 2 / 2)

    stage, placed, loss = judged(Stage(richness, location, np.eye(second)[0] * math.log(variance + 1e-300) / 2, 0, 0))
    for _ in range(_STEPS):
        scores, values = loss_slopes(stage, placed, tables), coefficients(stage)
        weighted = scores * weights
        gradient = weighted.sum(axis=1) + ridge * values
        move = newton_step(weighted @ scores.T + np.diag(ridge), gradient, values, np.array([len(values) - 1]))
        for length in (1, 0.5, 0.2, 0.05, 0.005):
            if (trial := judged(moved(stage, length * move)))[2] < loss:
                break
        else:
            break
        gain, (stage, placed, loss) = loss - trial[2], trial
        if gain < 5e-5 * length:
            break
    return stage, placed, loss


def fit_frame(points: Array, weights: Array, order: Sequence[int] | Array) -> tuple[TriangularFrame, float]:
    """The frame under which the points are most likely, and their mean negative log likelihood, less a constant.

    The weights sum to 1. The fewer points carry them, the plainer the frame.
    """
    return _with_stages(fit_affine(points, weights, order), points, weights, (RICH, MODEST, LINEAR))


def fit_funnel(points: Array, weights: Array) -> tuple[TriangularFrame, float]:
    """The same in many variables. Those come first that change the spread of the others, as a hierarchy's scales do."""
    size, count = points.shape
    scores = widening(points, weights)
    leads = min(int(np.sum(scores > max(_LEADING, _LEADING_SHARE * scores.max()))), len(FUNNELS))
    affine = fit_affine(points, weights, np.argsort(-scores))
    if count * size**3 * (1 + leads) ** 2 > _MOST_OPERATIONS:
        return affine, float(np.log(np.diag(affine.root)).sum()) + size / 2
    return _with_stages(affine, points, weights, (*FUNNELS[:leads][::-1], LINEAR))


def plain_frames(points: Array, weights: Array) -> list[TriangularFrame]:
    """Two frames of few coefficients, which cannot stray far out: a product along turned axes, and a bent ridge."""
    affine = fit_affine(points, weights, bent_last(points, weights))
    turned = replace(affine, turn=independent_axes(affine.whitened(points), weights))
    return [_with_stages(turned, points, weights, (LINEAR,))[0], _with_stages(affine, points, weights, (RIDGE,))[0]]


def fit_affine(points: Array, weights: Array, order: Sequence[int] | Array | None = None) -> TriangularFrame:
    mean = points @ weights
    return TriangularFrame.of_gaussian(mean, (points - mean[:, None]) * np.sqrt(weights), order)


def _with_stages(
    affine: TriangularFrame, points: Array, weights: Array, richnesses: Sequence[int]
) -> tuple[TriangularFrame, float]:
    x, effective = affine.whitened(points), 1 / float(weights @ weights)
    z, stages, total = x.copy(), [], float(np.log(np.diag(affine.root)).sum())
    for k in range(len(x)):
        checkpoint()
        for richness in richnesses:
            tables = features(x[:k], z[:k], affine.root, richness)
            if _POINTS_PER_COEFFICIENT * (len(tables[0]) + len(tables[1]) + 2) <= effective:
                break
        stage, placed, loss = _fitted_stage(x[k], tables, weights, richness)
        z[k], total = placed.z, total + loss
        stages.append(stage)
    return replace(affine, stages=tuple(stages)), total
