"""Weighted sums over nodes, and how far two sets of them are apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore.problems.posterior._target import Target, Values

_BATCH_ENTRIES = 1 << 23


@dataclass(frozen=True, eq=False)
class Moments:
    """The logarithm of a mass, and the mean and variance of each parameter under it."""

    log_mass: float
    mean: Array
    variance: Array

    @staticmethod
    def of(log_weights: Array, mean: Array, variance: Array) -> "Moments":
        """Of a mixture, whose parts are columns."""
        top = float(log_weights.max(initial=-math.inf))
        if not math.isfinite(top):
            return Moments(top, np.zeros(len(mean)), np.zeros(len(mean)))
        # What has no weight may have overflowed.
        used = np.flatnonzero((log_weights > top - 700) & np.isfinite(mean + variance).all(axis=0))
        if not len(used):
            return Moments(top, np.zeros(len(mean)), np.full(len(mean), math.inf))
        weights, heaviest = np.exp(log_weights[used] - top), mean[:, log_weights.argmax(), None]
        total, offsets = float(weights.sum()), np.clip(mean[:, used] - heaviest, -1e150, 1e150)
        shift = offsets @ weights / total
        spread = (variance[:, used] + (offsets - shift[:, None]) ** 2) @ weights / total
        return Moments(top + math.log(total), heaviest[:, 0] + shift, spread)

    def differences(self, other: "Moments") -> Array:
        """Of every mean and standard deviation, in the other's standard deviations; and half that of the log mass."""
        std = np.sqrt(other.variance)
        parts = (self.mean - other.mean) / std, np.sqrt(self.variance) / std - 1, [(self.log_mass - other.log_mass) / 2]
        return np.nan_to_num(np.concatenate(parts), nan=math.inf, posinf=math.inf, neginf=-math.inf)

    def leverages(self, values: Values) -> Array:
        """For each point, the most that a unit of weight there adds to a mean or a standard deviation."""
        squares = (((values.mean - self.mean[:, None]) ** 2 + values.variance) / self.variance[:, None]).max(axis=0)
        return np.asarray(1 + np.nan_to_num(squares, nan=0, posinf=1e300) / 2)


def merged(parts: Sequence[Moments], scale: float = 1.0) -> Moments:
    masses = np.array([part.log_mass for part in parts]) + math.log(scale)
    return Moments.of(masses, np.array([part.mean for part in parts]).T, np.array([part.variance for part in parts]).T)


@dataclass(frozen=True, eq=False)
class Nodes:
    """Points of the free coordinates, the logarithm of the volume that each stands for, and W at each."""

    points: Array
    log_volumes: Array
    potential: Array

    @property
    def log_weights(self) -> Array:
        return np.asarray(np.nan_to_num(self.log_volumes - self.potential, nan=-math.inf, neginf=-math.inf))

    @property
    def weights(self) -> Array:
        """They sum to 1."""
        weights = np.exp(self.log_weights - max(self.log_weights.max(), -1e300))
        return np.asarray(weights / max(weights.sum(), 1e-300))

    def __getitem__(self, chosen: Array | slice) -> "Nodes":
        return Nodes(self.points[:, chosen], self.log_volumes[chosen], self.potential[chosen])


def joined(parts: Sequence[Nodes]) -> Nodes:
    volumes, potentials = [part.log_volumes for part in parts], [part.potential for part in parts]
    return Nodes(np.hstack([part.points for part in parts]), np.concatenate(volumes), np.concatenate(potentials))


class Sums(NamedTuple):
    nodes: Nodes
    moments: list[Moments]
    leverages: Array


def integrate(target: Target, points: Array, log_volumes: Array, groups: Array, around: Moments | None = None) -> Sums:
    """The moments of each group of the nodes; and each node's leverage on the moments `around`."""
    size, count = max(64, _BATCH_ENTRIES // target.joint.size), int(groups.max()) + 1
    parts: list[list[Moments]] = [[] for _ in range(count)]
    potential, leverages = np.empty(len(groups)), np.ones(len(groups))
    for first in range(0, len(groups), size):
        batch = slice(first, first + size)
        values = target.values(points[:, batch])
        potential[batch] = values.potential
        log_weights = Nodes(points[:, batch], log_volumes[batch], values.potential).log_weights
        for group in np.unique(groups[batch]).tolist():
            own = np.flatnonzero(groups[batch] == group)
            parts[group].append(Moments.of(log_weights[own], values.mean[:, own], values.variance[:, own]))
        if around is not None:
            leverages[batch] = around.leverages(values)
    moments = [part[0] if len(part) == 1 else merged(part) for part in parts]
    return Sums(Nodes(points, log_volumes, potential), moments, leverages)
