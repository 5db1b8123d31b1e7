"""Alternating phase sequences on a block: QSVT and amplitude amplification."""

import cmath
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.circuits._block import Builder, Gate, Qubits
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._phases import Signal, find_phases, phase_response
from hgcore.circuits._preparation import add_phase
from hgcore.circuits._projectors import marking, spares_gates
from hgcore.circuits._walks import chebyshev_error


def _alternate(
    c: Builder,
    block: EncodedBlock,
    qubits: Qubits,
    projectors: tuple[Qubits, Qubits],
    queries: int,
    marker: int,
    turn: Callable[[int], None],
) -> None:
    """U, U†, U, ..., with `turn(k)` after query k, acting on a marker flipped inside the projector."""
    wide = spares_gates(block)

    def query(number: int) -> None:
        with c.under(None):
            c.add(block if number % 2 else block.inverse(), *qubits)
        with marking(c, projectors[number % 2], marker, wide):
            turn(number)

    # Without their phases U and U† cancel, so only an unpaired query needs the control.
    for pair in c.rounds(queries // 2):
        query(2 * pair + 1)
        query(2 * pair + 2)
    if queries % 2:
        c.add(block, *qubits)
        with marking(c, projectors[1], marker, wide):
            turn(queries)


class SingularValueTransform(EncodedBlock):
    """The mean of factor · signal(block) over one or two `parts`, by QSVT.

    One flag averages the phases with their negatives, which takes the real part. With an even and an odd
    part, of a Hermitian block, a second flag chooses the phases and the two share every query but one.
    """

    block: EncodedBlock
    parts: tuple[tuple[complex, Signal], ...]
    scale: float = 1.0

    part = "projector phases"

    def __post_init__(self) -> None:
        if self.block.kept_flags and any(signal.degree % 2 for _, signal in self.parts):
            raise InputError("a stack of squares is rectangular, so a polynomial of it must be even")

    @property
    def flags(self) -> int:
        return len(self.parts) + self.block.flags

    @property
    def normalization(self) -> float:
        return self.scale

    @property
    def queries(self) -> int:
        return max(signal.degree for _, signal in self.parts)

    @property
    def error(self) -> float:
        if not (unit := chebyshev_error(self.block, 1.0)):
            return 0.0
        weights = [np.abs(signal.series) @ np.arange(signal.degree + 1) ** 2.0 for _, signal in self.parts]
        return self.scale * unit * float(np.mean(weights))

    def response(self, x: Array) -> Array:
        """The polynomial that it applies."""
        return np.asarray(sum(factor * signal(x) for factor, signal in self.parts) / len(self.parts))

    @cached_property
    def _phases(self) -> list[Array]:
        """Padded with zeros, between which U and U† cancel."""
        found = [find_phases(signal) for _, signal in self.parts]
        return [np.pad(phases, (0, self.queries + 1 - len(phases))) for phases in found]

    def build(self, c: Builder) -> None:
        sign, *choice = c.take(len(self.parts))
        qubits = c.take()
        flags = qubits[: self.block.flags]
        projectors = flags, flags[: len(flags) - self.block.kept_flags]

        def turn(number: int, inside: int = 1) -> None:
            angles = [1.0, 1.0]  # for counting, any angles will do
            if not c.sketch:
                angles = [inside * float(phases[number]) for phases in self._phases]
            c.add(Gate("rz", angles[0] + angles[-1]), sign)
            if choice:
                with c.within(lambda: c.gate("cx", *choice, sign)):
                    c.add(Gate("rz", angles[0] - angles[1]), sign)

        with c.within(lambda: c.hadamards([sign, *choice])):
            first_factor, first_signal = self.parts[0]
            add_phase(c, cmath.phase(first_factor))
            turn(0, inside=-1)
            _alternate(c, self.block, qubits, projectors, self.queries - len(choice), sign, turn)
            if choice:
                second_factor, _ = self.parts[1]
                c.rotate("phase", cmath.phase(second_factor / first_factor), choice[0])
                # The last query belongs to the part of the higher degree alone.
                flipped = choice if first_signal.degree == self.queries else []
                last = self.block if self.queries % 2 else self.block.inverse()
                with c.within(lambda: c.flip(flipped)):
                    c.add(last.controlled(), *choice, *qubits)
                turn(self.queries, inside=-1)


class Amplified(EncodedBlock):
    """An odd number of queries with the given phases between them.

    With `from_vacuum` the starting projector includes the registers, which amplifies a state preparation;
    without it the amplification is oblivious.
    """

    block: EncodedBlock
    phases: tuple[float, ...]
    from_vacuum: bool

    part = "projector phases"

    @property
    def flags(self) -> int:
        return self.block.flags

    @property
    def prepares(self) -> bool:
        return self.from_vacuum

    @property
    def error(self) -> float:
        # The response is at most 1, so the squares of its Chebyshev coefficients sum to at most 2.
        return chebyshev_error(self.block, math.sqrt(2) * (len(self.phases) + 1) ** 2.5)

    def response(self, x: Array) -> Array:
        """What a singular value x of the block becomes."""
        return phase_response(np.array([0.0, *self.phases, 0.0]), x)

    def build(self, c: Builder) -> None:
        qubits = c.take()
        flags, wide = qubits[: self.flags], spares_gates(self.block)
        # The marker is borrowed only between queries, when the block's own work qubits are free.
        for number, phase in enumerate(self.phases):
            backward = number % 2 == 1
            with c.under(None):
                c.add(self.block.inverse() if backward else self.block, *qubits)
            reflected = qubits if backward and self.from_vacuum else flags
            with c.borrow(1) as [marker], marking(c, reflected, marker, wide):
                c.add(Gate("rz", 2 * phase), marker)
        c.add(self.block, *qubits)
