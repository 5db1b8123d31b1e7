"""The exact evolution of a packet under an operator of degree at most 2.

The complex centre ξ and slope π of a Gaussian follow Hamilton's equations for the symbol, which are linear. So does σ,
the part of the action beside π·ξ / 2. A step is a matrix on (ξ, π, σ, 1), and it moves the precision by a Möbius map.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.models._operators import Operator
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics.packets._ladders import contracted, substituted
from hgcore.problems.dynamics.packets._packet import Packet
from hgcore.problems.dynamics.packets._symbols import QuadraticSymbol

# A step turns phase space by at most this angle, so that no branch of a root is missed; and stretches it by e to this.
_ANGLE, _STRETCH = 0.5, 2.0
_MOST_STEPS = 400_000
_FIRST_INTERVALS = 128


def _log_determinant(matrix: Array) -> complex:
    """On the branch that is reached along the straight line from the identity."""
    return complex(np.log(matrix[0] if len(matrix) == 1 else np.linalg.eigvals(matrix)).sum())


@dataclass(frozen=True, eq=False)
class _Step:
    """`log` is that of det Q for the unit precision, on its right branch; None if that Gaussian blows up."""

    matrix: Array
    log: complex | None

    @staticmethod
    def short(matrix: Array) -> "_Step":
        step, unit = _Step(matrix, None), np.eye(len(matrix) // 2 - 1)
        q, p = step.moved(unit, unit)
        is_bounded = np.linalg.eigvalsh((q.conj().T @ p + p.conj().T @ q) / 2)[0] > 0
        return _Step(matrix, _log_determinant(q)) if is_bounded else step

    def moved(self, q: Array, p: Array) -> tuple[Array, Array]:
        """The precision is P Q⁻¹."""
        both = self.matrix[:-2, :-2] @ np.vstack([q, -p])
        return both[: len(q)], -both[len(q) :]

    def branch(self, q: Array) -> complex:
        """No precision with a positive real part makes Q singular, and such precisions are a convex set."""
        if self.log is None:
            return _log_determinant(q)
        unit = np.eye(len(q))
        return self.log + _log_determinant(np.linalg.solve(self.moved(unit, unit)[0], q))

    def doubled(self) -> "_Step":
        assert self.log is not None
        unit = np.eye(len(self.matrix) // 2 - 1)
        q, p = self.moved(unit, unit)
        return _Step(self.matrix @ self.matrix, self.log + self.branch(self.moved(unit, p @ np.linalg.inv(q))[0]))


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """exp(log + linear·w + w·quadratic·w / 2 + (slope + mixed·w)·y - y·precision·y / 2), for y = x - center.

    It is the image of exp(w·a†) h_0, which generates those of all the Hermite functions.
    """

    center: Array
    slope: Array
    precision: Array
    log: complex
    mixed: Array
    linear: Array
    quadratic: Array

    def after(self, step: _Step, covariance: Array | None = None) -> "_Gaussian":
        """With a covariance, which may be singular, it is that normal density that takes the step."""
        size, unit = len(self.center), np.eye(len(self.center))
        q, p = step.moved(unit, self.precision) if covariance is None else step.moved(covariance, unit)
        moved = step.matrix @ np.concatenate([self.center, self.slope, [0, 1]])
        center, slope, inverse = moved[:size], moved[size:-2], np.linalg.inv(q)
        precision = p @ inverse
        precision = (precision + precision.T) / 2
        np.linalg.cholesky(precision.real)
        offset = np.linalg.solve(precision.real, (slope + 1j * precision @ center.imag).real) - 1j * center.imag
        branch = step.branch(q) if covariance is None else _log_determinant(2 * math.pi * q)
        log = self.log + (slope @ center - self.slope @ self.center - branch) / 2 + moved[-2]
        mixed = inverse.T @ self.mixed
        return _Gaussian(
            (center + offset).real,
            slope - precision @ offset,
            precision,
            log + (slope - precision @ offset / 2) @ offset,
            mixed,
            self.linear + offset @ mixed,
            self.quadratic - mixed.T @ step.matrix[:size, size:-2] @ self.mixed,
        )


@dataclass(frozen=True, eq=False)
class Image:
    """Of a frame: its vacuum's, and the map exp(linear·a + a·quadratic·a / 2), then a† → matrixᵀ a†, of its states."""

    vacuum: Packet
    matrix: Array
    linear: Array
    quadratic: Array

    def of(self, packet: Packet) -> Packet:
        vector = packet.coefficients
        if packet.cutoff:
            vector = substituted(
                packet.basis, contracted(packet.basis, vector, self.linear, self.quadratic), self.matrix
            )
        if not (np.isfinite(vector).all() and vector.any()):
            raise ConvergenceError("the coefficients of a packet overflow")
        return replace(self.vacuum, coefficients=vector, cutoff=packet.cutoff, slack=packet.slack)

    def log_gains(self, z: Array) -> Array:
        """How much more than the vacuum its copies at these places grow."""
        form = (self.quadratic + self.matrix.conj().T @ self.matrix).real - np.eye(len(z))
        return np.asarray(self.linear.real @ z / math.sqrt(2) + (z * (form @ z)).sum(axis=0) / 4)


class QuadraticFlow:
    """Positions are taken in units of `scale`. Another `variant` takes other steps, and so has other errors."""

    def __init__(self, operator: Operator, scale: Array, end: float, accuracy: float, variant: int = 0) -> None:
        self._symbol, self._scale, self._variant = QuadraticSymbol(operator), scale, variant
        self._size, self._is_steady = operator.size, not operator.depends_on_time or not end
        if self._is_steady:
            self._generator = self._generators(np.zeros(1))[0]
            rates = np.linalg.eigvals(self._generator[:-2, :-2])
            self._turning, self._stretching = abs(rates).max(), abs(rates.real).max()
            self._is_contractive = self._cannot_blow_up()
        else:
            self._edges, self._matrices = self._mesh(end, accuracy)
            self._angles = np.append(0, np.cumsum(self._turns(self._matrices)))

    def _symbols(self, times: Array) -> Array:
        units = np.concatenate([self._scale, 1 / self._scale, [1]])
        return np.asarray(self._symbol.at(times) * np.outer(units, units))

    def _cannot_blow_up(self) -> bool:
        """Whether the Hermitian part of the terms of degree 2 is nowhere positive."""
        units = np.repeat([1, 1j], self._size)
        form = self._symbols(np.zeros(1))[0, :-1, :-1] * np.outer(units, units)
        return bool(np.linalg.eigvalsh(form.real)[-1] <= 1e-15 * abs(form.real).max())

    def _generators(self, times: Array) -> Array:
        size = self._size
        require_memory(
            200 * len(times) * (2 * size + 2) ** 2, "the driven operator is too large", "use fewer variables"
        )
        symbols, found = self._symbols(times), np.zeros((len(times), 2 * size + 2, 2 * size + 2), complex)
        rows = np.concatenate([-2 * symbols[:, size:-1], 2 * symbols[:, :size], symbols[:, -1:]], axis=1)
        found[:, :-1, :-2], found[:, :-1, -1] = rows[:, :, :-1], rows[:, :, -1]
        return found

    def _magnus(self, first: Array, last: Array) -> Array:
        """Of order 4, on Simpson's nodes: with both ends among them, no jump is stepped over."""
        checkpoint(30 * len(first) * (2 * self._size + 2) ** 3)
        # A coefficient that jumps at an end counts with its value inside.
        times = first + np.array([[1e-13], [0.5], [1 - 1e-13]]) * (last - first)
        early, middle, late = np.split(self._generators(times.ravel()), 3)
        length = (last - first)[:, None, None]
        return np.asarray(
            expm(length * (early + 4 * middle + late) / 6 - length**2 * (early @ late - late @ early) / 12)
        )

    def _turns(self, matrices: Array) -> Array:
        return np.asarray(abs(matrices[:, :-2, :-2] - np.eye(2 * self._size)).sum(axis=1).max(axis=1))

    def _mesh(self, end: float, accuracy: float) -> tuple[Array, Array]:
        count = (_FIRST_INTERVALS if self._size < 10 else 16) * (2 + self._variant) // 2 + 3 * self._variant + 1
        edges = np.linspace(0, end, count)
        first, last, starts, kept = edges[:-1], edges[1:], [], []
        whole = self._magnus(first, last)
        while len(first):
            if len(first) > _MOST_STEPS / 4:
                raise ConvergenceError("the operator changes too fast")
            middle = (first + last) / 2
            early, late = self._magnus(first, middle), self._magnus(middle, last)
            both, shares = late @ early, (last - first) / end
            errors = (abs(both - whole) / (1 + 1e-3 * abs(both))).max(axis=(1, 2))
            is_short = abs(np.log(np.linalg.eigvals(np.nan_to_num(early[:, :-2, :-2])))).max(axis=1) < _ANGLE / 2
            is_done = is_short & (errors < accuracy * (shares + 1e-3) + 1e-14) | (shares < 1e-13)
            starts.append(first[is_done])
            kept.append(both[is_done])
            first, last = np.append(first[~is_done], middle[~is_done]), np.append(middle[~is_done], last[~is_done])
            whole = np.concatenate([early[~is_done], late[~is_done]])
        order = np.argsort(np.concatenate(starts))
        return np.append(np.concatenate(starts)[order], end), np.concatenate(kept)[order]

    def _driven_steps(self, first: float, last: float) -> Iterator[_Step]:
        low, high = int(np.searchsorted(self._edges, first)), int(np.searchsorted(self._edges, last, "right")) - 1
        if low > high:
            yield _Step.short(self._magnus(np.array([first]), np.array([last]))[0])
            return
        matrix, closing = self._magnus(np.array([first, self._edges[high]]), np.array([self._edges[low], last]))
        begun = low - 1
        for k in range(low, high + 1):
            if self._angles[min(k + 1, len(self._matrices))] - self._angles[max(begun, 0)] > _ANGLE:
                yield _Step.short(matrix)
                matrix, begun = np.eye(len(matrix), dtype=complex), k
            matrix = (self._matrices[k] if k < high else closing) @ matrix
        yield _Step.short(matrix)

    def _steps(self, first: float, last: float) -> Iterator[_Step]:
        if last <= first:
            return
        if not self._is_steady:
            yield from self._driven_steps(first, last)
            return
        rate = self._stretching / _STRETCH if self._is_contractive else self._turning / _ANGLE
        count = max(1, math.ceil(rate * (last - first))) + 2 * self._variant
        if count > _MOST_STEPS:
            raise ConvergenceError("the time is too long beside the operator's fastest rate")
        length = (last - first) / count
        doublings = math.ceil(math.log2(max(self._turning * length / _ANGLE, 1)))
        step = _Step.short(expm(self._generator * (length / 2**doublings)))
        for _ in range(doublings):
            if step.log is None:
                raise ConvergenceError("the evolution is lost to rounding")
            step = step.doubled()
        for _ in range(count):
            yield step

    def _image(self, gaussian: _Gaussian) -> Image:
        scale = self._scale
        precision = gaussian.precision / np.outer(scale, scale)
        vacuum = Packet.gaussian(scale * gaussian.center, precision, gaussian.slope.imag / scale, gaussian.log)
        matrix = (vacuum.width.T / scale) @ gaussian.mixed / math.sqrt(2)
        return Image(vacuum, matrix, gaussian.linear, gaussian.quadratic + matrix.T @ matrix)

    def _follow(self, gaussian: _Gaussian, times: Array, covariance: Array | None = None) -> Iterator[Image]:
        for first, last in pairwise(times):
            try:
                for step in self._steps(first, last):
                    checkpoint(50 * self._size**3)
                    gaussian, covariance = gaussian.after(step, covariance), None
            except np.linalg.LinAlgError:
                raise ConvergenceError("the solution has no finite norm") from None
            yield self._image(gaussian)

    def images(self, packet: Packet, times: Array) -> Iterator[Image]:
        """Of a packet's frame at the first time, at each of the others."""
        scale, size = self._scale, self._size
        precision, mixed = packet.precision * np.outer(scale, scale), math.sqrt(2) * (packet.inverse * scale).T
        slope = 1j * packet.momentum * scale
        start = _Gaussian(
            packet.center / scale, slope, precision, packet.log_height, mixed, np.zeros(size), -np.eye(size)
        )
        return self._follow(start, times)

    def evolve(self, packet: Packet, times: Array) -> Iterator[Packet]:
        return (image.of(packet) for image in self.images(packet, times))

    def spread(self, start: Ensemble, times: Array) -> Iterator[Packet]:
        """A density that may be a point, from the first time to each of the later ones."""
        scale, zero = self._scale, np.zeros((self._size,) * 2)
        point = _Gaussian(start.mean / scale, zero[0], zero, -np.log(scale).sum(), zero, zero[0], zero)
        return (image.vacuum for image in self._follow(point, times, start.covariance / np.outer(scale, scale)))
