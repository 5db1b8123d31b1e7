"""exp(tL) v at many times at once, for times as long as one likes, with the norm kept apart as a logarithm.

A dense matrix is squared. A sparse one takes Krylov steps, each of which serves all the times that it passes.
"""

import math
from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array, eye_array

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError

# A vector of norm one, or of zeros, and the log of its norm, which may lie beyond floating point.
Scaled = tuple[Array, float]
Multiply = Callable[[Array], Array]

_TAYLOR_TERMS = 14  # for a matrix of norm at most 1/2
_VECTORS = 60  # in a Krylov space: more allow longer steps, but the small exponentials cost their cube
_INVERTED_VECTORS = (16, 28, 44, 64, 90)  # the sizes at which a shift-and-invert space is tried
# In units of one entry of a sparse product: an operation of a factorization, and an entry of a solve with it.
_FACTOR_COST, _SOLVE_COST = 0.04, 0.6


def scaled(vector: Array, log: float = 0.0) -> Scaled:
    norm = float(np.linalg.norm(vector))
    if not math.isfinite(norm):
        raise ConvergenceError("the truncated dynamics are unstable")
    return (vector / norm, log + math.log(norm)) if norm else (vector, -math.inf)


def by_squaring(matrix: Array, start: Array, times: Array) -> tuple[Array, Array]:
    """Columns, and the logs of their factors. Each time takes the rungs of its binary digits from one ladder."""
    reach = float(np.abs(matrix).sum(axis=0).max()) * times[-1]
    if not reach < 1e18:
        raise ConvergenceError("the fastest rate times the time is beyond floating point")
    rungs = math.ceil(math.log2(max(2 * reach, 1)))
    step, product = times[-1] / 2**rungs, matrix.itemsize * len(start) ** 3 / 8
    counts, rests = np.divmod(times / step, 1)
    states = term = np.outer(start, np.ones(len(times)))
    power = identity = np.eye(len(start))
    for k in range(1, _TAYLOR_TERMS + 1):
        checkpoint(product)
        term = matrix @ term * (rests * step / k)
        states, power = states + term, identity + matrix @ power * (step / (_TAYLOR_TERMS + 1 - k))
    logs, log_power = np.zeros(len(times)), 0.0
    for rung in range(rungs + 1):
        checkpoint(product)
        # Subnormal numbers would slow the products a hundredfold.
        power[np.abs(power) < 1e-140] = 0
        taken = (counts.astype(np.int64) >> rung) % 2 == 1
        moved = power @ states[:, taken]
        norms = np.maximum(np.linalg.norm(moved, axis=0), 1e-300)
        states[:, taken], logs[taken] = moved / norms, logs[taken] + log_power + np.log(norms)
        if rung < rungs:
            power = power @ power
            exponent = math.frexp(np.abs(power).max())[1]
            power, log_power = power * 2.0**-exponent, 2 * log_power + exponent * math.log(2)
    return states, logs


class Band:
    """A matrix on a product of axes, in the order of the axes that makes its band narrowest."""

    def __init__(self, matrix: csr_array, shape: tuple[int, ...]) -> None:
        self._matrix, self.size, entries = matrix, matrix.shape[0], matrix.tocoo()
        orders = [
            np.arange(self.size).reshape(shape).transpose(axes).ravel() for axes in permutations(range(len(shape)))
        ]
        widths = [int(np.abs(x[entries.row] - x[entries.col]).max(initial=0)) for x in map(np.argsort, orders)]
        self.width, self._order = min(widths), orders[int(np.argmin(widths))]
        self.entries = self.size * (3 * self.width + 1)
        self.operations = 3 * self.size * self.width**2

    def solver(self, shift: float, dtype: np.dtype) -> Multiply:
        """Of 1 - shift · matrix."""
        checkpoint(self.operations)
        places, width = np.argsort(self._order), self.width
        shifted = (eye_array(self.size) - shift * self._matrix).tocoo()
        stored = np.zeros((3 * width + 1, self.size), dtype, order="F")
        stored[2 * width + places[shifted.row] - places[shifted.col], places[shifted.col]] = shifted.data
        factorize, solve = get_lapack_funcs(("gbtrf", "gbtrs"), (stored,))
        factors, pivots, _ = factorize(stored, width, width, overwrite_ab=True)
        return lambda vector: solve(factors, width, width, vector[self._order], pivots)[0][places]


class _Space:
    """An Arnoldi relation that can be extended. Each vector is orthogonal to the `memory` before it."""

    def __init__(self, multiply: Multiply, unit: Array, most: int, memory: int) -> None:
        self._multiply, self._memory = multiply, memory
        self.rows, self.small = np.empty((most + 1, len(unit)), unit.dtype), np.zeros((most + 1, most), unit.dtype)
        self.rows[0], self.size, self.is_invariant = unit, 0, False

    def extend(self, size: int) -> None:
        while self.size < size and not self.is_invariant:
            checkpoint()
            k = self.size
            image, recent = self._multiply(self.rows[k]), slice(max(0, k + 1 - self._memory), k + 1)
            for _ in range(1 if self._memory <= 2 else 2):
                overlaps = (self.rows[recent] @ image.conj()).conj()
                image = image - overlaps @ self.rows[recent]
                self.small[recent, k] += overlaps
            self.small[k + 1, k] = leaving = float(np.linalg.norm(image))
            self.is_invariant = leaving <= 1e-15 * np.abs(self.small[recent, k]).max()
            self.rows[k + 1], self.size = image / (leaving or 1), k + 1


class _Stepper:
    """A step gives the states at those of the trial times that it gets right, which are a leading part of them."""

    def __init__(self, multiply: Multiply, band: Band | None, shift: float, accuracy: float, end: float) -> None:
        self._multiply, self._band, self._shift, self._accuracy, self._end = multiply, band, shift, accuracy, end
        self._solver: Multiply | None = None

    def _good(self, errors: Array, lengths: Array, least_share: float) -> int:
        allowed = np.maximum(self._accuracy * np.maximum(lengths / self._end, least_share), 1e-14)
        return int(np.cumprod(errors <= allowed).sum())

    def polynomial(self, unit: Array, ahead: Array, guess: float) -> tuple[Array, Array, Array, Array]:
        """The lengths, and for each the coordinates, the log of their factor, and then the rows."""
        space = _Space(self._multiply, unit, _VECTORS, 2)
        space.extend(_VECTORS)
        size = space.size
        # The added row integrates the residual, the usual estimate of the error.
        bordered = np.pad(space.small[: size + 1, :size], [(0, 0), (0, 1)])
        longest = min(ahead[-1], max(2 * guess, 300 / max(np.abs(bordered).max(), 1e-300)))
        for _ in range(20):
            lengths = np.union1d(longest * np.geomspace(0.02, 1, 24), ahead[ahead <= longest])
            states, logs = by_squaring(bordered, np.eye(size + 1)[0], lengths)
            errors = np.abs(states[-1]) / np.linalg.norm(states[:-1], axis=0)
            if good := self._good(errors, lengths, 1e-3):
                return lengths[:good], states[:-1, :good], logs[:good], space.rows[:size]
            longest /= 50
        raise ConvergenceError("the time steps failed")

    def inverted(self, unit: Array, ahead: Array) -> tuple[Array, Array, Array, Array]:
        """In the space of (1 - shift·L)^-1, where a step's length does not depend on ‖L‖."""
        assert self._band is not None
        self._solver = self._solver or self._band.solver(self._shift, unit.dtype)
        space = _Space(self._solver, unit, _INVERTED_VECTORS[-1], _INVERTED_VECTORS[-1])
        lengths = np.union1d(np.geomspace(min(self._shift, ahead[-1]), ahead[-1], 24), ahead)

        def solved(size: int) -> tuple[Array, Array]:
            small = (np.eye(size) - np.linalg.inv(space.small[:size, :size])) / self._shift
            states, logs = by_squaring(small, np.eye(size)[0], lengths)
            return np.pad(states, [(0, space.size - size), (0, 0)]), logs

        for size in _INVERTED_VECTORS:
            space.extend(size)
            states, logs = solved(space.size)
            fewer, other_logs = (states, logs) if space.is_invariant else solved(space.size - 5)
            errors = np.linalg.norm(states - fewer * np.exp(np.minimum(other_logs - logs, 50)), axis=0)
            good = self._good(errors, lengths, 0.2)
            if good == len(lengths):
                break
        if good and lengths[good - 1] > 300 * self._shift and good < len(lengths):
            self._shift, self._solver = 10 * self._shift, None
        return lengths[:good], states[:, :good], logs[:good], space.rows[: space.size]

    def should_invert(self, steps_left: float, entries: int) -> bool:
        if self._band is None:
            return False
        cost = _SOLVE_COST * self._band.entries * _INVERTED_VECTORS[-1]
        if self._solver is None:
            cost += _FACTOR_COST * self._band.operations
        return bool(steps_left * _VECTORS * entries > cost)


def by_krylov_steps(
    multiply: Multiply, start: Array, times: Array, accuracy: float, *, band: Band | None, entries: int, shift: float
) -> Iterator[Scaled]:
    """At each of the increasing times, to that accuracy relative to the norm.

    Args:
        band: The matrix, if it may be factorized.
        entries: The cost of a product.
        shift: About the time in which the smooth part of the solution changes.
    """
    stepper = _Stepper(multiply, band, shift, accuracy, times[-1])
    (unit, log), ahead = scaled(start), times[times > 0]
    for _ in range(len(times) - len(ahead) if log > -math.inf else len(times)):
        yield unit, log
    length, now, wait_until = 0.0, 0.0, 0.0
    while len(ahead) and log > -math.inf:
        lengths = np.zeros(0)
        if now > wait_until and stepper.should_invert(ahead[-1] / length, entries):
            lengths, states, logs, rows = stepper.inverted(unit, ahead)
            if not len(lengths) or not stepper.should_invert(lengths[-1] / length, entries):
                # Fast waves are still alive, which polynomials follow better.
                wait_until = 2 * now + 10 * length
        if not len(lengths):
            lengths, states, logs, rows = stepper.polynomial(unit, ahead, length)
            length = lengths[-1]
        for k in np.flatnonzero(np.isin(lengths, ahead)):
            yield scaled(states[:, k] @ rows, log + logs[k])
        unit, log = scaled(states[:, -1] @ rows, log + logs[-1])
        ahead, now = ahead[ahead > lengths[-1]] - lengths[-1], now + lengths[-1]
