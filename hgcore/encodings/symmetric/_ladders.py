"""A sum of normal-ordered terms whose ladder stages are shared: only the labels are selected."""

from collections import Counter
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hgcore.algebra._factors import SizedOneBody
from hgcore.algebra._vectors import Vector
from hgcore.circuits._block import Block, Builder, MatchFlip, Qubits, flip_if, joined, plain_gate
from hgcore.circuits._preparation import CoefficientState, VectorState
from hgcore.circuits._resources import tally
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings._one_body import OneBodyBlock
from hgcore.encodings._terms import LadderTerm, Neighbour
from hgcore.encodings.symmetric._neighbours import NeighbourLabel
from hgcore.encodings.symmetric._slots import detach

_X = plain_gate("x")
# A controlled preparation this costly is run once for all its terms, at the price of a work qubit.
_SHARED_TOFFOLIS = 12
_SHARED_ROTATIONS = 48


class _Flags(NamedTuple):
    """How many flags a `LadderSum` has of each kind, in the order of its wires."""

    term_index: int
    joint_check: int
    separate_checks: int
    one_body: int
    slot_index: int


class LadderSum(Block):
    """Block-encodes `branches[k]`, divided by the sum of its weights, when the address holds k.

    Qubits: the address, the flags, and max(before, after) registers. The circuit detaches registers,
    takes each term's annihilated vectors to the empty label, checks that label, writes the created
    vectors, and attaches the registers again. Symmetrizing on both sides keeps the block and its adjoint
    inside the symmetric subspace.
    """

    width: int
    before: int
    after: int
    branches: tuple[tuple[LadderTerm, ...], ...]

    part = "label checks"

    @cached_property
    def _table(self) -> dict[int, LadderTerm]:
        """Terms by address. Like terms of different branches share its leading bits."""
        named = []
        for branch, terms in enumerate(self.branches):
            seen: Counter[tuple[int, int, int]] = Counter()
            for term in terms:
                named.append(((term.pattern, seen[term.pattern]), branch, term))
                seen[term.pattern] += 1
        number = {name: k for k, name in enumerate(sorted({name for name, _, _ in named}))}
        return {(number[name] << self._outer) | branch: term for name, branch, term in named}

    @property
    def _outer(self) -> int:
        """The width of the address that chooses a branch."""
        return address_bits(len(self.branches))

    @cached_property
    def _layout(self) -> _Flags:
        bodies = [body for term in self._table.values() for body in term.bodies if isinstance(body, SizedOneBody)]
        # The index of a register has one bit for each register before it.
        detached_index = sum(range(self._lowest, self.before))
        return _Flags(
            term_index=(max(self._table) >> self._outer).bit_length(),
            joint_check=int(detached_index > 0 or self._always < self.before),
            separate_checks=self._always - self._lowest,
            one_body=max((OneBodyBlock(body).flags for body in bodies), default=0),
            slot_index=sum(range(self._lowest, max(self.before, self.after))),
        )

    @cached_property
    def _lowest(self) -> int:
        """The first register that any term touches."""
        return min(term.idle for term in self._table.values())

    @cached_property
    def _always(self) -> int:
        """From this register on, every term needs the empty label."""
        return max(term.start for term in self._table.values())

    @property
    def flags(self) -> int:
        return sum(self._layout)

    @property
    def size(self) -> int:
        return self._outer + self.flags + max(self.before, self.after) * self.width

    def build(self, c: Builder) -> None:
        outer = c.take(self._outer)
        inner, joint, separate, body_flags, flat = map(c.take, self._layout)
        registers = c.registers(self.width)
        index = {}
        for slot in range(self._lowest, len(registers)):
            index[slot], flat = flat[:slot], flat[slot:]
        weights = np.zeros((2 ** len(inner), 2 ** len(outer)))
        weights.flat[list(self._table)] = [abs(term.weight) for term in self._table.values()]
        address = [*inner, *outer]

        def prepare() -> None:
            if inner:
                c.add(CoefficientState(weights.T.copy()), *outer, *inner)

        with c.within(prepare):
            for slot in reversed(range(self._lowest, self.before)):
                self._stage(c, address, index[slot], registers[: slot + 1], attach=False)
            zeros = [qubit for slot in range(self._lowest, self.before) for qubit in index[slot]]
            zeros += joined(registers[self._always : self.before])
            failed = dict(enumerate(separate, self._lowest))
            self._exchange(c, address, registers, failed, body_flags, [*zeros, *joint])
            for slot in range(self._lowest, self.after):
                self._stage(c, address, index[slot], registers[: slot + 1], attach=True)

    def _stage(self, c: Builder, address: Qubits, index: Qubits, registers: list[list[int]], attach: bool) -> None:
        """A term with no operator for this register moves an empty slot; the others move any slot."""
        slot = len(registers) - 1
        if not slot:
            return
        empty = {}
        for key, term in self._table.items():
            ladders = term.creators if attach else term.annihilators
            empty[key] = slot >= term.start + len(ladders)
        # With the control off every stage moves any slot, and attaching undoes detaching.
        control = c.control if slot >= min(self.before, self.after) else None
        if not any(empty.values()):
            with c.under(control):
                detach(c, index, registers, None, undo=attach)
            return
        if all(empty.values()) and c.control is None:
            detach(c, index, registers, 0, undo=attach)
            return
        with c.borrow(1) as [switch]:
            set_switch: list[Action] = [(_X, (switch,))]
            table = {key: set_switch if moves_empty else [] for key, moves_empty in empty.items()}
            select(c, address, table)
            with c.under(control):
                detach(c, index, registers, 0, switch, undo=attach)
            select(c, address, table)

    def _exchange(
        self,
        c: Builder,
        address: Qubits,
        registers: list[list[int]],
        failed: dict[int, int],
        body_flags: Qubits,
        joint: Qubits,
    ) -> None:
        """Swaps the annihilated vectors for the created ones, in two passes over the terms."""
        busiest = max(term.idle for term in self._table.values())
        optional = [slot for slot in failed if slot < busiest]
        shared = self._shared_preparations()
        with c.borrow(len(optional)) as active_bits, c.borrow(len(shared)) as shared_bits:
            active = dict(zip(optional, active_bits, strict=True))
            wanted = dict(zip(shared, shared_bits, strict=True))
            first: dict[int, list[Action]] = {}
            second: dict[int, list[Action]] = {}
            for key, term in self._table.items():
                loads: list[Action] = [(_X, (bit,)) for slot, bit in active.items() if slot >= term.idle]
                erases: list[Action] = []
                writes: list[Action] = []
                for creates, slot, block in self._preparations(term):
                    if (creates, slot, block) in wanted:
                        loads.append((_X, (wanted[creates, slot, block],)))
                    elif creates:
                        writes.append((block, tuple(registers[slot])))
                    else:
                        erases.append((block, tuple(registers[slot])))
                checks = [(_X, (bit,)) for slot, bit in failed.items() if slot >= term.start]
                first[key] = [*loads, *erases, *checks]
                second[key] = [*loads, *writes, *_finish(term, registers, body_flags)]

            def run_shared(creators: bool) -> None:
                def turn(use: tuple[bool, int, Block]) -> int:
                    """A neighbour is written after the register that it copies, and erased before it."""
                    _, slot, block = use
                    return 0 if block.size == self.width else slot if creators else -slot

                for creates, slot, block in sorted(wanted, key=turn):
                    if creates == creators:
                        copied = registers[slot - 1] if block.size > self.width else []
                        with c.under(wanted[creates, slot, block]):
                            c.add(block, *copied, *registers[slot])

            select(c, address, first)
            run_shared(creators=False)
            for slot, flag in failed.items():
                with c.under(active.get(slot, c.control)):
                    flip_if(c, registers[slot], 0, flag)
            if joint:
                c.add(MatchFlip((0,) * (len(joint) - 1)), *joint)
                c.gate("x", joint[-1])
            run_shared(creators=True)
            select(c, address, second)

    def _preparations(self, term: LadderTerm) -> list[tuple[bool, int, Block]]:
        """For each of the term's vectors: whether it is created, its register, and the block that does it."""
        return [
            (creates, slot, _label_change(vector, self.width, creates))
            for creates, side in ((True, term.creators), (False, term.annihilators))
            for slot, vector in enumerate(side, term.start)
        ]

    def _shared_preparations(self) -> list[tuple[bool, int, Block]]:
        """Costly preparations that several terms need on one register run once, under a work qubit.

        So do all those of a sum over sites, which must keep their order.
        """
        uses = Counter(use for term in self._table.values() for use in self._preparations(term))
        chained = {use for term in self._table.values() if term.has_neighbours for use in self._preparations(term)}
        return [use for use, count in uses.items() if use in chained or (count > 1 and _is_costly(use[2]))]


@lru_cache(maxsize=1 << 16)
def _label_change(vector: Vector, width: int, creates: bool) -> Block:
    """Cached so that the many terms on one vector share one block, which is then hashed once."""
    if isinstance(vector, Neighbour):
        return NeighbourLabel(vector) if creates else NeighbourLabel(vector).inverse()
    return VectorState(vector, width) if creates else VectorState(vector.conjugate(), width).inverse()


def _is_costly(block: Block) -> bool:
    counts = tally(block.controlled())
    return counts.toffoli >= _SHARED_TOFFOLIS or counts.rotations >= _SHARED_ROTATIONS


def _finish(term: LadderTerm, registers: list[list[int]], flags: Qubits) -> list[Action]:
    """The term's one-body operators and the phase of its weight."""
    actions: list[Action] = []
    for slot, body in enumerate(term.bodies, term.idle):
        if isinstance(body, SizedOneBody):
            block = OneBodyBlock(body)
            actions.append((block, (*flags[: block.flags], *registers[slot])))
    return actions + phase_action(term.weight)
