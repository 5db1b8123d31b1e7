"""Going downhill in W from many points at once, and the Gaussian that fits where the descent ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.problems.posterior._target import Target

# A potential below this has run away: the density has no integral.
BOTTOMLESS = -1e100
_DAMPINGS = np.array([0.03, 1, 30])
# A difference step, as a share of the distance over which W changes by about its own size.
_STEP = 1e-4
_SETTLED, _SETTLED_ROUGHLY = 1e-4, 0.05
# A descent that stays this far above the best point, and promises little, cannot reach a mode that matters.
_HOPELESS = 150
# Nor is one followed that at its recent pace needs more steps than these seconds have evaluations, and than a few.
_CHASE_SECONDS, _LEAST_CHASE = 0.02, 10
# A damped one that gains less than this in so many steps is creeping up to a jump or a kink.
_LEAST_GAIN, _PATIENCE = 0.02, 4
# Widths are probed this many standard deviations out: far enough to see past rounding, kinks and flat tops.
_PROBE = 0.7
_PROBINGS = 24
_BOUNDLESS = 1e12
# A rise of this much over one of the Hessian's standard deviations shows that they are too long.
_STEEP = 10


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """A Gaussian patch of density: y = center + root · (standard variables)."""

    center: Array
    root: Array
    potential: float
    is_bounded: bool = True

    @cached_property
    def _whitening(self) -> Array:
        scales = np.linalg.norm(self.root, axis=1)
        left, sizes, right = np.linalg.svd(self.root / scales[:, None])
        return np.asarray(right.T / np.maximum(sizes, 1e-16) @ left.T / scales)

    @cached_property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.root)[1]) + len(self.center) * math.log(2 * math.pi) / 2 - self.potential

    def coincides(self, other: "LaplaceFit") -> bool:
        return bool(max(self.distances(other.center[:, None]), other.distances(self.center[:, None]))[0] < 1)

    def distances(self, points: Array) -> Array:
        """Squared, in standard deviations."""
        white = self._whitening @ (points - self.center[:, None])
        return np.asarray(np.einsum("ij,ij->j", white, white))


@dataclass(eq=False)
class Descent:
    """Where each start ended (coordinate, start), W there, and the Hessians (start, coordinate, coordinate)."""

    points: Array
    values: Array
    hessians: Array
    is_settled: Array

    def __getitem__(self, chosen: Array) -> "Descent":
        return Descent(self.points[:, chosen], self.values[chosen], self.hessians[chosen], self.is_settled[chosen])

    def __setitem__(self, chosen: Array, other: "Descent") -> None:
        self.points[:, chosen], self.values[chosen] = other.points, other.values
        self.hessians[chosen], self.is_settled[chosen] = other.hessians, other.is_settled


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e140, values, 0.0)


def _scaled_eigenvectors(hessians: Array) -> tuple[Array, Array]:
    """Positive curvatures, and axes A with A diag(1 / curvatures) Aᵀ for the inverse. Units do not matter."""
    scales = np.sqrt(np.abs(np.einsum("nkk->nk", hessians)))
    # Beside a kink, a coordinate may have no curvature but that which it shares with another.
    shared = (np.abs(hessians) / np.where(scales > 0, scales, math.inf)[:, None]).max(axis=2)
    scales = np.hypot(np.where(scales > 0, scales, shared), 1e-30)
    balanced = np.clip(hessians / scales[:, :, None] / scales[:, None], -1e6, 1e6)
    curvatures, axes = np.linalg.eigh(balanced)
    return np.maximum(np.abs(curvatures), 1e-15), axes / scales[:, :, None]


def _along_axes(points: Array, steps: Array, signs: tuple[int, ...]) -> Array:
    """Each point moved along each axis: (coordinate, sign and axis, point), flattened."""
    moves = np.vstack([sign * np.eye(len(points)) for sign in signs])
    return np.asarray(points[:, None] + moves.T[:, :, None] * steps[:, None]).reshape(len(points), -1)


def _model(target: Target, points: Array, values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and a Hessian of W at each point."""
    size, count = points.shape
    gradients, hessians = target.slopes(points, steps)
    if target.joint.is_least_squares or target.layout.width:
        ahead, behind = np.split(np.array(target.potential_and_volume(_along_axes(points, steps, (1, -1)))), 2, axis=1)
        gradients = gradients + _finite((ahead[1] - behind[1]).reshape(size, count) / (2 * steps)).T
    if target.joint.is_least_squares:
        # Gauss-Newton leaves out the curvature of noise levels and priors, which lies on the diagonal.
        rises = (ahead[0] + behind[0]).reshape(size, count) - 2 * values
        true = _finite(rises * (np.abs(rises) > 1e-13 * np.abs(values)) / steps**2).T
        diagonal = np.einsum("nkk->nk", hessians)
        diagonal[...] = np.where(np.abs(true) > 1.3 * diagonal, np.abs(true), diagonal)
    else:
        nearby = target.slopes(_along_axes(points, 10 * steps, (1,)), np.tile(steps, size), with_hessian=False)
        changes = nearby.gradient.reshape(size, count, size).swapaxes(0, 1) - gradients[:, None]
        if target.layout.width:
            changes += _finite((ahead[1] - behind[1]).reshape(size, count) / (2 * steps)).T[:, None]
        hessians = changes / (10 * steps.T[:, :, None])
        hessians = (hessians + hessians.transpose(0, 2, 1)) / 2
    return _finite(gradients), _finite(hessians)


def _without(frozen: Array, gradients: Array, hessians: Array) -> None:
    starts = np.arange(len(frozen))
    gradients[starts, frozen] = hessians[starts, frozen] = hessians[starts, :, frozen] = 0
    hessians[starts, frozen, frozen] = 1


def overtaken(found: Descent, chosen: Array) -> Array:
    """Marks the chosen starts that lie within half a standard deviation of a lower one.

    Both Hessians must say so: a point where W is degenerate is near to everything by its own.
    """
    alive = np.flatnonzero(np.isfinite(found.values))
    apart = found.points[:, chosen].T[:, None] - found.points[:, alive].T
    by_own = np.einsum("mnk,mnk->mn", apart @ found.hessians[chosen], apart)
    by_other = np.einsum("nmk,mnk->mn", apart.swapaxes(0, 1) @ found.hessians[alive], apart)
    is_lower = (found.values[alive] < found.values[chosen, None]) | (
        (found.values[alive] == found.values[chosen, None]) & (alive < chosen[:, None])
    )
    return np.asarray(((np.maximum(np.abs(by_own), np.abs(by_other)) < 0.25) & is_lower).any(axis=1))


def descend(
    target: Target,
    starts: Array,
    iterations: int,
    *,
    frozen: Array | None = None,
    lowest: float = math.inf,
    must_stop: Callable[[], bool] = lambda: False,
) -> Descent:
    """Levenberg-Marquardt from every start, with three dampings tried at each step.

    A start that joins another, or cannot reach a mode that matters, ends with an infinite value.

    Args:
        frozen: For each start, a coordinate that it keeps.
        lowest: The least W known so far.
        must_stop: Asked before each step but the first two, which give the Hessians.
    """
    size, count = starts.shape
    found = Descent(
        starts.copy(), target.potential(starts), np.tile(np.eye(size), (count, 1, 1)), np.zeros(count, bool)
    )
    steps, damping = _STEP / 10 * (np.abs(starts) + 1e-3), np.full(count, 1e-3)
    moving = np.flatnonzero(np.isfinite(found.values))
    earlier = np.full((_PATIENCE, count), math.inf)
    chase = max(_CHASE_SECONDS / target.whole_cost, _LEAST_CHASE)
    for iteration in range(iterations):
        if not len(moving) or (iteration > 1 and must_stop()):
            break
        points, values = found.points[:, moving], found.values[moving]
        gradients, hessians = _model(target, points, values, steps[:, moving])
        if frozen is not None:
            _without(frozen[moving], gradients, hessians)
        found.hessians[moving] = hessians
        curvatures, axes = _scaled_eigenvectors(hessians)
        pulls = np.einsum("nkj,nk->nj", axes, gradients)
        dampings = damping[moving] * _DAMPINGS[:, None]
        moves = -np.einsum("nkj,dnj->kdn", axes, pulls / (curvatures + dampings[:, :, None]))
        # Where W is nearly linear a Newton step has no length of its own.
        moves /= np.maximum(1, (np.abs(moves) / (3 * (1 + np.abs(points[:, None])))).max(axis=0))
        trials = points[:, None] + moves
        tried = target.potential(trials.reshape(size, -1)).reshape(len(_DAMPINGS), -1)
        best, each = tried.argmin(axis=0), np.arange(len(moving))
        gained = tried[best, each] < values
        found.points[:, moving[gained]] = trials[:, best, each][:, gained]
        found.values[moving[gained]] = tried[best, each][gained]
        damping[moving] = np.maximum(np.where(gained, dampings[best, each], 1e4 * damping[moving]), 1e-16)
        promised = (pulls**2 / curvatures).sum(axis=1) / 2
        reach = np.sqrt((1 + np.minimum(promised, np.abs(values))) / (np.abs(np.einsum("nkk->kn", hessians)) + 1e-60))
        steps[:, moving] = np.clip(_STEP * reach, 1e-9 * np.abs(points) + 1e-30, 1e-3 * (1 + np.abs(points)))
        found.is_settled[moving] = promised < _SETTLED_ROUGHLY
        done = (promised < _SETTLED) | (damping[moving] > 1e9) | (found.values[moving] < BOTTOMLESS)
        recent = earlier[iteration % _PATIENCE, moving] - found.values[moving]
        done |= (recent < _LEAST_GAIN) & (damping[moving] > 1)
        earlier[iteration % _PATIENCE, moving] = values
        if frozen is None:
            excess = found.values[moving] - min(lowest, found.values.min())
            hope = np.minimum(30 * promised, chase * recent / _PATIENCE)
            is_dropped = overtaken(found, moving) | ((excess > _HOPELESS + hope) & (iteration > 5))
            found.values[moving[is_dropped]] = math.inf
        moving = moving[(~done | (iteration < 1)) & np.isfinite(found.values[moving])]
    return found


def log_cross_sections(target: Target, found: Descent, frozen: Array) -> Array:
    """The logarithm of Laplace's volume in the coordinates that are not frozen.

    Between straight walls the Hessian vanishes, and their slope gives the width.
    """
    size, count = found.points.shape
    curvatures, axes = _scaled_eigenvectors(found.hessians)
    steps = (axes / np.sqrt(curvatures)[:, None]).transpose(1, 0, 2)
    steps[frozen, np.arange(count)] = 0
    probes = found.points[:, None, :, None] + np.array([1, -1, 0.5, -0.5])[:, None, None] * steps[:, None]
    heights = target.potential(probes.reshape(size, -1)).reshape(2, 2, count, size).min(axis=1)
    whole, half = heights - found.values[:, None]
    narrowings = np.log(np.where((whole > _STEEP) & (whole < 3 * half), whole, 1)).sum(axis=1)
    log_widths = np.linalg.slogdet(axes)[1] - np.log(curvatures).sum(axis=1) / 2 - narrowings
    return np.asarray(np.minimum((size - 1) * math.log(2 * math.pi) / 2 + log_widths, 700))


def laplace_fits(target: Target, found: Descent) -> list[LaplaceFit]:
    """Starts from each Hessian, and corrects it by the rise of W at a distance, until the two agree."""
    size, count = found.points.shape
    if not count:
        return []
    curvatures, axes = _scaled_eigenvectors(found.hessians)
    roots = axes / np.sqrt(curvatures)[:, None]
    roots /= np.maximum(
        1, (np.abs(roots) / (1e3 * (1 + np.abs(found.points.T[:, :, None])))).max(axis=1, keepdims=True)
    )
    first, second = np.triu_indices(size, 1)
    moves = _PROBE * np.vstack([np.eye(size), (np.eye(size)[first] + np.eye(size)[second]) / math.sqrt(2)]).T
    unsettled = np.arange(count)
    for probing in range(_PROBINGS):
        offsets = (roots[unsettled] @ np.hstack([moves, -moves])).swapaxes(0, 1)
        probed = target.potential((found.points[:, unsettled, None] + offsets).reshape(size, -1))
        sides = probed.reshape(len(unsettled), 2, -1) - found.values[unsettled, None, None]
        # Beside a wall, the open side alone gives the width.
        rises = np.where(np.isfinite(sides), sides, np.abs(sides[:, ::-1])).sum(axis=1) / _PROBE**2
        diagonal = np.clip(np.abs(np.nan_to_num(rises[:, :size], nan=1e6)), 1e-3, 1e6)
        is_near = ((diagonal > 0.3) & (diagonal < 3)).all(axis=1)
        mixed = np.nan_to_num(rises[:, size:] - (diagonal[:, first] + diagonal[:, second]) / 2, posinf=0, neginf=0)
        hessians = np.eye(size) * diagonal[:, None]
        hessians[:, first, second] = hessians[:, second, first] = mixed * is_near[:, None]
        levels, turns = np.linalg.eigh(hessians)
        # Far from agreement only part of the correction is made, as W may rise faster than a square.
        stretches = np.where(is_near[:, None], np.clip(np.abs(levels), 0.2, 5) ** -0.5, np.abs(levels) ** -0.3)
        roots[unsettled] = roots[unsettled] @ (turns * stretches[:, None])
        agrees = is_near & ((np.abs(np.log(stretches)).max(axis=1) < 0.2) | (probing > 5))
        if not len(unsettled := unsettled[~agrees]):
            break
    is_bounded = (np.abs(roots) < _BOUNDLESS * (1 + np.abs(found.points.T[:, :, None]))).all(axis=(1, 2))
    parts = zip(found.points.T, roots, found.values.tolist(), np.ravel(is_bounded).tolist(), strict=True)
    return [LaplaceFit(*part) for part in parts]
