"""Changes of one variable: from an interval to the whole line, and from there to a Hermite basis."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from hgcore._checks import Array
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._state import HermiteState
from hgcore.saved._parts import read_state, state_record
from hgcore.saved._record import Record


@dataclass(frozen=True)
class Interval:
    """Where x lives. The coordinate u = log(x - low) - log(high - x) leaves out infinite ends, and is x if both are."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def is_whole(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    def coordinate(self, x: Array) -> Array:
        """Not finite outside."""
        if self.is_whole:
            return x
        with np.errstate(all="ignore"):
            below = np.log(x - self.low) if self.low > -math.inf else 0
            above = np.log(self.high - x) if self.high < math.inf else 0
            return np.asarray(below - above)

    def position(self, u: Array) -> tuple[Array, Array, Array]:
        """x, dx/du and the derivative of log(dx/du)."""
        ones = np.ones_like(u)
        if self.is_whole:
            return u, ones, 0 * ones
        if self.high == math.inf:
            return self.low + np.exp(u), np.exp(u), ones
        if self.low == -math.inf:
            return self.high - np.exp(-u), np.exp(-u), -ones
        length, left, right = self.high - self.low, expit(u), expit(-u)
        x = np.where(u < 0, self.low + length * left, self.high - length * right)
        return x, length * left * right, right - left


@dataclass(frozen=True, eq=False)
class Chart:
    """z = (u - center) / scale + gain · Σ asinh((u - spot) / width), which magnifies what is at the spots."""

    center: float
    scale: float
    gain: float
    spots: Array
    widths: Array

    @staticmethod
    def over(low: float, high: float, spots: Array, widths: Array) -> "Chart":
        """The one that takes the interval to [-1, 1]."""
        # A spot magnifies until it is as fine as the plain part, about this share of the interval away.
        scale = (high - low) / 12
        first, last = Chart(low, scale, 1, spots, widths)(np.array([low, high]))
        half = (last - first) / 2
        return Chart(low + scale * (first + half), scale * half, 1 / half, spots, widths)

    def times(self, factor: float) -> "Chart":
        return Chart(self.center, self.scale / factor, self.gain * factor, self.spots, self.widths)

    def __call__(self, u: Array) -> Array:
        bends = np.arcsinh((u[..., None] - self.spots) / self.widths).sum(axis=-1)
        return np.asarray((u - self.center) / self.scale + self.gain * bends)

    def derivatives(self, u: Array) -> tuple[Array, Array]:
        """The first and the second."""
        offsets = u[..., None] - self.spots
        inverse = 1 / np.hypot(offsets, self.widths)
        return 1 / self.scale + self.gain * inverse.sum(axis=-1), -self.gain * (offsets * inverse**3).sum(axis=-1)

    def inverse(self, z: Array) -> Array:
        u = self.center + self.scale * z
        if not len(self.spots):
            return np.asarray(u)
        # No asinh passes 50, and 70 halvings bring that range down to rounding.
        step = 50 * self.gain * len(self.spots) * self.scale
        for _ in range(70):
            step /= 2
            u = np.where(self(u) > z, u - step, u + step)
        return np.asarray(u)


@dataclass(frozen=True, eq=False)
class MappedSnapshot:
    """The state is the density of z_j = chart_j(u_j), for the interval's coordinate u."""

    interval: Interval
    charts: list[Chart]
    state: HermiteState

    def _mapped(self, variable: int, points: Array) -> tuple[Array, Array]:
        """z, and dz/dx, which is 0 outside the interval."""
        chart, u = self.charts[variable], np.asarray(self.interval.coordinate(points))
        is_inside = np.isfinite(u)
        u = np.where(is_inside, u, chart.center)
        with np.errstate(all="ignore"):
            stretch = chart.derivatives(u)[0] / self.interval.position(u)[1]
            return np.clip(chart(u), -1e4, 1e4), np.where(is_inside & np.isfinite(stretch), stretch, 0)

    def marginal(self, variable: int, points: Array) -> Array:
        size, (z, stretch) = len(self.charts), self._mapped(variable, points)
        return np.asarray(
            AffineFrame("plain", np.zeros(size), np.eye(size)).marginal(self.state, variable)(z) * stretch
        )

    def solution(self, points: Array) -> Array:
        z, stretches = zip(*(self._mapped(j, points[..., j]) for j in range(len(self.charts))), strict=True)
        return np.asarray(self.state(np.stack(z, axis=-1)).real * np.prod(stretches, axis=0))

    def record(self) -> dict[str, Any]:
        return {
            "kind": "mapped",
            "ends": np.array([self.interval.low, self.interval.high]),
            "charts": [asdict(chart) for chart in self.charts],
            "state": state_record(self.state),
        }


def _read_chart(record: Record) -> Chart:
    center, scale, gain = (record.number(key, finite=True) for key in ("center", "scale", "gain"))
    spots = record.array("spots", (None,))
    widths = record.array("widths", (len(spots),))
    for key, values in (("scale", scale), ("gain", gain), ("widths", widths)):
        if np.any(values <= 0):
            raise record.fault(key, "must be positive")
    return Chart(center, scale, gain, spots, widths)


def read_mapped_snapshot(record: Record, size: int) -> MappedSnapshot:
    low, high = record.array("ends", (2,), finite=False).tolist()
    if not low < high:
        raise record.fault("ends", "must rise")
    charts = [_read_chart(part) for part in record.records("charts", size)]
    return MappedSnapshot(Interval(low, high), charts, read_state(record.record("state"), size))
