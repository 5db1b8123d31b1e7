"""An operator on one mode, as a sum of the diagonals of its Galerkin matrix."""

import cmath
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array
from hgcore._values import Value
from hgcore.circuits._block import Block, Builder, plain_gate
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings.occupation._registers import OccupationShift, flat, take_registers
from hgcore.encodings.occupation._tables import Amplitudes, PackedWeights, cheapest_amplitudes

_DIGITS = 14  # numbers of size 1 are rounded to this many, so that equal diagonals are seen to be equal
# The coefficient of a†^i a^j, keyed by (i, j).
Powers: TypeAlias = tuple[tuple[tuple[int, int], complex], ...]
Shifts: TypeAlias = tuple[int, ...]  # the bosons that are added to each register


class Profile(Value):
    """The entries of a diagonal, at most 1 in size, by the lower of the two occupations that each joins."""

    entries: Array


class Diagonal(Value):
    """Adds bosons, with the amplitude exp(i·phase) times the profile."""

    shifts: Shifts
    phase: float
    profile: Profile


class ModeFactor(Value):
    """Σ_k weights[k] times the mean of the diagonals in bands[k], of which there are one or two."""

    weights: tuple[float, ...]
    bands: tuple[tuple[Diagonal, ...], ...]

    @cached_property
    def shifts(self) -> tuple[int, ...]:
        """The bosons that each diagonal adds in all."""
        return tuple(sum(diagonal.shifts) for band in self.bands for diagonal in band)


def widest_first(factors: Iterable[tuple[int, ModeFactor]]) -> list[tuple[int, ModeFactor]]:
    return sorted(factors, key=lambda pair: (-len(pair[1].shifts), pair[1].shifts))


@lru_cache(maxsize=1 << 12)
def mode_factor(powers: Powers, cutoff: int) -> tuple[complex, ModeFactor]:
    """A scale, and a factor whose weights add up to 1. The scale is zero if the matrix is."""
    return banded({(shift,): entries for shift, entries in _diagonals(powers, cutoff).items()})


def banded(diagonals: dict[Shifts, Array]) -> tuple[complex, ModeFactor]:
    peaks = {}
    profiles = {}
    for shift, entries in sorted(diagonals.items()):
        if peak := complex(entries[np.abs(entries).argmax()]):
            rounded = np.round(entries / peak, _DIGITS)
            peaks[shift], profiles[shift] = peak, Profile(rounded if rounded.imag.any() else rounded.real.copy())
    if not peaks:
        return 0, ModeFactor((), ())
    first = next(iter(peaks.values()))
    scale = sum(map(abs, peaks.values())) * first / abs(first)
    # Opposite diagonals of one size share a band: a Hadamard gate chooses between them.
    bands: dict[tuple[Shifts, float], list[Diagonal]] = {}
    for shift, peak in peaks.items():
        diagonal = Diagonal(shift, round(cmath.phase(peak / scale + 0j), _DIGITS), profiles[shift])
        opposite = tuple(-amount for amount in shift)
        bands.setdefault((max(shift, opposite), round(abs(peak / scale), _DIGITS)), []).append(diagonal)
    weights = tuple(size * len(band) for (_, size), band in bands.items())
    return scale, ModeFactor(weights, tuple(map(tuple, bands.values())))


def _diagonals(powers: Powers, cutoff: int) -> dict[int, Array]:
    lower = np.arange(cutoff + 1.0)
    diagonals: dict[int, Array] = {}
    for (created, annihilated), value in powers:
        shift = created - annihilated
        between = lower - min(created, annihilated)
        entries = np.where((between >= 0) & (lower + abs(shift) <= cutoff), complex(value), 0)
        for step in (*range(created), *range(annihilated)):
            entries = entries * np.sqrt(np.maximum(between + step + 1, 0))
        diagonals[shift] = diagonals.get(shift, 0) + entries
    return diagonals


def identity_factor(cutoff: int) -> ModeFactor:
    return mode_factor((((0, 0), 1),), cutoff)[1]


class ModeStage(Block):
    """Applies the factor that the address names. Qubits: the address, the flags, the one or two registers.

    It lowers the occupation, takes the amplitude from one table of all profiles, and raises the occupation.

    Attributes:
        guarded: Whether a test of the cutoff follows, so that the table is free above the cutoff.
        precision: The error allowed in an amplitude.
    """

    width: int
    address: int
    factors: tuple[tuple[int, ModeFactor], ...]
    guarded: bool
    precision: float = 0.0

    part = "one-mode blocks"

    @cached_property
    def _choice(self) -> tuple[int, int]:
        """The numbers of qubits that choose the band, and the diagonal in it."""
        factors = {factor for _, factor in self.factors}
        bands = max(len(factor.bands) for factor in factors)
        return address_bits(bands), max(len(band) for factor in factors for band in factor.bands) - 1

    @cached_property
    def _chosen(self) -> dict[int, Diagonal]:
        """By the address, the band and the side."""
        band, side = self._choice
        return {
            (key << band | number) << side | k: diagonals[k % len(diagonals)]
            for key, factor in self.factors
            for number, diagonals in enumerate(factor.bands)
            for k in range(2**side)
        }

    @cached_property
    def _rows(self) -> dict[Profile, int]:
        return {profile: k for k, profile in enumerate(dict.fromkeys(each.profile for each in self._chosen.values()))}

    @property
    def _registers(self) -> int:
        return len(next(iter(self._chosen.values())).shifts)

    @cached_property
    def _amplitudes(self) -> Amplitudes:
        table, width = np.array([profile.entries for profile in self._rows]), self._registers * self.width
        if not self.guarded:
            table = np.pad(table, ((0, 0), (0, 2**width - table.shape[1])))
        return cheapest_amplitudes(table, width, self.precision)

    @property
    def flags(self) -> int:
        return sum(self._choice) + self._amplitudes.flags

    @property
    def error(self) -> float:
        """Of any factor, since it is a mean of diagonals."""
        return self._amplitudes.error

    @property
    def size(self) -> int:
        return self.address + self.flags + self._registers * self.width

    def build(self, c: Builder) -> None:
        address = c.take(self.address)
        band, side = map(c.take, self._choice)
        amplitude, registers = c.take(self._amplitudes.flags), take_registers(c, self.width, self._registers)
        chosen, rows = self._chosen, self._rows

        def choose() -> None:
            c.hadamards(side)
            if band:
                weights = np.zeros((self.factors[-1][0] + 1, max(len(factor.bands) for _, factor in self.factors)))
                for key, factor in self.factors:
                    weights[key, : len(factor.weights)] = factor.weights
                c.add(PackedWeights(self.address, weights), *address, *band)

        def moved(diagonal: Diagonal, direction: int) -> list[Action]:
            shifts: list[Action] = [
                (OccupationShift(self.width, amount), tuple(register))
                for amount, register in zip(diagonal.shifts, registers, strict=True)
                if amount * direction > 0
            ]
            return [*written(rows[diagonal.profile], row), *shifts]

        with c.within(choose), c.borrow(address_bits(len(rows))) as row:
            lowering = {key: moved(each, -1) for key, each in chosen.items()}
            raising = {
                key: [*moved(each, 1), *phase_action(cmath.exp(1j * each.phase))] for key, each in chosen.items()
            }
            select(c, [*address, *band, *side], lowering)
            c.add(self._amplitudes, *row, *flat(registers), *amplitude)
            select(c, [*address, *band, *side], raising)


def written(value: int, qubits: list[int]) -> list[Action]:
    """The actions that XOR a value into a register."""
    return [(plain_gate("x"), (qubit,)) for place, qubit in enumerate(reversed(qubits)) if value >> place & 1]
