"""Evenly spaced starts on lines through the mean, out to the edge of the ensemble, where rules have few nodes."""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from hgcore._checks import Array
from hgcore.problems.dynamics._engine import units
from hgcore.problems.dynamics._escape import SIGMAS
from hgcore.problems.dynamics.flow_map._map import FlowMap
from hgcore.problems.dynamics.flow_map._nodes import gauss

_SPACING = 0.4
# A jump between two scouts may cut off this many times the weight that they give it.
_MARGIN = 3.0
# Lines beside the axes, of each kind; and the cosine above which two lines see the same.
_LINES, _PARALLEL = 10, 0.97
# A line with this kurtosis owes its variance to a rare part.
_RARE = 20.0
# Of this many starts, spread this much wider, about five lie beyond any plane at 7 standard deviations.
_CLOUD, _WIDENING = 512, 3.0
# An outlier is this many times as far from the center as the typical one of them.
_OUTLYING = 15.0


def _evenly(spacing: float) -> tuple[Array, Array]:
    places = np.linspace(-SIGMAS, SIGMAS, 2 * math.ceil(SIGMAS / spacing) + 2)
    weights = np.exp(-places * places / 2)
    return places, weights / weights.sum()


def _towards_outliers(flow_map: FlowMap) -> list[Array]:
    """The normals of surfaces beyond which trajectories fail, or go far from the rest, in a much wider ensemble."""
    # That ensemble's failures are not this one's.
    wide = FlowMap(flow_map.flow, flow_map.times, flow_map.accuracy)
    cloud = _WIDENING * np.random.default_rng(1).standard_normal((wide.rank, _CLOUD))
    values, center = wide(cloud), wide(np.zeros((wide.rank, 1)))
    distances = np.nan_to_num(np.abs(values - center), nan=0)
    scores = distances / (np.median(distances, axis=2, keepdims=True) + 1e-6 * np.abs(center) + 1e-100)
    k, j, point = np.unravel_index(np.nan_to_num(scores, nan=0).argmax(), scores.shape)
    outliers = [(k, j, point, distances[k, j, point] / 2)] if scores[k, j, point] > _OUTLYING else []
    if (has_failed := np.isnan(values[-1, 0])).any():
        outliers.append((np.intp(-1), j, has_failed.argmax(), math.inf))
    normals = []
    for k, j, point, threshold in outliers:
        # A ray s · z meets the plane n · z = 1 where 1 / s = n · z, so neighbouring rays give n.
        rays = cloud[:, [point]] + np.eye(wide.rank, wide.rank + 1)
        scales = np.ones(wide.rank + 1)
        for halving in range(1, 12):
            is_inside = np.abs(wide(rays * scales)[k, j] - center[k, j]) <= threshold
            scales += np.where(is_inside, 1, -1) / 2**halving
        if (normal := 1 / scales[:-1] - 1 / scales[-1]).any():
            normals.append(normal / np.linalg.norm(normal))
    return normals


def _directions(flow_map: FlowMap) -> Array:
    """As rows: the axes, those in which the whole state and each variable change most, to outliers, and others."""
    rank = flow_map.rank
    chosen = np.eye(rank)
    if rank == 1:
        return chosen
    # A direction that acts by its square has no slope at the mean, so a typical start is tried too.
    random, steps = np.random.default_rng(0), np.hstack([chosen, -chosen])
    ends = np.concatenate([flow_map(base + steps)[1:] for base in (random.standard_normal((rank, 1)), 0)])
    slopes = np.nan_to_num(ends[:, :, :rank] - ends[:, :, rank:], nan=0, posinf=0, neginf=0)
    leading = np.linalg.svd(slopes, full_matrices=False)[2][:, 0]
    if rank > 3:
        chosen = np.vstack([chosen, *_towards_outliers(flow_map)])
    for rows in (leading, slopes.reshape(-1, rank), random.standard_normal((200, rank))):
        lengths = np.linalg.norm(rows, axis=1)
        options = rows[lengths > 0] / lengths[lengths > 0, None]
        for _ in range(min(_LINES, len(options))):
            cosines = np.abs(options @ chosen.T).max(axis=1)
            if cosines.min() > _PARALLEL:
                break
            chosen = np.vstack([chosen, options[cosines.argmin()]])
    return chosen


class Scouts:
    """Its values are (time, variable, line, place on the line). Signs of error are for each time."""

    def __init__(self, flow_map: FlowMap) -> None:
        self._map, self.directions = flow_map, _directions(flow_map)
        self._places, self._weights = _evenly(_SPACING)
        self._values = self._along(self._places)
        self.center = self._values[:, :, 0, len(self._places) // 2]

    def _along(self, places: Array) -> Array:
        values = self._map((self.directions.T[:, :, None] * places).reshape(self._map.rank, -1))
        return values.reshape(*values.shape[:2], -1, len(places))

    def _scores(self, values: Array, mean: Array, std: Array) -> Array:
        """Failures count as nothing here: `lost` has them."""
        scores = (values - mean[:, :, None, None]) / units(mean, std)[:, :, None, None]
        is_used = np.isfinite(values) & ~self._map.is_certain[:, :, None, None]
        return np.where(is_used, np.clip(scores, -1e70, 1e70), 0)

    @cached_property
    def spread(self) -> Array:
        """The largest root mean square distance from the center on any line, for each time and variable."""
        offsets = np.nan_to_num(self._values - self.center[:, :, None, None], nan=0)
        return np.where(self._map.is_certain, 0, np.sqrt((offsets**2 @ self._weights).max(axis=2)))

    @cached_property
    def lost(self) -> Array:
        return np.asarray(_MARGIN * (np.isnan(self._values[:, 0]) @ self._weights).max(axis=1))

    def beyond_edge(self, mean: Array, std: Array) -> Array:
        """What the weight outside the ensemble would add, if it went where the outermost scouts do."""
        return np.asarray(2 * ndtr(-SIGMAS) * (self._scores(self._values[..., [0, -1]], mean, std) ** 2).max((1, 2, 3)))

    def missed_by_gauss(self, count: int, mean: Array, std: Array) -> Array:
        """The error of Gauss's rule with that many nodes, on the worst line."""
        (nodes, weights), values, shares = gauss(1, count), self._values, self._weights
        # The scouts must be closer together than the nodes.
        if (spacing := 2.4 / math.sqrt(count)) < _SPACING:
            places, shares = _evenly(spacing)
            values = self._along(places)
        own, theirs = self._scores(values, mean, std), self._scores(self._along(nodes[0]), mean, std)
        errors = np.maximum(abs(own @ shares - theirs @ weights), abs(own**2 @ shares - theirs**2 @ weights) / 2)
        return np.asarray(_MARGIN * errors.max(axis=(1, 2)))

    def missed_beyond(self, reach: Array, mean: Array, std: Array, covered: Array | None = None) -> Array:
        """What lies further out on each line than a rule reached, apart from the growth of a linear map.

        In the direction `covered` the rule reached the edge, so what happens along that is not missed.
        """
        scores = self._scores(self._values, mean, std)
        if covered is not None:
            shadows = self._map(np.outer(covered, np.outer(self.directions @ covered, self._places)))
            scores -= self._scores(shadows.reshape(scores.shape), mean, std)
        excess = np.maximum(scores**2 - self._places**2, 0)
        is_beyond = np.abs(self._places) > reach[:, None]
        return np.asarray(((excess * is_beyond) @ self._weights).max(axis=(1, 2)))

    def roughest(self, rows: Array) -> Array:
        """The direction in which the map is least smooth at those times."""
        bends = np.diff(self._scores(self._values, self.center, self.spread)[rows], 2) ** 2
        return np.asarray(self.directions[(bends @ self._weights[1:-1]).sum(axis=(0, 1)).argmax()])

    def sees_rare_part(self, rows: Array) -> bool:
        return bool((self._scores(self._values, self.center, self.spread)[rows] ** 4 @ self._weights).max() > _RARE)
