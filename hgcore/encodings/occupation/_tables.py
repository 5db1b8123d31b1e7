"""Rotations by tables whose sides are not powers of two, at one rotation for each entry that is given."""

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.circuits._preparation import multiplex
from hgcore.circuits._select import address_bits


def rotate_by_table(c: Builder, kind: str, angles: Array, row: Qubits, column: Qubits, target: int) -> None:
    """Rotates the target by angles[row, column]. Outside the table the angle is whatever is cheapest."""
    table = _completed(_completed(angles, 2 ** len(row)).T, 2 ** len(column)).T
    multiplex(c, kind, table, *row, *column, target)


def _completed(rows: Array, size: int) -> Array:
    """Adds rows up to `size`, a power of two, such that they add no Walsh coefficient."""
    half = size // 2
    if len(rows) == size:
        return rows
    if len(rows) <= half:
        return np.tile(_completed(rows, half), (2, 1))
    low, high = rows[:half], rows[half:]
    return np.vstack([low, high, (low - _completed(low[: len(high)] - high, half))[len(high) :]])


class PackedWeights(Block):
    """PREPARE: the roots of the weights in the row that the first `address` qubits name."""

    address: int
    weights: Array

    part = "coefficients"

    @property
    def size(self) -> int:
        return self.address + address_bits(self.weights.shape[1])

    def build(self, c: Builder) -> None:
        row, qubits = c.take(self.address), c.take()
        for level, qubit in enumerate(qubits):
            half = 2 ** (len(qubits) - level - 1)
            padded = np.pad(self.weights, ((0, 0), (0, -self.weights.shape[1] % (2 * half))))
            low, high = np.moveaxis(np.sqrt(padded.reshape(len(padded), -1, 2, half).sum(axis=3)), 2, 0)
            rotate_by_table(c, "ry", 2 * np.arctan2(high, low), row, qubits[:level], qubit)
