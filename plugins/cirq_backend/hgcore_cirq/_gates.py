"""One named, nested Cirq gate for each kind of block."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import cirq
import numpy as np

from hgcore import InputError, Vector
from hgcore.circuits import Block, Gate, block_names, from_json, to_json, wire_names

_PLAIN: dict[str, cirq.Gate] = {
    "x": cirq.X,
    "z": cirq.Z,
    "h": cirq.H,
    "s": cirq.S,
    "sdg": cirq.S**-1,
    "t": cirq.T,
    "tdg": cirq.T**-1,
    "cx": cirq.CNOT,
    "ccx": cirq.TOFFOLI,
    "cswap": cirq.FREDKIN,
}
_ROTATIONS: dict[str, Callable[[float], cirq.Gate]] = {
    "ry": cirq.ry,
    "rz": cirq.rz,
    "phase": lambda angle: cirq.Z ** (angle / math.pi),
}


class HermiteGate(cirq.Gate):
    """A block as a gate. It holds no matrix; `spec` is the block, or its JSON text."""

    def __init__(self, spec: Block | str) -> None:
        self.block = from_json(spec) if isinstance(spec, str) else spec
        if not isinstance(self.block, Block):
            raise InputError(f"a gate is made of a Block or its JSON text, not of {type(spec).__name__}")

    def _num_qubits_(self) -> int:
        return self.block.num_qubits

    def _has_unitary_(self) -> bool:
        return True

    def _decompose_(self, qubits: Sequence[cirq.Qid]) -> list[cirq.Operation]:
        return [gate(block).on(*(qubits[k] for k in places)) for block, places in self.block.steps()]

    def _apply_unitary_(self, args: cirq.ApplyUnitaryArgs) -> np.ndarray | None:
        # Without this Cirq's simulator would multiply out the matrix of the whole gate.
        qubits = cirq.LineQubit.range(self.block.num_qubits)
        operations = (gate(leaf).on(*(qubits[k] for k in places)) for leaf, places in self.block.gates())
        return cirq.apply_unitaries(operations, qubits, args)

    def __pow__(self, power: Any) -> Any:
        if power == 1:
            return self
        if power == -1:
            return gate(self.block.inverse())
        return NotImplemented

    def __eq__(self, other: object) -> bool:
        return self.block == other.block if isinstance(other, HermiteGate) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.block)

    def _circuit_diagram_info_(self, args: cirq.CircuitDiagramInfoArgs) -> list[str]:
        return [f"{self.block.label}:{name}" for name in wire_names(self.block)]

    def __str__(self) -> str:
        return self.block.label

    def __repr__(self) -> str:
        return f"hgcore_cirq.{type(self).__name__}({to_json(self.block)!r})"

    def _json_dict_(self) -> dict[str, str]:
        return {"spec": to_json(self.block)}

    @classmethod
    def _json_namespace_(cls) -> str:
        return "hgcore"


@cache
def _named(name: str) -> type[HermiteGate]:
    """Made on first use, since a plugin's encoding brings blocks of its own."""
    kind = type(name, (HermiteGate,), {"__module__": __name__})
    globals().setdefault(name, kind)
    return kind


for _name in block_names():
    _named(_name)


def gate(block: Block) -> cirq.Gate:
    if not isinstance(block, Gate):
        return _named(block.name)(block)
    return _PLAIN[block.kind] if block.kind in _PLAIN else _ROTATIONS[block.kind](block.angle)


def resolver(cirq_type: str) -> type[HermiteGate] | None:
    """For `cirq.read_json`. It joins Cirq's default resolvers when these gates load."""
    namespace, _, name = cirq_type.partition(".")
    return _named(name) if namespace == "hgcore" and name in block_names() else None


cirq.DEFAULT_RESOLVERS.append(resolver)


def _as_standard_gates(matrix: np.ndarray, places: list[int]) -> list[tuple[Any, ...]]:
    """A global phase, a one-qubit gate or a power of CZ, with its phase kept."""
    gates: list[tuple[Any, ...]] = []
    built = np.eye(1)
    if len(places) == 1:
        before, tilt, after = cirq.deconstruct_single_qubit_matrix_into_angles(matrix)
        gates += [("rz", *places, before), ("ry", *places, tilt), ("rz", *places, after)]
        built = cirq.unitary(cirq.rz(after)) @ cirq.unitary(cirq.ry(tilt)) @ cirq.unitary(cirq.rz(before))
    elif places:
        first, second = places
        half = float(np.angle(matrix[3, 3] / matrix[0, 0])) / 2
        gates += [("phase", first, half), ("phase", second, half), ("cx", *places)]
        gates += [("phase", second, -half), ("cx", *places)]
        built = matrix / matrix[0, 0]
    # A phase on each value of one qubit in turn is a global phase.
    missing = float(np.angle(np.vdot(built, matrix)))
    return gates + [("phase", 0, missing), ("x", 0)] * 2


def vector(circuit: cirq.Circuit, qubits: Sequence[cirq.Qid], norm: float = 1.0) -> Vector:
    """The vector that a circuit prepares from zero on `qubits`, the first qubit most significant."""
    kinds = {native: kind for kind, native in _PLAIN.items()} | {cirq.CZ: "cz"}
    if not isinstance(circuit, cirq.AbstractCircuit) or not isinstance(qubits, Iterable):
        raise InputError("vector takes a cirq.Circuit and the sequence of its qubits")
    order = list(qubits)
    if not cirq.has_unitary(circuit) or not circuit.all_qubits() <= set(order):
        raise InputError("the circuit must be unitary and act only on the given qubits")
    gates: list[tuple[Any, ...]] = []
    for op in cirq.decompose(circuit, keep=lambda op: len(op.qubits) <= 1 or isinstance(op.gate, cirq.CZPowGate)):
        places = [order.index(qubit) for qubit in op.qubits]
        if op.gate in kinds:
            gates.append((kinds[op.gate], *places))
        else:
            gates += _as_standard_gates(cirq.unitary(op), places)
    return Vector.from_circuit(len(order), gates, norm)
