"""A simulator for states with few nonzero amplitudes, on any number of qubits."""

from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError

MAX_AMPLITUDES = 1_000_000
_DROPPED = 1e-15


class SparseVector:
    """`bits[k, r]` is qubit k of the basis state that has amplitude `values[r]`."""

    def __init__(self, bits: Array, values: Array) -> None:
        self.bits, self.values = np.array(bits, dtype=bool, order="C"), values.astype(complex)

    def apply(self, matrix: Array, qubits: tuple[int, ...], limit: int = MAX_AMPLITUDES) -> None:
        column = self.bits[qubits[0]].astype(np.uint8)
        for qubit in qubits[1:]:
            column = column * 2 + self.bits[qubit]
        nonzero = np.abs(matrix) > _DROPPED
        if np.count_nonzero(nonzero) == len(matrix):
            targets = nonzero.argmax(axis=0).astype(np.uint8)
            factors = matrix[targets, np.arange(len(matrix))]
            if (factors != 1).any():
                self.values *= factors[column]
            self._write(qubits, targets[column])
            return
        group, heads = self._groups(qubits)
        table = np.zeros((len(matrix), len(heads)), complex)
        table[column, group] = self.values
        table = matrix @ table
        rows, kept = np.nonzero(np.abs(table) > _DROPPED)
        if len(kept) > limit:
            raise TooLargeError(f"the state passes {limit:,} nonzero amplitudes; use a lower cutoff or sparser vectors")
        self.bits, self.values = self.bits.take(heads[kept], axis=1), table[rows, kept]
        self._write(qubits, rows)

    def _write(self, qubits: tuple[int, ...], rows: Array) -> None:
        for shift, qubit in enumerate(reversed(qubits)):
            self.bits[qubit] = rows >> shift & 1

    def _groups(self, ignored: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """Numbers the states that agree outside the ignored qubits, and names one of each kind."""
        varying = np.asarray(self.bits.any(axis=1) & ~self.bits.all(axis=1))
        varying[list(ignored)] = False
        packed = np.packbits(self.bits[varying], axis=0)
        words = np.zeros((len(self.values), len(packed) // 8 * 8 + 8), np.uint8)
        words[:, : len(packed)] = packed.T
        keys = words.view(np.uint64 if words.shape[1] == 8 else np.dtype((np.void, words.shape[1]))).ravel()
        _, heads, group = np.unique(keys, return_index=True, return_inverse=True)
        return group, heads

    def norm(self, where: Any) -> float:
        return float(np.linalg.norm(self.values[where]))

    def distance(self, where: Any, other: "SparseVector") -> float:
        """From the selected part of this vector to another."""
        both = SparseVector(np.hstack([self.bits[:, where], other.bits]), np.append(self.values[where], -other.values))
        sums = np.zeros(len(both.values), complex)
        np.add.at(sums, both._groups()[0], both.values)
        return float(np.linalg.norm(sums))
