"""Detaching a register as in `_slots`, with the slot chosen by counting: about one rotation for each slot.

The empty slots are counted, an index is spread evenly below the count, and it goes from a rank among the empty slots
to a position. Positions are binary numbers, counted from the last register.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._angles import turn_by
from hgcore.circuits._arithmetic import swap_if
from hgcore.circuits._block import Block, Builder, Qubits, flip_bits, flip_if
from hgcore.circuits._lookup import Lookup
from hgcore.circuits._select import address_bits
from hgcore.encodings.symmetric._slots import MarkLabel

_EVEN = Fraction(1, 2)


def _chance(top: int, place: int) -> Fraction:
    """That a number up to `top` has a 1 in this place, if it agrees with `top` in all higher places."""
    choices = top % (2 << place) + 1
    return Fraction(max(choices - (1 << place), 0), choices)


def _beyond_even(chance: Fraction) -> float:
    return 2 * math.asin(math.sqrt(chance)) - math.pi / 2


class SlotTable(Lookup):
    part = "symmetrization"


class EvenIndex(Block):
    """The even superposition of 0 ... slots - 1; if `counted`, of 0 ... the number on as many first qubits.

    From the highest digit down, each is even unless those before it agree with the largest number's. With slots - 1
    on the first qubits the counted form is the same unitary as the other, on every input.
    """

    slots: int
    counted: bool = False

    @property
    def size(self) -> int:
        return address_bits(self.slots) * (2 if self.counted else 1)

    def build(self, c: Builder) -> None:
        bits = address_bits(self.slots)
        top, index = c.take(bits if self.counted else 0), c.take()
        for done, target in enumerate(index):
            place = bits - 1 - done
            tops = range(min(self.slots, 2 << place)) if self.counted else [self.slots - 1]
            chances = [_chance(value, place) for value in tops]
            uneven = sorted(set(chances) - {_EVEN})
            angles = [_beyond_even(chance) for chance in uneven]
            c.gate("z", target)
            c.gate("h", target)
            if not uneven:
                continue
            with self._agreeing(c, top, index[:done]) as agrees:
                if self.counted:
                    table = np.array([[chance == kind for kind in uneven] for chance in chances])
                    if agrees:
                        table = np.vstack([np.zeros_like(table), table])
                    _turn_by_table(c, [*agrees, *top[done:]], table, angles, target)
                elif agrees:
                    turn_by(c, agrees, angles, target)
                else:
                    c.rotate("ry", angles[0], target)

    @contextmanager
    def _agreeing(self, c: Builder, top: Qubits, leading: Qubits) -> Iterator[Qubits]:
        """A qubit that says whether the leading digits are those of the largest number; none if there are none."""

        def compare() -> None:
            if self.counted:
                for source, target in zip(top, leading, strict=False):
                    c.gate("cx", source, target)
            else:
                flip_bits(c, leading, (self.slots - 1) >> (address_bits(self.slots) - len(leading)))
            if work:
                flip_if(c, leading, 0, work[0])
            else:
                c.flip(leading)

        with c.borrow(int(len(leading) > 1)) as work, c.within(compare):
            yield work or leading


def _turn_by_table(c: Builder, address: Qubits, table: Array, angles: list[float], target: int) -> None:
    lookup = SlotTable(len(address), table)
    with c.borrow(lookup.size - len(address)) as work, c.within(lambda: c.add(lookup, *address, *work)):
        turn_by(c, work[: len(angles)], angles, target)


def _add_up(c: Builder, columns: list[list[int]], zeros: list[int]) -> list[int]:
    """The digits of the sum of bits that are listed by their place, at a Toffoli and a zero for each carry."""
    total = []
    carries: list[int] = []
    for place, column in enumerate(columns):
        bits, carries = column + carries, []
        result = bits.pop()
        while bits and place < len(columns) - 1:
            first, carry = bits.pop(), zeros.pop()
            if bits:
                second = bits.pop()
                c.gate("cx", second, first)
                c.gate("cx", second, result)
                c.gate("ccx", first, result, carry)
                c.gate("cx", second, carry)
                c.gate("cx", second, result)
            else:
                c.gate("ccx", first, result, carry)
            c.gate("cx", first, result)
            carries.append(carry)
        for bit in bits:
            c.gate("cx", bit, result)
        total.append(result)
    return total[::-1]


class StepAside(Block):
    """If the first qubit is 1, moves each of the others one place on, and the last to the front."""

    places: int

    @property
    def size(self) -> int:
        return 1 + self.places

    def build(self, c: Builder) -> None:
        control, *places = c.take()
        for k in reversed(range(1, self.places)):
            c.gate("cswap", control, places[k - 1], places[k])


class FreeSlot(Block):
    """The even superposition of the slots that are not taken; with a `switch` qubit at 0, `EvenIndex`.

    Qubits: the switch if there is one, the index, and for each position whether it is taken.
    """

    slots: int
    switch: bool

    @property
    def size(self) -> int:
        return int(self.switch) + address_bits(self.slots) + self.slots

    def build(self, c: Builder) -> None:
        switch, index, taken = c.take(int(self.switch)), c.take(address_bits(self.slots)), c.take()
        self._choose_rank(c, switch, index, taken)

        def to_one_hot() -> None:
            # With the switch at 0 no qubit is hot, and the index stays where it is.
            c.controlled_x(switch, hot[0])
            for place, bit in enumerate(index[::-1]):
                for low in range(1 << place):
                    c.gate("ccx", bit, hot[low], hot[low + (1 << place)])
                    c.gate("cx", hot[low + (1 << place)], hot[low])
            for place, bit in enumerate(index[::-1]):
                for value, qubit in enumerate(hot):
                    if value >> place & 1:
                        c.gate("cx", qubit, bit)

        with c.borrow(2 ** len(index)) as hot, c.within(to_one_hot):
            for position in range(self.slots - 1):
                c.add(StepAside(self.slots - position), taken[position], *hot[position : self.slots])

    def _choose_rank(self, c: Builder, switch: Qubits, index: Qubits, taken: list[int]) -> None:
        """The highest rank is slots - 1 - taken, which is NOT (taken + padding)."""
        bits = len(index)
        padding = 2**bits - self.slots
        carries, arriving = 0, self.slots
        for place in range(bits - 1):
            arriving = (arriving + (padding >> place & 1)) // 2
            carries += arriving
        top: list[int] = []

        def count() -> None:
            zeros = list(work)
            columns = [[zeros.pop()] if padding >> place & 1 else [] for place in range(bits)]
            c.flip(one for column in columns for one in column)
            columns[0] += taken
            top.extend(_add_up(c, columns, zeros))
            if not switch:
                c.flip(top)
                return
            flip_bits(c, top, padding)
            for k, digit in enumerate(top):
                top[k] = zeros.pop()
                c.gate("ccx", *switch, digit, top[k])
            flip_bits(c, top, self.slots - 1)

        with c.borrow(padding.bit_count() + carries + bits * len(switch)) as work, c.within(count):
            c.add(EvenIndex(self.slots, counted=True), *top, *index)


class CountedDetach(Block):
    """Moves a slot to the last register and forgets which it was. The others may change places.

    Qubits: the switch if there is one, the index flags, the registers. The slot is an empty one if `empty`, unless
    the switch is 0; otherwise it is any slot.
    """

    slots: int
    width: int
    empty: bool
    switch: bool = False

    part = "symmetrization"

    @property
    def size(self) -> int:
        return int(self.switch) + address_bits(self.slots) + self.slots * self.width

    def build(self, c: Builder) -> None:
        switch, index = c.take(int(self.switch)), c.take(address_bits(self.slots))
        registers = c.registers(self.width)[::-1]
        # With the control off any slot is chosen, and nothing moves, so the choice is undone.
        conditions = switch if c.control is None else [c.control, *switch]
        with c.under(None):
            if not self.empty:
                c.add(EvenIndex(self.slots), *index)
            elif len(conditions) < 2:
                self._choose_empty(c, conditions, index, registers)
            else:
                with c.borrow(1) as both, c.within(lambda: c.gate("ccx", *conditions, *both)):
                    self._choose_empty(c, both, index, registers)
        for place, bit in zip(reversed(range(len(index))), index, strict=True):
            for low, high in zip(registers[: 1 << place], registers[1 << place :], strict=False):
                swap_if(c, bit, low, high)
        with c.under(None):
            c.add(EvenIndex(self.slots).inverse(), *index)

    def _choose_empty(self, c: Builder, switch: Qubits, index: Qubits, registers: list[list[int]]) -> None:
        marker = MarkLabel(self.width, 0)
        extra = marker.size - self.width
        with c.borrow(extra * self.slots) as work:
            places = [[*register, *work[k * extra : (k + 1) * extra]] for k, register in enumerate(registers)]
            marks = [qubits[self.width if extra else 0] for qubits in places]
            with c.within(lambda: c.each(marker, places)), c.within(lambda: c.flip(marks)):
                c.add(FreeSlot(self.slots, bool(switch)), *switch, *index, *marks)
