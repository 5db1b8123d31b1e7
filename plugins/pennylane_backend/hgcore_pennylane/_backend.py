"""The PennyLane block encoding."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qp

from hgcore.backends import BlockEncoding
from hgcore_pennylane._templates import HermiteTemplate, template, unrecorded


def _standard(op: Any) -> Iterator[Any]:
    """PennyLane's own decomposition, until none of our templates is left inside."""
    base = op
    while hasattr(base, "base"):
        base = base.base
    if not isinstance(base, HermiteTemplate):
        yield op
        return
    with unrecorded():
        children = op.decomposition()
    for child in children:
        yield from _standard(child)


class PennyLaneBlockEncoding(BlockEncoding):
    """Simulates on lightning.qubit."""

    def operation(self, wires: list[Any]) -> Any:
        return template(self.circuit, wires)

    def _modified(self, adjoint: bool, controlled: bool) -> Any:
        with unrecorded():
            controls = int(controlled)
            op = self.on(range(controls, controls + self.num_qubits))
            op = qp.adjoint(op) if adjoint else op
            return qp.ctrl(op, control=0) if controlled else op

    def simulate(self, state: np.ndarray, *, adjoint: bool = False, controlled: bool = False) -> np.ndarray:
        wires = range(int(controlled) + self.num_qubits)
        with unrecorded():
            operations = [
                qp.StatePrep(np.array(state), wires),
                *_standard(self._modified(adjoint, controlled)),
            ]
            tape = qp.tape.QuantumScript(operations, [qp.state()])
            return np.asarray(qp.execute([tape], qp.device("lightning.qubit", wires=wires))[0])

    def standard_gates(
        self, *, adjoint: bool = False, controlled: bool = False
    ) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
        for op in _standard(self._modified(adjoint, controlled)):
            with unrecorded():
                matrix = op.matrix()
            yield matrix, tuple(op.wires)
