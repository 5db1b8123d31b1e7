"""Circuits for readout (Proposition 3)."""

from hgcore._errors import InputError
from hgcore.circuits._arithmetic import count_if
from hgcore.circuits._block import Builder, Qubits, flip_bits, flip_if
from hgcore.circuits._encoded import EncodedBlock
from hgcore.encodings.symmetric._slots import detach


class HadamardTestBlock(EncodedBlock):
    """Applies (1 + B)/2 or (1 - B)/2 as its test qubit reads 0 or 1, with -iB for `imaginary`.

    The test qubit is the output. If an `outcome` is given it is a flag instead, which succeeds on it.
    """

    block: EncodedBlock
    imaginary: bool = False
    outcome: int | None = None

    def __post_init__(self) -> None:
        if self.block.kept_flags:
            raise InputError("a stack of squares is rectangular and has no expectation; encode H with method 'normal'")

    @property
    def outputs(self) -> int:
        return int(self.outcome is None)

    @property
    def flags(self) -> int:
        return self.block.flags + 1 - self.outputs

    def build(self, c: Builder) -> None:
        flags = c.take(self.block.flags)
        test, *system = c.take()
        with c.within(lambda: c.gate("h", test)):
            c.add(self.block.controlled(), test, *flags, *system)
            if self.imaginary:
                c.gate("sdg", test)
        if self.outcome:
            c.gate("x", test)


class BosonCounter(EncodedBlock):
    """Counts the occupied registers into its output."""

    part = "counting"

    @property
    def flags(self) -> int:
        return 0

    @property
    def outputs(self) -> int:
        return max(self.encoding.basis.cutoff.bit_length(), 1)

    def build(self, c: Builder) -> None:
        counter = c.take(self.outputs)
        for register in c.registers(self.encoding.register_qubits):
            count_if(c, register, 0, counter, equal=False)


class MatrixUnit(EncodedBlock):
    """M_kl: takes occupations `source` of the `modes` to `target`, with normalization 1.

    The paper's product of ladder operators has a normalization exponential in m. Here each boson moves by
    the unit shift, which is an isometry on the states that pass the checks before and after.
    """

    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    @property
    def _moves(self) -> list[tuple[int, int]]:
        """The labels that leave and those that take their place."""
        changes = {
            mode + 1: after - before for mode, before, after in zip(self.modes, self.source, self.target, strict=True)
        }
        changes[0] = -sum(changes.values())
        leaving = [label for label, change in changes.items() for _ in range(-change)]
        joining = [label for label, change in changes.items() for _ in range(change)]
        return list(zip(leaving, joining, strict=True))

    @property
    def flags(self) -> int:
        return self.encoding.basis.cutoff + 1 if self._moves else 1

    def build(self, c: Builder) -> None:
        flags, registers = c.take(self.flags), c.registers(self.encoding.register_qubits)
        added = sum(self.target) - sum(self.source)
        self._check(c, registers, self.source, max(added, 0), flags[0])
        for leaving, joining in self._moves:
            detach(c, flags[2:], registers, leaving)
            flip_bits(c, registers[-1], leaving ^ joining)
            detach(c, flags[2:], registers, joining, undo=True)
        if self._moves:
            self._check(c, registers, self.target, max(-added, 0), flags[1])

    def _check(self, c: Builder, registers: list[list[int]], wanted: tuple[int, ...], room: int, flag: int) -> None:
        """Fails unless the modes hold `wanted` and at least `room` registers are empty."""
        cutoff = len(registers)
        width = max(cutoff.bit_length(), 1)
        labels = [mode + 1 for mode in self.modes]
        # What the counters, one for each label, may spell together.
        occupations = sum(n << (width * k) for k, n in enumerate(reversed(wanted)))
        if room:
            labels.append(0)
            accepted = [(occupations << width) | empty for empty in range(room, cutoff - sum(wanted) + 1)]
        else:
            accepted = [occupations]

        def count(counters: Qubits) -> None:
            for k, label in enumerate(labels):
                for register in registers:
                    count_if(c, register, label, counters[k * width : (k + 1) * width])

        with c.borrow(width * len(labels)) as counters, c.within(lambda: count(counters)):
            for value in accepted:
                flip_if(c, counters, value, flag)
        c.gate("x", flag)
