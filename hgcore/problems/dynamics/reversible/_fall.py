"""In one variable, a start too high for the Hermitian form is followed as a plain density until it has come down."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.special import exprel

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.problems.dynamics.reversible._chart import Chart
from hgcore.problems.dynamics.reversible._modes import FILL, tables
from hgcore.problems.dynamics.reversible._region import Region
from hgcore.problems.dynamics.reversible._start import Masses
from hgcore.problems.dynamics.reversible._volumes import FINER, Cells

# The amplification at which a density has come down.
LANDED = 7.0
# Steps of the coarsest finite volumes each time that the time doubles, and the most doublings.
_STEPS, _DOUBLINGS = 20, 32


def _stepped(cells: Cells, start: Masses, stops: Array, steps: int) -> Iterator[Masses]:
    """At each stop after the first, 0: by the fluxes of Scharfetter and Gummel, and steps of TR-BDF2."""
    rises, squares = np.diff(cells.levels), cells.speeds[0, 1:] * cells.speeds[0, :-1]
    up, down = squares / exprel(np.minimum(rises, 700)), squares / exprel(np.minimum(-rises, 700))
    leaving, masses = np.append(up, 0) + np.append(0, down), cells.deposited(start.points, start.masses)
    share, root = 1 - math.sqrt(0.5), math.sqrt(2)
    for before, after in pairwise(stops):
        checkpoint()
        step = share * (after - before) / steps
        factors = dgttrf(-step * up, 1 + step * leaving, -step * down)[:5]
        for _ in range(steps):
            between = 2 * dgttrs(*factors, masses)[0] - masses
            masses = dgttrs(*factors, ((root + 1) * between - (root - 1) * masses) / 2)[0]
        yield Masses(cells.nodes, masses / masses.sum(), cells.heights)


class Fall:
    """Finite volumes say when the density has landed and where; the figures come from a Hermite basis.

    Attributes:
        time: Of the landing; or the last time, if it is still high then.
        lost: The weight that was cut from the start before.
        early: The times asked for up to then, without 0.
    """

    def __init__(self, region: Region, chart: Chart, start: Masses, asked: Array, tolerance: float) -> None:
        self._region, self._chart, self._start, self._tolerance = region, chart, start, tolerance
        self.lost = start.lost
        self.span = float(region.spans([chart])[0])
        self._count = 4 * math.ceil(np.clip(25 * self.span, 800, 6000) / 4)
        # The first steps are short beside the time in which the drift carries the start across the box.
        landscape = region.landscape
        speed = np.abs(landscape.slopes(start.points) * landscape.mobility(start.points)).max()
        first = 0.02 / max(speed / np.ptp(region.ends), region.fastest)
        stops = np.union1d(first * 2.0 ** np.arange(_DOUBLINGS), np.append(0, asked))
        stops = stops[stops <= min(asked[-1], first * 2.0**_DOUBLINGS)]
        self._cells, self._finest = Cells(region, [chart], np.array([int(FINER[-1] * self._count)])), []
        for masses in _stepped(self._cells, start, stops, int(FINER[-1] * _STEPS)):
            self._finest.append(masses)
            # Just after a landing, the cut in the tail would still need many modes.
            time = float(stops[len(self._finest)])
            is_clear = not ((asked > time) & (asked < 1.5 * time)).any()
            if is_clear and masses.only(masses.bulk(tolerance)).amplification(region.floor) < LANDED:
                break
        self._stops, self.time = stops[: len(self._finest) + 1], time
        self.early = asked[(asked > 0) & (asked <= time)]

    @cached_property
    def landing(self) -> Masses:
        """Roughly."""
        return self._finest[-1].only(self._finest[-1].bulk(self._tolerance))

    def on_grid(self, number: int) -> tuple[list[Masses], Masses]:
        """At the early times, and the bulk at the landing, on one of the check's three grids."""
        found = self._finest
        if number < len(FINER) - 1:
            cells = Cells(self._region, [self._chart], np.array([int(FINER[number] * self._count)]))
            found = list(_stepped(cells, self._start, self._stops, int(FINER[number] * _STEPS)))
        last, points = found[-1], self.landing.points
        is_kept = (last.heights <= self.landing.heights.max()) & (last.points[0] >= points.min())
        is_kept &= last.points[0] <= points.max()
        return [found[k - 1] for k in np.searchsorted(self._stops, self.early)], last.only(is_kept)

    def in_basis(self, order: int) -> tuple[Chart, Array, Array, Masses]:
        """The chart; the density's coefficients and its masses in cells at the early times, as rows; the landing."""
        region, landscape, count = self._region, self._region.landscape, 3 * order // 2
        chart = self._chart.times(FILL * math.sqrt(2 * order + 1))
        nodes = chart.inverse(quadrature(count)[0])
        (first, second), inside = chart.derivatives(nodes), region.clipped(nodes[None])
        slope, square = (
            landscape.slopes(inside)[0] / first + second / first**2,
            landscape.mobility(inside)[0] * first**2,
        )
        values, slopes = tables(order, count)
        generator = -(slopes.T * square) @ (slopes + slope[:, None] * values)
        vector, found = hermite_functions(order, chart(self._start.points[0])) @ self._start.masses, []
        for step in np.diff(np.concatenate([[0], self.early, [self.time]])):
            checkpoint(60 * order**3)
            vector = expm(step * generator) @ vector if step else vector
            found.append(vector)
        cells, z = self._cells, chart(self._cells.nodes[0])
        masses = np.array(found) @ hermite_functions(order, z) * np.diff(z).min()
        landed = Masses(cells.nodes, masses[-1], cells.heights).only(self._finest[-1].bulk(self._tolerance))
        return chart, np.array(found[:-1]), masses[:-1], landed

    @property
    def positions(self) -> Array:
        """Of the cells of `in_basis`."""
        return self._region.landscape.positions(self._cells.nodes)
