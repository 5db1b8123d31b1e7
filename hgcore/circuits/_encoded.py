"""Blocks that act on encoded states."""

import math
from functools import cached_property

from hgcore._errors import InputError
from hgcore.circuits._arithmetic import count_if
from hgcore.circuits._block import Block, Builder
from hgcore.circuits._encoding import Encoding, Primitive


class EncodedBlock(Block):
    """Wires: work qubits, `flags`, `outputs`, then the encoding's registers.

    With all ancillas starting in |0> and the flags found in |0>, it applies an operator divided by
    `normalization`. Outputs are there to be measured.
    """

    encoding: Encoding

    @property
    def flags(self) -> int:
        raise NotImplementedError

    @property
    def outputs(self) -> int:
        return 0

    @property
    def normalization(self) -> float:
        return 1.0

    @property
    def error(self) -> float:
        """A bound on ‖normalization · block - operator‖, from coefficients held to a finite precision."""
        return 0.0

    @property
    def prepares(self) -> bool:
        """Whether it is meant for the input of all zeros, which in some encodings is not the vacuum."""
        return False

    @property
    def output_encoding(self) -> Encoding:
        """The registers at the end. A rectangular block has more of them, taken from its last flags."""
        return self.encoding

    @property
    def row_qubits(self) -> int:
        """How many wires before the output registers belong to the result: the outputs, or a stack's row number."""
        return self.outputs

    @property
    def kept_flags(self) -> int:
        """How many of the last flags hold part of the result, and need not end in |0>. Zero unless rectangular."""
        row_number = self.row_qubits - self.outputs
        added_registers = self.output_encoding.num_qubits - self.encoding.num_qubits
        return row_number + added_registers

    @property
    def size(self) -> int:
        return self.flags + self.outputs + self.encoding.num_qubits


class GivenBlock(EncodedBlock):
    """One whose gates come from a hook of its encoding."""

    def given(self) -> Primitive:
        raise NotImplementedError

    @cached_property
    def primitive(self) -> Primitive:
        found = self.given()
        if found.block.size < self.encoding.num_qubits:
            raise InputError(f"{type(self.encoding).__name__} gave gates on fewer qubits than its own")
        return found

    @property
    def flags(self) -> int:
        """At least one, as a projector needs."""
        return max(self.primitive.block.size - self.encoding.num_qubits, 1)

    @property
    def normalization(self) -> float:
        return self.primitive.normalization

    @property
    def error(self) -> float:
        return self.primitive.error

    def build(self, c: Builder) -> None:
        c.take(self.size - self.primitive.block.size)
        c.add(self.primitive.block, *c.take())


class BlockProduct(EncodedBlock):
    """The blocks one after another. They share their flags, and a counter records any failure."""

    blocks: tuple[EncodedBlock, ...]

    part = "failure counter"

    @property
    def _counter(self) -> int:
        """Qubits enough to count a failure of every block but the last."""
        return sum(block.flags > 0 for block in self.blocks[:-1]).bit_length()

    @property
    def flags(self) -> int:
        return self._counter + max((block.flags for block in self.blocks), default=0)

    @property
    def outputs(self) -> int:
        return self.blocks[-1].outputs if self.blocks else 0

    @property
    def prepares(self) -> bool:
        return bool(self.blocks) and self.blocks[0].prepares

    @property
    def normalization(self) -> float:
        return math.prod(block.normalization for block in self.blocks)

    @property
    def error(self) -> float:
        growth = math.fsum(math.log1p(block.error / block.normalization) for block in self.blocks if block.error)
        return self.normalization * math.expm1(growth)

    def build(self, c: Builder) -> None:
        counter, flags = c.take(self._counter), c.take(self.flags - self._counter)
        outputs, system = c.take(self.outputs), c.take()
        for block in self.blocks[:-1]:
            c.add(block, *flags[: block.flags], *system)
            if block.flags:
                count_if(c, flags[: block.flags], 0, counter, equal=False)
        for block in self.blocks[-1:]:
            c.add(block, *flags[: block.flags], *outputs, *system)
