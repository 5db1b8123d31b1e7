"""Reversible arithmetic on registers, most significant qubit first."""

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


class LessThan(Block):
    """Flips the last qubit when the first register is below the second: the carry of y + NOT x."""

    width: int

    @property
    def size(self) -> int:
        return 2 * self.width + 1

    def build(self, c: Builder) -> None:
        x, y = c.take(self.width), c.take(self.width)
        [target] = c.take()

        def ripple(carry: int) -> None:
            c.flip(x)
            for first, second in zip(x[::-1], y[::-1], strict=True):
                c.gate("cx", first, second)
                c.gate("cx", first, carry)
                c.gate("ccx", carry, second, first)
                carry = first

        with c.borrow(1) as [zero], c.within(lambda: ripple(zero)):
            c.gate("cx", x[0], target)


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
