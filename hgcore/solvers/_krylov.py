"""exp(tL) v by Krylov steps: polynomial ones, and shift-and-invert ones when L is stiff.

A small matrix over a long time is exponentiated whole, at a cost that grows only with log t.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.linalg import expm
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from hgcore._checks import Array
from hgcore._deadline import checkpoint, has_time_for
from hgcore._errors import ConvergenceError
from hgcore._progress import progress
from hgcore.solvers._matrices import GalerkinMatrix

VECTORS = 30  # in a Krylov space: more allow longer steps, but orthogonalizing them costs their square
_STIFF = 3000  # the fastest decay rate times the time left, above which a factorization pays
# The most states for a sparse factorization, and for a dense exponential.
_FACTORIZED_STATES = 12_000
_SQUARED_STATES = 1600
_PRODUCTS = 25  # of two matrices, in a long time's exponential
_FACTORIZATION = 300  # operations per squared state: the fill of a few modes' matrix
_RUNAWAY = 1e60  # a growth of the norm that counts as an explosion, well before overflow
_SHIFTS_PER_STEP = 20  # a step's length over its shift; a factorization is reused while this stays within 3 to 100


def _arnoldi(multiply: Callable[[Array], Array], start: Array) -> tuple[Array, Array, float]:
    """An orthonormal Krylov basis (rows), the operator on it, and the size of what leaves it."""
    size = min(VECTORS, len(start))
    rows = np.empty((size + 1, len(start)), start.dtype)
    small = np.zeros((size + 1, size), start.dtype)
    rows[0] = start
    for k in range(size):
        checkpoint()
        image = multiply(rows[k])
        scale = np.linalg.norm(image)
        for _ in range(2):
            overlaps = (rows[: k + 1] @ image.conj()).conj()
            image = image - overlaps @ rows[: k + 1]
            small[: k + 1, k] += overlaps
        small[k + 1, k] = leaving = float(np.linalg.norm(image))
        if leaving <= 1e-15 * scale:
            return rows[: k + 1], small[: k + 1, : k + 1], 0.0
        rows[k + 1] = image / leaving
    return rows[:size], small[:size], leaving


class _Stepper:
    """Each step's error, relative to the norm, is held below `rate` times its length."""

    def __init__(self, matrix: GalerkinMatrix, rate: float) -> None:
        self._matrix, self._rate = matrix, rate
        self._length = math.inf
        self._stiff = False
        self._solver: tuple[float, Callable[[Array], Array]] | None = None
        self._may_invert = matrix.size <= _FACTORIZED_STATES
        self._may_square = matrix.size <= _SQUARED_STATES
        self._exponential: tuple[float, Array] | None = None

    def step(self, unit: Array, left: float) -> tuple[Array, float]:
        if self._stiff and (taken := self._inverted(unit, left)):
            return taken
        if self._may_square and (taken := self._squared(unit, left)):
            return taken
        rows, small, leaving = _arnoldi(self._matrix.__matmul__, unit)
        length = min(left, 2 * self._length)
        size = len(small)
        while True:
            # The added column carries the integral of the residual, the usual estimate of the error.
            bordered = np.zeros((size + 1, size + 1), small.dtype)
            bordered[:size, :size] = length * small
            bordered[0, size] = length
            result = expm(bordered)
            if np.abs(result).max() < _RUNAWAY and leaving * abs(result[size - 1, size]) <= self._rate * length:
                break
            length *= 0.7
        if length < left:
            self._length = length
            if self._may_invert and np.linalg.eigvals(small).real.min() * left < -_STIFF:
                self._stiff = True
                self._may_invert = False
        return result[:size, 0] @ rows, length

    def _squared(self, unit: Array, left: float) -> tuple[Array, float] | None:
        """The whole way at once, if that is cheaper than the steps that it would take."""
        if self._exponential is None or not math.isclose(left, self._exponential[0], rel_tol=1e-14):
            cost_in_steps = 30 + 3e-7 * len(unit) ** 3  # Roughly, of the exponential.
            if left < self._length * cost_in_steps:
                return None
            matrix = self._matrix.assembled()
            if matrix is None:
                return None
            if not has_time_for(_PRODUCTS * len(unit) ** 3 * unit.itemsize / 4):
                return None
            self._exponential = left, expm(left * matrix.toarray())
        result = self._exponential[1] @ unit
        # Short steps find out when an unstable norm explodes.
        self._may_square = bool(np.linalg.norm(result) < _RUNAWAY)
        return (result, left) if self._may_square else None

    def _inverted(self, unit: Array, left: float) -> tuple[Array, float] | None:
        """A step in the Krylov space of (1 - shift·L)^-1, whose length does not depend on ‖L‖."""
        length = left
        while length > 4 * self._length:  # A shorter step is no cheaper than the polynomial ones.
            matrix = self._matrix.assembled()
            if matrix is None:
                break
            if self._solver is None or not 3 <= length / self._solver[0] <= 100:
                checkpoint(_FACTORIZATION * len(unit) ** 2)
                shifted = (eye_array(len(unit)) - length / _SHIFTS_PER_STEP * matrix).astype(unit.dtype).tocsc()
                self._solver = length / _SHIFTS_PER_STEP, splu(shifted).solve
            shift, solve = self._solver
            rows, small, leaving = _arnoldi(solve, unit)
            # The error is judged against four vectors fewer, unless the space is invariant.
            fewer = len(small) - 4 if leaving and len(small) > 4 else len(small)
            fine, coarse = (
                expm(length / shift * (np.eye(size) - np.linalg.inv(small[:size, :size])))[:, 0] @ rows[:size]
                for size in (len(small), fewer)
            )
            if np.linalg.norm(fine - coarse) <= max(self._rate * length, 1e-13):
                return fine, length
            length /= 4
        self._stiff = False
        return None


def propagate(
    matrix: GalerkinMatrix,
    start: Array,
    times: Iterable[float],
    tolerance: float,
) -> Iterator[Array]:
    """exp(tL) start at each of the increasing times, to `tolerance` relative to its norm."""
    stops = list(times)
    stepper = _Stepper(matrix, tolerance / (max(stops) or 1))
    vector = start.astype(np.result_type(start, matrix.dtype))
    now = 0.0
    with progress("time steps", max(stops)) as advance:
        for stop in stops:
            while stop - now > 1e-14 * stop:
                norm = np.linalg.norm(vector)
                if not norm:
                    break
                with np.errstate(all="ignore"):
                    unit, length = stepper.step(vector / norm, stop - now)
                vector = norm * unit
                now += length
                if not np.linalg.norm(vector) < _RUNAWAY * np.linalg.norm(start):
                    raise ConvergenceError(f"the truncated dynamics are unstable: the norm explodes at t = {now:.3g}")
                advance(length)
            yield vector
