"""The time at which a drift carries part of the ensemble to infinity, after which there are no moments."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.models._fields import degree_in_space
from hgcore.models._one_tile import quick_values
from hgcore.problems.dynamics._equations import Flow

# Trajectories start this many standard deviations out. Beyond, every Gaussian has some weight that escapes.
SIGMAS = 8
_DIRECTIONS, _STEPS = 14, 1500
# A trajectory has escaped when it is this far out, and doubles within this share of the time so far.
_FAR, _SUDDEN = 1e4, 1e-3


def escape_time(flow: Flow, end: float) -> float:
    """Infinite if nothing was seen to escape by the end."""
    from scipy.integrate import LSODA, RK45

    if not end or degree_in_space(flow.drift) < 2:
        return math.inf
    start, size = flow.initial, flow.size
    random = np.random.default_rng(0).standard_normal((start.rank, _DIRECTIONS * (start.rank > 1)))
    directions = np.hstack([np.eye(start.rank), random])
    offsets = start.factor @ (SIGMAS * directions / np.linalg.norm(directions, axis=0))
    points = start.mean[:, None] + np.hstack([np.zeros((size, 1)), offsets, -offsets])

    def rate(time: float, flat: Array) -> Array:
        """A trajectory that leaves the drift's domain stops there."""
        values = quick_values(flow.drift, flat.reshape(-1, size).T, time).T.ravel()
        return values if np.isfinite(values).all() else np.nan_to_num(values, nan=0)

    reach = float(np.abs(points).max()) or 1.0
    bands = {"lband": size - 1, "uband": size - 1} if size <= 10 else {}
    solver = (LSODA if bands else RK45)(rate, 0, points.T.ravel(), end, rtol=1e-3, atol=1e-6 * reach, **bands)
    for _ in range(_STEPS):
        checkpoint()
        time, values = solver.t, solver.y.copy()
        solver.step()
        has_failed = solver.status == "failed" or not np.isfinite(solver.y).all()
        # An exponential drift ends the steps long before the variable is large.
        far = np.abs(values) > (2 if has_failed or solver.t - time < 1e-13 * time else _FAR) * reach
        if far.any() and (_SUDDEN * time * rate(time, values)[far] / values[far]).max() > 1:
            return float(time)
        if has_failed or solver.status == "finished":
            break
    return math.inf
