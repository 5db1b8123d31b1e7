"""Amplitudes from tables whose sides are not powers of two: by a rotation for each entry, or by an inequality."""

from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._arithmetic import LessThan
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.circuits._lookup import digits, looked_up, t_cost
from hgcore.circuits._preparation import multiplex
from hgcore.circuits._select import address_bits

_MOST_BITS = 48  # a finer amplitude is lost in the rounding of the table itself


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


class Amplitudes(Block):
    """Leaves table[row, column] as the amplitude of the zero flags. Qubits: the row, the column, the flags.

    Attributes:
        width: The qubits of the column.
        bits: None for exact rotations. Otherwise the flags hold a uniform number of so many digits, and the sign
            turns where it is below a threshold t: that leaves 1 - 2t / 2^bits (Sanders et al. 2019). The entries
            -1, 0 and 1 stay exact.
    """

    table: Array
    width: int
    bits: int | None = None

    @property
    def flags(self) -> int:
        return self.bits or 1

    @property
    def size(self) -> int:
        return address_bits(len(self.table)) + self.width + self.flags

    @cached_property
    def _thresholds(self) -> Array:
        return np.asarray(np.rint((1 - self.table) * 2 ** (self.flags - 1)), np.int64)

    @property
    def error(self) -> float:
        """The most that an entry is off by."""
        if self.bits is None:
            return 0.0
        return float(np.abs(1 - self._thresholds / 2 ** (self.bits - 1) - self.table).max())

    def build(self, c: Builder) -> None:
        row, column, flags = c.take(address_bits(len(self.table))), c.take(self.width), c.take()
        if self.bits is None:
            self._rotate(c, row, column, *flags)
            return
        thresholds = np.pad(self._thresholds, ((0, 0), (0, 2**self.width - self.table.shape[1])))
        table = digits(thresholds.ravel(), self.bits + 1)
        with looked_up(c, [*row, *column], table) as (always, *threshold), c.borrow(1) as [minus]:

            def spread() -> None:
                c.gate("x", minus)
                c.hadamards([minus, *flags])

            c.gate("z", always)
            with c.within(spread):
                c.add(LessThan(self.bits), *flags, *threshold, minus)

    def _rotate(self, c: Builder, row: Qubits, column: Qubits, flag: int) -> None:
        table = self.table
        turns = {"ry": 2 * np.arccos(np.clip(np.abs(table) if np.iscomplexobj(table) else table, -1, 1))}
        if np.iscomplexobj(table):
            turns["rz"] = -2 * np.angle(table)
        for kind, angles in turns.items():
            rotate_by_table(c, kind, angles, row, column, flag)


def cheapest_amplitudes(table: Array, width: int, precision: float) -> Amplitudes:
    """Rotations, or an inequality on the fewest digits that hold the entries to `precision`, if that is cheaper."""
    exact = Amplitudes(table, width)
    if not precision or np.iscomplexobj(table):
        return exact
    for bits in range(1, _MOST_BITS):
        if (rounded := Amplitudes(table, width, bits)).error <= precision:
            return min(exact, rounded, key=t_cost)
    return exact
