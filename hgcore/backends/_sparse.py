"""A simulator for states with few nonzero amplitudes, on any number of qubits."""

from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError

MAX_AMPLITUDES = 1_000_000  # each takes a byte per qubit, and every gate that mixes states sorts them all
_DROPPED = 1e-15  # what rounding leaves of amplitudes that cancel


class SparseVector:
    """`bits[k, r]` is qubit k of the basis state that has amplitude `values[r]`."""

    def __init__(self, bits: Array, values: Array) -> None:
        self.bits = np.array(bits, dtype=bool, order="C")
        self.values = values.astype(complex)

    def apply(self, matrix: Array, qubits: tuple[int, ...], limit: int = MAX_AMPLITUDES) -> None:
        column = self.bits[qubits[0]].astype(np.uint8)
        for qubit in qubits[1:]:
            column = column * 2 + self.bits[qubit]
        nonzero = np.abs(matrix) > _DROPPED
        if np.count_nonzero(nonzero) == len(matrix):
            # A permutation with phases: no two states mix.
            targets = nonzero.argmax(axis=0).astype(np.uint8)
            factors = matrix[targets, np.arange(len(matrix))]
            if (factors != 1).any():
                self.values *= factors[column]
            self._write(qubits, targets[column])
            return
        group, heads = _groups(self.bits, qubits)
        table = np.zeros((len(matrix), len(heads)), complex)
        table[column, group] = self.values
        table = matrix @ table
        rows, kept = np.nonzero(np.abs(table) > _DROPPED)
        if len(kept) > limit:
            raise TooLargeError(f"the state passes {limit:,} nonzero amplitudes; use a lower cutoff or sparser vectors")
        self.bits = self.bits.take(heads[kept], axis=1)
        self.values = table[rows, kept]
        self._write(qubits, rows)

    def _write(self, qubits: tuple[int, ...], rows: Array) -> None:
        for shift, qubit in enumerate(reversed(qubits)):
            self.bits[qubit] = (rows >> shift) & 1

    def norm(self, where: Any) -> float:
        return float(np.linalg.norm(self.values[where]))

    def distance(self, where: Any, other: "SparseVector") -> float:
        """From the selected part of this vector to another."""
        both = SparseVector(np.hstack([self.bits[:, where], other.bits]), np.append(self.values[where], -other.values))
        sums = np.zeros(len(both.values), complex)
        np.add.at(sums, _groups(both.bits)[0], both.values)
        return float(np.linalg.norm(sums))


def _groups(bits: Array, ignored: tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Numbers the states that agree outside the ignored qubits, and names one of each kind."""
    varying = np.asarray(bits.any(axis=1) & ~bits.all(axis=1))
    varying[list(ignored)] = False
    packed = np.packbits(bits[varying], axis=0)
    key_bytes = 8 * (len(packed) // 8 + 1)
    words = np.zeros((bits.shape[1], key_bytes), np.uint8)
    words[:, : len(packed)] = packed.T
    # Integers sort much faster than raw bytes.
    key_type = np.dtype(np.uint64) if key_bytes == 8 else np.dtype((np.void, key_bytes))
    keys = words.view(key_type).ravel()
    _, heads, group = np.unique(keys, return_index=True, return_inverse=True)
    return group, heads
