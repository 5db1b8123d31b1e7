"""Polynomials for QSVT and for generalized QSP, and their phases."""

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
_OVERSAMPLING = 16  # samples for each coefficient, so that the logarithm's harmonics do not alias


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


class WalkSignal(Value):
    """Σ (-i)^k coefficients[k] T_k(x), of even degree and below 1 in size, for real coefficients.

    With x = cos θ it is a real Laurent polynomial in z = -i exp(iθ). Its angles must give it within `tolerance`.
    """

    coefficients: Array
    tolerance: float

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def series(self) -> Array:
        return np.asarray(np.array([1, -1j, -1, 1j])[np.arange(self.degree + 1) % 4] * self.coefficients)

    @property
    def laurent(self) -> Array:
        """The coefficients of z^-degree to z^degree."""
        positive = self.coefficients[1:] / 2
        negative = positive * (-1.0) ** np.arange(1, self.degree + 1)
        return np.concatenate([negative[::-1], self.coefficients[:1], positive])

    def __call__(self, x: Array) -> Array:
        series, orders = self.series, np.arange(self.degree + 1)
        return np.array([np.cos(angle * orders) @ series for angle in np.arccos(np.clip(x, -1, 1))])


def _complement(coefficients: Array) -> Array:
    """The polynomial a with no zero in the unit disc and |a|² + |b|² = 1 on the circle, by its logarithm (Weiss)."""
    samples = 1 << (_OVERSAMPLING * len(coefficients)).bit_length()
    sizes = np.abs(np.fft.rfft(coefficients, samples))
    if sizes.max() >= 1:
        raise ConvergenceError("the polynomial of the walk reaches 1 in size; allow a larger error")
    logarithm = np.fft.irfft(np.log((1 - sizes) * (1 + sizes)), samples)
    logarithm[0] /= 2
    logarithm[samples // 2 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(logarithm)), samples)[: len(coefficients)]


def walk_response(angles: Array, z: Array) -> Array:
    """The top right entry of the product over k, rising from -d to d, of [[cos, z^k sin], [-sin / z^k, cos]]."""
    top, bottom = np.zeros(len(z), complex), np.ones(len(z), complex)
    for cos, sin in zip(np.cos(angles[::-1]), np.sin(angles[::-1]), strict=True):
        top, bottom = cos * z * top + sin * bottom, cos * bottom - sin * z * top
    return np.asarray(top / z ** (len(angles) // 2))


@lru_cache(maxsize=256)
def find_walk_angles(signal: WalkSignal) -> Array:
    """Angles whose `walk_response` is the signal, checked by their residual."""
    if signal.degree > MAX_PHASES:
        raise TooLargeError(f"phases of degree {signal.degree:,} are past the limit of {MAX_PHASES:,}; count instead")
    from nlft_qsp import Polynomial
    from nlft_qsp.solvers.nlfft import inlft

    # nlft-qsp's own completion samples as 1 / (1 - peak), which an evolution's nearly constant size does not need.
    wanted = signal.laurent
    tangents = inlft(Polynomial(_complement(wanted).tolist()).conjugate(), Polynomial(wanted.tolist())).coeffs
    angles: Array = np.arctan(np.real(tangents))
    x = chebyshev_nodes(257)
    residual = np.abs(walk_response(angles, -1j * np.exp(1j * np.arccos(x))) - signal(x)).max()
    if len(angles) != len(wanted) or not residual <= signal.tolerance:
        raise ConvergenceError(f"the phases of degree {signal.degree} miss their polynomial by {residual:.1e}")
    return angles
