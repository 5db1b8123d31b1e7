"""The solved levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, one_of, whole
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore.frames._phase import PhaseFrame, commutators
from hgcore.frames._phase_states import in_variables, variable_marginal
from hgcore.hermite._state import HermiteState
from hgcore.problems._names import variable_names
from hgcore.problems._result import Result, shared_fields
from hgcore.saved._parts import read_states, states_record
from hgcore.saved._record import Record


class _ConvertedStates(Sequence[HermiteState]):
    """States of a turned or boosted frame. Each becomes a function of z when it is first read, which may be costly."""

    def __init__(self, frame: PhaseFrame, own: list[HermiteState]) -> None:
        self.frame, self.own = frame, own
        self._converted: dict[HermiteState, HermiteState] = {}

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, level: Any) -> Any:
        if isinstance(level, slice):
            return [self[k] for k in range(len(self))[level]]
        state = self.own[level]
        if state not in self._converted:
            self._converted[state] = in_variables(self.frame, state)
        return self._converted[state]

    def __repr__(self) -> str:
        return f"<{len(self)} states, each converted from the {self.frame.name} frame when it is read>"


def states_in(frame: PhaseFrame, own: list[HermiteState]) -> Sequence[HermiteState]:
    return own if frame.is_plain else _ConvertedStates(frame, own)


@dataclass(eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """The lowest levels.

    Attributes:
        eigenvalues: The best figures. Where they differ from `bounds` they were corrected, and may lie on either side.
        bounds: Upper bounds on the exact levels.
        errors: The error estimate of each eigenvalue, relative to max(floor, |value|).
        floor: The smaller of 1 and the operator's own energy scale.
        states: The eigenstates, as functions of z with x = center + scale · z. In a frame that is turned or
            has a momentum, each is converted when it is read, and raises `TooLargeError` if it cannot fit.
        names: Of the variables.
    """

    eigenvalues: Array
    errors: Array
    states: Sequence[HermiteState]
    center: Array
    scale: Array
    bounds: Array = field(default_factory=lambda: np.zeros(0))
    floor: float = 1.0
    names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = self.names or variable_names(None, len(self.center), "x")
        if not len(self.bounds):
            self.bounds = self.eigenvalues

    @property
    def _frame(self) -> PhaseFrame:
        if isinstance(self.states, _ConvertedStates):
            return self.states.frame
        return PhaseFrame.scaled(self.center, self.scale)

    @property
    def frame_states(self) -> Sequence[HermiteState]:
        """The eigenstates as they were found: functions of w, with (z, p_z) = turn @ (w, p_w)."""
        return self.states.own if isinstance(self.states, _ConvertedStates) else self.states

    @property
    def momentum(self) -> Array:
        """The frame's: p = momentum + p_z / scale."""
        return self._frame.momentum

    @property
    def turn(self) -> Array:
        """The symplectic matrix from the frame's positions and momenta to (z, p_z)."""
        return np.eye(2 * len(self.center)) if self._frame.turn is None else self._frame.turn

    def density(self, variable: str | int, level: int, points: Any) -> Array:
        """The marginal density of one variable in one eigenstate, at values of that variable."""
        if isinstance(variable, str):
            variable = self.names.index(one_of(variable, "variable", self.names))
        if (j := whole(variable, "variable")) >= len(self.names):
            raise InputError(f"there is no variable {j}; there are {len(self.names)}")
        if whole(level, "level") >= len(self.eigenvalues):
            raise InputError(f"level {level} was not computed; there are {len(self.eigenvalues)}")
        where = finite_array(points, "points")
        marginal, width = variable_marginal(self._frame, self.frame_states[whole(level, "level")], j)
        return np.asarray(np.maximum(marginal((where.ravel() - self.center[j]) / width), 0) / width).reshape(
            where.shape
        )

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"eigenvalues": self.eigenvalues.tolist(), "bounds": self.bounds.tolist()}

    def _table(self) -> Table:
        heads, columns = ["eigenvalue"], [self.eigenvalues]
        if not np.array_equal(self.bounds, self.eigenvalues):
            heads, columns = ["corrected eigenvalue", "upper bound"], [self.eigenvalues, self.bounds]
        rows = [[str(k), *(f"{x[k]:.12g}" for x in columns), f"{error:.0e}"] for k, error in enumerate(self.errors)]
        return Table("Spectrum", ["level", *heads, "error estimate"], rows, self._verdict())

    def _record(self) -> dict[str, Any]:
        frame = self._frame
        eigenstates = {
            "kind": "scaled",
            "center": self.center,
            "scale": self.scale,
            **states_record(list(self.frame_states)),
        }
        if not frame.is_plain:
            eigenstates |= {"kind": "symplectic", "momentum": frame.momentum, "turn": frame.turn}
        return {
            "kind": "spectrum",
            "names": self.names,
            "eigenvalues": self.eigenvalues,
            "bounds": self.bounds,
            "errors": self.errors,
            "floor": self.floor,
            "eigenstates": eigenstates,
        }


def _read_frame(record: Record) -> PhaseFrame:
    kind, center = record.choice("kind", ("scaled", "symplectic")), record.array("center", (None,))
    scale, modes = record.array("scale", center.shape), len(center)
    if kind == "scaled":
        return PhaseFrame.scaled(center, scale)
    turn = None if record.is_null("turn") else record.array("turn", (2 * modes, 2 * modes))
    with np.errstate(all="ignore"):
        if turn is not None and not np.allclose(turn.T @ commutators(modes) @ turn, commutators(modes), atol=1e-3):
            raise record.fault("turn", "must be symplectic")
    return PhaseFrame(center, record.array("momentum", center.shape), scale, turn)


def read_spectrum(record: Record) -> Spectrum:
    eigenvalues, eigenstates = record.array("eigenvalues", (None,)), record.record("eigenstates")
    frame = _read_frame(eigenstates)
    modes = len(frame.center)
    names = [] if record.is_null("names") else record.texts("names")
    if len(names) not in (0, modes):
        raise record.fault("names", f"must have {modes} entries")
    if len(states := read_states(eigenstates, modes)) != len(eigenvalues):
        raise eigenstates.fault("states", f"must have {len(eigenvalues)} entries")
    return Spectrum(
        **shared_fields(record),
        names=names,
        eigenvalues=eigenvalues,
        bounds=record.array("bounds", eigenvalues.shape),
        errors=record.array("errors", eigenvalues.shape, finite=False),
        floor=record.number("floor", finite=True),
        states=states_in(frame, states),
        center=frame.center,
        scale=frame.scale,
    )
