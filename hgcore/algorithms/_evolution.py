"""Evolution in real and imaginary time."""

import cmath
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import erfc, erfcinv, jv

from hgcore._checks import Array, flag, fraction, one_of, real
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, squares_of
from hgcore.algorithms._bounds import active_part, cheap_levels
from hgcore.algorithms._ground import NO_SQUARES
from hgcore.algorithms._precision import Wish, precision_details
from hgcore.algorithms._qsvt import MAX_DEGREE, PEAK, approximate, hermitian, transform, truncated
from hgcore.algorithms._shift import vacuum_value
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, Options, require_encoding
from hgcore.circuits._operators import METHODS, SquaresBlock, frozen, operator_block
from hgcore.circuits._phases import WalkSignal
from hgcore.circuits._resources import count_resources
from hgcore.circuits._sums import has_gates
from hgcore.circuits._transforms import Amplified
from hgcore.circuits._walks import WalkEvolution

_ROUNDS = 5  # the fewest whose exact amplitude, sin(π/10), keeps the polynomials clear of 1
_MAX_TAIL = 0.01  # of the truncated series, so that scaled by PEAK it stays below 1
_MAX_EXPONENT = 50  # keeps exp finite where the switch has long since brought the product to zero
BLOCK_SHARE = 0.25  # of the error, for the block's precision
# The walk's shares. Its polynomial is scaled to stay below 1, by well more than the tail lets it stray.
_WALK_MARGIN = 0.5
_WALK_TAIL = 0.125
_WALK_RESIDUAL = 0.125
_WALK_ROUNDING = 1e-14  # for each degree: the least error whose margin outweighs the Bessel functions' rounding
_CLEAR_GAIN = 3  # with this many times fewer queries the walk has fewer rotations too, and nothing need be counted


def evolve(
    operator: Polynomial,
    encoding: Encoding,
    time: float,
    error: float = 1e-6,
    backend: BackendLike = "dense",
    *,
    amplify: bool = False,
    method: str = "normal",
    minimize: str = "qubits",
    precision: float | None = None,
) -> BlockEncoding:
    """A block encoding of exp(-i H_m t), within `error` in norm.

    `details["construction"]` says whether QSVT or the qubitized walk had fewer T gates.

    Args:
        amplify: Whether to bring the normalization from about 2 to 1. The walk does so for a few more queries.
            With an error near rounding it takes amplitude amplification, at five times the cost.
        method: As for `block_encode`.
        minimize: "qubits", or "t" for a wider circuit with fewer T gates.
        precision: As for `block_encode`. With None it is 0 for "qubits", and for "t" as coarse as `error` allows.
    """
    hamiltonian = hermitian(operator, "real-time evolution")
    circuit, block, queries = evolution_block(
        hamiltonian,
        require_encoding(encoding),
        real(time, "time"),
        fraction(error, "error"),
        flag(amplify, "amplify"),
        Wish(minimize, precision),
        one_of(method, "method", METHODS),
    )
    result = realize(circuit, backend)
    result.details = {
        "queries": queries,
        "block_normalization": block.normalization,
        "construction": "walk" if isinstance(circuit, WalkEvolution) else "qsvt",
        **precision_details(block),
    }
    return result


def _bessel_series(turn: float) -> Array:
    """The c_k of exp(-i·turn·x) = Σ (-i)^k c_k T_k(x), by Jacobi and Anger."""
    # J_k(turn) dies out past k = |turn| over a width of |turn|^(1/3); this far out it is below rounding.
    orders = np.arange(int(abs(turn) + 15 * abs(turn) ** (1 / 3) + 30))
    return np.asarray(np.where(orders == 0, 1, 2) * jv(orders, turn))


def evolution_block(
    hamiltonian: Polynomial,
    encoding: Encoding,
    time: float,
    error: float,
    amplify: bool,
    wish: Wish,
    method: str = "normal",
) -> tuple[EncodedBlock, EncodedBlock, int]:
    """The circuit, the block that it queries, and how often.

    The vacuum energy is only a phase, so it is not block-encoded.
    """
    offset = vacuum_value(hamiltonian).real if method == "normal" else 0.0
    # An error δ moves the evolution by δ·t, or √2 times that if it is not Hermitian.
    allowed = BLOCK_SHARE * error / (math.sqrt(2) * abs(time)) if time else math.inf
    block = wish.block(partial(operator_block, hamiltonian - offset, encoding, method), lambda _: allowed)
    turn = block.normalization * time
    if abs(turn) > MAX_DEGREE:
        raise TooLargeError(f"normalization times time is {abs(turn):.3g}, past the limit of {MAX_DEGREE:,}")
    series, angle = _bessel_series(turn), -offset * time
    circuit, queries = _by_qsvt(block, series, angle, error, amplify)
    # Without amplification QSVT has fewer queries than the walk, and fewer rotations for each.
    if amplify and error >= _WALK_ROUNDING * len(series):
        walk = WalkEvolution(block.encoding, block, walk_signal(series, error), angle)
        if _is_cheaper(walk, circuit, queries):
            return walk, block, walk.queries
    return circuit, block, queries


def _by_qsvt(block: EncodedBlock, series: Array, angle: float, error: float, amplify: bool) -> tuple[EncodedBlock, int]:
    """As the mean of a cosine and a sine."""
    kept = truncated(series, min(error / 2, _MAX_TAIL))
    signs = (-1.0) ** (np.arange(len(kept)) // 2)
    phase = cmath.exp(1j * angle)
    shrink = math.sin(math.pi / (2 * _ROUNDS)) if amplify else PEAK / 2
    circuit = transform(block, signs * kept, (phase, -1j * phase), shrink)
    if not amplify:
        return circuit, circuit.queries
    amplified = Amplified(block.encoding, circuit, (math.pi / 2,) * (_ROUNDS - 1), from_vacuum=False)
    return amplified, _ROUNDS * circuit.queries


def walk_signal(series: Array, error: float) -> WalkSignal:
    """A Bessel series, cut at an even degree and scaled to stay below 1."""
    needed = len(truncated(series, _WALK_TAIL * error)) - 1
    degree = max(2, needed + needed % 2)
    return WalkSignal((1 - _WALK_MARGIN * error) * series[: degree + 1], _WALK_RESIDUAL * error)


def _is_cheaper(walk: WalkEvolution, rival: EncodedBlock, rival_queries: int) -> bool:
    if _CLEAR_GAIN * walk.queries <= rival_queries:
        return True
    if not has_gates(walk.encoding):
        return walk.queries < rival_queries
    return count_resources(walk).t_gates < count_resources(rival).t_gates


def evolve_imaginary(
    operator: Polynomial,
    encoding: Encoding,
    time: float,
    error: float = 1e-6,
    backend: BackendLike = "dense",
    *,
    method: str = "normal",
    minimize: str = "qubits",
    precision: float | None = None,
) -> BlockEncoding:
    """A block encoding of exp(-H_m t) for H ≥ 0, within `error` in norm.

    H ≥ 0 is checked when a classical solve is cheap; `details["positivity"]` says whether it was.

    Args:
        method: As for `block_encode`; or "squares", whose degree grows only as √t, on more qubits.
        minimize: "qubits", or "t" for a wider circuit with fewer T gates.
        precision: As for `block_encode`. With None it is 0 for "qubits", and for "t" as coarse as `error` allows.
    """
    hamiltonian = hermitian(operator, "imaginary-time evolution")
    registers = require_encoding(encoding)
    time = real(time, "time")
    error = fraction(error, "error")
    wish = Wish(minimize, precision)
    if time < 0:
        raise InputError(f"imaginary time must not be negative, not {time:g}")
    squares = one_of(method, "method", (*METHODS, "squares")) == "squares"
    make: Callable[[Options], EncodedBlock]
    if squares:
        if len(squares_of(hamiltonian)) != registers.basis.modes or not registers.basis.cutoff:
            raise InputError(NO_SQUARES + " that involves every mode")
        make = partial(SquaresBlock, registers, tuple(map(frozen, squares_of(hamiltonian))))
    else:
        make = partial(operator_block, hamiltonian, registers, method)

    def polynomial(block: EncodedBlock, within: float) -> Array:
        if squares:
            return _gaussian(block.normalization**2 * time, within)
        return _decay(block.normalization * time, within)

    def allowed(block: EncodedBlock) -> float:
        series = polynomial(block, (1 - BLOCK_SHARE) * error)
        # As in `chebyshev_error`; the 1 is for the change of exp(-Ht) when H is scaled back.
        sensitivity = 2 * float(np.abs(series) @ np.arange(len(series)) ** 2.0) + 1
        return BLOCK_SHARE * error * block.normalization / sensitivity

    block = wish.block(make, allowed)
    positivity = "a sum of squares" if squares else _check_positive(hamiltonian, registers, block.normalization)
    circuit = transform(block, polynomial(block, (1 - BLOCK_SHARE) * error if block.error else error))
    result = realize(circuit, backend)
    result.details = {
        "queries": circuit.queries,
        "block_normalization": block.normalization,
        "positivity": positivity,
        **precision_details(block),
    }
    return result


def _gaussian(rate: float, error: float) -> Array:
    series = approximate(lambda x: np.exp(-rate * x**2), error, math.sqrt(rate))
    series[1::2] = 0
    return series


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
