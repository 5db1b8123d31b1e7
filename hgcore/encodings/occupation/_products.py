"""SELECT for products of one-mode factors: look up a term, swap its modes to the front, apply, swap back."""

from functools import cached_property
from typing import NamedTuple

from hgcore.circuits._block import Block, Builder
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings._words import term_words
from hgcore.encodings.occupation._factors import ModeFactor, ModeStage, identity_factor, widest_first, written
from hgcore.encodings.occupation._registers import ModeToFront, flat, take_registers
from hgcore.encodings.occupation._terms import ModeProduct

_DIRECT_BITS = 4  # up to this many address qubits drive stages that need no routing: fewer qubits, but longer tables


class _Slot(NamedTuple):
    """A stage, the modes that it may serve, and for each term the place of its mode and the number of its factor."""

    stage: ModeStage
    modes: list[int]
    words: dict[int, tuple[int, int]]


class ProductSelect(Block):
    """Applies the product at the address, with its weight's phase. Qubits: the address, the flags, the registers.

    All terms share as many stages as the longest has factors. If it is to be `narrow`, a short address drives
    the stages itself where it can, with no lookup; if not, the lookup takes work qubits to spare Toffolis.
    The stages share the `precision`.
    """

    cutoff: int
    count: int
    address: int
    terms: tuple[tuple[int, ModeProduct], ...]
    guarded: bool
    narrow: bool
    precision: float = 0.0

    @cached_property
    def _columns(self) -> list[dict[int, tuple[int, ModeFactor]]]:
        """For each stage, the mode and the factor of the terms that use it."""
        used = sorted({mode for _, term in self.terms for mode, _ in term.factors})
        longest = max(len(term.factors) for _, term in self.terms)
        columns: list[dict[int, tuple[int, ModeFactor]]] = [{} for _ in range(longest)]
        for key, term in self.terms:
            # With the widest factors first, the later stages need only short tables.
            for place, (mode, factor) in enumerate(widest_first(term.factors)):
                columns[used.index(mode) if len(used) == longest else place][key] = mode, factor
        return columns

    @cached_property
    def _is_direct(self) -> bool:
        routed = any(len({mode for mode, _ in column.values()}) > 1 for column in self._columns)
        return self.narrow and self.address <= _DIRECT_BITS and not routed

    @cached_property
    def slots(self) -> list[_Slot]:
        width, identity = self.cutoff.bit_length(), identity_factor(self.cutoff)
        slots = []
        for column in self._columns:
            places = {mode: k for k, mode in enumerate(sorted({mode for mode, _ in column.values()}))}
            idle = next(iter(places)), identity
            entries = {key: column.get(key, idle) for key, _ in self.terms}
            kinds = {factor: k for k, factor in enumerate(dict.fromkeys(factor for _, factor in entries.values()))}
            if self._is_direct:
                address, factors = self.address, tuple((key, factor) for key, (_, factor) in entries.items())
            else:
                address, factors = address_bits(len(kinds)), tuple(enumerate(kinds))
            words = {key: (places[mode], kinds[factor]) for key, (mode, factor) in entries.items()}
            stage = ModeStage(width, address, factors, self.guarded, self.precision / len(self._columns))
            slots.append(_Slot(stage, list(places), words))
        return slots

    @property
    def flags(self) -> int:
        return sum(slot.stage.flags for slot in self.slots)

    @property
    def error(self) -> float:
        return sum(slot.stage.error for slot in self.slots)

    @property
    def size(self) -> int:
        return self.address + self.flags + self.cutoff.bit_length() * self.count

    def build(self, c: Builder) -> None:
        address, flags = c.take(self.address), [c.take(slot.stage.flags) for slot in self.slots]
        registers = take_registers(c, self.cutoff.bit_length(), self.count)
        phases = {key: phase_action(term.weight) for key, term in self.terms}
        if self._is_direct:
            select(c, address, phases)
            for slot, own in zip(self.slots, flags, strict=True):
                c.add(slot.stage, *address, *own, *registers[slot.modes[0]])
            return

        def apply(slot: _Slot, place: list[int], kind: list[int], own: list[int]) -> None:
            served = [registers[mode] for mode in slot.modes]
            with c.within(lambda: c.add(ModeToFront(slot.stage.width, len(served)), *place, *flat(served))):
                c.add(slot.stage, *kind, *own, *served[0])

        widths = [(address_bits(len(slot.modes)), slot.stage.address) for slot in self.slots]
        if not self.narrow:
            words = {key: (term.weight, flat([slot.words[key] for slot in self.slots])) for key, term in self.terms}
            with term_words(c, address, words, flat(widths)) as found:
                for slot, place, kind, own in zip(self.slots, found[::2], found[1::2], flags, strict=True):
                    apply(slot, place, kind, own)
            return
        with c.borrow(sum(map(sum, widths))) as work:
            free = iter(work)
            fields = [[[next(free) for _ in range(width)] for width in pair] for pair in widths]
            lookup: dict[int, list[Action]] = {key: [] for key in phases}
            for slot, (place, kind) in zip(self.slots, fields, strict=True):
                for key, (mode, factor) in slot.words.items():
                    lookup[key] += [*written(mode, place), *written(factor, kind)]
            select(c, address, lookup)
            for slot, (place, kind), own in zip(self.slots, fields, flags, strict=True):
                apply(slot, place, kind, own)
            select(c, address, {key: [*lookup[key], *phases[key]] for key in lookup})
