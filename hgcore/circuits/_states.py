"""V_m as a circuit, and the rotation of the active modes into their directions."""

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._vectors import Vector, unit_vector
from hgcore.circuits._block import Block, Builder, flip_bits, flip_if
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._preparation import SparseState, VectorState
from hgcore.encodings.symmetric._encoding import label_strings
from hgcore.encodings.symmetric._slots import detach


class FockState(EncodedBlock):
    """Takes the vacuum to the Fock state with bosons in the listed modes, with certainty.

    Each register in turn gets its label and joins the others by the unit shift, in O(m² log N) gates.
    """

    bosons: tuple[int, ...]

    @property
    def flags(self) -> int:
        return max(self.encoding.basis.cutoff - 1, 1)

    def build(self, c: Builder) -> None:
        index, registers = c.take(self.flags), c.registers(self.encoding.register_qubits)
        labels = [0] * (len(registers) - len(self.bosons)) + [mode + 1 for mode in self.bosons]
        for slot, label in enumerate(labels):
            flip_bits(c, registers[slot], label)
            if label != labels[0]:
                detach(c, index, registers[: slot + 1], label, undo=True)


class EncodedState(EncodedBlock):
    """Takes the vacuum to V_m Σ c_α |α>, by preparing each of its strings of labels."""

    coefficients: Array

    part = "state preparation"

    @property
    def flags(self) -> int:
        return 1

    def build(self, c: Builder) -> None:
        c.take(self.flags)  # never touched: the preparation is certain
        width = self.encoding.register_qubits
        labels, columns, amplitudes = label_strings(self.encoding.basis)
        values = amplitudes * self.coefficients[columns]
        kept = np.flatnonzero(values)
        strings = tuple(sum(label << (width * k) for k, label in enumerate(row)) for row in labels[kept].tolist())
        c.add(SparseState(self.encoding.num_qubits, strings, values[kept]), *c.take())


class ModeRotation(Block):
    """Takes label k + 1 to direction k, and keeps the empty label. Qubits: a flag, then one register.

    The reflection about |0, k + 1> - |1, e_k> exchanges those two states and no other that matters.
    """

    width: int
    directions: tuple[Vector, ...]

    part = "mode rotation"

    @property
    def size(self) -> int:
        return 1 + self.width

    def build(self, c: Builder) -> None:
        flag, *register = c.take()

        def unprepare(mode: int) -> None:
            with c.under(flag):
                c.add(VectorState(self.directions[mode], self.width).inverse(), *register)
            with c.within(lambda: c.gate("x", flag)), c.under(flag):
                flip_bits(c, register, mode + 1)

        def reflect(mode: int) -> None:
            with c.within(lambda: unprepare(mode)):
                flip_if(c, register, 0, flag)

        for mode in range(len(self.directions)):
            reflect(mode)
        c.gate("x", flag)
        flip_if(c, register, 0, flag)


class RotatedState(EncodedBlock):
    """Prepares a state of K modes on the low qubits of each register, then turns mode k into e_k."""

    block: EncodedBlock
    directions: tuple[Vector, ...]

    @property
    def _own_flags(self) -> int:
        """One for the rotation, or none if each mode already is its direction."""
        turns = any(direction != unit_vector(k) for k, direction in enumerate(self.directions))
        return 1 if turns else 0

    @property
    def flags(self) -> int:
        return self._own_flags + self.block.flags

    def build(self, c: Builder) -> None:
        own, flags = c.take(self._own_flags), c.take(self.block.flags)
        width, narrow = self.encoding.register_qubits, self.block.encoding.register_qubits
        registers = c.registers(width)
        c.add(self.block, *flags, *(qubit for register in registers for qubit in register[-narrow:]))
        if not own:
            return
        for register in registers:
            c.add(ModeRotation(width, self.directions), *own, *register)
