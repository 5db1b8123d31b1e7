"""An operator on one mode, as a sum of the diagonals of its Galerkin matrix."""

import cmath
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array
from hgcore._values import Value
from hgcore.circuits._block import Block, Builder, plain_gate
from hgcore.circuits._select import Action, address_bits, phase_action, select
from hgcore.encodings.occupation._registers import OccupationShift
from hgcore.encodings.occupation._tables import PackedWeights, rotate_by_table

_DIGITS = 14  # numbers of size 1 are rounded to this many, so that equal diagonals are seen to be equal
# The coefficient of a†^i a^j, keyed by (i, j).
Powers: TypeAlias = tuple[tuple[tuple[int, int], complex], ...]


class Profile(Value):
    """The entries of a diagonal, at most 1 in size, by the lower of the two occupations that each joins."""

    entries: Array


class Diagonal(Value):
    """Adds `shift` bosons, with the amplitude exp(i·phase) times the profile."""

    shift: int
    phase: float
    profile: Profile


class ModeFactor(Value):
    """Σ_k weights[k] times the mean of the diagonals in bands[k], of which there are one or two."""

    weights: tuple[float, ...]
    bands: tuple[tuple[Diagonal, ...], ...]

    @cached_property
    def shifts(self) -> tuple[int, ...]:
        return tuple(diagonal.shift for band in self.bands for diagonal in band)


@lru_cache(maxsize=1 << 12)
def mode_factor(powers: Powers, cutoff: int) -> tuple[complex, ModeFactor]:
    """A scale, and a factor whose weights add up to 1. The scale is zero if the matrix is."""
    peaks = {}
    profiles = {}
    for shift, entries in sorted(_diagonals(powers, cutoff).items()):
        if peak := complex(entries[np.abs(entries).argmax()]):
            rounded = np.round(entries / peak, _DIGITS)
            peaks[shift], profiles[shift] = peak, Profile(rounded if rounded.imag.any() else rounded.real.copy())
    if not peaks:
        return 0, ModeFactor((), ())
    first = next(iter(peaks.values()))
    scale = sum(map(abs, peaks.values())) * first / abs(first)
    # Opposite diagonals of one size share a band: a Hadamard gate chooses between them.
    bands: dict[tuple[int, float], list[Diagonal]] = {}
    for shift, peak in peaks.items():
        diagonal = Diagonal(shift, round(cmath.phase(peak / scale + 0j), _DIGITS), profiles[shift])
        bands.setdefault((abs(shift), round(abs(peak / scale), _DIGITS)), []).append(diagonal)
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
    """Applies to one register the factor that the address names. Qubits: the address, the flags, the register.

    It lowers the occupation, takes the amplitude from one table of all profiles, and raises the occupation.

    Attributes:
        guarded: Whether a test of the cutoff follows, so that the table is free above the cutoff.
    """

    width: int
    address: int
    factors: tuple[tuple[int, ModeFactor], ...]
    guarded: bool

    part = "one-mode blocks"

    @cached_property
    def _choice(self) -> tuple[int, int]:
        """The numbers of qubits that choose the band, and the diagonal in it."""
        factors = {factor for _, factor in self.factors}
        bands = max(len(factor.bands) for factor in factors)
        return address_bits(bands), max(len(band) for factor in factors for band in factor.bands) - 1

    @property
    def flags(self) -> int:
        return sum(self._choice) + 1

    @property
    def size(self) -> int:
        return self.address + self.flags + self.width

    def build(self, c: Builder) -> None:
        address = c.take(self.address)
        band, side = map(c.take, self._choice)
        amplitude, *register = c.take()
        chosen = {
            (key << len(band) | number) << len(side) | k: diagonals[k % len(diagonals)]
            for key, factor in self.factors
            for number, diagonals in enumerate(factor.bands)
            for k in range(2 ** len(side))
        }
        rows = {profile: k for k, profile in enumerate(dict.fromkeys(each.profile for each in chosen.values()))}

        def choose() -> None:
            c.hadamards(side)
            if band:
                weights = np.zeros((self.factors[-1][0] + 1, max(len(factor.bands) for _, factor in self.factors)))
                for key, factor in self.factors:
                    weights[key, : len(factor.weights)] = factor.weights
                c.add(PackedWeights(self.address, weights), *address, *band)

        def moved(diagonal: Diagonal, amount: int) -> list[Action]:
            shifts: list[Action] = [(OccupationShift(self.width, amount), tuple(register))] if amount else []
            return [*written(rows[diagonal.profile], row), *shifts]

        with c.within(choose), c.borrow(address_bits(len(rows))) as row:
            lowering = {key: moved(each, min(each.shift, 0)) for key, each in chosen.items()}
            raising = {
                key: [*moved(each, max(each.shift, 0)), *phase_action(cmath.exp(1j * each.phase))]
                for key, each in chosen.items()
            }
            select(c, [*address, *band, *side], lowering)
            self._load(c, np.array([profile.entries for profile in rows]), row, register, amplitude)
            select(c, [*address, *band, *side], raising)

    def _load(self, c: Builder, table: Array, row: list[int], register: list[int], amplitude: int) -> None:
        """Leaves table[row, occupation] as the amplitude of |0> on the flag."""
        if not self.guarded:
            table = np.pad(table, ((0, 0), (0, 2**self.width - table.shape[1])))
        turns = {"ry": 2 * np.arccos(np.clip(np.abs(table) if np.iscomplexobj(table) else table, -1, 1))}
        if np.iscomplexobj(table):
            turns["rz"] = -2 * np.angle(table)
        for kind, angles in turns.items():
            rotate_by_table(c, kind, angles, row, register, amplitude)


def written(value: int, qubits: list[int]) -> list[Action]:
    """The actions that XOR a value into a register."""
    return [(plain_gate("x"), (qubit,)) for place, qubit in enumerate(reversed(qubits)) if value >> place & 1]
