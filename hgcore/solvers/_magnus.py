"""The commutator-free Magnus step of order 4 (Blanes and Moan 2006), for a generator that depends on time."""

import math
from collections.abc import Callable

from hgcore._checks import Array
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._basis import HermiteBasis
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

# A step's two times, and their weights in its two factors. The factor that acts first leans on the early time.
EARLY, LATE = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
LARGER, SMALLER = 0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6


def stepped(
    terms: Callable[[float], ModeTerms],
    basis: HermiteBasis,
    vector: Array,
    span: tuple[float, float],
    count: int,
    accuracy: float,
) -> Array:
    """The vector after `count` steps over the span. `accuracy` is that of each exponential."""
    first, last = span
    for number in range(count):
        length = (last - first) / count
        early, late = (terms(first + (number + node) * length) for node in (EARLY, LATE))
        for one, other in ((early, late), (late, early)):
            mixed = {key: LARGER * one.get(key, 0) + SMALLER * other.get(key, 0) for key in one | other}
            [vector] = propagate(GalerkinMatrix(mixed, basis), vector, [length], accuracy)
    return vector
