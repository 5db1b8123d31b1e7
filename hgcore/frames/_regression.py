"""The fit of a triangular frame to a known density, by regression."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.frames._triangular import LINEAR, Stage, TriangularFrame, features
from hgcore.frames._triangular_fit import coefficients, loss_slopes, moved, newton_step, penalties, placed_by

_REGRESSION_STEPS = 8
# A coefficient is kept if it lowers the scatter by this many points' shares of it.
_SIGNIFICANT = 30
# Beyond this many coefficients a joint regression costs more than it saves.
_MOST_COEFFICIENTS = 900
_SHEAR_STEP = 1e-7
# A frame that is spread far wider than the points also makes their ratios even. Its log density may fall by this.
_MOST_FALL = 3.0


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
            placed = placed_by(stage, x[k], tables)
            z[k] = placed.z
            ratios += placed.loss
            self._parts.append((stage, placed, tables))
        self.misfits = ratios - weights @ ratios
        # Far from a fit the ratios are huge, and only their size should count, not its square.
        self.scatter = float(weights @ (np.sqrt(1 + self.misfits**2) - 1))
        self.loss = float(np.median(ratios - log_density))
        self.ends = np.cumsum([len(coefficients(stage)) for stage in frame.stages], dtype=int)
        self.shears = np.zeros(0 if frame.turn is None else math.comb(len(x), 2))

    @property
    def values(self) -> Array:
        return np.concatenate([*map(coefficients, self.frame.stages), self.shears])

    def after(self, move: Array) -> "_Regression":
        *moves, shears = np.split(move, self.ends)
        frame = replace(self.frame, stages=tuple(map(moved, self.frame.stages, moves)))
        if frame.turn is not None:
            shear = np.eye(len(frame.turn))
            shear[np.triu_indices(len(shear), 1)] = shears
            frame = replace(frame, turn=shear @ frame.turn)
        return _Regression(frame, *self._given)

    def scores(self) -> Array:
        steps = _SHEAR_STEP * np.eye(len(self.values))[self.ends[-1] :]
        by_shears = [(self.after(step).misfits - self.misfits) / _SHEAR_STEP for step in steps]
        return np.vstack([*(loss_slopes(*part) for part in self._parts), *by_shears])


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
    most_loss = best.loss + _MOST_FALL
    if ends[-1] > min(_MOST_COEFFICIENTS, 1 / (weights @ weights)):
        return best
    ridge = np.concatenate([*(penalties(len(stage.location), len(stage.spread), 1) for stage in stages), shears + 1e-9])
    for _ in range(_REGRESSION_STEPS):
        checkpoint()
        robust, scores, values = weights / np.sqrt(1 + best.misfits**2), best.scores(), best.values
        scores -= (scores @ robust / robust.sum())[:, None]
        scores *= np.sqrt(robust)
        matrix, gradient = scores @ scores.T, scores @ (np.sqrt(robust) * best.misfits)
        for damping in (1e-7, 1e-4, 1e-2, 1.0):
            damped = matrix + np.diag(ridge + damping * np.diag(matrix))
            trial = best.after(newton_step(damped, gradient + ridge * values, values, ends - 1))
            if trial.scatter < best.scatter and trial.loss < most_loss:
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
    return trial if trial.scatter < 1.5 * best.scatter and trial.loss < most_loss else best


def regress_frame(
    frames: Sequence[TriangularFrame], points: Array, log_density: Array, weights: Array
) -> tuple[TriangularFrame, float]:
    """Moves the coefficients of each frame until the log of the density over the frame's is as even as can be.

    A likelihood is as noisy as its points. This has no noise where the frame can be exact, and so finds the
    coefficients that matter far out. Returns the best frame, and the share of the first one's scatter that is left.
    """
    staged = [frame if frame.stages else frame.with_even_stages(LINEAR) for frame in frames]
    starts = [_Regression(frame, points, log_density, weights) for frame in staged]
    best = min((_regressed(start, weights) for start in starts), key=lambda fit: fit.scatter)
    return best.frame, best.scatter / max(starts[0].scatter, 1e-300)
