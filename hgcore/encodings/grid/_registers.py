"""Blocks on one mode's register: the Fourier transform, the position, and a Hermite function."""

import math

import numpy as np

from hgcore._values import Value
from hgcore.circuits._block import Block, Builder, Qubits, plain_gate
from hgcore.circuits._preparation import prepare_dense
from hgcore.circuits._select import address_bits, select
from hgcore.encodings.grid._loading import load
from hgcore.encodings.grid._points import level_states, spacing


class GridFourier(Block):
    """The centred Fourier transform F, up to phases on its output, which cancel in F† f(q) F.

    A centred position is a sum of Z's, so exp(-i x y) has one rotation for each pair of qubits, not three.
    """

    width: int

    part = "Fourier transforms"

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        qubits = c.take()
        for qubit in qubits[:-1]:
            c.gate("z", qubit)
        for place, qubit in enumerate(qubits):
            c.gate("s", qubit)
            c.gate("h", qubit)
            for distance, other in enumerate(qubits[place + 1 :], start=1):
                c.gate("cx", qubit, other)
                c.rotate("phase", math.pi / 2 ** (distance + 1), other)
                c.gate("cx", qubit, other)
        for first, second in zip(qubits[: self.width // 2], qubits[::-1], strict=False):
            c.each(plain_gate("cx"), [(first, second), (second, first), (first, second)])


class GridDigits(Value):
    """The position as -`scale` times a mean of the Z's of its digits, which some flags choose among.

    The flags hold the digit's number, or have a qubit each if `unary`. That needs no rotation, since the weights
    halve, but leaves a last share unused.
    """

    width: int
    unary: bool

    @property
    def flags(self) -> int:
        return self.width + 1 if self.unary else address_bits(self.width)

    @property
    def scale(self) -> float:
        points = 1 << self.width
        return spacing(points) * (points if self.unary else points - 1) / 2

    def prepare(self, c: Builder, flags: Qubits) -> None:
        if not self.unary:
            load(c, 0.5 ** np.arange(self.width), flags)
            return
        c.gate("x", flags[0])
        for place in range(self.width):
            c.add(plain_gate("h").controlled(), flags[place], flags[place + 1])
            c.gate("cx", flags[place + 1], flags[place])


class GridSigns(Block):
    """Z on the digit that the flags choose. Qubits: the flags, then the register."""

    digits: GridDigits

    part = "positions"

    @property
    def size(self) -> int:
        return self.digits.flags + self.digits.width

    def build(self, c: Builder) -> None:
        flags, register = c.take(self.digits.flags), c.take()
        if not self.digits.unary:
            select(c, flags, {k: [(plain_gate("z"), (qubit,))] for k, qubit in enumerate(register)})
            return
        with c.within(lambda: c.hadamards(register)):
            c.each(plain_gate("cx"), zip(flags, register, strict=False))
        # The unused share gets a second flag set, and so fails.
        c.gate("cx", flags[-1], flags[0])


class GridLevel(Block):
    """From all zeros to one sampled Hermite function: half of it, and then its mirror image."""

    width: int
    level: int

    part = "state preparation"

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        side, *rest = c.take()
        points = 1 << self.width
        prepare_dense(c, level_states(points, self.level)[: points // 2, -1], [], rest)
        if self.level % 2:
            c.gate("x", side)
        c.gate("h", side)
        c.each(plain_gate("cx"), ((side, qubit) for qubit in rest))


class GridLevels(Block):
    """A product of Hermite functions, one for each mode."""

    width: int
    levels: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.width * len(self.levels)

    def build(self, c: Builder) -> None:
        for level in self.levels:
            c.add(GridLevel(self.width, level), *c.take(self.width))
