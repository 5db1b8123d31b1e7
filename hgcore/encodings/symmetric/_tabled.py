"""The sum of `_ladders` with few T gates: one lookup gives all that a term does, and slots are chosen by counting."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._factors import SizedOneBody
from hgcore.algebra._vectors import ExplicitVector, Vector
from hgcore.circuits._angles import FINEST, ListedStates, cheapest_states, digit_angles, in_steps
from hgcore.circuits._arithmetic import swap_if
from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, MatchFlip, Qubits, flip_if, joined
from hgcore.circuits._lookup import Loading, cheapest_loading, digits, looked_up
from hgcore.circuits._preparation import OverallPhase
from hgcore.circuits._select import Action, address_bits, select
from hgcore.encodings._one_body import OneBodyBlock
from hgcore.encodings._terms import LadderTerm, Neighbour
from hgcore.encodings.symmetric._counting import CountedDetach
from hgcore.encodings.symmetric._neighbours import NeighbourLabel

_EXACT_DIGITS = 3  # of a phase: Z, S and T
# Shares of the precision. The weights get what the vectors and the phases leave.
_VECTOR_SHARE = 0.5
_PHASE_SHARE = 0.25

_Kind = TypeVar("_Kind", bound=Hashable)
_Field: TypeAlias = list[int | None]  # for each digit its column of the table; None if it is 0 for every term


class _Columns:
    """The table of the terms, as it is collected. Equal columns are looked up once."""

    def __init__(self, addresses: Sequence[int]) -> None:
        self._addresses = addresses
        self._numbers: dict[bytes, int] = {}

    def bit(self, values: Sequence[bool] | Array) -> int | None:
        column = np.asarray(values, bool)
        return self._numbers.setdefault(column.tobytes(), len(self._numbers)) if column.any() else None

    def number(self, values: Sequence[int] | Array, width: int) -> _Field:
        return [self.bit(column) for column in digits(values, width).T]

    def choice(self, chosen: Sequence[_Kind | None]) -> tuple[list[_Kind], Array, list[int]]:
        """The distinct choices, each term's number among them from 1 (0 for None), and the columns of that number."""
        numbers: dict[_Kind, int] = {}
        found = np.array([0 if kind is None else numbers.setdefault(kind, len(numbers) + 1) for kind in chosen])
        # All numbers up to the largest occur, so no digit is always 0, and no two digits are equal.
        field = [column for column in self.number(found, len(numbers).bit_length()) if column is not None]
        return list(numbers), found, field

    def table(self) -> Array:
        table = np.zeros((self._addresses[-1] + 1, len(self._numbers)), bool)
        for column, number in self._numbers.items():
            table[self._addresses, number] = np.frombuffer(column, bool)
        return table


class _Station(NamedTuple):
    """Prepares at most one vector of each term, on register `home`. A bit of `routes` brings another one there."""

    states: ListedStates
    address: list[int]
    home: int
    routes: dict[int, int | None]


class _Side(NamedTuple):
    """The annihilators or the creators: by register, whether its stage moves an empty slot, and a mode's label."""

    empty: dict[int, int | None]
    labels: dict[int, _Field]
    stations: list[_Station]
    neighbours: list[tuple[int, Neighbour, int | None]]  # by register, each with its column


class _Plan(NamedTuple):
    """Where in the `table` each part of the circuit finds its bits. `errors` has a bound for each branch."""

    loading: Loading
    table: Array
    sides: tuple[_Side, _Side]
    checks: dict[int, tuple[int | None, int | None]]
    phase: _Field
    extras: list[tuple[list[int], list[tuple[tuple[Block, int | None], ...]]]]
    errors: Array


class TabledSum(Block):
    """What `LadderSum` does, within `precision` times the sum of each branch's weights.

    Rounding changes only the terms' weights and vectors, so a successful run keeps states exactly symmetric.
    """

    width: int
    before: int
    after: int
    branches: tuple[tuple[LadderTerm, ...], ...]
    precision: float

    part = "label checks"

    @cached_property
    def _terms(self) -> list[LadderTerm]:
        return [term for terms in self.branches for term in terms]

    @cached_property
    def _lowest(self) -> int:
        """The first register that any term touches."""
        return min(term.idle for term in self._terms)

    @cached_property
    def _plan(self) -> _Plan:
        terms, longest = self._terms, max(map(len, self.branches))
        rows, places = np.array([(row, k) for row, part in enumerate(self.branches) for k in range(len(part))]).T
        columns = _Columns((rows << address_bits(longest) | places).tolist())
        weights = np.zeros((len(self.branches), longest))
        weights[rows, places] = [abs(term.weight) for term in terms]

        most = max(sum(_label(vector) is None for vector in term.creators + term.annihilators) for term in terms)
        allowed = _VECTOR_SHARE * self.precision / max(most, 1)
        annihilators, annihilated_error = self._side(columns, False, allowed)
        creators, created_error = self._side(columns, True, allowed)
        phase, odd_phases, phase_error = self._phases(columns)
        # Each term is a contraction that is linear in its vectors and in its phase, so their errors add.
        distances = annihilated_error + created_error + phase_error
        loading = cheapest_loading(weights, self.precision - float(distances.max()))
        errors = loading.errors + np.bincount(rows, loading.realized[rows, places] * distances, len(weights))

        checks = {
            slot: (columns.bit([slot >= t.idle for t in terms]), columns.bit([slot >= t.start for t in terms]))
            for slot in range(self._lowest, max(term.start for term in terms))
        }
        extras = []
        for chosen in ([_bodies(term) or None for term in terms], odd_phases):
            kinds, _, address = columns.choice(chosen)
            extras.append((address, kinds))
        return _Plan(loading, columns.table(), (annihilators, creators), checks, phase, extras, errors)

    def _side(self, columns: _Columns, creates: bool, allowed: float) -> tuple[_Side, Array]:
        """With each term's distance from its vectors on this side."""
        terms = self._terms
        slots = range(self._lowest, self.after if creates else self.before)
        labels = {slot: np.zeros(len(terms), np.int64) for slot in slots}
        visits: dict[tuple[bool, int], dict[int, tuple[Vector, int]]] = defaultdict(dict)
        ends = np.zeros(len(terms), int)
        copies: dict[tuple[int, Neighbour], Array] = defaultdict(lambda: np.zeros(len(terms), bool))
        for number, term in enumerate(terms):
            vectors = term.creators if creates else term.annihilators
            ends[number] = term.start + len(vectors)
            seen: Counter[bool] = Counter()
            for slot, vector in enumerate(vectors, term.start):
                if (label := _label(vector)) is not None:
                    labels[slot][number] = label
                    continue
                if isinstance(vector, Neighbour):
                    copies[slot, vector][number] = True
                    continue
                # Explicit vectors have stations of their own, where a table can serve.
                is_explicit = isinstance(vector, ExplicitVector)
                visits[is_explicit, seen[is_explicit]][number] = vector if creates else vector.conjugate(), slot
                seen[is_explicit] += 1

        stations, distances = [], np.zeros(len(terms))
        for visitors in visits.values():
            chosen, origins = zip(*(visitors.get(number, (None, -1)) for number in range(len(terms))), strict=True)
            kinds, numbers, address = columns.choice(chosen)
            states = cheapest_states(tuple(kinds), self.width, allowed)
            distances += states.errors[numbers]
            home, *others = sorted(set(origins) - {-1})
            routes = {slot: columns.bit(np.equal(origins, slot)) for slot in others}
            stations.append(_Station(states, address, home, routes))
        empty = {slot: columns.bit(slot >= ends) for slot in slots if slot}
        fields = {slot: columns.number(values, self.width) for slot, values in labels.items()}
        neighbours = [(*use, columns.bit(copies[use])) for use in sorted(copies, key=lambda use: use[0])]
        return _Side(empty, fields, stations, neighbours), distances

    def _phases(self, columns: _Columns) -> tuple[_Field, list[tuple[tuple[Block, None], ...] | None], Array]:
        """Each term's phase as digits, or as a gate of its own if that takes fewer rotations; and its error."""
        angles = np.angle([term.weight for term in self._terms])

        def misses(bits: int) -> Array:
            return np.asarray(np.abs(np.exp(1j * (angles - in_steps(angles, bits) * math.tau / 2**bits)) - 1))

        is_odd = misses(_EXACT_DIGITS) > NEGLIGIBLE
        odd = np.where(is_odd, angles, 0.0).tolist()
        rotations = len(set(odd) - {0.0})
        if rotations:
            for bits in range(_EXACT_DIGITS, min(_EXACT_DIGITS + rotations, FINEST)):
                if (errors := misses(bits)).max() <= _PHASE_SHARE * self.precision:
                    return columns.number(in_steps(angles, bits), bits), [None] * len(angles), errors
        field = columns.number(np.where(is_odd, 0, in_steps(angles, _EXACT_DIGITS)), _EXACT_DIGITS)
        return field, [((OverallPhase(angle), None),) if angle else None for angle in odd], np.zeros(len(angles))

    @property
    def errors(self) -> Array:
        """For each branch, a bound on the norm of what its operator is off by."""
        return self._plan.errors

    @cached_property
    def _layout(self) -> tuple[int, int, int, int, int]:
        """The numbers of flags: the loading's, the joint check, the separate ones, the bodies', the slots' indices."""
        plan = self._plan
        bodies = [block for term in self._terms for block, _ in _bodies(term)]
        indices = sum(slot.bit_length() for slot in range(self._lowest, max(self.before, self.after)))
        joint = int(self._lowest < self.before)
        return plan.loading.flags, joint, len(plan.checks), max((block.flags for block in bodies), default=0), indices

    @property
    def flags(self) -> int:
        return sum(self._layout)

    @property
    def size(self) -> int:
        return address_bits(len(self.branches)) + self.flags + max(self.before, self.after) * self.width

    def build(self, c: Builder) -> None:
        plan = self._plan
        annihilators, creators = plan.sides
        row = c.take(address_bits(len(self.branches)))
        coefficients, joint, separate, body_flags, flat = map(c.take, self._layout)
        registers = c.registers(self.width)
        index = {}
        for slot in range(self._lowest, len(registers)):
            index[slot], flat = flat[: slot.bit_length()], flat[slot.bit_length() :]
        zeros = [qubit for slot in range(self._lowest, self.before) for qubit in index[slot]]
        zeros += joined(registers[self._lowest + len(separate) : self.before])
        control = c.control

        with (
            plan.loading.prepared(c, row, coefficients) as term,
            looked_up(c, [*row, *term], plan.table) as found,
            _only_under_control(c, found) as word,
        ):

            def stage(side: _Side, slot: int, attach: bool) -> None:
                # With the control off every stage moves any slot, and attaching undoes detaching.
                column = side.empty[slot]
                switch = [] if column is None else [word[column]]
                block = CountedDetach(slot + 1, self.width, bool(switch), bool(switch))
                with c.under(control if slot >= min(self.before, self.after) else None):
                    c.add(block.inverse() if attach else block, *switch, *index[slot], *joined(registers[: slot + 1]))

            for slot in reversed(annihilators.empty):
                stage(annihilators, slot, attach=False)
            _change_labels(c, annihilators, word, registers, undo=True)
            for flag, (slot, (active, needs_empty)) in zip(separate, plan.checks.items(), strict=True):
                if needs_empty is not None:
                    c.gate("cx", word[needs_empty], flag)
                if active is not None:
                    with c.under(word[active]):
                        flip_if(c, registers[slot], 0, flag)
            if joint:
                with c.under(control):
                    c.add(MatchFlip((0,) * len(zeros)), *zeros, *joint)
                    c.flip(joint)
            _change_labels(c, creators, word, registers, undo=False)
            self._finish(c, word, registers, body_flags)
            for slot in creators.empty:
                stage(creators, slot, attach=True)

    def _finish(self, c: Builder, word: Qubits, registers: list[list[int]], flags: Qubits) -> None:
        """The term's one-body operators and the phase of its weight."""
        plan = self._plan
        for angle, column in zip(digit_angles(len(plan.phase)), plan.phase, strict=True):
            if column is not None:
                c.rotate("phase", angle, word[column])

        def placed(block: Block, slot: int | None) -> Action:
            return block, () if slot is None else (*flags[: block.size - self.width], *registers[slot])

        for address, kinds in plan.extras:
            table = {number: [placed(*part) for part in parts] for number, parts in enumerate([(), *kinds])}
            select(c, [word[column] for column in address], table)


def _label(vector: Vector) -> int | None:
    """Of a vector that is one mode."""
    if isinstance(vector, ExplicitVector) and len(vector.modes) == 1 and vector.values[0] == 1:
        return vector.length
    return None


def _bodies(term: LadderTerm) -> tuple[tuple[OneBodyBlock, int], ...]:
    listed = enumerate(term.bodies, term.idle)
    return tuple((OneBodyBlock(body), slot) for slot, body in listed if isinstance(body, SizedOneBody))


@contextmanager
def _only_under_control(c: Builder, bits: Qubits) -> Iterator[Qubits]:
    """The bits, or zeros if the control is off. The body then has no control, so it must do nothing on zeros."""
    if (control := c.control) is None:
        yield bits
        return

    def copy() -> None:
        for source, target in zip(bits, work, strict=True):
            c.gate("ccx", control, source, target)

    with c.borrow(len(bits)) as work, c.within(copy), c.under(None):
        yield work


def _change_labels(c: Builder, side: _Side, word: Qubits, registers: list[list[int]], undo: bool) -> None:
    """From empty labels to the term's vectors, or back."""

    def copy_neighbours() -> None:
        for slot, neighbour, column in side.neighbours[:: -1 if undo else 1]:
            assert column is not None
            block = NeighbourLabel(neighbour)
            with c.under(word[column]):
                c.add(block.inverse() if undo else block, *registers[slot - 1], *registers[slot])

    if undo:
        copy_neighbours()
    for slot, field in side.labels.items():
        for column, qubit in zip(field, registers[slot], strict=True):
            if column is not None:
                c.gate("cx", word[column], qubit)

    def visit(station: _Station) -> None:
        home = registers[station.home]

        def bring() -> None:
            for slot, column in station.routes.items():
                assert column is not None
                swap_if(c, word[column], registers[slot], home)

        with c.within(bring):
            block = station.states.inverse() if undo else station.states
            c.add(block, *(word[column] for column in station.address), *home)

    for station in side.stations:
        visit(station)
    if not undo:
        copy_neighbours()
