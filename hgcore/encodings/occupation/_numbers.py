"""Σ c_j n_j at the normalization of its largest coefficient, where a term for each mode would add them all up.

With the modes in the order of their coefficients, it is a sum over the steps from one coefficient to the next, each
times the number of bosons in the modes before it. None of those numbers is above the cutoff.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np

from hgcore._values import Value
from hgcore.circuits._block import Block, Builder, plain_gate
from hgcore.circuits._select import Action, phase_action, select
from hgcore.encodings.occupation._registers import RegisterAddition, take_registers
from hgcore.encodings.occupation._tables import Amplitudes, cheapest_amplitudes


class RunTotal(Value):
    """`weight` times 1 - 2N / cutoff, for N the number of bosons in `modes[:length]`."""

    weight: complex
    modes: tuple[int, ...]
    length: int


def run_totals(coefficients: Mapping[int, float]) -> tuple[list[RunTotal], float]:
    """Σ coefficients[j] n_j / cutoff, as terms and a constant."""
    terms = []
    for sign in (1, -1):
        ranked = sorted(((sign * value, mode) for mode, value in coefficients.items() if sign * value > 0))[::-1]
        modes = tuple(mode for _, mode in ranked)
        for length, (high, low) in enumerate(pairwise([*(value for value, _ in ranked), 0.0]), start=1):
            if high > low:
                terms.append(RunTotal(complex(sign * (low - high) / 2), modes, length))
    return terms, -sum(term.weight.real for term in terms)


class TotalSelect(Block):
    """Applies the total at the address, or nothing for None. Qubits: the address, the flags, the registers."""

    cutoff: int
    count: int
    address: int
    terms: tuple[tuple[int, RunTotal | None], ...]
    precision: float

    part = "counting"

    @cached_property
    def _amplitudes(self) -> Amplitudes:
        table = 1 - 2 * np.arange(self.cutoff + 1)[None] / self.cutoff
        return cheapest_amplitudes(table, self.cutoff.bit_length(), self.precision)

    @property
    def flags(self) -> int:
        return self._amplitudes.flags

    @property
    def error(self) -> float:
        return self._amplitudes.error

    @property
    def size(self) -> int:
        return self.address + self.flags + self.cutoff.bit_length() * self.count

    def build(self, c: Builder) -> None:
        width = self.cutoff.bit_length()
        address, flags = c.take(self.address), c.take(self.flags)
        registers = take_registers(c, width, self.count)
        orders = list(dict.fromkeys(term.modes for _, term in self.terms if term))
        with c.borrow(sum(map(len, orders))) as work, c.borrow(width) as total:
            free = iter(work)
            counted = {modes: [next(free) for _ in modes] for modes in orders}
            last: dict[int, list[Action]] = {
                key: [(plain_gate("x"), (counted[term.modes][term.length - 1],))] if term else []
                for key, term in self.terms
            }

            def add_up() -> None:
                select(c, address, last)
                for modes, marks in counted.items():
                    c.each(plain_gate("cx"), pairwise(marks[::-1]))
                    for mode, mark in zip(modes, marks, strict=True):
                        c.add(RegisterAddition(width, width).controlled(), mark, *registers[mode], *total)

            with c.within(add_up):
                c.add(self._amplitudes, *total, *flags)
        select(c, address, {key: phase_action(term.weight) if term else [] for key, term in self.terms})
