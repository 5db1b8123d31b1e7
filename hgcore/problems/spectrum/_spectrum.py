"""The solved levels."""

from dataclasses import dataclass
from typing import Any

from hgcore._checks import Array
from hgcore._display import Table
from hgcore.hermite._state import HermiteState
from hgcore.problems._result import Result, shared_fields
from hgcore.saved._parts import read_state, state_record
from hgcore.saved._record import Record


@dataclass(eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """The lowest levels. Each is an upper bound on the exact one.

    Attributes:
        states: The eigenstates, as functions of z with x = center + scale · z.
        errors: The error estimate of each level, relative to max(1, |value|).
    """

    eigenvalues: Array
    errors: Array
    states: list[HermiteState]
    center: Array
    scale: Array

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"eigenvalues": self.eigenvalues.tolist()}

    def _table(self) -> Table:
        rows = [[str(k), f"{x:.12g}", f"{self.errors[k]:.0e}"] for k, x in enumerate(self.eigenvalues)]
        return Table("Spectrum", ["level", "eigenvalue", "error estimate"], rows, self._verdict())

    def _record(self) -> dict[str, Any]:
        return {
            "kind": "spectrum",
            "eigenvalues": self.eigenvalues,
            "errors": self.errors,
            "eigenstates": {
                "kind": "scaled",
                "center": self.center,
                "scale": self.scale,
                "states": [state_record(state) for state in self.states],
            },
        }


def read_spectrum(record: Record) -> Spectrum:
    eigenvalues, eigenstates = record.array("eigenvalues", (None,)), record.record("eigenstates")
    eigenstates.choice("kind", ("scaled",))
    center = eigenstates.array("center", (None,))
    return Spectrum(
        **shared_fields(record),
        eigenvalues=eigenvalues,
        errors=record.array("errors", eigenvalues.shape, finite=False),
        states=[read_state(state, len(center)) for state in eigenstates.records("states", len(eigenvalues))],
        center=center,
        scale=eigenstates.array("scale", center.shape),
    )
