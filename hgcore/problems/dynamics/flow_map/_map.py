"""The flow map, from the start's normal variables z to the state at each checkpoint, and its moments under a rule."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore.models._fields import values_at
from hgcore.models._ode import ODESolution, Trajectories
from hgcore.models._structure import sparsity
from hgcore.problems.dynamics._engine import moment_distance, spread, units
from hgcore.problems.dynamics._equations import Flow

# The tightest relative error of a step. It leaves room for a check that is ten times tighter.
FINEST = 1e-13
# More steps follow longer times, but a trajectory that is stuck takes longer to give up.
_MOST_STEPS, _MOST_STEPS_ALONE = 100_000, 3_000_000
_CHUNK_ENTRIES = 1 << 20
# A failed trajectory is taken to be at least this many standard deviations from the mean.
_LEAST_HARM = 10.0
# It is looked at this share of its time before it fails, and is blowing up if it grows this much faster than time.
_SHORTLY, _SUDDEN = 1e-5, 1e3


@dataclass(frozen=True, eq=False)
class Moments:
    """At each checkpoint, of the trajectories that got there. `kept` is their weight, and `lost` that of the rest."""

    mean: Array
    covariance: Array
    kept: Array
    lost: Array

    @staticmethod
    def of(values: Array, weights: Array) -> "Moments":
        """From values (time, variable, point)."""
        is_sound = np.asarray(np.isfinite(values).all(axis=1))
        own = weights * is_sound
        kept = own.sum(axis=1)
        shares = own / np.maximum(kept, 1e-300)[:, None]
        # Differences from one of the points keep the digits of a narrow ensemble.
        anchor = np.take_along_axis(values, own.argmax(axis=1)[:, None, None], axis=2)
        offsets = np.where(is_sound[:, None], values - anchor, 0)
        shift = offsets @ shares[:, :, None]
        offsets -= shift
        covariance = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
        return Moments((anchor + shift)[:, :, 0], covariance, kept, (weights * ~is_sound).sum(axis=1))

    @staticmethod
    def pooled(parts: list["Moments"]) -> "Moments":
        between = Moments.of(np.stack([x.mean for x in parts], axis=2), np.stack([x.kept for x in parts], axis=1))
        within = sum(x.covariance * (x.kept / np.maximum(between.kept, 1e-300))[:, None, None] for x in parts)
        lost = np.sum([x.lost for x in parts], axis=0)
        return Moments(between.mean, between.covariance + within, between.kept, lost)

    @property
    def lost_share(self) -> Array:
        return np.asarray(self.lost / (self.lost + self.kept))


class _Failure(NamedTuple):
    squared_radius: float
    start: Array
    time: float
    solver: ODESolution


class FlowMap:
    """`accuracy` is the relative error allowed in a step. It remembers the likeliest start that failed by each time."""

    def __init__(self, flow: Flow, times: Array, accuracy: float) -> None:
        self.flow, self.times, self.accuracy, self.rank = flow, times, accuracy, flow.initial.rank
        self._solvers: dict[float, ODESolution] = {}
        self._failures: dict[int, _Failure] = {}
        self._last_seen: dict[float, Array] = {}

    @cached_property
    def is_certain(self) -> Array:
        """For each time and variable, whether nothing random can have reached it."""
        size, is_random = self.flow.size, self.flow.initial.std > 0
        uses, is_reached = sparsity(self.flow.drift, np.arange(size + 1) < size), is_random
        for _ in range(size):
            is_reached = is_reached | (uses[:, :size] @ is_reached.astype(float) != 0)
        return np.asarray(~np.where(self.times[:, None] > 0, is_reached, is_random))

    def __call__(self, z: Array, tightening: float = 1) -> Array:
        """Values (time, variable, point), NaN after a failure."""
        return np.ascontiguousarray(self._follow(z, tightening).values.transpose(1, 0, 2))

    def steps(self, z: Array, tightening: float = 1) -> float:
        return float(self._follow(z, tightening).steps.mean())

    def _follow(self, z: Array, tightening: float) -> Trajectories:
        flow, accuracy = self.flow, max(self.accuracy / tightening, FINEST / 10)
        if accuracy not in self._solvers:
            steps = _MOST_STEPS if self.rank else _MOST_STEPS_ALONE
            self._solvers[accuracy] = ODESolution(flow.drift, flow.size, self.times, 0, accuracy, steps)
        starts = flow.initial.mean[:, None] + flow.initial.factor @ z
        found = self._solvers[accuracy].trajectories(starts)
        failed = np.flatnonzero(found.failed_at < math.inf)
        squares, missed = (z[:, failed] ** 2).sum(axis=0), np.searchsorted(self.times, found.failed_at[failed], "right")
        for k in np.unique(missed).tolist():
            best = int(np.where(missed == k, squares, math.inf).argmin())
            if k not in self._failures or squares[best] < self._failures[k].squared_radius:
                start, time = starts[:, failed[best]], float(found.failed_at[failed[best]])
                self._failures[k] = _Failure(squares[best], start, time, self._solvers[accuracy])
        return found

    def moments(self, z: Array, weights: Array, tightening: float = 1) -> Moments:
        width = max(256, _CHUNK_ENTRIES // (self.flow.size * len(self.times)))
        chunks = [slice(first, first + width) for first in range(0, len(weights), width)]
        return Moments.pooled([Moments.of(self(z[:, chunk], tightening), weights[chunk]) for chunk in chunks])

    def std(self, moments: Moments) -> Array:
        """Without the integrator's noise in variables that are certain."""
        return np.where(self.is_certain, 0, spread(moments.covariance))

    def distance(self, moments: Moments, other: Moments) -> Array:
        return moment_distance(moments.mean, self.std(moments), other.mean, self.std(other))

    def narrowness(self, mean: Array, std: Array) -> Array:
        """At each time, the most standard deviations by which a relative error of 1 moves a variable."""
        start = self.flow.initial
        has_stayed = (start.std == 0) & (mean == start.mean) & (std == 0)
        ratios = np.where(self.is_certain | has_stayed, 1, np.abs(mean) / np.maximum(std, 1e-300))
        return np.where(self.times > 0, np.nan_to_num(ratios, nan=math.inf).max(axis=1), 1)

    @property
    def first_failure(self) -> float:
        return min((failure.time for failure in self._failures.values()), default=math.inf)

    def _before_failure(self, failure: _Failure) -> Array:
        """Where that trajectory was last; infinite if it was blowing up."""
        _, start, time, used = failure
        if not time:
            return start
        if time not in self._last_seen:
            flow, before = self.flow, time * (1 - _SHORTLY)
            solver = ODESolution(flow.drift, flow.size, np.array([before]), 0, used.tolerance, 2 * used.most_steps)
            state = solver(start[:, None])
            growth = values_at(flow.drift, state, before)[:, 0] * np.sign(state[:, 0]) * time
            is_calm = growth <= _SUDDEN * np.maximum(np.abs(state[:, 0]), np.abs(start) + flow.initial.std)
            self._last_seen[time] = np.where(is_calm, state[:, 0], math.inf)
        return self._last_seen[time]

    def harm(self, lost: Array, mean: Array, std: Array) -> Array:
        """The error from leaving out that share of trajectories, had they stayed where they failed."""
        distances = np.full(len(self.times), _LEAST_HARM)
        for k, failure in self._failures.items():
            apart = np.abs(self._before_failure(failure) - mean[k:]) / units(mean[k:], std[k:])
            distances[k:] = np.maximum(distances[k:], np.nan_to_num(apart, nan=math.inf, posinf=math.inf).max(axis=1))
        return np.where(np.isinf(distances), math.inf, lost * np.minimum(distances, 1e100) ** 2)
