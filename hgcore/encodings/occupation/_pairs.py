"""Products on two modes, bounded together.

Both modes draw on one cutoff, so the entries of q₀ q₁² are less than half of what its two factors allow alone. The
price is a table over both occupations.
"""

import cmath
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from hgcore._checks import Array
from hgcore._values import Value
from hgcore.circuits._block import Block, Builder
from hgcore.circuits._select import address_bits
from hgcore.encodings._words import term_words
from hgcore.encodings.occupation._factors import ModeFactor, ModeStage, Shifts, banded
from hgcore.encodings.occupation._registers import ModeToFront, flat, take_registers


class PairProduct(Value):
    """`weight` times a factor on two modes."""

    weight: complex
    modes: tuple[int, int]
    factor: ModeFactor


@lru_cache(maxsize=1 << 10)
def pair_factor(first: ModeFactor, second: ModeFactor, cutoff: int) -> tuple[complex, ModeFactor]:
    """Their product within the cutoff, as `mode_factor` gives it. A profile runs over both registers' values."""
    lower = np.arange(2 ** cutoff.bit_length())
    diagonals = {}
    for (one, left), (other, right) in product(_entries(first, len(lower)), _entries(second, len(lower))):
        shifts = one + other
        moved = max(sum(max(shift, 0) for shift in shifts), sum(max(-shift, 0) for shift in shifts))
        diagonals[shifts] = (np.outer(left, right) * (lower[:, None] + lower + moved <= cutoff)).ravel()
    return banded(diagonals)


def _entries(factor: ModeFactor, length: int) -> list[tuple[Shifts, Array]]:
    found = []
    for weight, band in zip(factor.weights, factor.bands, strict=True):
        for diagonal in band:
            entries = weight / len(band) * cmath.exp(1j * diagonal.phase) * diagonal.profile.entries
            found.append((diagonal.shifts, np.pad(entries, (0, length - len(entries)))))
    return found


class PairSelect(Block):
    """Applies the pair at the address, or nothing for None. Qubits: the address, the flags, the registers."""

    width: int
    count: int
    address: int
    terms: tuple[tuple[int, PairProduct | None], ...]
    precision: float

    @cached_property
    def _kinds(self) -> dict[ModeFactor, int]:
        """Kind 0 does nothing."""
        _, identity = banded({(0, 0): np.ones(4**self.width)})
        factors = dict.fromkeys([identity, *(term.factor for _, term in self.terms if term)])
        return {factor: kind for kind, factor in enumerate(factors)}

    @cached_property
    def _stage(self) -> ModeStage:
        factors = tuple(enumerate(self._kinds))
        return ModeStage(self.width, address_bits(len(factors)), factors, True, self.precision)

    @property
    def flags(self) -> int:
        return self._stage.flags

    @property
    def error(self) -> float:
        return self._stage.error

    @property
    def size(self) -> int:
        return self.address + self.flags + self.width * self.count

    def build(self, c: Builder) -> None:
        address, flags = c.take(self.address), c.take(self.flags)
        registers = take_registers(c, self.width, self.count)
        modes = sorted({mode for _, term in self.terms if term for mode in term.modes})
        places = {mode: k for k, mode in enumerate(modes)}
        served = [registers[mode] for mode in modes]

        def words(term: PairProduct | None) -> tuple[complex, list[int]]:
            if term is None:
                return 1, [0, 0, 0]
            first, second = (places[mode] for mode in term.modes)
            return term.weight, [first, _moved_to(second, first, len(modes)) - 1, self._kinds[term.factor]]

        def route(first: list[int], second: list[int]) -> None:
            c.add(ModeToFront(self.width, len(served)), *first, *flat(served))
            c.add(ModeToFront(self.width, len(served) - 1), *second, *flat(served[1:]))

        widths = [address_bits(len(modes)), address_bits(len(modes) - 1), self._stage.address]
        with (
            term_words(c, address, {key: words(term) for key, term in self.terms}, widths) as (first, second, kind),
            c.within(lambda: route(first, second)),
        ):
            c.add(self._stage, *kind, *flags, *flat(served[:2]))


def _moved_to(place: int, front: int, count: int) -> int:
    """Where the register at `place` is, once `ModeToFront` has fetched that at `front`."""
    for level in range(address_bits(count)):
        step = 1 << level
        if front & step and place % step == 0 and place | step < count:
            place ^= step
    return place
