"""A start as masses at points, without the tail on the walls where ρ exp(V/2) would blow up."""

import math
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics.reversible._landscape import Landscape
from hgcore.problems.dynamics.reversible._region import grid

# Nodes along each axis of a Gaussian, by its rank. They reach 9 standard deviations.
_NODES = {0: 1, 1: 3001, 2: 151}
# The weight of the tail that may be cut off, over the tolerance.
_CUT = 1e-4


@dataclass(frozen=True, eq=False)
class Masses:
    """At points that are columns, where V has the `heights`. They sum to 1 after the `lost` weight was cut off."""

    points: Array
    masses: Array
    heights: Array
    lost: float = 0.0

    def only(self, kept: Array) -> "Masses":
        lost = self.lost + abs(float(self.masses[~kept].sum()))
        return Masses(self.points[:, kept], self.masses[kept] / self.masses[kept].sum(), self.heights[kept], lost)

    def bulk(self, tolerance: float) -> Array:
        """Which points are neither in the highest tail nor negligible."""
        order, sizes = np.argsort(-self.heights), np.abs(self.masses)
        is_cut = (self.heights == math.inf) | (sizes < _CUT * tolerance / len(sizes))
        is_cut[order[np.cumsum(sizes[order]) < _CUT * tolerance]] = True
        return np.asarray(~is_cut)

    def level(self, power: float = 1) -> float:
        """The largest log(ρ exp(power · V)), for a ρ whose peak is 1."""
        return float((np.log(np.abs(self.masses) / self.masses.max()) + power * self.heights).max())

    def amplification(self, floor: float) -> float:
        """The log of the factor by which the Hermitian form magnifies errors, if the deepest well is at that height."""
        return max(self.level(0.5) - floor / 2, 0)


def cut_start(landscape: Landscape, tolerance: float) -> Masses:
    start = landscape.flow.initial
    z = grid([np.linspace(-9, 9, _NODES[start.rank])] * start.rank) if start.rank else np.zeros((0, 1))
    weights = np.exp(-(z**2).sum(axis=0) / 2)
    points = landscape.interval.coordinate(start.mean[:, None] + start.factor @ z)
    is_inside, heights = np.isfinite(points).all(axis=0), np.full(len(weights), math.inf)
    heights[is_inside] = np.nan_to_num(landscape.heights(points[:, is_inside]), nan=math.inf, posinf=math.inf)
    whole = Masses(points, weights / weights.sum(), heights)
    if whole.masses[heights == math.inf].sum() > tolerance:
        raise ConvergenceError("part of the start lies where the noise has vanished or the drift is not defined")
    return whole.only(whole.bulk(tolerance))


def moments(positions: Array, masses: Array) -> tuple[Array, Array]:
    """The mean and the covariance of each row of masses."""
    shares = masses / masses.sum(axis=1)[:, None]
    mean = shares @ positions.T
    offsets = positions - mean[:, :, None]
    return mean, (offsets * shares[:, None]) @ offsets.swapaxes(1, 2)
