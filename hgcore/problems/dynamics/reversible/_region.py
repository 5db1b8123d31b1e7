"""All that lies below a height of V and joins given points: the wells that matter, and a chart over them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics.reversible._chart import Chart
from hgcore.problems.dynamics.reversible._landscape import DISTANCES, Landscape

# Points of the survey along each axis, by the number of variables.
_POINTS = {1: 4001, 2: 121}
# A feature is magnified if the box is this many times as wide; each costs about a dozen more basis states.
_NARROW, _MOST_SPOTS = {1: 100, 2: 20}, 8


def grid(axes: list[Array]) -> Array:
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


@dataclass(frozen=True, eq=False)
class Region:
    """A box, with V on a grid over it. `is_inside` marks what is under the ceiling and joined to the seeds."""

    landscape: Landscape
    axes: list[Array]
    heights: Array
    is_inside: Array

    @cached_property
    def ends(self) -> Array:
        """The low corner and the high one."""
        return np.array([axis[[0, -1]] for axis in self.axes]).T

    @cached_property
    def floor(self) -> float:
        return float(self.heights[self.is_inside].min())

    def cells(self, u: Array) -> tuple[Array, ...]:
        """The nearest point of the grid."""
        low, high = self.ends[:, :, None]
        return tuple(np.rint(np.clip((u - low) / (high - low), 0, 1) * (len(self.axes[0]) - 1)).astype(int))

    def clipped(self, u: Array) -> Array:
        return np.asarray(np.clip(u, *self.ends[:, :, None]))

    def holds(self, u: Array) -> Array:
        widened = ndimage.binary_dilation(self.is_inside, iterations=2)
        return np.asarray(widened[self.cells(u)] & (self.clipped(u) == u).all(axis=0))

    @cached_property
    def steepest(self) -> Array:
        """The largest slope inside, along each axis."""
        return np.asarray(np.nanmax(np.abs(self.landscape.slopes(grid(self.axes)[:, self.is_inside.ravel()])), axis=1))

    @cached_property
    def wells(self) -> tuple[Array, Array]:
        """Their bottoms and their widths along each axis, as columns."""
        is_bottom = self.is_inside & (self.heights == ndimage.minimum_filter(self.heights, 3))
        bottoms, widths = grid(self.axes)[:, is_bottom.ravel()], []
        for j, axis in enumerate(self.axes):
            bend = ndimage.correlate1d(self.heights, [1, -2, 1], axis=j)[is_bottom]
            widths.append((axis[1] - axis[0]) / np.sqrt(np.clip(np.nan_to_num(bend), (12 / len(axis)) ** 2, 10)))
        return bottoms, np.array(widths)

    @cached_property
    def fastest(self) -> float:
        """Roughly the rate of relaxation in the stiffest well."""
        bottoms, widths = self.wells
        return float((self.landscape.mobility(bottoms) / widths**2).max())

    def _bends(self) -> list[tuple[float, float]]:
        """The places and widths of thin barriers, steps and the like, in one variable."""
        axis, bends = self.axes[0], np.abs(np.diff(self.heights, 2))
        is_peak = (bends == ndimage.maximum_filter(bends, 5)) & self.is_inside[1:-1] & (bends > 1e-9)
        is_peak &= self.heights[1:-1] < self.heights[self.is_inside].max() - 3
        widths = (axis[1] - axis[0]) / np.sqrt(np.minimum(bends[is_peak], 10))
        return list(zip(axis[1:-1][is_peak], widths, strict=True))

    def charts(self, accuracy: float, features: list[tuple[float, float]]) -> list[Chart]:
        """To [-1, 1]. They magnify narrow wells; in one variable also kinks, sharp bends and the given features."""
        size, charts = len(self.axes), []
        if size == 1:
            kinks, jumps = self.landscape.kinks(self.axes[0])
            features = [
                *features,
                *self._bends(),
                *zip(kinks, max(accuracy / 10, 1e-9) / jumps, strict=True),
            ]
        for low, high, bottoms, widths in zip(*self.ends, *self.wells, strict=True):
            listed = [*zip(bottoms, widths, strict=True), *(features if size == 1 else [])]
            chosen: list[tuple[float, float]] = []
            for place, width in sorted(listed, key=lambda feature: feature[1]):
                if _NARROW[size] * width < high - low and all(abs(place - other) > 3 * width for other, _ in chosen):
                    chosen.append((place, 3 * width))
            charts.append(Chart.over(low, high, *np.array(chosen[:_MOST_SPOTS]).reshape(-1, 2).T))
        return charts

    def spans(self, charts: list[Chart]) -> Array:
        """How many widths of the narrowest well the box has along each axis, as the charts see it."""
        rows = zip(charts, *self.wells, strict=True)
        return np.array([max(2 / (chart.derivatives(u)[0] * own).min(), 12, 1 / chart.gain) for chart, u, own in rows])

    def pass_height(self, seeds: Array) -> float:
        """The lowest at which all the seeds are joined, to within one; infinite if they are not joined in the box."""
        cells = self.cells(seeds)
        first = float(self.heights[cells].max())
        for height in np.arange(first + 0.5, self.heights[self.is_inside].max() + 1):
            if len(set(ndimage.label(self.heights < height)[0][cells].tolist())) == 1:
                return float(height)
        return math.inf


def _first_box(landscape: Landscape, seeds: Array, ceiling: float) -> Array:
    """Along each axis from the outermost seeds, to the ceiling."""
    box, distances = np.empty((2, landscape.size)), DISTANCES[::35]
    for j in range(landscape.size):
        for end, side in enumerate((-1, 1)):
            points = seeds[:, [(side * seeds[j]).argmax()]] + side * np.eye(landscape.size)[:, [j]] * distances
            is_over = landscape.heights(points) > ceiling
            if not is_over.any():
                raise ConvergenceError("the drift does not confine the density")
            box[end, j] = points[j, is_over.argmax()]
    return box


def flooded(landscape: Landscape, seeds: Array, ceiling: float) -> Region:
    """The box grows wherever the flood reaches its edge, and shrinks to what the flood covers."""
    box, size = _first_box(landscape, seeds, ceiling), landscape.size
    count = _POINTS[size]
    for _ in range(30):
        axes = [np.linspace(low, high, count) for low, high in box.T]
        heights = landscape.heights(grid(axes)).reshape([count] * size)
        labels = ndimage.label(~(heights > ceiling), np.ones([3] * size))[0]
        cells = Region(landscape, axes, heights, labels > 0).cells(seeds)
        is_inside = np.isin(labels, np.unique(labels[cells])) & (labels > 0)
        is_inside[cells] = True
        if not np.isfinite(heights[is_inside]).all():
            break
        reached = np.array([[rows.min(), rows.max()] for rows in np.nonzero(is_inside)]).T
        is_open = reached == [[0], [count - 1]]
        if not is_open.any() and (reached[1] - reached[0] > 0.9 * count).all():
            return Region(landscape, axes, np.nan_to_num(heights, nan=1e300, posinf=1e300), is_inside)
        margins = np.where(is_open, count / 2, 1 + 0.01 * (reached[1] - reached[0])) * [[-1], [1]]
        box = box[0] + (reached + margins) * (box[1] - box[0]) / (count - 1)
    raise ConvergenceError("the drift does not confine the density")
