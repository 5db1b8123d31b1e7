"""The encoding of Bravyi et al.: the labels of the occupied modes, in order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, require_memory
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._vectors import Vector
from hgcore.circuits._block import Block
from hgcore.circuits._encoded import BlockProduct
from hgcore.circuits._encoding import Encoding, Options, Primitive, Strings, require_strings, sub_basis
from hgcore.circuits._lookup import t_cost
from hgcore.circuits._operators import EXACT, PolynomialBlock
from hgcore.circuits._select import address_bits
from hgcore.circuits._sums import BlockSum, Failure
from hgcore.encodings._terms import LadderTerm, ladder_terms, total_weight
from hgcore.encodings.sorted._ladders import ListLadders, ListStack, adds_labels
from hgcore.encodings.sorted._readout import ListLength, ListUnit
from hgcore.encodings.sorted._states import RotatedList, WrittenList
from hgcore.encodings.sorted._weights import Overweight, WithinCutoff, most_bosons, tightened
from hgcore.hermite._basis import HermiteBasis, indexing, require_basis

_INDEX_QUBITS = 62  # the isometry's rows are numbered by signed 64-bit integers


class SortedEncoding(Encoding, Value):
    """|α> is one bit string: the labels of its bosons in rising order, after the empty registers.

    There are `registers` of ⌈log2(modes + 1)⌉ qubits, most significant first. Label 0 is empty and label j + 1 is
    mode j, so the vacuum is all zeros. The basis may have weights.
    """

    basis: HermiteBasis

    def __post_init__(self) -> None:
        require_basis(self.basis)

    @cached_property
    def registers(self) -> int:
        """The most bosons that a state can have: the cutoff, over the least weight if there are weights."""
        return most_bosons(self.basis)

    @property
    def register_qubits(self) -> int:
        return self.basis.modes.bit_length()

    @property
    def num_qubits(self) -> int:
        return self.registers * self.register_qubits

    @property
    def vacuum_is_zero(self) -> bool:
        return True

    def isometry(self) -> csc_array:
        if self.num_qubits > _INDEX_QUBITS:
            raise TooLargeError(f"the isometry onto {self.num_qubits} qubits is too large to write down")
        labels = self._lists(self.basis.occupations, np.arange(self.basis.modes))
        rows = labels @ (1 << self.register_qubits * np.arange(self.registers)[::-1])
        count = len(rows)
        return csc_array((np.ones(count), (rows, np.arange(count))), shape=(2**self.num_qubits, count))

    def strings(self, modes: Array, limit: float) -> Strings:
        small = sub_basis(self.basis, modes)
        count = small.dimension
        require_strings(count, limit)
        require_memory(16 * count * self.num_qubits, f"{count:,} lists are too many to write down", "use fewer modes")
        digits = self._lists(small.occupations, modes)[:, :, None] >> np.arange(self.register_qubits)[::-1] & 1
        return Strings(digits.reshape(count, self.num_qubits).astype(bool), np.arange(count), np.ones(count))

    def _lists(self, occupations: Array, modes: Array) -> Array:
        """A row of labels for each row of occupations of these modes."""
        counts = np.column_stack([self.registers - occupations.sum(axis=1), occupations])
        labels = np.repeat(np.tile(np.append(0, np.asarray(modes) + 1), len(counts)), counts.ravel())
        return np.sort(labels.reshape(len(counts), self.registers))

    def on_basis(self, basis: HermiteBasis) -> "SortedEncoding":
        return SortedEncoding(basis)

    def operator_gates(self, operator: Polynomial, options: Options) -> Primitive:
        """Normal-ordered, at the normalization of the symmetric registers: √m ‖v‖ for a ladder operator."""
        slots = self.registers
        if not (terms := tightened(ladder_terms(operator, slots, slots), self.basis)):
            return Primitive(Failure(self.num_qubits))
        block = self._ladders(slots, (terms,), options)
        gains = any(map(adds_labels, terms))
        loses = any(term.annihilators or (term.bodies and adds_labels(term)) for term in terms)
        return Primitive(self._cut(block, options, before=loses, after=gains), total_weight(terms) or 1.0, block.error)

    def padded_gates(self, operator: Polynomial, padding: int) -> Primitive:
        """The added registers are the last flags: they are empty just when the list is short enough."""
        longer = SortedEncoding(HermiteBasis(self.basis.modes, self.registers + padding))
        products = [
            BlockProduct(longer, tuple(PolynomialBlock(longer, (((factor,), 1 + 0j),)) for factor in reversed(term)))
            for term in operator.terms
        ]
        whole = BlockSum(longer, tuple(products), tuple(map(complex, operator.terms.values())))
        return Primitive(self._cut(whole), whole.normalization)

    def stack_gates(self, rows: Sequence[Polynomial], options: Options) -> tuple[Primitive, Encoding]:
        """The D_j ψ are held whole, on a basis without weights."""
        before = self.registers
        bound = before + max(row.degree for row in rows)
        after = before + max([0, *(term.added_bosons for row in rows for term in ladder_terms(row, before, bound))])
        branches = tuple(tightened(ladder_terms(row, before, after), self.basis, cuts_output=False) for row in rows)
        longer = SortedEncoding(HermiteBasis(self.basis.modes, after))
        if not any(branches):
            return Primitive(Failure(address_bits(len(rows)) + longer.num_qubits)), longer
        ladders = self._ladders(after, branches, options)
        block = self._cut(ListStack(ladders), options, after=False)
        return Primitive(block, math.hypot(*map(total_weight, branches)), ladders.error), longer

    def _ladders(self, after: int, branches: tuple[tuple[LadderTerm, ...], ...], options: Options) -> ListLadders:
        cheap = options.minimize == "t"
        precision = options.precision if cheap else 0.0
        block = ListLadders(self.register_qubits, self.registers, after, branches, cheap, precision)
        return min(block, replace(block, tabled=True), key=t_cost) if precision else block

    def fock_gates(self, bosons: tuple[int, ...]) -> Primitive:
        if not self._holds(bosons):
            raise InputError(f"a state with bosons in the modes {bosons} lies outside {self.basis}")
        labels = sorted((mode + 1 for mode in bosons), reverse=True) + [0] * (self.registers - len(bosons))
        return Primitive(WrittenList(self.register_qubits, tuple(labels)))

    def counter_gates(self, width: int) -> Block:
        return ListLength(width, self.register_qubits, self.registers)

    def unit_gates(self, modes: tuple[int, ...], source: tuple[int, ...], target: tuple[int, ...]) -> Primitive:
        if max(sum(source), sum(target)) > self.registers:
            return Primitive(Failure(self.num_qubits))
        block = ListUnit(self.register_qubits, self.registers, modes, source, target)
        return Primitive(self._cut(block, before=source != target, after=source != target))

    def rotation_gates(self, preparation: Block, narrow: Encoding, directions: tuple[Vector, ...]) -> Primitive | None:
        if self.basis.weights:
            return None  # a weighted cutoff is not the same in rotated modes
        widths = narrow.basis.modes.bit_length(), self.register_qubits
        return Primitive(RotatedList(preparation, *widths, self.registers, directions))

    def _holds(self, bosons: tuple[int, ...]) -> bool:
        if not all(0 <= mode < self.basis.modes for mode in bosons):
            return False
        weights = self.basis.weights
        return (sum(weights[mode] for mode in bosons) if weights else len(bosons)) <= indexing(self.basis).limit

    def _cut(self, block: Block, options: Options = EXACT, before: bool = True, after: bool = True) -> Block:
        """With the tests of a weighted cutoff, on each side where a list could lie above it."""
        if not (self.basis.weights and self.registers and (before or after)):
            return block
        return WithinCutoff(block, Overweight(self.basis, options.minimize == "t"), before, after)
