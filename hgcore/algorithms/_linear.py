"""The evolution by any generator."""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import jv

from hgcore._checks import fraction, one_of, real
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, require_modes
from hgcore.algorithms._evolution import evolution_block, evolve_imaginary, walk_signal
from hgcore.algorithms._precision import Wish, precision_details
from hgcore.algorithms._qsvt import MAX_DEGREE, is_hermitian
from hgcore.algorithms._shift import BOUNDED, SOLVED, Range, hermitian_part, hermitian_range, vacuum_value
from hgcore.algorithms._steps import Plan, Step, plan_steps
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, load_backend, realize
from hgcore.circuits._encoded import BlockProduct, EncodedBlock
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.circuits._linear import Kernel, LinearEvolution, NodeEvolution, NodeHamiltonian
from hgcore.circuits._operators import METHODS, operator_block
from hgcore.circuits._phases import WalkSignal
from hgcore.circuits._sums import BlockSum

# Shares of the error. The queries grow with the logarithm of the kernel's share, and far more slowly with the others'.
_KERNEL_SHARE, _WALK_SHARE, _BLOCK_SHARE = 0.55, 0.2, 0.25
STEP_SHARE = 0.75  # of a product's error, for the length of its steps, whose number grows as a power
_COARSEST = 0.1  # error before the growth; the bounds are for small ones
_FINEST = 1e-15
_MOST_GROWTH = 300  # of shift times time: the square of its exponential is still a float

Details = dict[str, Any]


def evolve_linear(
    operator: Polynomial | Callable[[float], Polynomial],
    encoding: Encoding,
    time: float,
    error: float = 1e-6,
    backend: BackendLike = "dense",
    *,
    method: str = "normal",
    minimize: str = "qubits",
    precision: float | None = None,
) -> BlockEncoding:
    """A block encoding of exp(L_m t) for any generator L, within `error` in norm.

    The normalization is exp(shift · t) times a number from 1 to 6, where the shift is the top of the Hermitian part
    of L_m. `details` has it and its origin, and the construction: a skew or a Hermitian L takes `evolve` or
    `evolve_imaginary`, and any other a linear combination of Hamiltonian simulations, "lchs".

    Args:
        operator: L, or a smooth function from the time to L. The evolution from 0 is then a product of short steps.
        method: As for `block_encode`.
        minimize: "qubits", or "t" for a wider circuit with fewer T gates.
        precision: As for `block_encode`. With None it is 0 for "qubits", and for "t" as coarse as `error` allows.
    """
    registers, time, error = require_encoding(encoding), real(time, "time"), fraction(error, "error")
    wish, method = Wish(minimize, precision), one_of(method, "method", METHODS)
    load_backend(backend)
    sign = -1.0 if time < 0 else 1.0

    def generator(elapsed: float) -> Polynomial:
        found = as_polynomial(operator(sign * elapsed) if callable(operator) else operator)
        require_modes(found, registers.basis.modes)
        return sign * found

    plan, left = None, error
    if callable(operator) and time:
        plan, left = plan_steps(generator, registers, abs(time), STEP_SHARE * error), (1 - STEP_SHARE) * error
    steps = plan.steps if plan else [Step(generator(0.0), abs(time))]
    ranges = [hermitian_range(step.generator, registers) for step in steps]
    if (exponent := _exponent(steps, ranges)) > math.log(left / _FINEST):
        raise InputError(
            f"the shift costs a factor exp({exponent:.3g}), so an error of {error:g} is lost in rounding; ask for a "
            "shorter time or a larger error, or use variables in which the generator's Hermitian part is lower"
        )
    result = product_of(steps, ranges, registers, left, backend, method, wish)
    result.details |= plan_details(plan)
    return result


def plan_details(plan: Plan | None) -> Details:
    return {} if plan is None else {"steps": len(plan.steps), "order": plan.order, "steps_from": plan.origin}


def _exponent(steps: Sequence[Step], ranges: Sequence[Range]) -> float:
    return math.fsum(step.duration * found.top for step, found in zip(steps, ranges, strict=True))


def product_of(
    steps: Sequence[Step],
    ranges: Sequence[Range],
    encoding: Encoding,
    error: float,
    backend: BackendLike,
    method: str,
    wish: Wish,
) -> BlockEncoding:
    """The steps' exponentials in turn, given the range of each generator's Hermitian part."""
    exponent, time = _exponent(steps, ranges), math.fsum(step.duration for step in steps)
    shift = exponent / time if time else ranges[0].top
    if abs(exponent) > _MOST_GROWTH:
        trend = "the cost grows" if shift > 0 else "the solution falls"
        raise TooLargeError(f"{trend} exponentially with time, at the rate {abs(shift):.3g}, too far by t = {time:g}")
    growth, first = math.exp(exponent), steps[0].generator
    unit = min(error / growth, _COARSEST)
    if not time or all(is_hermitian(1j * (x - vacuum_value(x).real)) for x, _ in steps):
        circuit, details = _skew(steps, encoding, unit, method, wish, growth)
    elif len(steps) == 1 and is_hermitian(first - 1j * vacuum_value(first).imag):
        options: Details = {"method": method, "minimize": wish.minimize, "precision": wish.precision}
        decay = evolve_imaginary(shift - hermitian_part(first), encoding, time, unit, backend, **options)
        circuit = _scaled(decay.circuit, cmath.rect(growth, vacuum_value(first).imag * time))
        details = decay.details | {"construction": "hermitian"}
    else:
        circuit, details = _combination(steps, ranges, encoding, unit, method, wish, growth)
    result = realize(circuit, backend)
    origin = SOLVED if all(found.origin == SOLVED for found in ranges) else BOUNDED
    result.details = details | {"shift": shift, "shift_from": origin, "normalization": circuit.normalization}
    return result


def _scaled(block: EncodedBlock, factor: complex) -> EncodedBlock:
    return block if factor == 1 else BlockSum(block.encoding, (block,), (complex(factor),))


def _details(construction: str, queries: int, blocks: Sequence[EncodedBlock], parts: Sequence[EncodedBlock]) -> Details:
    largest = max(block.normalization for block in blocks)
    details = {"construction": construction, "queries": queries, "block_normalization": largest}
    return details | precision_details(*parts)


def _skew(
    steps: Sequence[Step], encoding: Encoding, error: float, method: str, wish: Wish, growth: float
) -> tuple[EncodedBlock, Details]:
    """Each factor has normalization 1, so their number costs no amplitude."""
    built = [
        evolution_block(hermitian_part(1j * generator), encoding, duration, error / len(steps), True, wish, method)
        for generator, duration in steps
    ]
    circuits, blocks, queries = zip(*built, strict=True)
    product = BlockProduct(encoding, circuits) if len(circuits) > 1 else circuits[0]
    return _scaled(product, growth), _details("skew", sum(queries), blocks, blocks)


def _combination(
    steps: Sequence[Step],
    ranges: Sequence[Range],
    encoding: Encoding,
    error: float,
    method: str,
    wish: Wish,
    growth: float,
) -> tuple[EncodedBlock, Details]:
    """With shift - L = K + iH in each step. The `error` is that before the growth."""
    pairs, time = list(zip(steps, ranges, strict=True)), math.fsum(step.duration for step in steps)
    spread = math.fsum(step.duration * (found.top - found.low) for step, found in pairs)
    if spread > MAX_DEGREE / 4:
        raise TooLargeError(f"the damping times the time is {spread:.3g}, past the limit of {MAX_DEGREE // 4:,}")
    kernel = Kernel.within(_KERNEL_SHARE * error, spread)
    # An error δ moves an evolution by at most √2 δ t, and K and H have half of the share each.
    allowed = _BLOCK_SHARE * error / (2 * math.sqrt(2) * math.e * time)

    def block(part: Polynomial, most: float) -> EncodedBlock:
        return wish.block(partial(operator_block, part, encoding, method), lambda _: most)

    evolutions, parts, damping = [], [], 0.0
    for (generator, duration), found in pairs:
        constant = vacuum_value(generator) if method == "normal" else 0j
        rest = generator - constant
        blocks = [block(-hermitian_part(rest), allowed / kernel.reach)]
        if not is_hermitian(rest):
            blocks.append(block(hermitian_part(1j * rest), allowed))
        hamiltonian = NodeHamiltonian(encoding, tuple(blocks), kernel)
        signal = _signal(hamiltonian.normalization * duration, _WALK_SHARE * error / (math.e * len(steps)))
        evolutions.append(NodeEvolution(encoding, hamiltonian, signal, constant.imag * duration))
        parts += blocks
        damping += duration * (found.top - constant.real)
    durations = tuple(step.duration for step in steps)
    circuit = LinearEvolution(encoding, kernel, tuple(evolutions), durations, damping, growth)
    details = _details("lchs", circuit.queries, [step.block for step in evolutions], parts)
    return circuit, details | {"nodes": 2**kernel.bits}


def _signal(turn: float, error: float) -> WalkSignal:
    """exp(-i · turn · x), by Jacobi and Anger. Behind a large growth the error may be far below rounding."""
    if turn > MAX_DEGREE:
        raise TooLargeError(f"normalization times time is {turn:.3g}, past the limit of {MAX_DEGREE:,}")
    # Past k = turn, J_k falls as Airy's function does, and faster than 1/e an order if the turn is small.
    digits = 10 - math.log(error)
    orders = np.arange(int(turn + 1.2 * digits ** (2 / 3) * turn ** (1 / 3) + digits))
    return walk_signal(np.where(orders == 0, 1, 2) * jv(orders, turn), error)
