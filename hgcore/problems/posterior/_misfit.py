"""Whether the model fits the data at all. A solver converges on a wrong model as readily as on a right one."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, ndtri

from hgcore._checks import Array

# A right model is called a gross misfit about this often.
_FALSE_ALARMS = 1e-4
_WORST_ROWS = 3


def misfit_notes(residuals: Array, weights: Array, label: Callable[[int], str]) -> list[str]:
    """From residuals in standard deviations, one row per datum and one column per weighted point of the posterior.

    If the model is right, χ² at a draw from the posterior has one degree of freedom per datum, however many
    parameters were fitted.
    """
    count, typical = len(residuals), residuals @ weights
    chi_square = float((residuals**2).sum(axis=0) @ weights)
    notes = [
        f"misfit: χ² = {chi_square:.4g} on average over the posterior, "
        f"where {count:,} ± {math.sqrt(2 * count):.2g} is expected"
    ]
    outlying = np.abs(typical).max() > -ndtri(_FALSE_ALARMS / (2 * count))
    if outlying or chdtrc(count, chi_square) < _FALSE_ALARMS:
        worst = np.argsort(-np.abs(typical))[:_WORST_ROWS].tolist()
        rows = ", ".join(f"{label(row)} ({abs(typical[row]):.3g})" for row in worst)
        notes.append(
            "THE MODEL DOES NOT FIT the data within their noise, so the posterior may mean little; "
            f"the farthest off, in standard deviations: {rows}"
        )
    return notes
