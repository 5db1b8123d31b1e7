"""Arithmetic on the modes' registers, most significant qubit first."""

from collections.abc import Sequence

from hgcore.circuits._arithmetic import Increment, majority, swap_if
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.circuits._select import address_bits


def take_registers(c: Builder, width: int, count: int) -> list[list[int]]:
    return [c.take(width) for _ in range(count)]


def flat(registers: Sequence[Qubits]) -> list[int]:
    return [qubit for register in registers for qubit in register]


class RegisterAddition(Block):
    """Adds the first register to the second, which is at least as wide, by a ripple of carries (Cuccaro et al.)."""

    width: int
    target: int

    @property
    def size(self) -> int:
        return self.width + self.target

    def build(self, c: Builder) -> None:
        addend, high, low = c.take(self.width), c.take(self.target - self.width), c.take()
        with c.borrow(1) as [zero]:
            digits = list(zip([zero, *addend[:0:-1]], low[::-1], addend[::-1], strict=True))
            # Without high digits, no carry need leave the top one.
            rippled = digits if high else digits[:-1]
            with c.under(None):
                for carry, total, own in rippled:
                    majority(c, carry, total, own)
            if high:
                c.add(Increment(len(high)).controlled(), addend[0], *high)
            else:
                carry, total, own = digits[-1]
                c.gate("cx", own, total)
                c.gate("cx", carry, total)
            for carry, total, own in reversed(rippled):
                with c.under(None):
                    c.gate("ccx", carry, total, own)
                    c.gate("cx", own, total)
                c.gate("cx", carry, total)
                with c.under(None):
                    c.gate("cx", own, carry)


def add_register(c: Builder, addend: Qubits, target: Qubits) -> None:
    """Modulo the size of the target."""
    if width := min(len(addend), len(target)):
        c.add(RegisterAddition(width, len(target)), *addend[-width:], *target)


class OccupationShift(Block):
    """Adds a constant modulo 2^width."""

    width: int
    amount: int

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        register = c.take()
        for place in range(self.width):
            if abs(self.amount) >> place & 1:
                step = Increment(self.width - place)
                c.add(step if self.amount > 0 else step.inverse(), *register[: step.width])


class ModeToFront(Block):
    """Brings the register that the address names to the first place, by count - 1 controlled swaps of registers."""

    width: int
    count: int

    part = "routing"

    @property
    def size(self) -> int:
        return address_bits(self.count) + self.width * self.count

    def build(self, c: Builder) -> None:
        address = c.take(address_bits(self.count))
        registers = take_registers(c, self.width, self.count)
        for bit in reversed(address):
            for pair in c.rounds(len(registers) // 2):
                swap_if(c, bit, registers[2 * pair], registers[2 * pair + 1])
            registers = registers[::2]


class WidenedRegisters(Block):
    """Hands out the leading zero qubits, so that each register grows from `narrow` qubits to `wide`."""

    narrow: int
    wide: int
    count: int

    part = "routing"

    @property
    def size(self) -> int:
        return self.wide * self.count

    def build(self, c: Builder) -> None:
        qubits, added = c.take(), self.wide - self.narrow
        # The last register is in place already.
        for mode in c.rounds(self.count - 1):
            for digit in range(self.narrow):
                source = qubits[added * self.count + mode * self.narrow + digit]
                target = qubits[mode * self.wide + added + digit]
                c.gate("cx", source, target)
                c.gate("cx", target, source)
