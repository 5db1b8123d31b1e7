"""A source by Duhamel's formula: what it adds at each moment is a start of its own."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics._starts import Part, cloud, survey, within
from hgcore.problems.dynamics.packets._fitting import LOBATTO_NODES, LOBATTO_WEIGHTS, Expansion
from hgcore.problems.dynamics.packets._packet import Packet
from hgcore.problems.dynamics.packets._sums import compared

Evolution = Callable[[Packet, Array], Iterator[Packet]]
# The times at which the source is scanned for pulses, and the most panels of the integral over time.
_SCANS, _MOST_PANELS = 301, 400
_SHARES = (0.37, 0.03, 0.71, 1.0)


class Source:
    """A moment at which it is a multiple of an earlier shape uses that shape's packets again."""

    def __init__(self, function: Callable[[Array, float], Array], size: int, end: float, is_plain: bool) -> None:
        self._function, self._size, self._is_plain = function, size, is_plain
        self._moments: dict[float, tuple[Expansion, complex] | None] = {}
        self.shapes: list[Expansion] = []
        found = [survey(self._at(end * share), size) for share in _SHARES]
        self._reach = min(one.reach for one in found)
        self.parts: list[Part] = [part for one in found for part in one.parts]
        z = 2 * np.random.default_rng(0).standard_normal((size, 100))
        wide = [cloud(size, 1e-13, 1e13)[:, ::37], cloud(size, 0.1, 3000)[:, ::11]]
        self._pool = np.hstack([*wide, *(part.mean[:, None] + part.factor @ z for part in self.parts)])
        self._prints: list[Array] = []
        self._times = np.linspace(0, end, 2 * _SCANS + 1)[1::2]
        self._signal = np.array([abs(self._on_pool(time)).max() for time in self._times])
        for time in (self._times[self._signal.argmax()], *(end * share for share in _SHARES)):
            self._moment(float(time))
        self.parts += [part for shape in self.shapes for part in shape.parts]

    def _at(self, time: float) -> Callable[[Array], Array]:
        return lambda points: self._function(points, time)

    def _on_pool(self, time: float) -> Array:
        checkpoint()
        return within(self._at(time), self._reach)(self._pool)

    def _shape(self, time: float) -> tuple[Expansion, complex] | None:
        here = self._on_pool(time)
        for shape, known in zip(self.shapes[:4], self._prints, strict=False):
            top = abs(known).argmax()
            factor = here[top] / known[top] if known[top] else 0
            # Point by point, so that a faint and distant part must keep its proportion too.
            if factor and np.allclose(here, factor * known, rtol=1e-11, atol=1e-280):
                return shape, complex(factor)
        if not here.any() and len(self.shapes) == 1:
            return None
        found = survey(self._at(time), self._size)
        if not found.parts:
            return None
        self.shapes.append(Expansion(within(self._at(time), found.reach), found.parts, self._is_plain))
        self._prints.append(here)
        return self.shapes[-1], 1

    def _moment(self, time: float) -> tuple[Expansion, complex] | None:
        if time not in self._moments:
            self._moments[time] = self._shape(time)
        return self._moments[time]

    def _edges(self, first: float, last: float) -> list[float]:
        """Of panels whose nodes see every pulse that the scan has seen."""
        is_inside = (self._times > first) & (self._times < last)
        if is_inside.sum() < 4:
            return [last]
        nodes, signal = first + (last - first) * LOBATTO_NODES, self._signal[is_inside]
        seen = np.interp(self._times[is_inside], nodes, np.interp(nodes, self._times, self._signal))
        if (
            abs(seen - signal).max() <= 0.3 * np.ptp(signal) + 1e-9 * signal.max()
            or np.ptp(signal) < 0.05 * signal.max()
        ):
            return [last]
        return self._edges(first, (first + last) / 2) + self._edges((first + last) / 2, last)

    def added(self, evolve: Evolution, time: float, cutoff: int, accuracy: float, variant: int) -> list[Packet]:
        """All that it has added by then. A panel is halved until its halves agree with it."""

        def panel(first: float, last: float) -> list[Packet]:
            found = []
            for node, weight in zip(
                first + (last - first) * LOBATTO_NODES, (last - first) * LOBATTO_WEIGHTS, strict=True
            ):
                if moment := self._moment(float(node)):
                    for packet in moment[0].packets(cutoff):
                        found.append(next(evolve(packet.times(weight * moment[1]), np.array([node, time]))))
            return found

        edges = (
            [0.0, *self._edges(0, 0.61 * time), *self._edges(0.61 * time, time)]
            if variant
            else [0.0, *self._edges(0, time)]
        )
        waiting, kept = [(first, last, panel(first, last)) for first, last in pairwise(edges)], []
        largest = -math.inf
        for _ in range(_MOST_PANELS):
            first, last, whole = waiting.pop(0)
            middle = (first + last) / 2
            early, late = panel(first, middle), panel(middle, last)
            norm, distance = compared(early + late, whole)
            largest = max(largest, norm)
            if distance <= math.log(accuracy) + max(norm, largest - 3):
                kept += whole
            else:
                waiting += [(first, middle, early), (middle, last, late)]
            if not waiting:
                return kept
        raise ConvergenceError("the source changes too often")
