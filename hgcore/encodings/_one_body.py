"""The matrix h of a one-body operator, block-encoded on a single occupied register."""

import math

from hgcore.algebra._factors import Levels, Shift, SizedOneBody, Weight
from hgcore.circuits._arithmetic import Increment, LessThan, Transposition
from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, Gate, Qubits, flip_bits
from hgcore.circuits._preparation import add_phase
from hgcore.encodings._ring import RingRotation


class OneBodyBlock(Block):
    """Flags, then the register. Its cost is linear in the register's width."""

    body: SizedOneBody

    part = "one-body weights"

    @property
    def flags(self) -> int:
        body = self.body
        if isinstance(body, Weight):
            ramps = body.power * (body.bits + 1)
            exponential = body.bits if body.rate.real else 0
            return ramps + exponential
        return 1 if isinstance(body, Levels) else 0

    @property
    def size(self) -> int:
        return self.flags + self.body.modes.bit_length()

    def build(self, c: Builder) -> None:
        body = self.body
        flags, register = c.take(self.flags), c.take()
        width = len(register)
        if isinstance(body, Shift) and abs(body.step) > 1:
            c.add(RingRotation(body.modes, body.step), *register)
        elif isinstance(body, Shift):
            # The empty label must stay empty, or the adjoint would pass the check for an occupied slot.
            past = (body.modes + 1) % 2**width
            forward = [
                Increment(width),
                *(Transposition(width, past, label) for label in (1, 0) if label != past),
            ]
            for block in forward[:: body.step]:
                c.add(block if body.step > 0 else block.inverse(), *register)
        elif isinstance(body, Levels):
            _levels(c, body, flags[0], register)
        else:
            assert isinstance(body, Weight)
            with c.within(lambda: c.add(Increment(width).inverse(), *register)):
                mode = register[-body.bits :]
                for k in range(body.power):
                    _ramp(c, flags[k * (body.bits + 1) : (k + 1) * (body.bits + 1)], mode)
                _exponential(c, body, flags[-body.bits :], mode)


def _levels(c: Builder, body: Levels, flag: int, register: Qubits) -> None:
    angles = [2 * math.acos(value) for value in body.values]
    c.rotate("ry", angles[0], flag)

    def compare(start: int) -> None:
        with c.borrow(len(register)) as constant, c.within(lambda: flip_bits(c, constant, start)):
            c.add(LessThan(len(register)), *constant, *register, reached)

    def add_level(start: int, turn: float) -> None:
        with c.within(lambda: compare(start)):
            c.add(Gate("ry", turn).controlled(), reached, flag)

    with c.borrow(1) as [reached]:
        for k in range(1, len(angles)):
            add_level(body.starts[k], angles[k] - angles[k - 1])


def _ramp(c: Builder, flags: Qubits, mode: Qubits) -> None:
    """j / 2^bits is the chance that a random number is below j."""
    *random, failed = flags
    with c.within(lambda: c.hadamards(random)):
        c.add(LessThan(len(mode)), *random, *mode, failed)
    c.gate("x", failed)


def _exponential(c: Builder, body: Weight, flags: Qubits, mode: Qubits) -> None:
    """exp(rate·j) is a product over the bits of j."""
    add_phase(c, -body.rate.imag * body.origin)
    # Flipping every bit counts j from the other end.
    flipped = mode if body.origin else []
    with c.within(lambda: c.flip(flipped)):
        for k, qubit in enumerate(mode[::-1]):
            turn = 2 * math.acos(math.exp(-abs(body.rate.real) * 2**k))
            if turn > NEGLIGIBLE:
                c.add(Gate("ry", turn).controlled(), qubit, flags[k])
    for k, qubit in enumerate(mode[::-1]):
        c.rotate("phase", body.rate.imag * 2**k, qubit)
