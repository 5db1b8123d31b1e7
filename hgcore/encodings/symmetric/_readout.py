"""Readout on symmetric registers."""

from hgcore.circuits._arithmetic import count_if
from hgcore.circuits._block import Block, Builder, Qubits, flip_bits, flip_if
from hgcore.encodings.symmetric._slots import detach


class SlotCounter(Block):
    """Counts the occupied registers. Qubits: the counter's `digits`, then the registers."""

    digits: int
    width: int
    cutoff: int

    @property
    def size(self) -> int:
        return self.digits + self.cutoff * self.width

    def build(self, c: Builder) -> None:
        counter = c.take(self.digits)
        for register in c.registers(self.width):
            count_if(c, register, 0, counter, equal=False)


class SlotUnit(Block):
    """M_kl: takes occupations `source` of the `modes` to `target`, with normalization 1.

    The paper's product of ladder operators has a normalization exponential in m. Here each boson moves by
    the unit shift, which is an isometry on the states that pass the checks before and after.
    """

    width: int
    cutoff: int
    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    @property
    def _moves(self) -> list[tuple[int, int]]:
        """The labels that leave and those that take their place."""
        changes = {
            mode + 1: after - before for mode, before, after in zip(self.modes, self.source, self.target, strict=True)
        }
        changes[0] = -sum(changes.values())
        leaving = [label for label, change in changes.items() for _ in range(-change)]
        joining = [label for label, change in changes.items() for _ in range(change)]
        return list(zip(leaving, joining, strict=True))

    @property
    def _flags(self) -> int:
        return self.cutoff + 1 if self._moves else 1

    @property
    def size(self) -> int:
        return self._flags + self.cutoff * self.width

    def build(self, c: Builder) -> None:
        flags, registers = c.take(self._flags), c.registers(self.width)
        added = sum(self.target) - sum(self.source)
        self._check(c, registers, self.source, max(added, 0), flags[0])
        for leaving, joining in self._moves:
            detach(c, flags[2:], registers, leaving)
            flip_bits(c, registers[-1], leaving ^ joining)
            detach(c, flags[2:], registers, joining, undo=True)
        if self._moves:
            self._check(c, registers, self.target, max(-added, 0), flags[1])

    def _check(self, c: Builder, registers: list[list[int]], wanted: tuple[int, ...], room: int, flag: int) -> None:
        """Fails unless the modes hold `wanted` and at least `room` registers are empty."""
        cutoff = len(registers)
        width = max(cutoff.bit_length(), 1)
        labels = [mode + 1 for mode in self.modes]
        # What the counters, one for each label, may spell together.
        occupations = sum(n << (width * k) for k, n in enumerate(reversed(wanted)))
        if room:
            labels.append(0)
            accepted = [(occupations << width) | empty for empty in range(room, cutoff - sum(wanted) + 1)]
        else:
            accepted = [occupations]

        def count(counters: Qubits) -> None:
            for k, label in enumerate(labels):
                for register in registers:
                    count_if(c, register, label, counters[k * width : (k + 1) * width])

        with c.borrow(width * len(labels)) as counters, c.within(lambda: count(counters)):
            for value in accepted:
                flip_if(c, counters, value, flag)
        c.gate("x", flag)
