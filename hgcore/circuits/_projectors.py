"""Phases on the projector of a block encoding: the state in which its flags are all zero."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from hgcore.circuits._block import Block, Builder, Qubits, conjoin, flip_if
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._preparation import add_phase


class ZeroTest(Block):
    """Flips the last qubit when the `bits` first are zero, with `bits` - 1 Toffolis.

    The spares, which come between, start in |0>. They and the bits are left scrambled, for the inverse to restore.
    """

    bits: int
    spares: int

    @property
    def size(self) -> int:
        return self.bits + self.spares + 1

    def build(self, c: Builder) -> None:
        bits, spares, [target] = c.take(self.bits), c.take(self.spares), c.take()
        c.flip(bits)
        if len(spares) == 1:
            conjoin(c, bits, target, spares[0])
            return
        for spare in spares:
            c.gate("ccx", *bits[:2], spare)
            bits = [spare, *bits[2:]]
        c.controlled_x(bits, target)


def spares_gates(block: EncodedBlock) -> bool:
    """Whether it, or a block that it is made of, was built with minimize="t"."""
    if options := getattr(block, "options", None):
        return bool(options.minimize == "t")
    inner = [block.block] if hasattr(block, "block") else getattr(block, "blocks", ())
    return any(spares_gates(part) for part in inner)


@contextmanager
def marking(c: Builder, flags: Qubits, marker: int, wide: bool) -> Iterator[None]:
    """Flips the marker inside the projector while the body runs. The body must not touch the flags.

    If `wide`, each partial AND has a work qubit of its own, so that a measurement can uncompute it.
    """
    partial_ands = max(len(flags) - 2, 0)
    spares = partial_ands if wide else min(partial_ands, 1)
    with c.borrow(spares) as work, c.within(lambda: c.add(ZeroTest(len(flags), spares), *flags, *work, marker)):
        yield


class Reflection(Block):
    """Changes the sign of every state but that of all zeros."""

    bits: int

    part = "projector phases"

    @property
    def size(self) -> int:
        return self.bits

    def inverse(self) -> Block:
        return self

    def build(self, c: Builder) -> None:
        if not self.bits:
            return
        *others, last = c.take()

        def to_minus() -> None:
            c.gate("x", last)
            c.gate("h", last)

        with c.within(to_minus):
            flip_if(c, others, 0, last)
        add_phase(c, math.pi)
