"""Readout on a sorted list."""

from hgcore.circuits._arithmetic import LessThan, count_if, swap_if
from hgcore.circuits._block import Block, Builder, Qubits, flip_bits, flip_if


class ListLength(Block):
    """Counts the occupied registers. Qubits: the counter's `digits`, then the registers.

    They are the first ones, so each knows the count before it and no adder is needed.
    """

    digits: int
    width: int
    slots: int

    part = "counting"

    @property
    def size(self) -> int:
        return self.digits + self.slots * self.width

    def build(self, c: Builder) -> None:
        counter = c.take(self.digits)
        flip_bits(c, counter, self.slots)
        for slot, register in enumerate(c.registers(self.width)):
            with c.borrow(1) as [empty]:
                flip_if(c, register, 0, empty)
                with c.under(empty):
                    flip_bits(c, counter, slot ^ (slot + 1))
                flip_if(c, register, 0, empty)


class PassSmaller(Block):
    """Exchanges two registers if just one is below the label. That test is the same afterwards, and so is undone."""

    width: int
    value: int

    part = "comparisons"

    @property
    def size(self) -> int:
        return 2 * self.width

    def build(self, c: Builder) -> None:
        first, second = c.take(self.width), c.take()
        with c.borrow(1) as [differs], c.borrow(self.width) as label:

            def compare() -> None:
                for register in first, second:
                    c.add(LessThan(self.width), *register, *label, differs)

            with c.within(lambda: flip_bits(c, label, self.value)), c.within(compare):
                swap_if(c, differs, first, second)


class ListUnit(Block):
    """Takes the occupations `source` of the `modes` to `target`, with normalization 1. Two flags come first.

    A label that is known to be in the list leaves it, and another joins, with no amplitude to supply.
    """

    width: int
    slots: int
    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    @property
    def _flags(self) -> int:
        return 1 if self.source == self.target else 2

    @property
    def size(self) -> int:
        return self._flags + self.slots * self.width

    def build(self, c: Builder) -> None:
        flags, registers = c.take(self._flags), c.registers(self.width)
        added = sum(self.target) - sum(self.source)
        changes = {mode + 1: new - old for mode, old, new in zip(self.modes, self.source, self.target, strict=True)}
        changes[0] = -added
        leaving = [label for label, change in changes.items() for _ in range(-change)]
        joining = [label for label, change in changes.items() for _ in range(change)]
        pairs = [[*registers[slot], *registers[slot + 1]] for slot in range(self.slots - 1)]
        self._check(c, registers, self.source, added, flags[0])
        for old, new in zip(leaving, joining, strict=True):
            c.each(PassSmaller(self.width, old), pairs if old else [])
            flip_bits(c, registers[-1], old ^ new)
            c.each(PassSmaller(self.width, new), pairs[::-1] if new else [])
        if leaving:
            self._check(c, registers, self.target, -added, flags[1])

    def _check(self, c: Builder, registers: list[list[int]], wanted: tuple[int, ...], room: int, flag: int) -> None:
        """Fails unless the modes hold `wanted` and at least `room` registers are empty."""
        digits = self.slots.bit_length()
        empty = registers[-room] if room > 0 else []

        def count(counters: Qubits) -> None:
            for k, (mode, bosons) in enumerate(zip(self.modes, wanted, strict=True)):
                counter = counters[k * digits : (k + 1) * digits]
                for register in registers:
                    count_if(c, register, mode + 1, counter)
                flip_bits(c, counter, bosons)

        with c.borrow(digits * len(self.modes)) as counters, c.within(lambda: count(counters)):
            flip_if(c, [*counters, *empty], 0, flag)
        c.gate("x", flag)
