"""Circuits for readout (Proposition 3)."""

from hgcore._errors import InputError
from hgcore.circuits._block import Builder
from hgcore.circuits._columns import ColumnCounter, ColumnUnit
from hgcore.circuits._encoded import EncodedBlock, GivenBlock
from hgcore.circuits._encoding import Primitive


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
    """Counts the bosons into its output."""

    part = "counting"

    @property
    def flags(self) -> int:
        return 0

    @property
    def outputs(self) -> int:
        return max(self.encoding.basis.cutoff.bit_length(), 1)

    def build(self, c: Builder) -> None:
        c.add(self.encoding.counter_gates(self.outputs) or ColumnCounter(self.encoding, self.outputs), *c.take())


class MatrixUnit(GivenBlock):
    """M_kl: takes occupations `source` of the `modes` to `target`, with normalization 1."""

    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    def given(self) -> Primitive:
        own = self.encoding.unit_gates(self.modes, self.source, self.target)
        return own or Primitive(ColumnUnit(self.encoding, self.modes, self.source, self.target))
