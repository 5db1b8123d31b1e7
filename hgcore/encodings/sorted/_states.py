"""Fock states as lists, and the rotation of the active modes into their directions."""

from hgcore.algebra._vectors import Vector, unit_vector
from hgcore.circuits._block import Block, Builder, Qubits, flip_bits, joined
from hgcore.circuits._select import address_bits
from hgcore.encodings.sorted._extraction import Extraction
from hgcore.encodings.symmetric._states import ModeRotation


class WrittenList(Block):
    """Writes the labels, which are given largest first."""

    width: int
    labels: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.width * len(self.labels)

    def build(self, c: Builder) -> None:
        for register, label in zip(c.registers(self.width), self.labels, strict=True):
            flip_bits(c, register, label)


class RotatedList(Block):
    """Runs a preparation on the `narrow` low qubits of each register, then turns mode k into direction k.

    Extracting every label leaves a symmetric state, whose registers turn one by one. It stays symmetric, so inserting
    them again cannot fail, and one index serves all the stages.
    """

    preparation: Block
    narrow: int
    width: int
    slots: int
    directions: tuple[Vector, ...]

    @property
    def _own_flags(self) -> int:
        """One for the rotation and the index, or none if each mode already is its direction."""
        turns = any(direction != unit_vector(k) for k, direction in enumerate(self.directions))
        return 1 + address_bits(self.slots) if turns else 0

    @property
    def size(self) -> int:
        return self._own_flags + self.preparation.size + self.slots * (self.width - self.narrow)

    def build(self, c: Builder) -> None:
        own, flags = c.take(self._own_flags), c.take(self.preparation.size - self.slots * self.narrow)
        registers = c.registers(self.width)
        low = [register[-self.narrow :] for register in registers]
        c.add(self.preparation, *flags, *joined(low))
        if not own:
            return
        turned, *index = own
        for block, qubits in _extractions(index, low):
            c.add(block, *qubits)
        for register in registers:
            c.add(ModeRotation(self.width, self.directions), turned, *register)
        for block, qubits in reversed(_extractions(index, registers)):
            c.add(block.inverse(), *qubits)


def _extractions(index: Qubits, registers: list[list[int]]) -> list[tuple[Block, Qubits]]:
    return [
        (Extraction(slots, len(registers[0])), [*index[: address_bits(slots)], *joined(registers[:slots])])
        for slots in range(len(registers), 1, -1)
    ]
