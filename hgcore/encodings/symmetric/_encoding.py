"""The paper's encoding: m permutation-symmetric registers, each empty or holding one mode's label."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, count_text, require_memory
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._vectors import Vector
from hgcore.circuits._block import Block
from hgcore.circuits._encoding import Encoding, Options, Primitive, Strings, require_strings, sub_basis
from hgcore.circuits._operators import frozen
from hgcore.circuits._sums import Failure
from hgcore.encodings._terms import total_weight
from hgcore.encodings.symmetric._operators import LadderStack, PaddedStages, ladder_sum, sum_error
from hgcore.encodings.symmetric._readout import SlotCounter, SlotUnit
from hgcore.encodings.symmetric._states import FilledSlots, RotatedRegisters
from hgcore.hermite._basis import HermiteBasis, indexing, require_basis

_INDEX_QUBITS = 62  # the isometry's rows are numbered by signed 64-bit integers


class SymmetricEncoding(Encoding, Value):
    """V_m of Proposition 1: |α> is the even superposition of all orderings of its bosons' labels.

    There are `cutoff` registers of ⌈log2(modes + 1)⌉ qubits, most significant first. Label 0 is empty and
    label j + 1 is mode j, so the vacuum is all zeros.
    """

    basis: HermiteBasis

    sums_over_sites = True

    def __post_init__(self) -> None:
        if require_basis(self.basis).weights:
            raise InputError("the symmetric registers hold a total-degree basis, not a weighted one")

    @property
    def register_qubits(self) -> int:
        return self.basis.modes.bit_length()

    @property
    def num_qubits(self) -> int:
        return self.basis.cutoff * self.register_qubits

    def isometry(self) -> csc_array:
        if self.num_qubits > _INDEX_QUBITS:
            raise TooLargeError(f"the isometry onto {self.num_qubits} qubits is too large to write down")
        labels, columns, amplitudes = self._strings
        shifts = self.register_qubits * np.arange(self.basis.cutoff)[::-1]
        rows = labels @ (1 << shifts)
        return csc_array((amplitudes, (rows, columns)), shape=(2**self.num_qubits, self.basis.dimension))

    @cached_property
    def _strings(self) -> tuple[Array, Array, Array]:
        return label_strings(self.basis)

    @property
    def vacuum_is_zero(self) -> bool:
        return True

    def strings(self, modes: Array, limit: float) -> Strings:
        require_strings((len(modes) + 1) ** self.basis.cutoff, limit)
        labels, columns, amplitudes = label_strings(sub_basis(self.basis, modes))
        digits = np.append(0, modes + 1)[labels][:, :, None] >> np.arange(self.register_qubits)[::-1] & 1
        return Strings(digits.reshape(len(labels), -1).astype(bool), columns, amplitudes)

    def on_basis(self, basis: HermiteBasis) -> "SymmetricEncoding":
        return SymmetricEncoding(basis)

    def operator_gates(self, operator: Polynomial, options: Options) -> Primitive:
        """Normal-ordered, so no state passes above the cutoff. Each term costs its own operator norm."""
        cutoff = self.basis.cutoff
        block = ladder_sum([operator], self.register_qubits, cutoff, cutoff, options)
        [terms] = block.branches
        if not terms:
            return Primitive(Failure(self.num_qubits))
        return Primitive(block, total_weight(terms) or 1.0, sum_error(block))

    def padded_gates(self, operator: Polynomial, padding: int) -> Primitive:
        block = PaddedStages(self.register_qubits, self.basis.cutoff, frozen(operator), padding)
        return Primitive(block, block.normalization)

    def stack_gates(self, rows: Sequence[Polynomial], options: Options) -> tuple[Primitive, Encoding]:
        block = LadderStack.of(rows, self.register_qubits, self.basis.cutoff, options)
        after = HermiteBasis(self.basis.modes, block.ladders.after)
        return Primitive(block, block.normalization, sum_error(block.ladders)), SymmetricEncoding(after)

    def fock_gates(self, bosons: tuple[int, ...]) -> Primitive:
        labels = (0,) * (self.basis.cutoff - len(bosons)) + tuple(mode + 1 for mode in bosons)
        return Primitive(FilledSlots(self.register_qubits, labels))

    def counter_gates(self, width: int) -> Block:
        return SlotCounter(width, self.register_qubits, self.basis.cutoff)

    def unit_gates(self, modes: tuple[int, ...], source: tuple[int, ...], target: tuple[int, ...]) -> Primitive:
        return Primitive(SlotUnit(self.register_qubits, self.basis.cutoff, modes, source, target))

    def rotation_gates(self, preparation: Block, narrow: Encoding, directions: tuple[Vector, ...]) -> Primitive:
        widths = narrow.basis.modes.bit_length(), self.register_qubits
        return Primitive(RotatedRegisters(preparation, *widths, self.basis.cutoff, directions))


def label_strings(basis: HermiteBasis) -> tuple[Array, Array, Array]:
    """Every string of labels, the basis state it belongs to, and its amplitude in that state."""
    modes, cutoff = basis.modes, basis.cutoff
    count = (modes + 1) ** cutoff
    what = f"cutoff {cutoff} on {modes} modes has {count_text(count)} strings of labels"
    # The labels, their sorted copy and two temporaries, at 8 bytes an entry.
    require_memory(count * 32 * (cutoff + 1), what, "use a lower cutoff or fewer modes")
    labels = np.arange(count)[:, None] // (modes + 1) ** np.arange(cutoff) % (modes + 1)
    columns = np.zeros(count, np.int64)
    previous = 0
    for place, label in enumerate(np.sort(labels).T):
        partial_sums = indexing(basis).table[cutoff - place]
        columns += partial_sums[label] - partial_sums[previous]
        previous = label
    orderings = np.bincount(columns)[columns]
    return labels, columns, orderings**-0.5
