"""Taking one label out of a sorted list: the step under every ladder operator.

Count the empty label as one more mode. A list of k labels goes to Σ_j √(n_j / k) |the list without a j>|j>, which is an
isometry, and reading the last register as w then applies a(w)/√k. The inverse inserts a register that holds v, and
applies a†(v)/√k when its index is found in |0>. Register 0 holds the largest label, and the empty ones are last.
"""

import numpy as np

from hgcore.circuits._arithmetic import Increment, is_below, swap_if
from hgcore.circuits._block import Block, Builder, Qubits, conjoin, flip_if, joined, plain_gate
from hgcore.circuits._preparation import multiplex, prepare_uniform
from hgcore.circuits._select import address_bits, select


class EvenOffset(Block):
    """The even superposition of 0 ... e, for a number e ≤ `largest` on the first half of the qubits.

    While the digits chosen so far are those of e, the next is weighted by what is left of e; after that it is free.
    """

    largest: int

    @property
    def size(self) -> int:
        return 2 * self.largest.bit_length()

    def build(self, c: Builder) -> None:
        bound, offset = c.take(self.size // 2), c.take()
        self._weigh(c, [] if c.control is None else [c.control], bound, offset[0], self.largest - 2 ** (len(bound) - 1))
        for place in range(1, len(bound)):
            with c.borrow(1) as [tight]:
                self._digit(c, tight, bound, offset[: place + 1])

    def _digit(self, c: Builder, tight: int, bound: Qubits, offset: Qubits) -> None:
        *chosen, digit = offset
        rest = bound[len(chosen) :]
        with c.within(lambda: c.each(plain_gate("cx"), zip(bound, chosen, strict=False))):
            flip_if(c, chosen, 0, tight)
            self._weigh(c, [tight], rest, digit, 2 ** (len(rest) - 1) - 1)
            c.gate("x", tight)
            with c.under(tight):
                c.gate("h", digit)
            c.gate("x", tight)
            flip_if(c, chosen, 0, tight)

    @staticmethod
    def _weigh(c: Builder, controls: Qubits, bound: Qubits, digit: int, highest: int) -> None:
        """Where the bound leads with a 1. Its other digits spell at most `highest`."""
        lead, *rest = bound
        address = rest[len(rest) - highest.bit_length() :]
        ones = np.arange(2 ** len(address)) + 1

        def turn() -> None:
            """Ry† X Ry takes |0> to sin|0> + cos|1>, and needs a control only on its X."""
            multiplex(c, "ry", np.arccos(np.sqrt(ones / (ones + 2 ** len(rest)))), *address, digit)

        if rest:
            with c.under(None), c.within(turn):
                c.controlled_x([*controls, lead], digit)
        else:
            with c.under(controls[0] if controls else None):
                c.add(plain_gate("h").controlled(), lead, digit)


class CountSmaller(Block):
    """Takes 1 from a number if the first label is below the second. Qubits: the number's `digits`, then the labels."""

    digits: int
    width: int

    part = "comparisons"

    @property
    def size(self) -> int:
        return self.digits + 2 * self.width

    def build(self, c: Builder) -> None:
        number, first, second = c.take(self.digits), c.take(self.width), c.take()
        with is_below(c, first, second) as below:
            c.add(Increment(self.digits).controlled().inverse(), below, *number)


class MarkEqual(Block):
    """Marks whether two labels are equal, and leaves the second scrambled until this is undone.

    Qubits: the two labels, the mark, and a spare one for labels of more than two qubits.
    """

    width: int

    part = "comparisons"

    @property
    def results(self) -> int:
        return 1 if self.width <= 2 else 2

    @property
    def size(self) -> int:
        return 2 * self.width + self.results

    def build(self, c: Builder) -> None:
        kept, other = c.take(self.width), c.take(self.width)
        c.each(plain_gate("cx"), zip(kept, other, strict=True))
        c.flip(other)
        conjoin(c, other, *c.take())


class ShiftOut(Block):
    """Moves to the end the register that is as far from it as the index says. Qubits: the index, the registers."""

    slots: int
    width: int

    part = "shifts"

    @property
    def size(self) -> int:
        return address_bits(self.slots) + self.slots * self.width

    def build(self, c: Builder) -> None:
        index, registers = c.take(address_bits(self.slots)), c.registers(self.width)
        with c.borrow(1) as [moving]:
            for slot in range(self.slots - 1):
                flip_if(c, index, self.slots - 1 - slot, moving)
                with c.under(None):
                    swap_if(c, moving, registers[slot], registers[slot + 1])
            reset = (plain_gate("x"), (moving,))
            select(c, index, {far: [reset] if 0 < far < self.slots else [] for far in range(2 ** len(index))})


class Extraction(Block):
    """The isometry above. Qubits: the index, which it returns to |0> on a sorted list, then the registers.

    Attributes:
        forgets: Whether to erase the index. Where no label will change, the inverse can use it as it is.
        holds_marks: Whether each register keeps its mark of equality, which spares half of those tests.
    """

    slots: int
    width: int
    forgets: bool = True
    holds_marks: bool = False

    part = "positions"

    @property
    def size(self) -> int:
        return address_bits(self.slots) + self.slots * self.width

    def build(self, c: Builder) -> None:
        index, registers = c.take(address_bits(self.slots)), c.registers(self.width)
        *others, label = registers
        prepare_uniform(c, self.slots, index)
        c.add(ShiftOut(self.slots, self.width), *index, *joined(registers))
        if not self.forgets:
            return
        # What is left of the index is a place among the equal labels, and each is as likely.
        for register in others:
            c.add(CountSmaller(len(index), self.width), *index, *register, *label)
        marker = MarkEqual(self.width)
        held = marker.results * (len(others) if self.holds_marks else 1)
        with c.borrow(len(index)) as equal, c.borrow(held) as marks:

            def count() -> None:
                for seen, register in enumerate(others):
                    results = marks[seen * marker.results % held :][: marker.results]
                    digits = equal[-(seen + 1).bit_length() :]
                    c.add(marker, *label, *register, *results)
                    c.add(Increment(len(digits)).controlled(), results[0], *digits)
                    if not self.holds_marks and seen < len(others) - 1:
                        c.add(marker.inverse(), *label, *register, *results)

            with c.within(count):
                c.add(EvenOffset(len(others)).inverse(), *equal, *index)
