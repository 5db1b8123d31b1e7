"""The sizes and the times of a flow, as far as they can be known before it is solved."""

import math
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore.models._fields import values_at
from hgcore.models._graph import Graph
from hgcore.models._one_tile import quick_values
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.moving._path_kernels import fill_neighbours, fill_slopes

# A pulse is found if it lasts longer than the whole time over this.
_SAMPLES = 8192
# A coefficient whose slope changes by this share of its range from one sample to the next has a jump or a pulse.
_SUDDEN, _MOST_BREAKS = 0.02, 400


@dataclass(frozen=True, eq=False)
class Scales:
    """Attributes:
    unit: A typical early spread of each variable; positive.
    floor: A spread below which errors count absolutely.
    breaks: Times that no step may pass over.
    longest_step: One that follows the coefficients' dependence on time.
    """

    unit: Array
    floor: Array
    end: float
    first_step: float
    longest_step: float
    breaks: Array


def slopes_at(drift: Graph, mean: Array, widths: Array, time: float) -> Array:
    """The drift's Jacobian by central differences, which stay finite at a kink."""
    size = len(mean)
    points, slopes = np.empty((size, 2 * size)), np.empty((size, size))
    fill_neighbours(np.array(mean, float), widths, points)
    fill_slopes(quick_values(drift, points, time), widths, slopes)
    return slopes


def _early_spread(flow: Flow, duration: float) -> tuple[Array, Array]:
    """The spread and the movement after a few of Euler's steps, enough for the noise to reach every variable."""
    start, random, count = flow.initial, np.random.default_rng(0), flow.size + 3
    x = start.mean[:, None] + start.factor @ random.standard_normal((start.rank, 32))
    for time in (np.arange(count) + 0.5) * duration / count:
        change = values_at(flow.drift, x, time) * duration / count
        if flow.diffusion is not None:
            change += np.sqrt(abs(values_at(flow.diffusion, x, time)) * duration / count) * random.normal(size=x.shape)
        x = x + np.nan_to_num(change, posinf=0, neginf=0)
    return (x - x[:, :1]).std(axis=1), abs(x.mean(axis=1) - start.mean)


def _in_time(flow: Flow, unit: Array, end: float) -> tuple[float, Array]:
    times, breaks, swings = np.linspace(0, end, _SAMPLES + 1), np.zeros(_SAMPLES + 1, bool), 0.0
    point = flow.initial.mean + unit * np.random.default_rng(0).uniform(0.3, 1, flow.size)
    points = np.vstack([np.repeat(point[:, None], len(times), axis=1), times])
    for graph in (flow.drift, flow.diffusion):
        for values in np.nan_to_num(graph(points), posinf=0, neginf=0) if graph is not None else ():
            if span := np.ptp(values):
                swings = max(swings, abs(np.diff(values)).sum() / span)
                breaks[1:-1] |= abs(np.diff(values, 2)) > _SUDDEN * span
    return end / (12 + 2 * swings), times[breaks] if breaks.sum() <= _MOST_BREAKS else times[1:-1]


def scales_of(flow: Flow, first: float, end: float) -> Scales:
    """`first` is the first time after 0 at which the solution is wanted."""
    start = flow.initial
    widths = np.where(start.std > 0, start.std, 1e-6 * abs(start.mean) + 1e-12)
    rate = abs(np.linalg.eigvals(slopes_at(flow.drift, start.mean, widths, 0))).max()
    duration = min(first, 0.5 / rate) if rate else first
    spread, movement = _early_spread(flow, duration)
    unit = np.where(start.std > 0, start.std, spread)
    # A variable that has no spread yet, and may never get one.
    sizes = abs(start.mean) + movement
    unit = np.where(unit > 0, unit, 1e-4 * np.where(sizes > 0, sizes, max(unit.max(), sizes.max()) or 1.0))
    longest, breaks = _in_time(flow, unit, end) if flow.depends_on_time and end else (math.inf, np.zeros(0))
    return Scales(unit, np.maximum(unit, spread) / 10, end, duration / 10, longest, breaks)
