"""A polynomial in the grid's q and p as a linear combination of products of shared position blocks."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._vectors import ExplicitVector
from hgcore.circuits._block import Block, Builder, Qubits, binary, plain_gate
from hgcore.circuits._lookup import Loading, sampled_loading, t_cost
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings._words import term_words
from hgcore.encodings.grid._loading import grid_weights, load
from hgcore.encodings.grid._ordering import GridTerm
from hgcore.encodings.grid._registers import GridDigits, GridFourier, GridSigns

# Vectors are looked up once they would be applied this many times over. Lower saves Toffolis, but adds work qubits.
_LOOKUP_REUSE = 2
_EARLY, _MOMENTA, _LATE = _STAGES = range(3)
_Place: TypeAlias = tuple[int, int]  # a stage and a slot


class GridForm(Block):
    """Σ v_j q_j, with the entries' sizes summing to 1. Qubits: an entry's number, the digits' flags, its registers."""

    digits: GridDigits
    values: Array

    part = "vectors"

    @property
    def size(self) -> int:
        return address_bits(len(self.values)) + self.digits.flags + len(self.values) * self.digits.width

    def build(self, c: Builder) -> None:
        address, flags = c.take(address_bits(len(self.values))), c.take(self.digits.flags)
        signs = GridSigns(self.digits)
        table = {
            k: [(signs, (*flags, *c.take(self.digits.width))), *phase_action(value)]
            for k, value in enumerate(self.values.tolist())
        }
        with c.within(lambda: load(c, np.abs(self.values), address)):
            select(c, address, table)


class GridSum(Block):
    """Qubits: the term's number, the flags of one slot for each factor of the longest term, then the registers.

    There are three stages: positions, momenta between one pair of Fourier transforms, and positions again.
    The `terms` are `GridTerm`s whose weights include the normalizations of their factors. With a `precision`, they
    may be loaded by alias sampling. A `wide` sum looks up its terms with work qubits that spare Toffolis.
    """

    modes: int
    digits: GridDigits
    vectors: tuple[ExplicitVector, ...]
    terms: tuple[tuple[complex, tuple[int, ...], tuple[int, ...], bool], ...]
    precision: float = 0.0
    wide: bool = False

    part = "positions"

    @staticmethod
    def of(terms: list[GridTerm], vectors: tuple[ExplicitVector, ...], modes: int, digits: GridDigits) -> "GridSum":
        scales = [-digits.scale * float(np.abs(vector.values).sum()) for vector in vectors]
        scaled = [
            term._replace(weight=term.weight * math.prod(scales[k] for k in term.positions + term.momenta))
            for term in terms
        ]
        # Equal weights side by side, the longest run first, are the cheapest to load.
        runs = Counter(abs(term.weight) for term in scaled)
        scaled.sort(key=lambda term: (-runs[abs(term.weight)], abs(term.weight), term.momenta, term.positions))
        return GridSum(modes, digits, vectors, tuple(scaled))

    @property
    def normalization(self) -> float:
        return math.fsum(abs(weight) for weight, *_ in self.terms)

    @property
    def error(self) -> float:
        return float(self._sampling.errors[0]) if self._sampling else 0.0

    @cached_property
    def _weights(self) -> Array:
        return np.abs([weight for weight, *_ in self.terms])

    @cached_property
    def _sampling(self) -> Loading | None:
        if not self.precision or len(self.terms) == 1:
            return None
        sampled = sampled_loading(self._weights[None], self.precision)
        return sampled if sampled and t_cost(sampled.block) < t_cost(grid_weights(self._weights)) else None

    @property
    def _loading_flags(self) -> int:
        return self._sampling.flags if self._sampling else address_bits(len(self.terms))

    @cached_property
    def _uses(self) -> list[dict[_Place, int]]:
        """For each term, the vector that it has at each place."""
        uses = []
        for _, positions, momenta, positions_first in self.terms:
            stages = [_EARLY if positions_first else _LATE] * len(positions) + [_MOMENTA] * len(momenta)
            uses.append({(stages[slot], slot): vector for slot, vector in enumerate(positions + momenta)})
        return uses

    @cached_property
    def _choices(self) -> dict[_Place, dict[int, int]]:
        """The vectors that some term has at each place, numbered from 1."""
        choices: dict[_Place, dict[int, int]] = {}
        for used in self._uses:
            for place, vector in used.items():
                known = choices.setdefault(place, {})
                known.setdefault(vector, len(known) + 1)
        return choices

    @cached_property
    def _entry_bits(self) -> list[int]:
        """For each slot, the qubits that number the entries of its longest vector."""
        bits = [0] * max(map(len, self._uses))
        for (_, slot), vectors in self._choices.items():
            bits[slot] = max(bits[slot], *(address_bits(len(self.vectors[k].modes)) for k in vectors))
        return bits

    @property
    def _is_looked_up(self) -> bool:
        lengths = [len(vector.modes) for vector in self.vectors]
        by_term = sum(lengths[k] for used in self._uses for k in used.values())
        by_place = sum(lengths[k] for vectors in self._choices.values() for k in vectors)
        return by_term > _LOOKUP_REUSE * by_place

    @cached_property
    def size(self) -> int:
        slots = sum(bits + self.digits.flags for bits in self._entry_bits)
        return self._loading_flags + slots + self.modes * self.digits.width

    def build(self, c: Builder) -> None:
        loading = c.take(self._loading_flags)
        slots = [(c.take(bits), c.take(self.digits.flags)) for bits in self._entry_bits]
        registers = [c.take(self.digits.width) for _ in range(self.modes)]
        actions: dict[_Place, dict[int, Action]] = {place: {} for place in self._choices}
        for place, vectors in self._choices.items():
            entry, flags = slots[place[1]]
            for k in vectors:
                checkpoint()
                vector = self.vectors[k]
                touched = [qubit for mode in vector.modes.tolist() for qubit in registers[mode]]
                qubits = (*entry[: address_bits(len(vector.modes))], *flags, *touched)
                actions[place][k] = GridForm(self.digits, vector.values), qubits

        def prepare() -> None:
            for _, flags in slots:
                self.digits.prepare(c, flags)

        with self._prepared(c, loading) as address, c.within(prepare):
            if self.wide:
                self._by_words(c, address, registers, actions)
                return
            select(c, address, {k: phase_action(weight) for k, (weight, *_) in enumerate(self.terms)})
            if self._is_looked_up:
                self._by_lookup(c, address, registers, actions)
            else:
                self._by_term(c, address, registers, actions)

    @contextmanager
    def _prepared(self, c: Builder, flags: Qubits) -> Iterator[Qubits]:
        if self._sampling:
            with self._sampling.prepared(c, [], flags) as address:
                yield address
        else:
            with c.within(lambda: load(c, self._weights, flags)):
                yield flags

    def _transform(self, c: Builder, stage: int, registers: list[list[int]]) -> None:
        """Into the variables that are diagonal at this stage."""
        if stage == _MOMENTA:
            vectors = {k for (at, _), known in self._choices.items() if at == stage for k in known}
            modes = {mode for k in vectors for mode in self.vectors[k].modes.tolist()}
            c.each(GridFourier(self.digits.width), (registers[mode] for mode in sorted(modes)))

    def _by_term(
        self, c: Builder, address: Qubits, registers: list[list[int]], actions: dict[_Place, dict[int, Action]]
    ) -> None:
        for stage in _STAGES:
            table = {
                number: [actions[place][k] for place, k in used.items() if place[0] == stage]
                for number, used in enumerate(self._uses)
            }
            with c.within(partial(self._transform, c, stage, registers)):
                select(c, address, table)

    def _by_lookup(
        self, c: Builder, address: Qubits, registers: list[list[int]], actions: dict[_Place, dict[int, Action]]
    ) -> None:
        """Writes each place's choice of vector on work qubits, so that a vector is applied once for all terms."""
        widths = {place: len(known).bit_length() for place, known in self._choices.items()}
        with c.borrow(sum(widths.values())) as work:
            free = iter(work)
            chosen = {place: [next(free) for _ in range(width)] for place, width in widths.items()}

            def written(place: _Place, vector: int) -> list[Action]:
                digits = zip(chosen[place], binary(self._choices[place][vector], widths[place]), strict=True)
                return [(plain_gate("x"), (qubit,)) for qubit, digit in digits if digit]

            table = {
                number: [action for use in used.items() for action in written(*use)]
                for number, used in enumerate(self._uses)
            }
            with c.within(lambda: select(c, address, table)):
                self._apply_chosen(c, chosen, registers, actions)

    def _by_words(
        self, c: Builder, address: Qubits, registers: list[list[int]], actions: dict[_Place, dict[int, Action]]
    ) -> None:
        """As `_by_lookup`, at about the root of its Toffolis."""
        words = {
            number: (weight, [known[used[place]] if place in used else 0 for place, known in self._choices.items()])
            for number, ((weight, *_), used) in enumerate(zip(self.terms, self._uses, strict=True))
        }
        with term_words(c, address, words, [len(known).bit_length() for known in self._choices.values()]) as found:
            self._apply_chosen(c, dict(zip(self._choices, found, strict=True)), registers, actions)

    def _apply_chosen(
        self,
        c: Builder,
        chosen: dict[_Place, list[int]],
        registers: list[list[int]],
        actions: dict[_Place, dict[int, Action]],
    ) -> None:
        for stage in _STAGES:
            with c.within(partial(self._transform, c, stage, registers)):
                for place, known in self._choices.items():
                    if place[0] == stage:
                        select(c, chosen[place], {0: []} | {n: [actions[place][k]] for k, n in known.items()})
