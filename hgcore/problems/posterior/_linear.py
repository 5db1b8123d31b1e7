"""The linear-Gaussian posterior, which is the vacuum of its own affine frame."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from hgcore._checks import require_memory
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.models._gaussian import upper_factor
from hgcore.models._structure import affine_slopes
from hgcore.problems.posterior._reference import Reference
from hgcore.problems.posterior._tails import require_identified

# Past this many coordinates, a sparse model is quicker by elimination than by a dense factorization.
_DENSE = 300


@dataclass(frozen=True, eq=False)
class ClosedForm:
    frame: PolynomialFrame
    log_mass: float
    rounding: float


def closed_form(reference: Reference) -> ClosedForm | None:
    """None unless the residuals are affine and the rest is constant, or if the model is large and sparse.

    In the active subspace this is Woodbury's identity. QR on the stacked residuals never squares their
    condition number.
    """
    joint, size = reference.statement.joint, reference.size
    slopes = affine_slopes(joint.terms) if reference.is_plain and not joint.calls.functions else None
    if slopes is None or slopes[[-1]].count_nonzero() or slopes.shape[0] == 1:
        return None
    if size > _DENSE and not reference.is_mixed and 4 * reference.target.layout.width < size:
        return None
    if not joint.has_prior.all():
        require_identified(reference.target)
    require_memory(32 * slopes.shape[0] * (size + 1), "the linear model is too large", "use fewer data or parameters")
    at_zero = joint.terms.at(np.zeros(size))
    stacked = np.column_stack([slopes.toarray()[:, ::-1], -at_zero])
    # The rest's row becomes a row of zeros, so that there are always enough of them.
    stacked[-1] = 0
    if not np.isfinite(stacked).all():
        return None
    # Heavy rows first keep Householder's method accurate when the weights differ widely.
    full = upper_factor(stacked[np.argsort(-np.abs(stacked[:, :size]).max(axis=1), kind="stable")])
    upper, projected = np.hsplit(full[:size] * np.sign(np.diag(full)[:size, None]), [size])
    root, mean = solve_triangular(upper, np.eye(size)), solve_triangular(upper, projected[:, 0])
    columns = np.linalg.norm(upper, axis=0)
    condition = float(np.linalg.norm(columns[:, None] * root))
    rounding = 4e-16 * (condition * (1 + abs(full[size, size])) + float(np.linalg.norm(columns * mean)))
    frame = PolynomialFrame("affine", np.arange(size), mean[::-1].copy(), math.sqrt(2) * root[::-1, ::-1])
    log_mass = frame.log_jacobian + size * math.log(math.pi) / 2 - full[size, size] ** 2 / 2 - at_zero[-1]
    return ClosedForm(frame, float(log_mass), float(rounding))
