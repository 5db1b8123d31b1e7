"""A block from a plain list of gates."""

from collections.abc import Sequence
from typing import Any

from hgcore._checks import one_of, real, whole
from hgcore._errors import InputError
from hgcore._gates import ARITY, ROTATIONS
from hgcore.circuits._block import Block, Builder, Gate


class GateList(Block):
    """Standard gates in order, each with its qubits."""

    qubits: int
    listed: tuple[tuple[Gate, tuple[int, ...]], ...]

    @staticmethod
    def of(qubits: int, gates: Sequence[tuple[Any, ...]]) -> "GateList":
        listed, size = [], whole(qubits, "qubits", 1)
        for kind, *rest in gates:
            count = ARITY[one_of(kind, "a gate", ARITY)]
            places = tuple(whole(place, "a qubit") for place in rest[:count])
            if len(rest) != count + (kind in ROTATIONS) or len(set(places)) != count or max(places) >= size:
                raise InputError(f"{(kind, *rest)} must name {count} of the {size} qubits, and an angle if it rotates")
            listed.append((Gate(kind, real(rest[-1], "an angle") if kind in ROTATIONS else 0.0), places))
        return GateList(size, tuple(listed))

    @property
    def size(self) -> int:
        return self.qubits

    def build(self, c: Builder) -> None:
        qubits = c.take()
        for gate, places in self.listed:
            c.add(gate, *(qubits[k] for k in places))
