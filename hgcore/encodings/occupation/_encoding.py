"""The standard binary encoding: each mode's occupation in a register of its own."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, count_text
from hgcore._errors import TooLargeError
from hgcore._values import Value
from hgcore.algebra._polynomial import Polynomial
from hgcore.circuits._block import Block, Builder, flip_bits
from hgcore.circuits._encoding import Encoding, Options, Primitive, Strings, require_strings, sub_basis
from hgcore.circuits._select import address_bits
from hgcore.circuits._sums import Failure
from hgcore.encodings.occupation._choices import cheapest_sum
from hgcore.encodings.occupation._operators import OccupationSum
from hgcore.encodings.occupation._registers import take_registers
from hgcore.encodings.occupation._terms import occupation_terms
from hgcore.encodings.occupation._totals import CutoffTest, OccupationTotal, OccupationUnit
from hgcore.hermite._basis import HermiteBasis, require_basis

_INDEX_QUBITS = 62  # the isometry's rows are numbered by signed 64-bit integers
_MAX_MODES = 1 << 14  # every block lists all its qubits, so time and memory grow with the modes even for counting


class OccupationEncoding(Encoding, Value):
    """|α> is the string of its occupations: a register of ⌈log2(cutoff + 1)⌉ qubits for each mode.

    Mode 0 comes first, and in each register the most significant bit. Blocks project on the cutoff, weighted or
    not, so they hold the Galerkin matrix exactly. Qubits and gates grow with the number of modes, and circuits
    are built for up to 16,384.
    """

    basis: HermiteBasis

    def __post_init__(self) -> None:
        require_basis(self.basis)

    @property
    def register_qubits(self) -> int:
        return self.basis.cutoff.bit_length()

    @property
    def num_qubits(self) -> int:
        return self.basis.modes * self.register_qubits

    def isometry(self) -> csc_array:
        if self.num_qubits > _INDEX_QUBITS:
            raise TooLargeError(f"the isometry onto {count_text(self.num_qubits)} qubits is too large to write down")
        self._require_size()
        shifts = self.register_qubits * np.arange(self.basis.modes)[::-1]
        rows = self.basis.occupations.astype(np.int64) @ (1 << shifts)
        return csc_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(2**self.num_qubits, len(rows)))

    @property
    def vacuum_is_zero(self) -> bool:
        return True

    def strings(self, modes: Array, limit: float) -> Strings:
        self._require_size()
        small = sub_basis(self.basis, modes)
        count = small.dimension
        require_strings(count, limit)
        bits = np.zeros((count, self.basis.modes, self.register_qubits), bool)
        bits[:, modes] = small.occupations[:, :, None] >> np.arange(self.register_qubits)[::-1] & 1
        return Strings(bits.reshape(count, self.num_qubits), np.arange(count), np.ones(count))

    def on_basis(self, basis: HermiteBasis) -> "OccupationEncoding":
        return OccupationEncoding(basis)

    def operator_gates(self, operator: Polynomial, options: Options) -> Primitive:
        self._require_size()
        basis = self.basis
        if not (terms := occupation_terms(operator, basis.modes, basis.cutoff, basis.cutoff)):
            return Primitive(Failure(self.num_qubits))
        block = cheapest_sum(OccupationSum(basis, basis, (terms,), options))
        return Primitive(block, block.normalization, block.error)

    def stack_gates(self, rows: Sequence[Polynomial], options: Options) -> tuple[Primitive, Encoding]:
        self._require_size()
        block = OccupationSum.stack(rows, self.basis, options)
        after = OccupationEncoding(block.after)
        if not any(block.rows):
            return Primitive(Failure(address_bits(len(rows)) + after.num_qubits)), after
        block = cheapest_sum(block)
        return Primitive(block, block.normalization, block.error), after

    def fock_gates(self, bosons: tuple[int, ...]) -> Primitive:
        self._require_size()
        return Primitive(FilledModes(self.register_qubits, self.basis.modes, bosons))

    def counter_gates(self, width: int) -> Block:
        self._require_size()
        return OccupationTotal(width, self.register_qubits, self.basis.modes)

    def unit_gates(self, modes: tuple[int, ...], source: tuple[int, ...], target: tuple[int, ...]) -> Primitive:
        self._require_size()
        excess = max(sum(source), sum(target))
        if excess > self.basis.cutoff:
            return Primitive(Failure(self.num_qubits))
        # A string that does not match fails on its own flag, whatever the test of the cutoff makes of it.
        test = CutoffTest.of(self.basis, self.register_qubits, excess)
        return Primitive(OccupationUnit(test, modes, source, target))

    def _require_size(self) -> None:
        if self.basis.modes > _MAX_MODES:
            raise TooLargeError(
                f"a register for each of {count_text(self.basis.modes)} modes is too much to build or count "
                f"(the limit is {_MAX_MODES:,}); use SymmetricEncoding or SortedEncoding"
            )


class FilledModes(Block):
    """From all zeros to the state with a boson in each listed mode."""

    width: int
    count: int
    bosons: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.width * self.count

    def build(self, c: Builder) -> None:
        registers = take_registers(c, self.width, self.count)
        for mode in sorted(set(self.bosons)):
            flip_bits(c, registers[mode], self.bosons.count(mode))
