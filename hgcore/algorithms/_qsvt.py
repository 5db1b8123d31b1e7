"""Polynomials of a block encoding, by the quantum singular value transformation."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.fft import dct

from hgcore._checks import Array, finite_array
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.algebra._vectors import OpaqueError
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._operators import OperatorBlock
from hgcore.circuits._phases import ChebyshevSeries, chebyshev_coefficients, chebyshev_nodes
from hgcore.circuits._transforms import SingularValueTransform

# The phase solver slows down, and loses digits, as a polynomial's peak nears 1.
PEAK = 0.98
MAX_DEGREE = 2**23  # the coefficients are found even for counting, from twice as many samples
_TRUSTED_SHARE = 0.75  # of an interpolant's coefficients: a series that needs more may be aliased


def qsvt(block: BlockEncoding, coefficients: Sequence[float] | Array) -> BlockEncoding:
    """A block encoding of P(L / α), for the real polynomial P = Σ coefficients[k] T_k, on the same backend.

    Here α is `block.normalization`. If L is not Hermitian, P must be even or odd and acts on the singular
    values. The result's normalization is 1 if P has one parity and stays below 0.98.
    """
    if not isinstance(block, BlockEncoding) or block.circuit.outputs:
        raise InputError("qsvt takes a block encoding with no output qubits")
    series = finite_array(coefficients, "coefficients")
    if series.ndim != 1 or not series.any():
        raise InputError("coefficients must be a list of numbers, not all zero")
    if series[::2].any() and series[1::2].any():
        if not isinstance(block.circuit, OperatorBlock):
            raise InputError("a polynomial that is neither even nor odd needs a block from block_encode")
        hermitian(block.circuit.operator, "a polynomial that is neither even nor odd")
    result = type(block)(transform(block.circuit, series))
    result.details["degree"] = len(np.trim_zeros(series, "b")) - 1
    return result


def is_hermitian(operator: Polynomial) -> bool | None:
    """None when its vectors are circuits whose inner products are unknown."""
    try:
        return operator == operator.adjoint()
    except OpaqueError:
        return None


def hermitian(operator: Polynomial, purpose: str) -> Polynomial:
    """The operator; or its Hermitian part, when only the caller can know that the two are equal."""
    given = as_polynomial(operator)
    verdict = is_hermitian(given)
    if verdict is False:
        raise InputError(f"{purpose} needs a Hermitian operator, and this one differs from its adjoint")
    return given if verdict else (given + given.adjoint()) / 2


def _peak(series: Array) -> float:
    """An upper bound on [-1, 1]: a polynomial of degree d cannot rise far between 16 d samples."""
    samples = 1 << (16 * len(series)).bit_length()
    values = dct(np.append(series[0], series[1:] / 2), type=3, n=samples)
    return float(np.abs(values).max() / np.cos(np.pi / 32))


def transform(
    block: EncodedBlock, series: Array, factors: tuple[complex, complex] = (1, 1), shrink: float | None = None
) -> SingularValueTransform:
    """factors[0] times the even part of the series, plus factors[1] times its odd part."""
    parity = np.arange(len(series)) % 2
    even = np.trim_zeros(series * (1 - parity), "b")
    odd = np.trim_zeros(series * parity, "b")
    present = [(factor, part) for factor, part in zip(factors, (even, odd), strict=True) if len(part)]
    if shrink:
        scale = 1 / shrink
    else:
        peak = max(_peak(part) for _, part in present)
        scale = len(present) * max(1.0, peak / PEAK)
    parts = tuple((complex(factor), ChebyshevSeries(part * len(present) / scale)) for factor, part in present)
    return SingularValueTransform(block.encoding, block, parts, scale)


def approximate(function: Callable[[Array], Array], error: float, degree: float) -> Array:
    """Chebyshev coefficients within `error` on [-1, 1]. `degree` is a low guess of how many are needed."""
    count = 1 << int(2 * min(degree, MAX_DEGREE) + 32).bit_length()
    while count <= 2 * MAX_DEGREE:
        series = chebyshev_coefficients(function(chebyshev_nodes(count)))
        # Below this size a coefficient is rounding error, which would otherwise add up in the tail.
        series[np.abs(series) < 2e-16 * np.sqrt(1 + degree / 10)] = 0
        kept = truncated(series, error / 2)
        if len(kept) <= _TRUSTED_SHARE * count:
            return kept
        count *= 2
    raise TooLargeError(
        f"the polynomial would need a degree above {MAX_DEGREE:,}; ask for a shorter time or a larger error"
    )


def truncated(series: Array, error: float) -> Array:
    """Without the longest tail whose sizes sum to at most `error`."""
    tails = np.cumsum(np.abs(series[::-1]))[::-1]
    return series[: max(1, int(np.count_nonzero(tails > error)))]
