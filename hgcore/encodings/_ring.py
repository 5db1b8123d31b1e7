"""Moving a label any distance around a ring."""

from hgcore.circuits._arithmetic import LessThan, majority
from hgcore.circuits._block import Block, Builder, Qubits, binary, flip_bits


class RingRotation(Block):
    """Moves the labels 1 ... `modes` by `step` around their ring, and leaves all others alone."""

    modes: int
    step: int

    @property
    def size(self) -> int:
        return self.modes.bit_length()

    def build(self, c: Builder) -> None:
        register, control = c.take(), c.control
        width, step = len(register), self.step % self.modes

        def flip_above(bound: int, target: int, *controls: int) -> None:
            compare = LessThan(width).controlled() if controls else LessThan(width)
            with c.within(lambda: flip_bits(c, constant, bound)):
                c.add(compare, *controls, *constant, *register, target)

        def mark_site() -> None:
            for bound in (0, self.modes):
                flip_above(bound, is_site, *([] if control is None else [control]))

        def load() -> None:
            for source, value in ((is_site, step), (wraps, step ^ (step - self.modes))):
                for qubit, bit in zip(constant, binary(value, width), strict=True):
                    if bit:
                        c.gate("cx", source, qubit)

        with c.under(None), c.borrow(width + 3) as (is_site, wraps, carry, *constant), c.within(mark_site):
            flip_above(self.modes - step, wraps, is_site)
            with c.within(load):
                _add(c, constant, register, carry)
            # The labels that wrapped are now the lowest.
            flip_above(step, wraps, is_site)
            c.gate("cx", is_site, wraps)


def _add(c: Builder, addend: Qubits, total: Qubits, zero: int) -> None:
    """Modulo 2^width, by a ripple of carries (Cuccaro et al.)."""
    places = list(zip([zero, *addend[:0:-1]], total[::-1], addend[::-1], strict=True))
    for carry, digit, added in places:
        majority(c, carry, digit, added)
    for carry, digit, added in reversed(places):
        c.gate("ccx", carry, digit, added)
        c.gate("cx", added, carry)
        c.gate("cx", carry, digit)
