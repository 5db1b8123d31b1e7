"""Circuits made from an encoding's isometry, column by column. They suit any encoding, but only small bases."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._block import Block, Builder, binary, flip_if, plain_gate
from hgcore.circuits._encoding import Encoding, sub_basis
from hgcore.circuits._preparation import SparseState


def state_preparation(encoding: Encoding, modes: Array, coefficients: Array) -> SparseState:
    """From all zeros to a state of unit norm on `sub_basis` of the modes."""
    bits, columns, amplitudes = encoding.strings(modes, math.inf)
    values = amplitudes * coefficients[columns]
    used = np.flatnonzero(values)
    packed = np.packbits(np.pad(bits[used], ((0, 0), (-encoding.num_qubits % 8, 0))), axis=1)
    sums: dict[int, complex] = {}
    for row, value in zip(packed, values[used].tolist(), strict=True):
        label = int.from_bytes(row.tobytes())
        sums[label] = sums.get(label, 0) + value
    return SparseState(encoding.num_qubits, tuple(sums), np.array(list(sums.values())))


def fock_preparation(encoding: Encoding, bosons: tuple[int, ...]) -> SparseState:
    modes, counts = np.unique(bosons or (0,), return_counts=True)
    small = sub_basis(encoding.basis, modes)
    return state_preparation(encoding, modes, np.eye(1, small.dimension, small.index(counts * bool(bosons)))[0])


def _column(encoding: Encoding, occupation: Array) -> SparseState:
    return fock_preparation(encoding, tuple(np.repeat(np.arange(len(occupation)), occupation).tolist()))


class ColumnCounter(Block):
    """Recognizes each basis state by undoing its preparation. Qubits: the counter, then the encoding's."""

    encoding: Encoding
    width: int

    part = "counting"

    @property
    def size(self) -> int:
        return self.width + self.encoding.num_qubits

    def build(self, c: Builder) -> None:
        counter, system = c.take(self.width), c.take()

        def recognize(occupation: Array, hit: int) -> None:
            with c.within(lambda: c.add(_column(self.encoding, occupation).inverse(), *system)):
                flip_if(c, system, 0, hit)

        def write(occupation: Array) -> None:
            with c.borrow(1) as [hit], c.within(lambda: recognize(occupation, hit)):
                digits = zip(counter, binary(int(occupation.sum()), self.width), strict=True)
                c.each(plain_gate("cx"), ((hit, qubit) for qubit, digit in digits if digit))

        for occupation in self.encoding.basis.occupations[1:]:
            write(occupation)


class ColumnUnit(Block):
    """Exchanges |0>|α> with |1>|β> for each pair of states that a matrix unit joins. Qubits: a flag, the encoding's."""

    encoding: Encoding
    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    @property
    def size(self) -> int:
        return 1 + self.encoding.num_qubits

    def build(self, c: Builder) -> None:
        flag, *system = c.take()
        rows = self.encoding.basis.occupations
        held = set(map(tuple, rows.tolist()))

        def unprepare(before: Array, after: Array) -> None:
            c.add(_column(self.encoding, after).inverse().controlled(), flag, *system)
            with c.within(lambda: c.gate("x", flag)):
                c.add(_column(self.encoding, before).inverse().controlled(), flag, *system)

        def exchange(before: Array, after: Array) -> None:
            with c.within(lambda: unprepare(before, after)):
                flip_if(c, system, 0, flag)

        for before in rows[(rows[:, self.modes] == self.source).all(axis=1)]:
            after = before.copy()
            after[list(self.modes)] = self.target
            if tuple(after.tolist()) in held:
                exchange(before, after)
        c.gate("x", flag)
