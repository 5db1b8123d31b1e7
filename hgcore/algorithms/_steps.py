"""A generator that depends on time, as a product of exponentials of constant ones; and how many are needed."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._shift import hermitian_range, small_matrix
from hgcore.circuits._encoding import Encoding
from hgcore.circuits._operators import operator_block
from hgcore.solvers._magnus import EARLY, LARGER, LATE, SMALLER

Generator = Callable[[float], Polynomial]
# No two of these share a point inside the interval, so two products do not agree by missing the same feature.
_COUNTS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377, 610, 987)
_FIRST_REFERENCE = _COUNTS.index(21)
_MATRIX_STATES = 150  # the most on which whole products are compared
_SAMPLES = 33  # times at which a bound looks at the generator
_BETWEEN_SAMPLES = 2  # the factor that it allows for what lies between them
_ADVICE = "ask for a shorter time or a larger error, or split the time where the generator jumps"


class Step(NamedTuple):
    generator: Polynomial
    duration: float


class Plan(NamedTuple):
    """The exponentials in the order in which they act, the order of their product, and the origin of their number."""

    steps: list[Step]
    order: int
    origin: str


def fourth_order(generator: Generator, time: float, count: int) -> list[Step]:
    steps, length = [], time / count
    for number in range(count):
        early, late = (generator((number + node) * length) for node in (EARLY, LATE))
        for first, second in ((early, late), (late, early)):
            steps.append(Step(2 * LARGER * first + 2 * SMALLER * second, length / 2))
    return steps


def settled_count(product: Callable[[int], Array], error: float) -> tuple[int, int]:
    """The fewest steps whose product is within `error`, and the count that showed it. `product` keeps its results."""

    def distance(count: int, other: int) -> float:
        return float(np.linalg.norm(product(count) - product(other), 2))

    for place in range(_FIRST_REFERENCE, len(_COUNTS)):
        finest = _COUNTS[place]
        if (doubt := distance(_COUNTS[place - 1], finest)) <= error / 2:
            return next(count for count in _COUNTS if distance(count, finest) <= error - doubt), finest
    raise TooLargeError(f"a product of {_COUNTS[-1]} steps has not settled to {error:.1e}; {_ADVICE}")


def plan_steps(generator: Generator, encoding: Encoding, time: float, error: float) -> Plan:
    """Within `error` in norm."""
    if small_matrix(generator(0.0), encoding, _MATRIX_STATES) is None:
        return _bounded(generator, encoding, time, error)

    @cache
    def product(count: int) -> Array:
        factors = []
        for step in fourth_order(generator, time, count):
            checkpoint()
            matrix = small_matrix(step.generator, encoding, _MATRIX_STATES)
            assert matrix is not None
            factors.append(expm(step.duration * matrix))
        return _chained(factors)

    with np.errstate(all="ignore"):
        count, _ = settled_count(product, error)
    return Plan(fourth_order(generator, time, count), 4, "a classical solve")


def _chained(factors: list[Array]) -> Array:
    result = factors[0]
    for factor in factors[1:]:
        result = factor @ result
    if not np.isfinite(result).all():
        raise TooLargeError("the evolution overflows; ask for a shorter time")
    return result


def _bounded(generator: Generator, encoding: Encoding, time: float, error: float) -> Plan:
    """A midpoint step of length h errs by h³ (‖L''‖ / 24 + ‖L‖ ‖L'‖ / 6), where the norms come from samples."""

    def largest(operators: list[Polynomial]) -> float:
        return max((operator_block(x, encoding).normalization for x in operators if x.terms), default=0.0)

    # Chebyshev points, which no period fits.
    times = (time * (1 - np.cos(np.linspace(0, math.pi, _SAMPLES))) / 2).tolist()
    values = [generator(t) for t in times]
    slopes = [(values[k + 1] - values[k]) / (times[k + 1] - times[k]) for k in range(_SAMPLES - 1)]
    bends = [2 * (slopes[k + 1] - slopes[k]) / (times[k + 2] - times[k]) for k in range(_SAMPLES - 2)]
    rate = max(0.0, *(hermitian_range(value, encoding).top for value in values))
    size = _BETWEEN_SAMPLES * time**3 * (largest(bends) / 24 + largest(values) * largest(slopes) / 6)
    logarithm = (math.log(size / error) + rate * time) / 2 if size else 0.0
    if logarithm > math.log(2 * _COUNTS[-1]):
        raise TooLargeError(f"by a bound the product needs over {2 * _COUNTS[-1]:,} steps; {_ADVICE}")
    count = math.ceil(math.exp(logarithm))
    return Plan([Step(generator((k + 0.5) * time / count), time / count) for k in range(count)], 2, "a bound")
