"""Polynomials for QSVT, and their phases."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.fft import dct

from hgcore._checks import Array
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore._values import Value

MAX_PHASES = 200_000  # a higher degree is still counted, but its phases would take too long to find
_ZERO_SIGNAL = 1e-15  # coefficients that sum to less are rounding error
_RESIDUAL = 1e-9  # nlft-qsp stops its completion at 1e-10


def chebyshev_nodes(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_coefficients(values: Array) -> Array:
    """Of the polynomial with these values at `chebyshev_nodes`."""
    coefficients = dct(values) / len(values)
    coefficients[0] /= 2
    return np.asarray(coefficients)


class Signal(Value):
    """A real polynomial of definite parity, below 1 in size on [-1, 1]. Call it on an array."""

    @property
    def degree(self) -> int:
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def series(self) -> Array:
        coefficients = chebyshev_coefficients(self(chebyshev_nodes(self.degree + 1)))
        other_parity = 1 - self.degree % 2
        coefficients[other_parity::2] = 0
        return coefficients


class ChebyshevSeries(Signal):
    coefficients: Array

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def series(self) -> Array:
        return self.coefficients

    def __call__(self, x: Array) -> Array:
        orders = np.flatnonzero(self.coefficients)
        angles = np.arccos(np.clip(x, -1, 1))
        return np.array([np.cos(angle * orders) @ self.coefficients[orders] for angle in angles])


class EigenstateFilter(Signal):
    """The optimal filter of Lin and Tong: `peak` at 0, and least possible for |x| ≥ `edge`."""

    edge: float
    half_degree: int
    peak: float

    @property
    def degree(self) -> int:
        return 2 * self.half_degree

    @cached_property
    def _growth(self) -> float:
        return self.degree * math.atanh(self.edge)

    def __call__(self, x: Array) -> Array:
        # In half angles, which stay accurate when the edge is 1e-8.
        excess = (np.asarray(x) ** 2 - self.edge**2) / (1 - self.edge**2)
        # At each x one of these two factors is 1.
        inside = np.cosh(self.degree * np.arcsinh(np.sqrt(np.maximum(-excess, 0))))
        outside = np.cos(self.degree * np.arcsin(np.sqrt(np.clip(excess, 0, 1))))
        return np.asarray(self.peak * inside * outside / math.cosh(self._growth))


def phase_response(phases: Array, x: Array) -> Array:
    """<0| e^(iφ_d Z) R(x) ... R(x) e^(iφ_0 Z) |0>, for the reflection R(x) with x in its corner."""
    cos, sin = np.asarray(x), np.sqrt(np.maximum(1 - np.square(x), 0))
    turns = np.exp(1j * phases)
    top, bottom = np.full(cos.shape, turns[0]), np.zeros(cos.shape, complex)
    for turn in turns[1:]:
        top, bottom = turn * (cos * top + sin * bottom), (sin * top - cos * bottom) / turn
    return top


@lru_cache(maxsize=256)
def find_phases(signal: Signal) -> Array:
    """Phases whose response has the signal as its real part, checked by their residual."""
    if signal.degree > MAX_PHASES:
        raise TooLargeError(f"phases of degree {signal.degree:,} are past the limit of {MAX_PHASES:,}; count instead")
    coefficients = signal.series
    if signal.degree <= 1:
        # nlft-qsp fails on a small multiple of x.
        return np.array([math.acos(coefficients[-1])] + [0.0] * signal.degree)
    if np.abs(coefficients).sum() < _ZERO_SIGNAL:
        return np.array([math.pi / 2] + [0.0] * signal.degree)
    from nlft_qsp import ChebyshevTExpansion, QSVTPhaseFactors

    solution = QSVTPhaseFactors.solve(ChebyshevTExpansion(coefficients.tolist()))
    phases: Array = np.array(solution.phi, dtype=float)[::-1]
    phases %= 2 * math.pi
    # Over the whole interval, and closely over the first few oscillations from 0, where a filter has its peak.
    x = np.concatenate([chebyshev_nodes(257), np.linspace(0, min(1, 20 / signal.degree), 64)])
    residual = np.abs(phase_response(phases, x).real - signal(x)).max()
    if len(phases) != signal.degree + 1 or not residual <= _RESIDUAL:
        raise ConvergenceError(f"the phases of degree {signal.degree} miss their polynomial by {residual:.1e}")
    return phases
