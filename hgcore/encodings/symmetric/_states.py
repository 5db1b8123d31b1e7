"""V_m as a circuit, and the rotation of the active modes into their directions."""

from hgcore.algebra._vectors import Vector, unit_vector
from hgcore.circuits._block import Block, Builder, flip_bits, flip_if
from hgcore.circuits._preparation import VectorState
from hgcore.encodings.symmetric._slots import detach


class FilledSlots(Block):
    """Each register in turn gets its label and joins the others by the unit shift, in O(m² log N) gates."""

    width: int
    labels: tuple[int, ...]

    @property
    def _flags(self) -> int:
        return max(len(self.labels) - 1, 1)

    @property
    def size(self) -> int:
        return self._flags + len(self.labels) * self.width

    def build(self, c: Builder) -> None:
        index, registers = c.take(self._flags), c.registers(self.width)
        for slot, label in enumerate(self.labels):
            flip_bits(c, registers[slot], label)
            if label != self.labels[0]:
                detach(c, index, registers[: slot + 1], label, undo=True)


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


class RotatedRegisters(Block):
    """Runs a preparation on the `narrow` low qubits of each register, then turns mode k into direction k."""

    preparation: Block
    narrow: int
    width: int
    cutoff: int
    directions: tuple[Vector, ...]

    @property
    def _own_flags(self) -> int:
        """One for the rotation, or none if each mode already is its direction."""
        turns = any(direction != unit_vector(k) for k, direction in enumerate(self.directions))
        return 1 if turns else 0

    @property
    def size(self) -> int:
        return self._own_flags + self.preparation.size + self.cutoff * (self.width - self.narrow)

    def build(self, c: Builder) -> None:
        own, flags = c.take(self._own_flags), c.take(self.preparation.size - self.cutoff * self.narrow)
        registers = c.registers(self.width)
        c.add(self.preparation, *flags, *(qubit for register in registers for qubit in register[-self.narrow :]))
        for register in registers if own else ():
            c.add(ModeRotation(self.width, self.directions), *own, *register)
