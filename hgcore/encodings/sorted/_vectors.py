"""The explicit vectors of all terms from one table, so that their rotations do not grow with the terms."""

from functools import cached_property, partial

from hgcore.algebra._vectors import ExplicitVector, Vector
from hgcore.circuits._angles import ListedStates, cheapest_states
from hgcore.circuits._arithmetic import swap_if
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.encodings._words import term_words


def is_tabled(vector: Vector) -> bool:
    """One mode's label needs no rotation, and a structured vector has a short circuit of its own."""
    return isinstance(vector, ExplicitVector) and len(vector.modes) > 1


class ListVectors(Block):
    """Takes empty labels to the vectors of the term at the address. Qubits: the address, the registers.

    Attributes:
        terms: By address, the term's vectors, each after the number of its register.
        precision: The distance allowed for all of a term's vectors together.
    """

    width: int
    address: int
    registers: int
    terms: tuple[tuple[int, tuple[tuple[int, Vector], ...]], ...]
    precision: float

    part = "vectors"

    @property
    def size(self) -> int:
        return self.address + self.registers * self.width

    @cached_property
    def _passes(self) -> list[tuple[dict[int, tuple[int, Vector]], ListedStates]]:
        """For every term's first vector, then for its second, and so on: those vectors, and their gates."""
        longest = max(len(listed) for _, listed in self.terms)
        passes = []
        for k in range(longest):
            visits = {key: listed[k] for key, listed in self.terms if k < len(listed)}
            vectors = tuple(dict.fromkeys(vector for _, vector in visits.values()))
            passes.append((visits, cheapest_states(vectors, self.width, self.precision / longest)))
        return passes

    @property
    def error(self) -> float:
        """A term is a contraction that is linear in each vector, so their distances add."""
        return sum(float(states.errors.max()) for _, states in self._passes)

    def build(self, c: Builder) -> None:
        address, registers = c.take(self.address), c.registers(self.width)

        def bring(switches: list[list[int]], sources: list[list[int]], home: Qubits) -> None:
            for [switch], source in zip(switches, sources, strict=True):
                swap_if(c, switch, source, home)

        for visits, states in self._passes:
            numbers = {vector: number for number, vector in enumerate(states.vectors, start=1)}
            home, *others = sorted({slot for slot, _ in visits.values()})
            words = {key: (1 + 0j, [0] * (1 + len(others))) for key, _ in self.terms}
            for key, (slot, vector) in visits.items():
                words[key] = 1, [numbers[vector], *(int(slot == other) for other in others)]
            with (
                term_words(c, address, words, [states.address] + [1] * len(others)) as (number, *switches),
                c.within(partial(bring, switches, [registers[slot] for slot in others], registers[home])),
            ):
                c.add(states, *number, *registers[home])
