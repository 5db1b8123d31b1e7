"""Evolution in real and imaginary time."""

import cmath
import math

import numpy as np
from scipy.special import erfc, erfcinv, jv

from hgcore._checks import Array, flag, fraction, one_of, real
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, squares_of
from hgcore.algebra._vectors import OpaqueError
from hgcore.algebra._wick import normal_terms
from hgcore.algorithms._bounds import active_part, cheap_levels
from hgcore.algorithms._ground import NO_SQUARES
from hgcore.algorithms._qsvt import MAX_DEGREE, PEAK, approximate, hermitian, transform, truncated
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.circuits._operators import METHODS, SquaresBlock, frozen, operator_block
from hgcore.circuits._transforms import Amplified

_ROUNDS = 5  # the fewest whose exact amplitude, sin(π/10), keeps the polynomials clear of 1
_MAX_TAIL = 0.01  # of the truncated series, so that scaled by PEAK it stays below 1
_MAX_EXPONENT = 50  # keeps exp finite where the switch has long since brought the product to zero


def evolve(
    operator: Polynomial,
    encoding: Encoding,
    time: float,
    error: float = 1e-6,
    backend: BackendLike = "dense",
    *,
    amplify: bool = False,
    method: str = "normal",
) -> BlockEncoding:
    """A block encoding of exp(-i H_m t), within `error` in norm.

    Args:
        amplify: Whether to bring the normalization from about 2 to 1, at five times the cost.
        method: As for `block_encode`.
    """
    hamiltonian = hermitian(operator, "real-time evolution")
    circuit, block, queries = evolution_block(
        hamiltonian,
        require_encoding(encoding),
        real(time, "time"),
        fraction(error, "error"),
        flag(amplify, "amplify"),
        one_of(method, "method", METHODS),
    )
    result = realize(circuit, backend)
    result.details = {"queries": queries, "block_normalization": block.normalization}
    return result


def _vacuum_energy(hamiltonian: Polynomial) -> float:
    """The constant of the normal form, or zero if that form cannot be found."""
    no_operators = ((), (), ())
    try:
        return normal_terms(hamiltonian.terms.items()).get(no_operators, 0j).real
    except OpaqueError:
        return 0.0


def _jacobi_anger(turn: float) -> Array:
    """Chebyshev coefficients whose even part is cos(turn·x) and whose odd part is sin(turn·x)."""
    # J_k(turn) dies out past k = |turn| over a width of |turn|^(1/3); this far out it is below rounding.
    orders = np.arange(int(abs(turn) + 15 * abs(turn) ** (1 / 3) + 30))
    signs = (-1.0) ** (orders // 2)
    return np.asarray(np.where(orders == 0, 1, 2) * signs * jv(orders, turn))


def evolution_block(
    hamiltonian: Polynomial,
    encoding: Encoding,
    time: float,
    error: float,
    amplify: bool,
    method: str = "normal",
) -> tuple[EncodedBlock, EncodedBlock, int]:
    """By the Jacobi-Anger series: the circuit, the block that it queries, and how often.

    The vacuum energy is only a phase, so it is not block-encoded.
    """
    offset = _vacuum_energy(hamiltonian) if method == "normal" else 0.0
    block = operator_block(hamiltonian - offset, encoding, method)
    turn = block.normalization * time
    if abs(turn) > MAX_DEGREE:
        raise TooLargeError(f"normalization times time is {abs(turn):.3g}, past the limit of {MAX_DEGREE:,}")
    series = truncated(_jacobi_anger(turn), min(error / 2, _MAX_TAIL))
    phase = cmath.exp(-1j * offset * time)
    shrink = math.sin(math.pi / (2 * _ROUNDS)) if amplify else PEAK / 2
    circuit = transform(block, series, (phase, -1j * phase), shrink)
    if amplify:
        amplified = Amplified(encoding, circuit, (math.pi / 2,) * (_ROUNDS - 1), from_vacuum=False)
        return amplified, block, _ROUNDS * circuit.queries
    return circuit, block, circuit.queries


def evolve_imaginary(
    operator: Polynomial,
    encoding: Encoding,
    time: float,
    error: float = 1e-6,
    backend: BackendLike = "dense",
    *,
    method: str = "normal",
) -> BlockEncoding:
    """A block encoding of exp(-H_m t) for H ≥ 0, within `error` in norm.

    H ≥ 0 is checked when a classical solve is cheap; `details["positivity"]` says whether it was.

    Args:
        method: As for `block_encode`; or "squares", whose degree grows only as √t, on more qubits.
    """
    hamiltonian = hermitian(operator, "imaginary-time evolution")
    registers = require_encoding(encoding)
    time = real(time, "time")
    error = fraction(error, "error")
    if time < 0:
        raise InputError(f"imaginary time must not be negative, not {time:g}")
    if one_of(method, "method", (*METHODS, "squares")) == "squares":
        if len(squares_of(hamiltonian)) != registers.basis.modes or not registers.basis.cutoff:
            raise InputError(NO_SQUARES + " that involves every mode")
        block: EncodedBlock = SquaresBlock(registers, tuple(map(frozen, squares_of(hamiltonian))))
        rate = block.normalization**2 * time
        series = approximate(lambda x: np.exp(-rate * x**2), error, math.sqrt(rate))
        series[1::2] = 0
        positivity = "a sum of squares"
    else:
        block = operator_block(hamiltonian, registers, method)
        positivity = _check_positive(hamiltonian, registers, block.normalization)
        series = _decay(block.normalization * time, error)
    circuit = transform(block, series)
    result = realize(circuit, backend)
    result.details = {
        "queries": circuit.queries,
        "block_normalization": block.normalization,
        "positivity": positivity,
    }
    return result


def _check_positive(hamiltonian: Polynomial, registers: Encoding, normalization: float) -> str:
    """Refuses a level below zero by more than rounding. Says whether H ≥ 0 was "checked" or "assumed"."""
    small, basis, _ = active_part(hamiltonian, registers.reference_basis())
    solved = cheap_levels(small, basis)
    if solved is None:
        return "assumed"
    levels, _ = solved
    if levels[0] < -1e-12 * normalization:
        raise InputError(f"exp(-Ht) needs H ≥ 0, but the lowest level is {levels[0]:.6g}; add a constant")
    return "checked"


def _decay(rate: float, error: float) -> Array:
    """exp(-rate·x) for x ≥ 0, switched off smoothly at x = -1/rate so that it stays near 1 in size."""
    sharpness = float(erfcinv(error / 2))

    def function(x: Array) -> Array:
        switch = erfc(-sharpness * (rate * x + 1)) / 2 if rate > 1 else 1.0
        return np.asarray(np.exp(np.minimum(-rate * x, _MAX_EXPONENT)) * switch)

    return approximate(function, error / 2, 2 * sharpness * rate)
