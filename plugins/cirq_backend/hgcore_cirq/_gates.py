"""One named, nested Cirq gate for each kind of block."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cirq
import numpy as np

from hgcore import InputError, Vector
from hgcore.circuits import Block, Gate, block_names, from_json, to_json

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
        return self if power == 1 else gate(self.block.inverse()) if power == -1 else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self.block == other.block if isinstance(other, HermiteGate) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.block)

    def _circuit_diagram_info_(self, args: cirq.CircuitDiagramInfoArgs) -> list[str]:
        return [self.block.label] + [f"#{k + 1}" for k in range(1, self.block.num_qubits)]

    def __str__(self) -> str:
        return self.block.label

    def __repr__(self) -> str:
        return f"hgcore_cirq.{type(self).__name__}({to_json(self.block)!r})"

    def _json_dict_(self) -> dict[str, str]:
        return {"spec": to_json(self.block)}

    @classmethod
    def _json_namespace_(cls) -> str:
        return "hgcore"


_GATES: dict[str, type[HermiteGate]] = {
    name: type(name, (HermiteGate,), {"__module__": __name__}) for name in block_names()
}
globals().update(_GATES)


def gate(block: Block) -> cirq.Gate:
    if not isinstance(block, Gate):
        return _GATES[block.name](block)
    return _PLAIN[block.kind] if block.kind in _PLAIN else _ROTATIONS[block.kind](block.angle)


def resolver(cirq_type: str) -> type[HermiteGate] | None:
    """For `cirq.read_json`. It joins Cirq's default resolvers when these gates load."""
    namespace, _, name = cirq_type.partition(".")
    return _GATES.get(name) if namespace == "hgcore" else None


cirq.DEFAULT_RESOLVERS.append(resolver)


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
        places, matrix = [order.index(qubit) for qubit in op.qubits], cirq.unitary(op)
        if op.gate in kinds:
            gates.append((kinds[op.gate], *places))
            continue
        own = np.eye(1)
        if len(places) == 1:
            angles = cirq.deconstruct_single_qubit_matrix_into_angles(matrix)
            gates += [(kind, *places, angle) for kind, angle in zip(("rz", "ry", "rz"), angles, strict=True)]
            own = cirq.unitary(cirq.rz(angles[2])) @ cirq.unitary(cirq.ry(angles[1])) @ cirq.unitary(cirq.rz(angles[0]))
        elif places:
            half, (first, second) = float(np.angle(matrix[3, 3] / matrix[0, 0])) / 2, places
            gates += [("phase", first, half), ("phase", second, half), ("cx", *places)]
            gates += [("phase", second, -half), ("cx", *places)]
            own = matrix / matrix[0, 0]
        gates += [("phase", 0, float(np.angle(np.vdot(own, matrix)))), ("x", 0)] * 2
    return Vector.from_circuit(len(order), gates, norm)
