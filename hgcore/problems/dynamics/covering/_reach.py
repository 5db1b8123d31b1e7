"""Guesses, before any grid, at where a solution can go; and the far places where a faint tail would grow."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.models._fields import values_at
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.covering._problem import Problem, mesh

_PATHS, _PATH_STEPS = 200, 250
# Points on an axis of the search for other wells, in one, two and three variables, and how many boxes it spans.
_SCAN_POINTS, _SCAN_BOXES = (4001, 301, 61), 200
_WIDEST = 30  # times their box at the first time asked for: paths that escape must not blur that time
_FAINTEST = -30.0  # the log of a share that cannot matter


def _visited(flow: Flow, first: float, end: float) -> tuple[Array, Array]:
    """The box of a few rough paths, as far as a fixed number of steps gets them."""
    assert flow.diffusion is not None
    random, start = np.random.default_rng(0), flow.initial
    x = start.mean[:, None] + start.factor @ random.standard_normal((start.rank, _PATHS))
    low, high, time, step = x.min(axis=1), x.max(axis=1), 0.0, end / 50
    widest = np.full(flow.size, math.inf)
    for _ in range(_PATH_STEPS):
        slope = values_at(flow.drift, x, time)
        kick = np.sqrt(step * np.maximum(values_at(flow.diffusion, x, time), 0)) * random.standard_normal(x.shape)
        bend = step * (values_at(flow.drift, x + step * slope + kick, time + step) - slope) / 2
        move = np.nan_to_num(step * slope + kick)
        allowed = 0.15 * np.abs(move).max(axis=1) + 0.01 * (high - low)
        if not ((np.abs(np.nan_to_num(bend)).max(axis=1) <= allowed) | (allowed == 0)).all():
            step /= 2
            continue
        x, time, step = x + move + np.nan_to_num(bend), time + step, min(1.1 * step, end / 50)
        low, high = np.minimum(low, x.min(axis=1)), np.maximum(high, x.max(axis=1))
        if time >= first:
            widest = np.minimum(widest, np.where(high > low, _WIDEST * (high - low), math.inf))
        if time >= end or (high - low > widest).any():
            break
    return low, high


def typical_rate(problem: Problem, points: Array, lengths: Array) -> float:
    """How fast the equation changes a feature of that size at these points."""
    sizes = (
        np.median(np.abs(problem.coefficient(term, points, problem.end / math.pi)))
        / lengths[[*term.left, *term.right]].prod()
        for term in problem.terms
    )
    return float(sum(sizes))


def first_box(problem: Problem, first: float, tolerance: float) -> tuple[Array, Array]:
    """`first` is the first time after 0 that is asked for."""
    parts = problem.start_parts + problem.source_parts
    if not parts:
        raise ConvergenceError("the start and the source are zero wherever they were tried")
    deviations = 2.3 * math.sqrt(math.log(100 / tolerance))
    low = np.min([part.mean - deviations * part.std for part in parts], axis=0)
    high = np.max([part.mean + deviations * part.std for part in parts], axis=0)
    if problem.flow is not None:
        least, most = _visited(problem.flow, first, problem.end)
        low, high = np.minimum(low, least - (most - least) / 5), np.maximum(high, most + (most - least) / 5)
    elif (is_point := high == low).any():
        spread = np.array([math.sqrt(_diffusivity(problem, j, low[:, None]) * first) for j in range(len(low))])
        spread = 5 * is_point * np.where(spread > 0, spread, max(spread.max(), (high - low).max()))
        low, high = low - spread, high + spread
    if not (np.isfinite(high - low) & (high > low)).all():
        raise ConvergenceError("a variable has no spread, or no bound, so no fixed basis can hold the solution")
    return low, high


def _diffusivity(problem: Problem, axis: int, points: Array) -> float:
    own = (term for term in problem.terms if term.left + term.right == (axis, axis))
    return float(sum(np.abs(problem.coefficient(term, points, problem.end / 2)).max() for term in own))


def fertile_points(problem: Problem, low: Array, high: Array, growth: float) -> Array:
    """Peaks of the local rate of growth outside the box, where what diffuses in could outgrow the solution."""
    own = [term for term in problem.terms if not term.left + term.right]
    if not own or not problem.end:
        return np.zeros((problem.size, 0))
    from scipy.ndimage import maximum_filter

    stretch = np.sinh(np.linspace(-1, 1, _SCAN_POINTS[problem.size - 1]) * math.asinh(2 * _SCAN_BOXES)) / 2
    points = mesh([(a + b) / 2 + (b - a) * stretch for a, b in zip(low, high, strict=True)])
    nearest, found = np.clip(points, low[:, None], high[:, None]), np.zeros(points.shape[1], bool)
    cost = np.zeros(len(found))
    for j in range(problem.size):
        carriers = (term for term in problem.terms if term.left + term.right == (j,))
        speed = sum(np.abs(problem.coefficient(term, nearest, problem.end / 2)).max() for term in carriers)
        gap = np.maximum(np.abs(points[j] - nearest[j]) - speed * problem.end, 0)
        cost += gap**2 / (4 * _diffusivity(problem, j, nearest) * problem.end + 1e-300)
    for time in np.linspace(0, problem.end, 5 if problem.driven else 1):
        rate, at_edge = (
            np.sum([problem.coefficient(term, x, time).real for term in own], axis=0) for x in (points, nearest)
        )
        peaks = maximum_filter(rate.reshape((len(stretch),) * problem.size), 3, mode="constant", cval=math.inf)
        is_peak = (rate >= peaks.ravel()) & (rate > at_edge) & ((rate - growth) * problem.end > 1)
        found |= is_peak & ((rate - growth) * problem.end - cost > _FAINTEST)
    return points[:, found]
