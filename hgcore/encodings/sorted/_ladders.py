"""A sum of normal-ordered terms on a sorted list. The terms share the stages that take labels out and put them in."""

import math
from collections import Counter
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from hgcore.algebra._factors import Shift, SizedOneBody
from hgcore.algebra._vectors import Vector
from hgcore.circuits._block import Block, Builder, Qubits, flip_if, joined, plain_gate
from hgcore.circuits._lookup import Loading, cheapest_loading
from hgcore.circuits._preparation import VectorState
from hgcore.circuits._resources import tally
from hgcore.circuits._select import Action, address_bits, phase_action, prepare_weights, select
from hgcore.encodings._one_body import OneBodyBlock
from hgcore.encodings._terms import LadderTerm, total_weight
from hgcore.encodings.sorted._extraction import Extraction
from hgcore.encodings.sorted._vectors import ListVectors, is_tabled

_X = plain_gate("x")
# A controlled preparation this costly is run once for all its terms, at the price of a work qubit.
_SHARED_TOFFOLIS = 12
_SHARED_ROTATIONS = 48
_Change: TypeAlias = tuple[int, Block]  # a register, and the gates between a vector and the empty label


class _ListFlags(NamedTuple):
    """How many flags `ListLadders` has of each kind, in the order of its wires."""

    coefficients: int
    joint_check: int
    separate_checks: int
    one_body: int
    positions: int


class ListLadders(Block):
    """Block-encodes `branches[k]`, divided by the sum of its weights, when the address holds k.

    Qubits: the address, the flags, and max(before, after) registers. The circuit extracts the labels that a term acts
    on, changes them, and inserts them again. Room for a creator needs no stage, as the empty registers are the last.
    An extraction leaves its index in |0>, so the insertion at that register uses the same flags.
    The `precision` goes to the coefficients, or half of it if the explicit vectors are `tabled`.
    """

    width: int
    before: int
    after: int
    branches: tuple[tuple[LadderTerm, ...], ...]
    holds_marks: bool = False
    precision: float = 0.0
    tabled: bool = False

    part = "label checks"

    @cached_property
    def _terms(self) -> dict[int, LadderTerm]:
        """By address: the term's number, which like terms of all branches share, and then its branch."""
        groups: dict[tuple[tuple[int, int, int], int], dict[int, LadderTerm]] = {}
        for branch, terms in enumerate(self.branches):
            earlier: Counter[tuple[int, int, int]] = Counter()
            for term in terms:
                groups.setdefault((term.pattern, earlier[term.pattern]), {})[branch] = term
                earlier[term.pattern] += 1
        return {
            number << address_bits(len(self.branches)) | branch: term
            for number, name in enumerate(sorted(groups))
            for branch, term in groups[name].items()
        }

    @cached_property
    def _loading(self) -> Loading:
        branch_bits = address_bits(len(self.branches))
        weights = np.zeros(((max(self._terms) >> branch_bits) + 1, 2**branch_bits))
        weights.flat[list(self._terms)] = [abs(term.weight) for term in self._terms.values()]
        return cheapest_loading(weights.T[: len(self.branches)].copy(), self.precision / (2 if self.tabled else 1))

    @cached_property
    def _tables(self) -> dict[str, ListVectors]:
        """For the sides "created" and "annihilated", where they have tabled vectors."""
        address = self._loading.index_bits + address_bits(len(self.branches))
        tables = {}
        for side in ("annihilated", "created") if self.tabled else ():
            terms = tuple((key, _tabled_vectors(term, side == "created")) for key, term in self._terms.items())
            if any(listed for _, listed in terms):
                tables[side] = ListVectors(self.width, address, self._touched.stop, terms, self.precision / 4)
        return tables

    @property
    def error(self) -> float:
        """Of the branches stacked, each times the sum of its weights."""
        vectors = sum(table.error for table in self._tables.values())
        return math.hypot(*(self._loading.errors + vectors * self._loading.weights.sum(axis=1)))

    @cached_property
    def _touched(self) -> range:
        return range(min(term.idle for term in self._terms.values()), max(self.before, self.after))

    @cached_property
    def _varying(self) -> range:
        """The touched registers before those that every term needs to be empty."""
        return range(self._touched.start, max(term.start for term in self._terms.values()))

    @cached_property
    def _layout(self) -> _ListFlags:
        bodies = {body for term in self._terms.values() for body in term.bodies if isinstance(body, SizedOneBody)}
        return _ListFlags(
            coefficients=self._loading.flags,
            joint_check=int(self._varying.stop < self.before),
            separate_checks=len(self._varying),
            one_body=max((OneBodyBlock(body).flags for body in bodies), default=0),
            positions=sum(self._index_bits.values()),
        )

    @cached_property
    def _index_bits(self) -> dict[int, int]:
        """For each register at which some term extracts or inserts a label."""
        reach = max(term.start + max(len(term.creators), len(term.annihilators)) for term in self._terms.values())
        return {slot: address_bits(slot + 1) for slot in range(max(self._touched.start, 1), reach)}

    @cached_property
    def _moves_labels(self) -> bool:
        return any(adds_labels(term) or term.annihilators for term in self._terms.values())

    @property
    def flags(self) -> int:
        return sum(self._layout)

    @property
    def size(self) -> int:
        return address_bits(len(self.branches)) + self.flags + self._touched.stop * self.width

    def build(self, c: Builder) -> None:
        branch = c.take(address_bits(len(self.branches)))
        coefficients, joint, separate, body_flags = map(c.take, self._layout[:-1])
        indices = {slot: c.take(bits) for slot, bits in self._index_bits.items()}
        registers = c.registers(self.width)
        with self._loading.prepared(c, branch, coefficients) as number:
            address = [*number, *branch]
            for slot in reversed(indices):
                self._stage(c, address, indices[slot], registers[: slot + 1], inserts=False)
            self._exchange(c, address, registers, joint, dict(zip(self._varying, separate, strict=True)), body_flags)
            for slot, index in indices.items():
                self._stage(c, address, index, registers[: slot + 1], inserts=True)

    def _stage(self, c: Builder, address: Qubits, index: Qubits, registers: list[list[int]], inserts: bool) -> None:
        """A term that leaves the last of these registers alone runs both of its stages, and they cancel."""
        slot = len(registers) - 1
        extracting = {key: slot < term.start + len(term.annihilators) for key, term in self._terms.items()}
        inserting = {key: slot < term.start + len(term.creators) for key, term in self._terms.items()}
        wanted = inserting if inserts else extracting
        extraction = Extraction(len(registers), self.width, self._moves_labels, self.holds_marks)
        block = extraction.inverse() if inserts else extraction
        qubits = [*index, *joined(registers)]
        if all(wanted.values()):
            cancels = all(extracting.values()) and all(inserting.values())
            with c.under(None if cancels else c.control):
                c.add(block, *qubits)
        elif any(wanted.values()):
            with c.borrow(1) as [switch]:
                table: dict[int, list[Action]] = {key: [(_X, (switch,))] * runs for key, runs in wanted.items()}
                select(c, address, table)
                with c.under(switch):
                    c.add(block, *qubits)
                select(c, address, table)

    def _exchange(
        self,
        c: Builder,
        address: Qubits,
        registers: list[list[int]],
        joint: Qubits,
        failed: dict[int, int],
        body_flags: Qubits,
    ) -> None:
        """One pass over the terms empties the annihilated labels, and after the checks another writes the created."""
        busiest = max(term.idle for term in self._terms.values())
        optional = range(self._varying.start, busiest)
        erases = {key: self._changes(term, creates=False) for key, term in self._terms.items()}
        writes = {key: self._changes(term, creates=True) for key, term in self._terms.items()}
        shared_erases, shared_writes = _worth_sharing(erases), _worth_sharing(writes)
        with (
            c.borrow(len(optional)) as check_bits,
            c.borrow(len(shared_erases)) as erase_bits,
            c.borrow(len(shared_writes)) as write_bits,
        ):
            checked = dict(zip(optional, check_bits, strict=True))
            erasers = dict(zip(shared_erases, erase_bits, strict=True))
            writers = dict(zip(shared_writes, write_bits, strict=True))
            first: dict[int, list[Action]] = {}
            second: dict[int, list[Action]] = {}
            for key, term in self._terms.items():
                bits = [bit for slot, bit in checked.items() if slot >= term.idle]
                bits += [erasers[change] for change in erases[key] if change in erasers]
                bits += [writers[change] for change in writes[key] if change in writers]
                # A check flags the empty label, as a one-body operator needs. A ladder needs the opposite.
                opposite = [flag for slot, flag in failed.items() if slot >= term.start]
                first[key] = _flips([*bits, *opposite]) + _unshared(erases[key], erasers, registers)
                second[key] = _flips(bits) + _unshared(writes[key], writers, registers)
                second[key] += _one_body_actions(term, registers, body_flags) + phase_action(term.weight)
            select(c, address, first)
            _run_shared(c, erasers, registers)
            if "annihilated" in self._tables:
                c.add(self._tables["annihilated"].inverse(), *address, *joined(registers))
            for slot, flag in failed.items():
                with c.under(checked.get(slot, c.control)):
                    flip_if(c, registers[slot], 0, flag)
            for flag in joint:
                flip_if(c, joined(registers[self._varying.stop : self.before]), 0, flag)
                c.gate("x", flag)
            if "created" in self._tables:
                c.add(self._tables["created"], *address, *joined(registers))
            _run_shared(c, writers, registers)
            select(c, address, second)

    def _changes(self, term: LadderTerm, creates: bool) -> list[_Change]:
        vectors = term.creators if creates else term.annihilators
        return [
            (slot, _label_gates(vector, self.width, creates))
            for slot, vector in enumerate(vectors, term.start)
            if not (self.tabled and is_tabled(vector))
        ]


class ListStack(Block):
    """Σ_j |j> D_j. Qubits: the ladders' flags, the row j, and the registers."""

    ladders: ListLadders

    @property
    def size(self) -> int:
        return self.ladders.size

    def build(self, c: Builder) -> None:
        flags, row = c.take(self.ladders.flags), c.take(address_bits(len(self.ladders.branches)))
        prepare_weights(c, [total_weight(terms) ** 2 for terms in self.ladders.branches], row)
        c.add(self.ladders, *row, *flags, *c.take())


def adds_labels(term: LadderTerm) -> bool:
    """Whether a list can leave the term with a label that it did not bring."""
    return bool(term.creators) or any(isinstance(body, Shift) for body in term.bodies)


def _tabled_vectors(term: LadderTerm, creates: bool) -> tuple[tuple[int, Vector], ...]:
    placed = enumerate(term.creators if creates else term.annihilators, term.start)
    return tuple((slot, vector if creates else vector.conjugate()) for slot, vector in placed if is_tabled(vector))


@lru_cache(maxsize=1 << 12)
def _label_gates(vector: Vector, width: int, creates: bool) -> Block:
    """Cached so that the terms on one vector share one block, which is then hashed once."""
    return VectorState(vector, width) if creates else VectorState(vector.conjugate(), width).inverse()


def _worth_sharing(changes: dict[int, list[_Change]]) -> list[_Change]:
    uses = Counter(change for listed in changes.values() for change in listed)
    costs = {change: tally(change[1].controlled()) for change, count in uses.items() if count > 1}
    return [
        key for key, cost in costs.items() if cost.toffoli >= _SHARED_TOFFOLIS or cost.rotations >= _SHARED_ROTATIONS
    ]


def _flips(qubits: Qubits) -> list[Action]:
    return [(_X, (qubit,)) for qubit in qubits]


def _unshared(changes: list[_Change], shared: dict[_Change, int], registers: list[list[int]]) -> list[Action]:
    return [(block, tuple(registers[slot])) for slot, block in changes if (slot, block) not in shared]


def _run_shared(c: Builder, shared: dict[_Change, int], registers: list[list[int]]) -> None:
    for (slot, block), bit in shared.items():
        with c.under(bit):
            c.add(block, *registers[slot])


def _one_body_actions(term: LadderTerm, registers: list[list[int]], flags: Qubits) -> list[Action]:
    sized = [(slot, body) for slot, body in enumerate(term.bodies, term.idle) if isinstance(body, SizedOneBody)]
    return [(OneBodyBlock(body), (*flags[: OneBodyBlock(body).flags], *registers[slot])) for slot, body in sized]
