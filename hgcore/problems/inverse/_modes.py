"""The search for the modes of the true density, from many starts at once."""

from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.problems._confinement import require_confinement
from hgcore.problems.inverse._points import normal_points
from hgcore.problems.inverse._target import Target

_MAX_MODES = 32


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """A Gaussian-like patch of density: y = center + root · (standard variables)."""

    center: Array
    root: Array
    potential: float = 0.0

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def distances(self, points: Array) -> Array:
        """Squared, in standard deviations."""
        scales = np.linalg.norm(self.root, axis=1)[:, None]
        white = np.linalg.inv(self.root / scales) @ ((points - self.center[:, None]) / scales)
        return np.asarray(np.einsum("ij,ij->j", white, white))


def _solved(hessians: Array, gradients: Array, damping: Array | float) -> Array:
    diagonal = np.einsum("nkk->nk", hessians) + 1e-200
    damped = hessians + (np.reshape(damping, (-1, 1)) * diagonal)[:, :, None] * np.eye(hessians.shape[1])
    return np.asarray(np.linalg.solve(damped, gradients[:, :, None])[:, :, 0])


def _next_steps(target: Target, points: Array, steps: Array, hessians: Array) -> Array:
    """Moves each difference step towards a fixed share of the local standard deviation."""
    ratio = target.step / np.sqrt(np.einsum("nkk->kn", hessians) + 1e-200)
    moved = steps * np.clip(ratio if target.has_prior else np.sqrt(ratio), 1e-4, 10)
    return np.asarray(np.maximum(moved, 1e-11 * np.abs(points)))


def descend(target: Target, starts: Array, iterations: int) -> tuple[Array, Array, Array]:
    """Levenberg-Marquardt from every start. Returns the points, their potentials and difference steps."""
    values = target.potential(starts)
    points, values = starts[:, values < 1e250], values[values < 1e250]
    steps, damping = 1e-5 * (np.abs(points) + 1e-3), np.full(len(values), 1e-3)
    moving = np.arange(len(values))
    for iteration in range(iterations):
        if not len(moving):
            break
        gradients, hessians = target.local(points[:, moving], steps[:, moving])
        move = _solved(hessians, gradients, damping[moving])
        trial = points[:, moving] - move.T * steps[:, moving]
        found = target.potential(trial)
        gain, promised = values[moving] - found, np.einsum("nk,nk->n", move, gradients) / 2
        steps[:, moving] = _next_steps(target, points[:, moving], steps[:, moving], hessians)
        points[:, moving[gain > 0]], values[moving[gain > 0]] = trial[:, gain > 0], found[gain > 0]
        damping[moving] = np.maximum(damping[moving] * np.where(gain > promised / 4, 0.1, 6), 1e-14)
        left = np.einsum("nk,nk->n", _solved(hessians, gradients, 1e-14), gradients)
        settled = (left < 1e-5) | (damping[moving] > 1e8) | (values[moving] < -1e100)
        moving = moving[~settled | (iteration < 3)]
    return points, values, steps


def laplace_fits(target: Target, points: Array, steps: Array) -> list[LaplaceFit]:
    """Laplace's approximation around each point."""
    steps = _next_steps(target, points, steps, target.local(points, steps)[1])
    hessians = target.local(points, steps)[1]
    scales = np.sqrt(np.einsum("nkk->nk", hessians) + 1e-200)
    curvatures, axes = np.linalg.eigh(hessians / scales[:, :, None] / scales[:, None])
    roots = (steps.T / scales)[:, :, None] * axes / np.sqrt(np.maximum(curvatures, 1e-15))[:, None]
    return [LaplaceFit(*parts) for parts in zip(points.T, roots, target.potential(points).tolist(), strict=True)]


def _distinct(target: Target, points: Array, values: Array, steps: Array) -> list[LaplaceFit]:
    order = np.argsort(values)
    order = order[values[order] < values[order[0]] + 200]
    found: list[LaplaceFit] = []
    candidates = laplace_fits(target, points[:, order], steps[:, order])
    centers, open_ = points[:, order], np.ones(len(order), bool)
    while open_.any():
        found.append(candidates[int(open_.argmax())])
        open_[open_.argmax()] = False
        open_ &= found[-1].distances(centers) > 1
    found.sort(key=lambda fit: fit.potential - fit.log_volume)
    return [fit for fit, effect in zip(found, influences(found), strict=True) if effect > -35][:_MAX_MODES]


def influences(modes: list[LaplaceFit]) -> Array:
    """The log of what each mode adds to the second moments of the first, by Laplace's approximation."""
    masses = np.array([mode.log_volume - mode.potential for mode in modes])
    return np.asarray(masses - masses[0] + np.log1p(modes[0].distances(np.array([mode.center for mode in modes]).T)))


def find_modes(target: Target) -> list[LaplaceFit]:
    """The modes that can matter, the heaviest first.

    Starts come from the prior at several widths, from the best of a wide screening, and then from
    shells around the best mode.
    """
    size = target.size
    count = 32 if target.model.cost * size > 2e-5 else 64 if size <= 2 else 128
    widths = np.array([1, 3, 0.3, 1, 6, 2, 0.03, 1] if target.has_prior else [1, 3, 0.3, 10, 30, 300, 0.01, 1e4])
    cloud = target.reduction.root @ normal_points(size, 128 * count, 1)
    cloud *= np.random.default_rng(0).choice(widths, cloud.shape[1])
    best = np.argsort(target.potential(cloud))[: count // 2]
    points, values, steps = descend(target, np.hstack([np.zeros((size, 1)), cloud[:, :count], cloud[:, best]]), 150)
    if not len(values):
        raise InputError("the model is undefined or overflows at every point tried near the prior")
    if not target.has_prior:
        require_confinement(target.potential, points[:, values.argmin()])
    first = _distinct(target, points, values, steps)[0]
    shells = normal_points(size, count // 2, 2) * np.resize([3, 10, 30, 100], count // 2)
    more = descend(target, first.center[:, None] + first.root @ shells, 100)
    return _distinct(target, *(np.hstack(pair) for pair in zip((points, values, steps), more, strict=True)))
