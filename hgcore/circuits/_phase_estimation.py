"""Phase estimation on the qubitized walk, with a sine window."""

import math
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array
from hgcore._errors import InputError
from hgcore.circuits._block import Block, Builder, Gate
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._preparation import add_phase
from hgcore.circuits._projectors import Reflection
from hgcore.circuits._walks import Walk, chebyshev_error

# With the sine window an outcome lies within this many steps of the phase, but for a chance of TAIL.
SPREAD, TAIL = 1.5, 0.01
# With more, the finest rotations of the Fourier transform would be taken for rounding error.
MOST_BITS = 46


class Fourier(Block):
    """Takes |j> to Σ exp(2πi jk / 2^width) |k>, normalized, with the digits of k in reverse order."""

    width: int

    part = "Fourier transforms"

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        qubits = c.take()
        for place, qubit in enumerate(qubits):
            c.gate("h", qubit)
            for distance, other in enumerate(qubits[place + 1 :], start=1):
                c.add(Gate("phase", math.pi / 2**distance).controlled(), other, qubit)


class PhaseEstimation(EncodedBlock):
    """Applies W^(k - M/2) with the amplitude √(2/M) sin(πk/M), for k below M = 2^bits, and Fourier transforms k.

    Each digit but the last chooses between a power of the walk W and its inverse R W R, which halves the queries
    (Babbush et al. 2018). The window is two plane waves, so a Fourier transform prepares it with certainty.
    """

    block: EncodedBlock
    bits: int

    @property
    def flags(self) -> int:
        return 1 + self.block.flags

    @property
    def outputs(self) -> int:
        return self.bits

    @property
    def queries(self) -> int:
        return 2 + sum(walk.queries for digit in range(1, self.bits) for walk in self._walks(digit))

    @property
    def error(self) -> float:
        return chebyshev_error(self.block, 4.0 ** (self.bits - 1))

    @property
    def resolution(self) -> float:
        """An outcome's energy is this near to the level, 99 times in 100."""
        return math.ldexp(SPREAD * 2 * math.pi, -self.bits) * self.block.normalization + self.block.error

    def energies(self, outcomes: Any) -> Array:
        """The energy that each outcome stands for. An outcome is the output qubits as a number, the first highest."""
        values = finite_array(outcomes, "outcomes")
        if ((values < 0) | (values >= 2**self.bits) | (values % 1 != 0)).any():
            raise InputError(f"outcomes must be whole numbers from 0 to {2**self.bits - 1}")
        return np.asarray(self.block.normalization * np.cos(2 * math.pi * values / 2**self.bits))

    def _walks(self, digit: int) -> list[Walk]:
        """2^(digit - 1) steps, in odd lengths: only those keep the clock that says whether U or U† is next."""
        lengths = [1] if digit == 1 else [2 ** (digit - 1) - 1, 1]
        return [Walk(self.encoding, self.block, length) for length in lengths]

    def build(self, c: Builder) -> None:
        ancillas, digits, system = c.take(self.flags), c.take(self.bits), c.take()
        reflection = Reflection(self.block.flags).controlled()

        def power(digit: int) -> None:
            with c.within(lambda: c.add(reflection, digits[digit], *ancillas[1:])):
                for walk in self._walks(digit):
                    c.add(walk, *ancillas, *system)

        c.gate("x", digits[-1])
        c.gate("h", digits[-1])
        add_phase(c, math.pi / 2)
        with c.within(lambda: c.add(Fourier(self.bits), *digits)):
            for digit, qubit in enumerate(digits):
                c.rotate("phase", -math.pi / 2 ** (self.bits - digit), qubit)
            # It is a digit of zero that turns the walk back.
            with c.within(lambda: c.flip(digits)):
                c.add(Walk(self.encoding, self.block).inverse().controlled(), digits[0], *ancillas, *system)
                for digit in range(1, self.bits):
                    power(digit)
