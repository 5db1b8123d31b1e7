"""Reversible arithmetic on registers, most significant qubit first."""

from collections.abc import Iterator
from contextlib import contextmanager

from hgcore.circuits._block import Block, Builder, MatchFlip, Qubits, binary, flip_if, plain_gate

_SHORT_CHAIN = 4  # up to this many qubits, a flip for each digit costs no more Toffolis than a chain of carries


class Increment(Block):
    """Adds 1 modulo 2^width."""

    width: int

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        bits = c.take()[::-1]
        chain = bits if c.control is None else [c.control, *bits]
        with c.under(None):
            if len(chain) <= _SHORT_CHAIN:
                for top in reversed(range(1, len(chain))):
                    c.add(MatchFlip((1,) * top), *chain[: top + 1])
            else:
                with c.borrow(len(chain) - 2) as work:
                    carries = [chain[0], *work]
                    for k in range(1, len(carries)):
                        c.gate("ccx", carries[k - 1], chain[k], carries[k])
                    for k in reversed(range(len(carries))):
                        c.gate("cx", carries[k], chain[k + 1])
                        if k:
                            c.gate("ccx", carries[k - 1], chain[k], carries[k])
        if c.control is None:
            c.flip(bits[:1])


def swap_if(c: Builder, control: int, first: Qubits, second: Qubits) -> None:
    for pair in zip(first, second, strict=True):
        c.gate("cswap", control, *pair)


def majority(c: Builder, carry: int, digit: int, added: int) -> None:
    """Leaves the next carry on `added` (Cuccaro et al.)."""
    c.gate("cx", added, digit)
    c.gate("cx", added, carry)
    c.gate("ccx", carry, digit, added)


def compare(c: Builder, first: Qubits, second: Qubits, zero: int) -> int:
    """The qubit that now tells whether first < second: the carry of second + NOT first. All are left scrambled."""
    c.flip(first)
    carry = zero
    for added, digit in zip(first[::-1], second[::-1], strict=True):
        majority(c, carry, digit, added)
        carry = added
    return carry


@contextmanager
def is_below(c: Builder, first: Qubits, second: Qubits) -> Iterator[int]:
    """A qubit that tells whether first < second, for the body to read."""

    def ripple() -> None:
        compare(c, first, second, zero)

    with c.borrow(1) as [zero], c.within(ripple):
        yield first[0]


class LessThan(Block):
    """Flips the last qubit when the first register is below the second."""

    width: int

    @property
    def size(self) -> int:
        return 2 * self.width + 1

    def build(self, c: Builder) -> None:
        x, y = c.take(self.width), c.take(self.width)
        [target] = c.take()
        with is_below(c, x, y) as below:
            c.gate("cx", below, target)


class Transposition(Block):
    """Exchanges two basis states."""

    width: int
    first: int
    second: int

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        qubits = c.take()
        differences = binary(self.first ^ self.second, self.width)
        pivot, *others = (k for k, differs in enumerate(differences) if differs)
        pattern = binary(min(self.first, self.second), self.width)
        with c.within(lambda: c.each(plain_gate("cx"), ((qubits[pivot], qubits[k]) for k in others))):
            rest = qubits[:pivot] + qubits[pivot + 1 :]
            c.add(MatchFlip(pattern[:pivot] + pattern[pivot + 1 :]), *rest, qubits[pivot])


def count_if(c: Builder, qubits: Qubits, value: int, counter: Qubits, *, equal: bool = True) -> None:
    """Adds 1 to the counter when the qubits hold `value`, or when they do not."""

    def test() -> None:
        flip_if(c, qubits, value, hit)
        if not equal:
            c.gate("x", hit)

    with c.borrow(1) as [hit], c.within(test):
        c.add(Increment(len(counter)).controlled(), hit, *counter)
