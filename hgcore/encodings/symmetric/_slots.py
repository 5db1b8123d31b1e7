"""Detaching one register from a symmetric state: the step under every ladder operator.

Sym^k lies inside Sym^(k-1) ⊗ K. So the last register of a symmetric state already is a random slot, and
reading it as w applies a(w)/√k. In the other direction, a register holding v joins by a symmetrization,
which applies a†(v)/√k. Choosing among the slots that hold a given label instead makes the step an
isometry: with the empty label it changes the number of registers, with label j it shifts mode j.

The index of a slot is a thermometer code: bit i is 1 when the slot is at position i or before.
"""

import math
from contextlib import ExitStack

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._arithmetic import Increment, swap_if
from hgcore.circuits._block import Block, Builder, Qubits, conjoin, flip_bits, joined, plain_gate
from hgcore.circuits._preparation import multiplex

_FLAGS_AS_ADDRESS = 4  # up to this many marks address the rotations directly, at 2^marks each; more are counted first


def _pass_evenly(c: Builder, position: int, bit: int, *controls: int) -> None:
    """Ry† X Ry takes |0> to cos|1> + sin|0>, and needs a control only on its X."""
    if position == 0:
        c.add(plain_gate("h").controlled() if controls else plain_gate("h"), *controls, bit)
        return
    angle = math.acos(math.sqrt((position + 1) / (position + 2)))
    with c.within(lambda: c.rotate("ry", angle, bit)):
        c.controlled_x(controls, bit)


class AnySlot(Block):
    """The even superposition of all slots."""

    slots: int

    @property
    def size(self) -> int:
        return self.slots - 1

    def build(self, c: Builder) -> None:
        index = c.take()
        for position in reversed(range(len(index))):
            _pass_evenly(c, position, index[position], *index[position + 1 : position + 2])


class MarkedSlot(Block):
    """The even superposition of the marked slots; with a `switch` qubit at 0, of all slots.

    A token walks down from the last slot, and stops at a marked one with probability 1 / (marks left).
    """

    slots: int
    switch: bool

    @property
    def size(self) -> int:
        return int(self.switch) + 2 * self.slots - 1

    def build(self, c: Builder) -> None:
        switch, index, marks = c.take(int(self.switch)), c.take(self.slots - 1), c.take()
        counted = len(index) > _FLAGS_AS_ADDRESS
        with c.borrow(len(index).bit_length() if counted else 0) as counter:

            def tally(position: int, undo: bool) -> None:
                digits = counter[-(position + 1).bit_length() :]
                step = Increment(len(digits)).controlled()
                c.add(step.inverse() if undo else step, marks[position], *digits)

            if counted:
                for position in range(len(index)):
                    tally(position, undo=False)
            for position in reversed(range(len(index))):
                # `left` is the number of marks up to this position, for each value of the address.
                if counted:
                    address = counter[-(position + 1).bit_length() :]
                    left = np.arange(2 ** len(address))
                else:
                    address = marks[: position + 1]
                    left = np.bitwise_count(np.arange(2 ** len(address))).astype(int)
                angles = np.arccos(np.sqrt(left / (left + 1)))
                self._walk(c, position, index, marks[position + 1], switch, address, angles)
                if counted:
                    tally(position, undo=True)

    @staticmethod
    def _walk(
        c: Builder, position: int, index: Qubits, mark: int, switch: Qubits, address: Qubits, angles: Array
    ) -> None:
        bit = index[position]
        arrived = index[position + 1 : position + 2]  # empty at the start, where the token is certain to be
        with ExitStack() as stack:
            token = [*arrived, *switch]
            if len(token) == 2:
                [both] = stack.enter_context(c.borrow(1))
                stack.enter_context(c.within(lambda: c.gate("ccx", *arrived, *switch, both)))
                token = [both]
            with c.within(lambda: c.gate("x", mark)):
                c.controlled_x([*token, mark], bit)
            with c.within(lambda: multiplex(c, "ry", angles, *address, bit)):
                c.controlled_x([*token, mark], bit)
            if switch:
                with c.within(lambda: c.controlled_x(arrived, token[0])):
                    _pass_evenly(c, position, bit, *token)


class MarkLabel(Block):
    """Marks a register that holds `label`, leaving it scrambled until this is undone."""

    width: int
    label_value: int

    @property
    def size(self) -> int:
        # A register of one qubit is its own mark. Two need a qubit for it, and more a spare one too.
        return self.width + min(self.width - 1, 2)

    def build(self, c: Builder) -> None:
        register, results = c.take(self.width), c.take()
        flip_bits(c, register, ~self.label_value)
        if results:
            conjoin(c, register, *results)


class DetachSlot(Block):
    """Moves a slot to the last register and forgets which it was.

    Qubits: the switch if there is one, slots - 1 index flags, the registers. The slot is one that holds
    `holding`; any slot if that is None or the switch is 0, which projects on the symmetric states.
    """

    slots: int
    width: int
    holding: int | None
    switch: bool = False

    part = "symmetrization"

    @property
    def size(self) -> int:
        return int(self.switch) + self.slots - 1 + self.slots * self.width

    def build(self, c: Builder) -> None:
        switch, index, registers = c.take(int(self.switch)), c.take(self.slots - 1), c.registers(self.width)
        if self.holding is None:
            c.add(AnySlot(self.slots), *index)
        else:
            marker = MarkLabel(self.width, self.holding)
            extra = marker.size - self.width
            with c.borrow(extra * self.slots) as work:
                places = [[*register, *work[k * extra : (k + 1) * extra]] for k, register in enumerate(registers)]
                with c.within(lambda: c.each(marker, places)):
                    marks = [qubits[self.width if extra else 0] for qubits in places]
                    c.add(MarkedSlot(self.slots, self.switch), *switch, *index, *marks)
        for position, bit in enumerate(index):
            swap_if(c, bit, registers[position], registers[position + 1])
        c.add(AnySlot(self.slots).inverse(), *index)


def detach(
    c: Builder,
    index: Qubits,
    registers: list[list[int]],
    holding: int | None,
    *switch: int,
    undo: bool = False,
) -> None:
    """Detaches the last of the registers, or with `undo` attaches it."""
    if len(registers) > 1:
        block = DetachSlot(len(registers), len(registers[0]), holding, bool(switch))
        c.add(block.inverse() if undo else block, *switch, *index[: len(registers) - 1], *joined(registers))
