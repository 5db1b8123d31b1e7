"""The solution of a problem in time."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, real
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._state import HermiteState, as_points
from hgcore.problems._names import position_of, variable_names
from hgcore.problems._result import Result, shared_fields
from hgcore.saved._parts import affine_frame_record, read_affine_frame, read_state, state_record
from hgcore.saved._record import Record

_SHOWN = 60  # rows of the printed table
_UNBOUNDED = 1e300  # stands for an infinite `rates_error` in the summary, since JSON has no infinity


@dataclass(eq=False, repr=False, kw_only=True)
class Trajectory(Result):
    """Statistics at each of the times asked for. Arrays have time on their first axis.

    Attributes:
        errors: The error estimate at each time.
        valid_until: The time up to which the result meets the tolerance.
        diagnostics: At each time the mass, the norm, the negative density, the weight near the cutoff and the
            change between cutoffs.
        states: The Hermite states, in the frame. They end early if the truncated dynamics exploded, and the
            statistics are then NaN.
        rates: For a Fokker-Planck problem, its slowest relaxation rates.
        rates_error: Their error estimate, relative to max(1, rate).
    """

    names: list[str]
    times: Array
    mean: Array
    covariance: Array
    errors: Array
    valid_until: float
    diagnostics: dict[str, Array]
    states: list[HermiteState]
    rates: Array = field(default_factory=lambda: np.zeros(0))
    rates_error: float = 0.0
    _chart: AffineFrame

    @cached_property
    def std(self) -> Array:
        return spread(self.covariance)

    def _state(self, time: float) -> HermiteState:
        reached = self.times[: len(self.states)]
        found = np.flatnonzero(np.isclose(reached, real(time, "time"), rtol=1e-12, atol=0))
        if not len(found):
            raise InputError(f"there is no state at time {time:g}; there are at {reached.tolist()}")
        return self.states[int(found[0])]

    def density(self, variable: str | int, time: float, points: Any) -> Array:
        """The marginal density of one variable, at one of `times`."""
        marginal = self._chart.marginal(self._state(time), position_of(variable, self.names))
        return marginal(finite_array(points, "points"))

    def solution(self, time: float, points: Any) -> Array:
        """u(time, x) at points whose last axis is the variables: the density, or for an ODE its root."""
        return self._chart.solution(self._state(time), as_points(points, len(self.names)))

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
            "solution": _fixed_frame_record(self._chart, self.states),
        }


def read_trajectory(record: Record) -> Trajectory:
    names, times = record.texts("names"), record.array("times", (None,))
    count, size = len(times), len(names)
    solution, diagnostics = record.record("solution"), record.record("diagnostics")
    solution.choice("kind", ("fixed_frame",))
    frame, states = _read_fixed_frame(solution, count, size)
    return Trajectory(
        **shared_fields(record),
        names=variable_names(names, size, "x"),
        times=times,
        mean=record.array("mean", (count, size), finite=False),
        covariance=record.array("covariance", (count, size, size), finite=False),
        errors=record.array("errors", (count,), finite=False),
        valid_until=record.number("valid_until"),
        diagnostics={name: diagnostics.array(name, (count,), finite=False) for name in diagnostics},
        states=states,
        rates=record.array("rates", (None,), finite=False),
        rates_error=record.number("rates_error"),
        _chart=frame,
    )


def _fixed_frame_record(frame: AffineFrame, states: list[HermiteState]) -> dict[str, Any]:
    return {"kind": "fixed_frame", "frame": affine_frame_record(frame), "states": [state_record(x) for x in states]}


def _read_fixed_frame(record: Record, times: int, size: int) -> tuple[AffineFrame, list[HermiteState]]:
    states = record.records("states")
    if len(states) > times:
        raise record.fault("states", f"must have at most {times} entries, one for each time")
    return read_affine_frame(record.record("frame"), size), [read_state(state, size) for state in states]


def spread(covariances: Array) -> Array:
    """Standard deviations; NaN where a truncation has made a variance negative."""
    variances = np.einsum("tjj->tj", covariances)
    return np.sqrt(np.where(variances > 0, variances, math.nan))
