"""The fit of a triangular frame: to weighted points by maximum likelihood, and to a known density by regression."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.frames._axes import bent_last, independent_axes
from hgcore.frames._triangular import FAR, LINEAR, MODEST, RICH, RIDGE, Stage, TriangularFrame, features

_LOG_TAILS, _POWERS = (-1.2, 1.0), (0.0, 1.0)
_POINTS_PER_COEFFICIENT = 6
_STEPS = 12
_REGRESSION_STEPS = 8
# A coefficient is kept if it lowers the scatter by this many points' shares of it.
_SIGNIFICANT = 30
# Beyond this many coefficients a joint regression costs more than it saves.
_MOST_COEFFICIENTS = 900
_SHEAR_STEP = 1e-7
# A frame that gives most points a loss this large has lost them, and rounding would make their ratios look even.
_LOST = 1e8


class _Placed(NamedTuple):
    """Of one variable at each point: minus the log of its density, and the steps that lead to z."""

    loss: Array
    t: Array
    z: Array
    spread: Array


def _placed(stage: Stage, x: Array, tables: tuple[Array, Array]) -> _Placed:
    location, spread = stage.placed(tables)
    t = np.clip((x - location) * np.exp(-spread), -FAR, FAR)
    z, log_slope = stage.standardized(t)
    return _Placed(z * z / 2 + spread + log_slope, t, z, spread)


def _scores(stage: Stage, placed: _Placed, tables: tuple[Array, Array]) -> Array:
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


def _coefficients(stage: Stage) -> Array:
    return np.concatenate([stage.location, stage.spread, [stage.skew, stage.log_tail, stage.power]])


def _moved(stage: Stage, move: Array) -> Stage:
    values, first = _coefficients(stage) + move, len(stage.location)
    shape = float(values[-3]), float(np.clip(values[-2], *_LOG_TAILS)), float(np.clip(values[-1], *_POWERS))
    return Stage(stage.richness, values[:first], values[first:-3], *shape)


def _ridge(first: int, second: int, variance: float) -> Array:
    """Features that are nearly dependent must not get large coefficients, which would cancel only among the points."""
    ridge = np.concatenate([np.full(first, 1e-9 / max(variance, 1e-6)), np.full(second + 3, 1e-5)])
    ridge[[0, first]] = 1e-14
    return ridge


def _step(matrix: Array, gradient: Array, values: Array, powers: Array) -> Array:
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
    gram = tables[0] * weights @ tables[0].T + np.diag(_ridge(first, second, 1)[:first])
    location = np.linalg.solve(gram, tables[0] @ (weights * x))
    variance = float(weights @ (x - location @ tables[0]) ** 2)
    ridge = _ridge(first, second, variance)

    def judged(stage: Stage) -> tuple[Stage, _Placed, float]:
        placed = _placed(stage, x, tables)
        return stage, placed, float(weights @ placed.loss + ridge @ _coefficients(stage) ** 2 / 2)

    stage, placed, loss = judged(Stage(richness, location, np.eye(second)[0] * math.log(variance + 1e-300) / 2, 0, 0))
    for _ in range(_STEPS):
        scores, values = _scores(stage, placed, tables), _coefficients(stage)
        weighted = scores * weights
        gradient = weighted.sum(axis=1) + ridge * values
        move = _step(weighted @ scores.T + np.diag(ridge), gradient, values, np.array([len(values) - 1]))
        for length in (1, 0.5, 0.2, 0.05, 0.005):
            if (trial := judged(_moved(stage, length * move)))[2] < loss:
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
    return _with_stages(_affine(points, weights, order), points, weights, (RICH, MODEST, LINEAR))


def plain_frames(points: Array, weights: Array) -> list[TriangularFrame]:
    """Two frames of few coefficients, which cannot stray far out: a product along turned axes, and a bent ridge."""
    affine = _affine(points, weights, bent_last(points, weights))
    turned = replace(affine, turn=independent_axes(affine.whitened(points), weights))
    return [_with_stages(turned, points, weights, (LINEAR,))[0], _with_stages(affine, points, weights, (RIDGE,))[0]]


def _affine(points: Array, weights: Array, order: Sequence[int] | Array) -> TriangularFrame:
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


class _Regression:
    """The scatter of the log of a density over a frame's, among weighted points.

    The unknowns are the stages' coefficients and then, if the frame is turned, the shears of its axes that the
    stages' locations cannot make.
    """

    def __init__(self, frame: TriangularFrame, points: Array, log_density: Array, weights: Array) -> None:
        self.frame, self._given, x = frame, (points, log_density, weights), frame.whitened(points)
        z, ratios = x.copy(), log_density.copy()
        self._parts = []
        for k, stage in enumerate(frame.stages):
            tables = features(x[:k], z[:k], frame.root, stage.richness)
            placed = _placed(stage, x[k], tables)
            z[k] = placed.z
            ratios += placed.loss
            self._parts.append((stage, placed, tables))
        self.misfits = ratios - weights @ ratios
        # Far from a fit the ratios are huge, and only their size should count, not its square.
        self.scatter = float(weights @ (np.sqrt(1 + self.misfits**2) - 1))
        if not np.median(ratios - log_density) < _LOST:
            self.scatter = math.inf
        self.ends = np.cumsum([len(_coefficients(stage)) for stage in frame.stages], dtype=int)
        self.shears = np.zeros(0 if frame.turn is None else math.comb(len(x), 2))

    @property
    def values(self) -> Array:
        return np.concatenate([*map(_coefficients, self.frame.stages), self.shears])

    def after(self, move: Array) -> "_Regression":
        *moves, shears = np.split(move, self.ends)
        frame = replace(self.frame, stages=tuple(map(_moved, self.frame.stages, moves)))
        if frame.turn is not None:
            shear = np.eye(len(frame.turn))
            shear[np.triu_indices(len(shear), 1)] = shears
            frame = replace(frame, turn=shear @ frame.turn)
        return _Regression(frame, *self._given)

    def scores(self) -> Array:
        steps = _SHEAR_STEP * np.eye(len(self.values))[self.ends[-1] :]
        by_shears = [(self.after(step).misfits - self.misfits) / _SHEAR_STEP for step in steps]
        return np.vstack([*(_scores(*part) for part in self._parts), *by_shears])


def _pruned(matrix: Array, values: Array, optional: Array, least: float) -> Array:
    """The minimum of a quadratic, from which the optional coefficients that gain less than `least` are dropped."""
    inverse, values, left = np.linalg.inv(matrix), values.copy(), optional.copy()
    while left.any():
        gains = np.where(left, values**2 / np.maximum(np.diag(inverse), 1e-300), math.inf)
        if gains[weakest := int(gains.argmin())] > least:
            break
        column = inverse[weakest] / inverse[weakest, weakest]
        values -= values[weakest] * column
        inverse -= np.outer(column, inverse[weakest])
        left[weakest] = False
    return values


def _optional(stage: Stage) -> Array:
    return np.concatenate([np.arange(len(stage.location)) > 0, np.arange(len(stage.spread)) > 0, np.zeros(3, bool)])


def _regressed(best: _Regression, weights: Array) -> _Regression:
    ends, stages, shears = best.ends, best.frame.stages, best.shears
    if not stages or ends[-1] > min(_MOST_COEFFICIENTS, 1 / (weights @ weights)):
        return best
    ridge = np.concatenate([*(_ridge(len(stage.location), len(stage.spread), 1) for stage in stages), shears + 1e-9])
    for _ in range(_REGRESSION_STEPS):
        checkpoint()
        robust, scores, values = weights / np.sqrt(1 + best.misfits**2), best.scores(), best.values
        scores -= (scores @ robust / robust.sum())[:, None]
        scores *= np.sqrt(robust)
        matrix, gradient = scores @ scores.T, scores @ (np.sqrt(robust) * best.misfits)
        for damping in (1e-7, 1e-4, 1e-2, 1.0):
            damped = matrix + np.diag(ridge + damping * np.diag(matrix))
            trial = best.after(_step(damped, gradient + ridge * values, values, ends - 1))
            if trial.scatter < best.scatter:
                break
        else:
            trial = best
        best, is_settled = trial, trial.scatter > 0.93 * best.scatter or trial.scatter < 1e-7
        if is_settled:
            break
    if best.frame.turn is not None:
        # Its few coefficients all aim its axes, and a tail is missed by the least error in them.
        return best
    # Coefficients that fit only noise do no harm among the points, and much beyond them.
    optional = np.concatenate([_optional(stage) for stage in stages])
    optional[ends - 1] = True
    least = _SIGNIFICANT * best.scatter * float(weights @ weights)
    trial = best.after(_pruned(matrix + np.diag(ridge), best.values, optional, least) - best.values)
    return trial if trial.scatter < 1.5 * best.scatter else best


def regress_frame(
    frames: Sequence[TriangularFrame], points: Array, log_density: Array, weights: Array
) -> tuple[TriangularFrame, float]:
    """Moves the coefficients of each frame until the log of the density over the frame's is as even as can be.

    A likelihood is as noisy as its points. This has no noise where the frame can be exact, and so finds the
    coefficients that matter far out. Returns the best frame, and the share of the first one's scatter that is left.
    """
    if not frames[0].stages:
        return frames[0], 1.0
    starts = [_Regression(frame, points, log_density, weights) for frame in frames]
    best = min((_regressed(start, weights) for start in starts), key=lambda fit: fit.scatter)
    return best.frame, best.scatter / max(starts[0].scatter, 1e-300)
