"""Cheap looks ahead: to place the frame, to notice a flow that escapes, and to check an ensemble. They supply no
answer."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._projection import tensor_grid
from hgcore.models._gaussian import Gaussian, colored

_STEPS = 4000
_FAR = 1e7
_SIGMAS = 8


def _steps(rate: Callable[[Array], Array], start: Array, end: float, size: Array) -> Iterator[tuple[float, Array]]:
    from scipy.integrate import LSODA, RK45

    method = LSODA if len(start) <= 100 else RK45
    solver = method(lambda _, state: rate(state), 0, start, end, rtol=1e-4, atol=1e-6 * size)
    for _ in range(_STEPS):
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.copy()
        if solver.status == "finished":
            return


def _field(drift: Sequence[RealPolynomial], points: Array) -> Array:
    return np.array([component(points) for component in drift])


def gaussian_closure(
    drift: Sequence[RealPolynomial], noise: Array, start: Gaussian, end: float, budget: Budget
) -> tuple[Array, Array]:
    """Means and covariances at even times, as if the density stayed Gaussian."""
    size = start.size

    def rate(state: Array) -> Array:
        mean, covariance = state[:size], state[size:].reshape(size, size)
        scales = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
        values, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scales, scales), posinf=1, neginf=-1))
        root = scales[:, None] * (axes * np.sqrt(np.abs(values)) @ axes.T)
        ahead, behind = (_field(drift, mean[:, None] + sign * math.sqrt(3) * root) for sign in (1, -1))
        here, flow = _field(drift, mean[:, None]), (ahead - behind) @ root.T / math.sqrt(12)
        return np.append(here[:, 0] + (ahead + behind - 2 * here).sum(axis=1) / 6, flow + flow.T + np.diag(noise**2))

    times, states = [0.0], [np.append(start.mean, start.covariance)]
    for time, state in (
        _steps(rate, states[0], end, np.append(start.std, np.outer(start.std, start.std))) if end else ()
    ):
        if (np.abs(state[:size] - start.mean) > 1e3 * start.std + 1e3 * noise * math.sqrt(end)).any():
            break
        times.append(time)
        states.append(state)
        if budget.must_start:
            break
    even = np.array([np.interp(np.linspace(0, times[-1], 65), times, column) for column in np.array(states).T]).T
    return even[:, :size], even[:, size:].reshape(-1, size, size)


def escape_time(drift: Sequence[RealPolynomial], start: Gaussian, end: float) -> float:
    """When the drift first carries a point within 8 standard deviations of the start off to infinity."""
    if not end or max(component.degree for component in drift) < 2:
        return math.inf
    size = start.size
    directions = np.hstack([np.eye(size), np.random.default_rng(0).standard_normal((size, 14 * (size > 1)))])
    directions *= _SIGMAS / np.linalg.norm(directions, axis=0)
    points = start.mean[:, None] + colored(start, np.hstack([directions, -directions]))
    reach = np.abs(points).max() + 1
    flow = _steps(lambda flat: _field(drift, flat.reshape(size, -1)).ravel(), points.ravel(), end, np.array(reach))
    return next((time for time, flat in flow if np.abs(flat).max() > _FAR * reach), math.inf)


def _transported(drift: Sequence[RealPolynomial], start: Gaussian, times: Array, nodes: Array, weights: Array) -> Array:
    from scipy.integrate import DOP853

    points = start.mean[:, None] + colored(start, nodes)
    solver = DOP853(
        lambda _, flat: _field(drift, flat.reshape(points.shape)).ravel(),
        0,
        points.ravel(),
        times[-1],
        rtol=1e-9,
        atol=1e-10 * start.std.min(),
    )
    moments, steps = np.full((len(times), 2, start.size), math.nan), 0
    for k, time in enumerate(times):
        while solver.t < time and solver.status == "running" and steps < _STEPS / 8:
            solver.step()
            steps += 1
        if solver.t >= time:
            moved = solver.dense_output()(time).reshape(points.shape) if time else points
            mean = moved @ weights
            moments[k] = mean, np.sqrt((moved - mean[:, None]) ** 2 @ weights)
    return moments


def trajectory_moments(drift: Sequence[RealPolynomial], start: Gaussian, times: Array) -> tuple[Array, Array]:
    """Means and spreads (time, 2, variable) by quadrature over trajectories, and how far a coarser rule differs.

    NaN from where the integration was given up, and for more than four variables.
    """
    found = []
    for count in {1: (200, 150), 2: (70, 50), 3: (26, 20), 4: (12, 9)}.get(start.size, ()):
        axis, weights = roots_hermitenorm(count)
        nodes, weights = tensor_grid(axis, start.size), tensor_grid(weights / weights.sum(), start.size).prod(axis=0)
        near = (nodes**2).sum(axis=0) < _SIGMAS**2
        with np.errstate(all="ignore"):
            found.append(_transported(drift, start, times, nodes[:, near], weights[near]))
    fine, coarse = found or [np.full((len(times), 2, start.size), math.nan)] * 2
    return fine, np.abs(fine - coarse)


def locate(function: Callable[[Array], Array], size: int) -> tuple[Array, Array, bool]:
    """The mean and spread of |u|², from points at many scales, and whether u is real and of one sign."""
    random, widths = np.random.default_rng(0), np.array([0.003, 0.03, 0.3, 1, 3, 10, 30, 300])
    mean, std = np.zeros(size), np.ones(size)
    for _ in range(3):
        z = random.standard_normal((size, 40_000)) * np.resize(widths, 40_000)
        points = mean[:, None] + std[:, None] * z
        values = function(points)
        drawn = logsumexp(-(z**2).sum(axis=0) / 2 / widths[:, None] ** 2 - size * np.log(widths[:, None]), axis=0)
        with np.errstate(divide="ignore"):
            logs = 2 * np.log(np.abs(values)) - drawn
        if logs.max() == -math.inf:
            raise InputError("the initial function is zero wherever it was tried, within about 1000 of the origin")
        weights = np.exp(logs - logsumexp(logs))
        mean = points @ weights
        std = np.maximum(np.sqrt((points - mean[:, None]) ** 2 @ weights), std / 300)
    if std.max() > 1e6:
        raise InputError("the initial function does not decay, so it has no Hermite expansion")
    return mean, std, not np.iscomplexobj(values) and values.min() >= -1e-12 * values.max()
