"""The dense block encoding: a matrix, completed to a unitary by one ancilla."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgcore.backends import BlockEncoding, Outcome
from hgcore_dense._meaning import block_matrix
from hgcore_dense._registers import isometry, require_entries


@dataclass(frozen=True, eq=False)
class DenseOperation:
    """A unitary matrix and its wires, the first most significant."""

    matrix: np.ndarray
    wires: tuple[Any, ...]


class DenseBlockEncoding(BlockEncoding):
    """Has the normalization of the gate-level circuit, so both apply the same polynomials."""

    source = "matrices"

    @property
    def num_qubits(self) -> int:
        return 1 + self.circuit.outputs + self.encoding.num_qubits

    @property
    def work_qubits(self) -> int:
        return 0

    @cached_property
    def _block(self) -> np.ndarray:
        return block_matrix(self.circuit)

    @cached_property
    def _dilation(self) -> np.ndarray:
        rows, columns = self._block.shape
        block = np.pad(self._block, ((0, 0), (0, rows - columns)))
        left, values, right = np.linalg.svd(block)
        rest = np.sqrt(np.maximum(1 - values**2, 0))
        return np.block([[block, left * rest @ left.conj().T], [right.conj().T * rest @ right, -block.conj().T]])

    def _act(self, columns: np.ndarray, adjoint: bool) -> np.ndarray:
        """The dilation on the encoded subspace; outside it, a flip of the ancilla."""
        encode = isometry(self.encoding.basis, 2**self.encoding.register_qubits)
        parts = columns.reshape(-1, encode.shape[0], columns.shape[1])
        inside = np.array([encode.T @ part for part in parts])
        outside = parts - np.array([encode @ part for part in inside])
        moved = (self._dilation.conj().T if adjoint else self._dilation) @ np.concatenate(inside)
        result = np.array([encode @ part for part in moved.reshape(inside.shape)])
        return np.asarray(result + np.roll(outside, len(parts) // 2, axis=0)).reshape(columns.shape)

    def operation(self, wires: list[Any]) -> DenseOperation:
        require_entries(4**self.num_qubits, self.encoding.basis)
        return DenseOperation(self._act(np.eye(2**self.num_qubits), False), tuple(wires))

    def simulate(self, state: np.ndarray, *, adjoint: bool = False, controlled: bool = False) -> np.ndarray:
        result = np.array(state, dtype=complex).reshape(1 + controlled, -1, 1)
        result[-1] = self._act(result[-1], adjoint)
        return result.ravel()

    def apply(self, state: Any = None) -> Outcome:
        coefficients = self.coefficients(state)
        amplitudes = (self._block @ coefficients).reshape(-1, len(coefficients))
        return Outcome(self.encoding.basis, amplitudes, 0.0, self.source)
