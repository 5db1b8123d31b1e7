"""SELECT for terms along vectors: draw bosons into label registers, act on the labels, and put the bosons back.

Drawing one of m bosons gives Σ_j √(n_j / m) |j + 1>|n - e_j>, so a(v) has normalization √m ‖v‖. A sum over
the modes would have √m ‖v‖₁, which is √N times as much for a uniform vector.
"""

from functools import cached_property

import numpy as np

from hgcore._checks import require_memory
from hgcore.algebra._factors import SizedOneBody
from hgcore.algebra._vectors import Vector
from hgcore.circuits._arithmetic import Increment
from hgcore.circuits._block import Block, Builder, flip_if, plain_gate
from hgcore.circuits._preparation import VectorState, prepare_dense, prepare_uniform
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings._one_body import OneBodyBlock
from hgcore.encodings._terms import LadderTerm
from hgcore.encodings.occupation._registers import ModeToFront, RegisterAddition, flat, take_registers


class BosonIndex(Block):
    """The even superposition of 0 ... count - 1."""

    width: int
    count: int

    part = "drawing bosons"

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        prepare_uniform(c, self.count, c.take())


class HeldIndex(Block):
    """The even superposition of the numbers below the first register's, on the second."""

    width: int

    @property
    def size(self) -> int:
        return 2 * self.width

    def build(self, c: Builder) -> None:
        size = 2**self.width
        require_memory(64 * size**2, f"drawing from {size} bosons needs {size**2:,} angles", "use a lower cutoff")
        prepare_dense(c, np.tri(size, k=-1), c.take(self.width), c.take())


class LaterModes(Block):
    """Adds to the index the registers after the one that the address names, by unary iteration from the last.

    Qubits: `here`, 1 if the named mode is among these; `later`, 1 until it is passed; the index; the address;
    the registers.
    """

    width: int
    count: int

    @property
    def size(self) -> int:
        return 2 + address_bits(self.count) + self.width * (self.count + 1)

    def build(self, c: Builder) -> None:
        (here, later), index, address = c.take(2), c.take(self.width), c.take(address_bits(self.count))
        if not address:
            c.gate("cx", here, later)
            c.add(RegisterAddition(self.width, self.width).controlled(), later, *c.take(), *index)
            return
        half = 2 ** (len(address) - 1)
        low, high = c.take(half * self.width), c.take()
        rest = address[len(address) - address_bits(self.count - half) :]
        with c.borrow(1) as [chosen], c.within(lambda: c.gate("ccx", here, address[0], chosen)):
            c.add(LaterModes(self.width, self.count - half), chosen, later, *index, *rest, *high)
            with c.within(lambda: c.gate("cx", here, chosen)):
                c.add(LaterModes(self.width, half), chosen, later, *index, *address[1:], *low)


class BosonDraw(Block):
    """Moves the boson that the index names from its mode j into the label, as j + 1.

    Where the index is spread evenly over all the bosons of that mode, it returns to zero. An index beyond the last
    boson leaves the label empty. Qubits: `active`, the index's sign, the index, the label, the registers.
    """

    width: int
    count: int

    part = "drawing bosons"

    @property
    def size(self) -> int:
        return 2 + self.count.bit_length() + self.width * (self.count + 1)

    def build(self, c: Builder) -> None:
        width, count = self.width, self.count
        (active, found), index, label = c.take(2), c.take(width), c.take(count.bit_length())
        registers = take_registers(c, width, count)
        mode = label[len(label) - address_bits(count) :]
        subtract = RegisterAddition(width, width + 1).inverse().controlled()
        for j, register in enumerate(registers):
            c.add(subtract, active, *register, found, *index)
            # From the mode at which the index turns negative, these changes add up to that mode's number.
            change = j ^ (j + 1) if j + 1 < count else j
            for place in range(change.bit_length()):
                if change >> place & 1:
                    c.gate("cx", found, mode[-1 - place])
        with c.borrow(1) as [later]:
            c.gate("cx", found, later)
            c.add(LaterModes(width, count), found, later, *index, *mode, *flat(registers))
        # The index is now between -n_j and -1.
        for qubit in index:
            c.gate("cx", found, qubit)

        def copy_front() -> None:
            c.each(plain_gate("ccx"), ((found, *pair) for pair in zip(registers[0], held, strict=True)))

        with c.within(lambda: c.add(ModeToFront(width, count), *mode, *flat(registers))):
            with c.borrow(width) as held, c.within(copy_front):
                c.add(HeldIndex(width).inverse(), *held, *index)
            c.add(Increment(width).inverse().controlled(), found, *registers[0])
        c.add(Increment(len(label)).controlled(), found, *label)
        flip_if(c, label, 0, found)
        c.gate("x", found)


class BosonDraws(Block):
    """For the term at the address, draws as many bosons as it lists, from a state of at most so many.

    Qubits: the address, the index with its sign, the labels, the registers.
    """

    width: int
    count: int
    address: int
    labels: int
    terms: tuple[tuple[int, int, int], ...]  # the address, the bosons to draw, and the most that there are

    @property
    def size(self) -> int:
        return self.address + 1 + self.labels * self.count.bit_length() + self.width * (self.count + 1)

    def build(self, c: Builder) -> None:
        address, (sign, *index) = c.take(self.address), c.take(1 + self.width)
        labels, system = take_registers(c, self.count.bit_length(), self.labels), c.take()
        with c.borrow(1) as [active]:
            for k, label in enumerate(labels[: max(drawn for _, drawn, _ in self.terms)]):
                marks: dict[int, list[Action]] = {key: [] for key, _, _ in self.terms}
                starts = dict(marks)
                for key, drawn, most in self.terms:
                    if k < drawn:
                        marks[key] = [(plain_gate("x"), (active,))]
                        starts[key] = [*marks[key], (BosonIndex(self.width, most - k), tuple(index))]
                select(c, address, starts)
                c.add(BosonDraw(self.width, self.count), active, sign, *index, *label, *system)
                select(c, address, marks)


class LabelTest(Block):
    """Flips the first qubit unless the first `filled` labels hold a mode and the others are empty."""

    width: int
    labels: int
    filled: int

    part = "drawing bosons"

    @property
    def size(self) -> int:
        return 1 + self.width * self.labels

    def build(self, c: Builder) -> None:
        [flag], filled, others = c.take(1), take_registers(c, self.width, self.filled), c.take()

        def find_empty() -> None:
            for label, qubit in zip(filled, empty, strict=True):
                flip_if(c, label, 0, qubit)

        with c.borrow(self.filled) as empty, c.within(find_empty):
            flip_if(c, [*empty, *others], 0, flag)
        c.gate("x", flag)


class VectorSelect(Block):
    """Applies the term at the address, with its weight's phase. Qubits: the address, the flags, the registers.

    The draws share one index: it is left dirty only with an empty label, on which the term fails anyway.
    At an address without a term, it leaves zero flags as they are.
    """

    width: int
    count: int
    address: int
    terms: tuple[tuple[int, LadderTerm], ...]

    @cached_property
    def _layout(self) -> tuple[int, int]:
        """The number of labels, and that of the one-body operators' flags."""
        terms = [term for _, term in self.terms]
        labels = max(len(term.bodies) + max(len(term.creators), len(term.annihilators)) for term in terms)
        bodies = [OneBodyBlock(body) for term in terms for body in term.bodies if isinstance(body, SizedOneBody)]
        return labels, max((body.flags for body in bodies), default=0)

    @property
    def flags(self) -> int:
        labels, weights = self._layout
        return 2 + weights + self.width + labels * self.count.bit_length() if labels else 0

    @property
    def size(self) -> int:
        return self.address + self.flags + self.width * self.count

    def build(self, c: Builder) -> None:
        address = c.take(self.address)
        count, weight_flags = self._layout
        if not count:
            select(c, address, {key: phase_action(term.weight) for key, term in self.terms})
            return
        [failed], weights, index = c.take(1), c.take(weight_flags), c.take(1 + self.width)
        label_width = self.count.bit_length()
        labels, system = take_registers(c, label_width, count), c.take()

        def draws(sides: list[tuple[Vector, ...]]) -> BosonDraws:
            pairs = zip(self.terms, map(len, sides), strict=True)
            terms = tuple((key, len(term.bodies) + size, term.start + size) for (key, term), size in pairs)
            return BosonDraws(self.width, self.count, self.address, count, terms)

        def vectors(sides: list[tuple[Vector, ...]], undo: bool) -> None:
            # A table for each label, in which neighbours with the same vector share its gates.
            for k, label in enumerate(labels):
                table: dict[int, list[Action]] = {key: [] for key, _ in self.terms}
                for (key, term), side in zip(self.terms, sides, strict=True):
                    if 0 <= (place := k - len(term.bodies)) < len(side):
                        state = VectorState(side[place], label_width)
                        table[key] = [(state.inverse() if undo else state, tuple(label))]
                select(c, address, table)

        def middle(term: LadderTerm) -> list[Action]:
            actions = phase_action(term.weight)
            if term.bodies or term.creators or term.annihilators:
                actions.append((LabelTest(label_width, count, len(term.bodies)), (failed, *flat(labels))))
            for body, label in zip(term.bodies, labels, strict=False):
                if isinstance(body, SizedOneBody):
                    block = OneBodyBlock(body)
                    actions.append((block, (*weights[: block.flags], *label)))
            return actions

        taken = [tuple(vector.conjugate() for vector in term.annihilators) for _, term in self.terms]
        given = [term.creators for _, term in self.terms]
        c.add(draws(taken), *address, *index, *flat(labels), *system)
        vectors(taken, undo=True)
        select(c, address, {key: middle(term) for key, term in self.terms})
        vectors(given, undo=False)
        c.add(draws(given).inverse(), *address, *index, *flat(labels), *system)
