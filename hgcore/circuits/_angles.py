"""Rotations whose angles are looked up: one rotation for each digit of the angle, however long the table."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._vectors import ExplicitVector, Vector
from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, Qubits
from hgcore.circuits._lookup import Lookup, digits, t_cost
from hgcore.circuits._preparation import VectorState
from hgcore.circuits._select import Action, address_bits, select

FINEST = 44  # digits of an angle; one more would be a negligible rotation
_TABLE_ENTRIES = 2**20  # of all the vectors in one table: more would spare T gates, but take long to count


def turn_by(c: Builder, bits: Qubits, angles: Sequence[float], target: int) -> None:
    """Ry by the sum of the angles whose bits are 1: a rotation for each and one more, but two T gates for -π/2."""

    def eighth_turn() -> None:
        for kind in ("sdg", "h", "t", "h", "s"):
            c.gate(kind, target)

    offset = 0.0
    for bit, angle in zip(bits, angles, strict=True):
        c.gate("cx", bit, target)
        if angle == -math.pi / 2:
            with c.within(eighth_turn):
                c.gate("cx", bit, target)
        else:
            c.rotate("ry", -angle / 2, target)
            c.gate("cx", bit, target)
            offset += angle / 2
    c.rotate("ry", offset, target)


def in_steps(angles: Array, bits: int) -> Array:
    """The nearest multiples of a turn / 2^bits, counted from 0 to 2^bits - 1."""
    return np.asarray(np.rint(angles / math.tau * 2**bits).astype(np.int64) % 2**bits)


def digit_angles(bits: int) -> Array:
    return np.asarray(math.pi / 2.0 ** np.arange(bits))


class VectorTable(Lookup):
    part = "vectors"


class ListedStates(Block):
    """From zero, the label state of vector k when the address holds k + 1. Address 0 does nothing."""

    vectors: tuple[Vector, ...]
    width: int

    part = "vectors"

    @property
    def address(self) -> int:
        return len(self.vectors).bit_length()

    @property
    def size(self) -> int:
        return self.address + self.width

    @property
    def errors(self) -> Array:
        """For each address, the distance of the state from its vector."""
        return np.zeros(len(self.vectors) + 1)

    def build(self, c: Builder) -> None:
        address, register = c.take(self.address), tuple(c.take())
        table: dict[int, list[Action]] = {0: []}
        for number, vector in enumerate(self.vectors, start=1):
            table[number] = [(VectorState(vector, self.width), register)]
        select(c, address, table)


class TabledStates(ListedStates):
    """The same, qubit by qubit, with angles of `bits` digits from a table (Low, Kliuchnikov and Schaeffer 2018).

    An entry that is zero stays exactly zero, since 0 and π are not rounded.
    """

    bits: int

    @cached_property
    def _steps(self) -> tuple[list[Array], Array]:
        """For each qubit its angles, by address and by the qubits before it; then the phases."""
        wanted = _label_amplitudes(self.vectors)
        levels = []
        for level in range(address_bits(wanted.shape[1])):
            low, high = np.linalg.norm(wanted.reshape(len(wanted) << level, 2, -1), axis=2).T
            levels.append(in_steps(2 * np.arctan2(high, low), self.bits))
        return levels, in_steps(np.angle(wanted + 0.0).ravel(), self.bits)

    @cached_property
    def errors(self) -> Array:
        levels, phases = self._steps
        step = math.tau / 2**self.bits
        realized = np.ones(len(self.vectors) + 1)
        for steps in levels:
            halves = steps * step / 2
            realized = np.column_stack([realized * np.cos(halves), realized * np.sin(halves)]).ravel()
        wanted = _label_amplitudes(self.vectors)
        found = (realized * np.exp(1j * step * phases)).reshape(wanted.shape)
        return np.asarray(np.linalg.norm(found - wanted, axis=1))

    def build(self, c: Builder) -> None:
        levels, phases = self._steps
        address, register = c.take(self.address), c.take()[-len(levels) :]
        for level, steps in enumerate([*levels, phases]):
            table = digits(steps, self.bits)
            if not (used := table.any(axis=0)).any():
                continue
            angles = digit_angles(self.bits)[used].tolist()
            lookup = VectorTable(self.address + level, table[:, used])
            with c.borrow(lookup.size - lookup.address) as work:
                wires = (*address, *register[:level], *work)
                c.add(lookup, *wires)
                if level < len(levels):
                    turn_by(c, work[: len(angles)], angles, register[level])
                else:
                    for angle, bit in zip(angles, work, strict=False):
                        c.rotate("phase", angle, bit)
                c.add(lookup.inverse(), *wires)


def _label_amplitudes(vectors: Sequence[Vector]) -> Array:
    """A row for the empty label, then one for each vector, on as few qubits as hold them."""
    amplitudes = np.zeros((len(vectors) + 1, 2 ** max(vector.length for vector in vectors).bit_length()), complex)
    amplitudes[0, 0] = 1
    for row, vector in zip(amplitudes[1:], vectors, strict=True):
        assert isinstance(vector, ExplicitVector)
        row[vector.modes + 1] = vector.values
    return amplitudes


def cheapest_states(vectors: tuple[Vector, ...], width: int, allowed: float) -> ListedStates:
    """Each unit vector's own circuit, or a table within the `allowed` distance: whichever counts fewer T gates."""
    exact = ListedStates(vectors, width)
    if allowed <= NEGLIGIBLE or not all(isinstance(vector, ExplicitVector) for vector in vectors):
        return exact
    if len(vectors) << max(vector.length for vector in vectors).bit_length() > _TABLE_ENTRIES:
        return exact
    # Fewer digits serve only angles that end in zeros, and those columns cost nothing.
    for bits in range(min(max(int(-math.log2(allowed)), 1), FINEST), FINEST + 1):
        if (tabled := TabledStates(vectors, width, bits)).errors.max() <= allowed:
            return tabled if _costs_more(exact, t_cost(tabled)) else exact
    return exact


def _costs_more(states: ListedStates, limit: int) -> bool:
    """The first few vectors often settle it, and counting them all takes long."""
    count = 1
    while count < len(states.vectors):
        count *= 4
        if t_cost(ListedStates(states.vectors[:count], states.width)) > limit:
            return True
    return t_cost(states) > limit
