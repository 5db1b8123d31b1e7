"""The circuit's gates with no framework between: those that `to_qasm` writes and `resources` counts."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._gates import apply_matrix
from hgcore.backends._base import BlockEncoding


class OwnGates(BlockEncoding):
    """Its controlled form is the one that hgcore's algorithms use, which may borrow more work qubits."""

    @cached_property
    def _work(self) -> int:
        return max(self.circuit.work_qubits, self.circuit.controlled().work_qubits)

    @property
    def work_qubits(self) -> int:
        return self._work

    @property
    def num_qubits(self) -> int:
        return self._work + self.circuit.size

    def operation(self, wires: list[Any]) -> list[tuple[Array, tuple[Any, ...]]]:
        return [(matrix, tuple(wires[k] for k in places)) for matrix, places in self.standard_gates()]

    def standard_gates(
        self, *, adjoint: bool = False, controlled: bool = False
    ) -> Iterator[tuple[Array, tuple[int, ...]]]:
        form = self.circuit.inverse() if adjoint else self.circuit
        controls = int(controlled)
        wires = list(range(controls, controls + self.num_qubits))
        if controlled:
            # A block has its control after its work qubits; a backend has it first.
            form = form.controlled()
            wires.insert(self._work, 0)
        wires = wires[self._work - form.work_qubits :]
        for gate, places in form.gates():
            yield gate.matrix(), tuple(wires[k] for k in places)

    def simulate(self, state: Array, *, adjoint: bool = False, controlled: bool = False) -> Array:
        tensor = np.reshape(state, (2,) * (int(controlled) + self.num_qubits))
        for matrix, wires in self.standard_gates(adjoint=adjoint, controlled=controlled):
            tensor = apply_matrix(tensor, matrix, wires)
        return tensor.ravel()
