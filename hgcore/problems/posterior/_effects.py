"""What the data alone say of each of a hierarchy's effects, from which its coordinate is then standardized."""

import numpy as np

from hgcore._checks import Array
from hgcore.models._joint import Joint
from hgcore.models._parameters import Hint
from hgcore.problems.posterior._descent import descend
from hgcore.problems.posterior._quadrature import MAX_FREE
from hgcore.problems.posterior._target import Target

_ITERATIONS, _STEP = 60, 1e-3


@np.errstate(all="ignore")
def hints(joint: Joint, is_logarithm: Array) -> Hint:
    """For every parameter, or its logarithm where that is marked. They mean something only for standard scores.

    In those, the mode has a wide spread and so leaves each effect near the peak of its own likelihood.
    """
    target, centers, precisions = Target.of(joint), np.zeros(joint.size), np.zeros(joint.size)
    if not 0 < target.size <= MAX_FREE:
        return Hint(centers, precisions)
    mode, steps = descend(target, np.zeros((target.size, 1)), _ITERATIONS).points, _STEP * np.eye(target.size)
    found = target.values(np.hstack([mode, mode + steps, mode - steps]))
    values = np.where(is_logarithm[:, None], np.log(found.mean), found.mean)[target.free]
    ahead, behind = np.split(values[:, 1:], 2, axis=1)
    curvatures = (found.potential[1:] - found.potential[0]).reshape(2, -1).sum(axis=0) / _STEP**2
    # A standard score's prior has a curvature of about 1.
    centers[target.free] = values[:, 0]
    precisions[target.free] = np.maximum(curvatures - 1, 0) / (np.diag(ahead - behind) / (2 * _STEP)) ** 2
    is_sound = np.isfinite(centers + precisions)
    return Hint(np.where(is_sound, centers, 0), np.where(is_sound, precisions, 0))
