"""When a log density's squares are worth setting apart: if coordinates can then be eliminated, and safely.

Elimination fails where a conditional width overflows or huge residuals cancel. W has a false wall there, which would
make an improper density look proper. A density that reaches such a wall is solved as it was written.
"""

from dataclasses import replace

import numpy as np

from hgcore._checks import Array
from hgcore.models._joint import Joint
from hgcore.models._squares import are_held, completed_square, weighted_squares
from hgcore.problems.posterior._descent import descend
from hgcore.problems.posterior._elimination import eliminated
from hgcore.problems.posterior._quadrature import MAX_FREE
from hgcore.problems.posterior._solution import Solution
from hgcore.problems.posterior._target import Target

# Where the wall begins, with a margin: for a conditional width or its inverse, and for a residual.
_WIDEST, _LARGEST_RESIDUAL = 1e100, 1e12
# Along a ray, W must rise by this much before the wall. The weight beyond it must be less than the second number.
_RISE, _LOST_WEIGHT = 25, 1e-8
_RADII = 2.0 ** np.arange(-40, 100)
_ITERATIONS = 30


def _walled(target: Target, points: Array) -> list[Array]:
    """W at each point, and whether the point is at the wall."""

    def work(chunk: Array) -> tuple[Array, ...]:
        potential, law = target.eliminate(chunk)
        residuals = target.joint.terms(target.joint.calls.completed(target.coordinates(chunk)))[target.layout.rows]
        is_extreme = ((law.pivots > _WIDEST) | (law.pivots < 1 / _WIDEST)).any(axis=0)
        return potential, np.asarray(is_extreme | (np.abs(residuals) > _LARGEST_RESIDUAL).any(axis=0))

    return target.in_chunks(work, points)


def _rises_before_the_wall(target: Target) -> bool:
    """Along rays from the end of a descent: the coordinates' axes, and those of the Hessian there."""
    end = descend(target, np.zeros((target.size, 1)), _ITERATIONS)
    axes = np.hstack([np.eye(target.size), np.linalg.eigh(np.nan_to_num(end.hessians[0]))[1]])
    rays = np.hstack([axes, -axes])
    for radii in np.array_split(_RADII, len(_RADII) // 10):
        points = end.points[:, :, None] + rays[:, :, None] * radii
        potential, is_walled = (x.reshape(-1, len(radii)) for x in _walled(target, points.reshape(target.size, -1)))
        has_risen = np.logical_or.accumulate((potential > end.values[0] + _RISE) & ~is_walled, axis=1)
        if (is_walled & ~has_risen).any():
            return False
        if not (rays := rays[:, ~has_risen[:, -1]]).size:
            break
    return True


def reaches_the_wall(solution: Solution) -> bool:
    """Rays miss a curved valley, but the solution's own nodes follow it."""
    cloud = solution.cloud
    used = np.flatnonzero(cloud.weights > _LOST_WEIGHT / len(cloud.potential))
    is_walled = _walled(solution.target, cloud.points[:, used])[1]
    return bool(cloud.weights[used[is_walled]].sum() > _LOST_WEIGHT)


def with_residuals(joint: Joint) -> Joint | None:
    """For a density that is all rest; None if nothing is gained."""
    with np.errstate(all="ignore"):
        squares, split, is_linear = weighted_squares(joint.terms), None, np.zeros(joint.size, bool)
        if squares is not None:
            found = replace(joint, terms=squares.terms)
            marks = eliminated(found)
            if marks.any() and are_held(squares.bases, np.pad(marks, (0, joint.terms.inputs - joint.size))):
                split, is_linear = found, marks
        if is_linear.all():
            return split
        if joint.is_plain.all() and not joint.calls.functions and (terms := completed_square(joint.terms)) is not None:
            return replace(joint, terms=terms)
        # With too many left, the solver refuses either form.
        if split is None or np.count_nonzero(~is_linear) > MAX_FREE:
            return split
        return split if _rises_before_the_wall(Target.of(split)) else None
