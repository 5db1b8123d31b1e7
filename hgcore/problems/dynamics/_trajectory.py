"""The solution of a problem in time."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, real
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore.hermite._state import HermiteState, as_points
from hgcore.problems._names import position_of, variable_names
from hgcore.problems._result import Result, shared_fields
from hgcore.problems.dynamics._engine import spread
from hgcore.problems.dynamics._saved import read_snapshot
from hgcore.problems.dynamics._snapshots import Snapshot
from hgcore.saved._record import Record

_SHOWN = 60  # rows of the printed table
_UNBOUNDED = 1e300  # stands for an infinite `rates_error` in the summary, since JSON has no infinity


@dataclass(eq=False, repr=False, kw_only=True)
class Trajectory(Result):
    """Statistics at each of the times asked for. Arrays have time on their first axis.

    Attributes:
        errors: The error estimate at each time.
        valid_until: The time up to which the result meets the tolerance.
        diagnostics: At each time the mass, the norm, the negative density, the weight near the cutoff, the change
            between cutoffs, and the method's other signs of error.
        rates: For a Fokker-Planck problem, its slowest relaxation rates.
        rates_error: Their error estimate, relative to each rate.
    """

    names: list[str]
    times: Array
    mean: Array
    covariance: Array
    errors: Array
    valid_until: float
    diagnostics: dict[str, Array]
    rates: Array = field(default_factory=lambda: np.zeros(0))
    rates_error: float = 0.0
    _snapshots: list[Snapshot]

    @cached_property
    def std(self) -> Array:
        return spread(self.covariance)

    @cached_property
    def states(self) -> list[HermiteState]:
        """The Hermite states, each in the frame of its time. They end early where the statistics become NaN."""
        return [snapshot.state for snapshot in self._snapshots]

    def _at(self, time: float) -> Snapshot:
        reached = self.times[: len(self._snapshots)]
        found = np.flatnonzero(np.isclose(reached, real(time, "time"), rtol=1e-12, atol=0))
        if not len(found):
            raise InputError(f"there is no state at time {time:g}; there are at {reached.tolist()}")
        return self._snapshots[int(found[0])]

    @np.errstate(all="ignore")
    def density(self, variable: str | int, time: float, points: Any) -> Array:
        """The marginal density of one variable, at one of `times`."""
        return self._at(time).marginal(position_of(variable, self.names), finite_array(points, "points"))

    @np.errstate(all="ignore")
    def solution(self, time: float, points: Any) -> Array:
        """u(time, x) at points whose last axis is the variables: the density, or for an ODE its root."""
        return self._at(time).solution(as_points(points, len(self.names)))

    def to_dict(self) -> dict[str, Any]:
        def listed(values: Array) -> list[float | None]:
            return [x if math.isfinite(x) else None for x in values.tolist()]

        summary = super().to_dict() | {
            "times": self.times.tolist(),
            "mean": dict(zip(self.names, map(listed, self.mean.T), strict=True)),
            "std": dict(zip(self.names, map(listed, self.std.T), strict=True)),
            "errors": listed(self.errors),
            "valid_until": self.valid_until,
        }
        if len(self.rates):
            summary |= {"rates": self.rates.tolist(), "rates_error": min(self.rates_error, _UNBOUNDED)}
        return summary

    def _table(self) -> Table:
        rows = [
            [f"{time:g}", name, f"{self.mean[k, j]:.7g}", f"{self.std[k, j]:.7g}", f"{self.errors[k]:.0e}"]
            for k, time in enumerate(self.times)
            for j, name in enumerate(self.names)
        ]
        notes = []
        if len(rows) > _SHOWN:
            notes.append(f"... after {len(rows) - _SHOWN:,} earlier rows, which the JSON has")
        if len(self.rates):
            notes.append(f"relaxation rates {', '.join(f'{x:.7g}' for x in self.rates)} (± {self.rates_error:.0e})")
        header = ["time", "variable", "mean", "std", "error estimate"]
        return Table("Trajectory", header, rows[-_SHOWN:], notes + self._verdict())

    def _record(self) -> dict[str, Any]:
        return {
            "kind": "trajectory",
            "names": self.names,
            "times": self.times,
            "mean": self.mean,
            "covariance": self.covariance,
            "errors": self.errors,
            "valid_until": self.valid_until,
            "diagnostics": self.diagnostics,
            "rates": self.rates,
            "rates_error": self.rates_error,
            "snapshots": [snapshot.record() for snapshot in self._snapshots],
        }


def read_trajectory(record: Record) -> Trajectory:
    names, times = record.texts("names"), record.array("times", (None,))
    count, size = len(times), len(names)
    snapshots, diagnostics = record.records("snapshots"), record.record("diagnostics")
    if len(snapshots) > count:
        raise record.fault("snapshots", f"must have at most {count} entries, one for each time")
    return Trajectory(
        **shared_fields(record),
        names=variable_names(names, size, "x"),
        times=times,
        mean=record.array("mean", (count, size), finite=False),
        covariance=record.array("covariance", (count, size, size), finite=False),
        errors=record.array("errors", (count,), finite=False),
        valid_until=record.number("valid_until"),
        diagnostics={name: diagnostics.array(name, (count,), finite=False) for name in diagnostics},
        rates=record.array("rates", (None,), finite=False),
        rates_error=record.number("rates_error"),
        _snapshots=[read_snapshot(snapshot, size) for snapshot in snapshots],
    )
