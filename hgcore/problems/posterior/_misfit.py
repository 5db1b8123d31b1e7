"""Whether the model fits the data at all. A solver converges on a wrong model as readily as on a right one."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from hgcore._checks import Array

# A right model is called a gross misfit about this often.
FALSE_ALARMS = 1e-4
_WORST_ROWS = 3


def misfit_notes(chi_square: float, sizes: Array, is_outlying: bool, label: Callable[[int], str]) -> list[str]:
    """From χ² and each datum's distance in standard deviations.

    If the model is right, χ² at a draw from the posterior has one degree of freedom per datum, however many
    parameters were fitted.
    """
    count = len(sizes)
    notes = [
        f"misfit: χ² = {chi_square:.4g} on average over the posterior, "
        f"where {count:,} ± {math.sqrt(2 * count):.2g} is expected"
    ]
    if is_outlying or chdtrc(count, chi_square) < FALSE_ALARMS:
        rows = ", ".join(f"{label(row)} ({sizes[row]:.3g})" for row in np.argsort(-sizes)[:_WORST_ROWS].tolist())
        notes.append(
            "THE MODEL DOES NOT FIT the data within their noise, so the posterior may mean little; "
            f"the farthest off, in standard deviations: {rows}"
        )
    return notes
