"""A Hermite state in a frame with a centre, a width, a momentum and a chirp (Hagedorn 1998)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions, moment_integrals
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics.packets._ladders import lowered, lowering, padded, substituted


@lru_cache(maxsize=32)
def basis_of(size: int, cutoff: int) -> HermiteBasis:
    """Kept, so that its tables are."""
    return HermiteBasis(size, cutoff)


@lru_cache(maxsize=16)
def _masses(basis: HermiteBasis) -> Array:
    return np.asarray(moment_integrals(basis.cutoff, 0)[:, 0][basis.occupations].prod(axis=1))


@dataclass(frozen=True, eq=False)
class Packet:
    """u = exp(log + i momentum·(x - center) - i z·chirp·z / 2) ψ(z) / √|det width|, where x = center + width · z.

    Attributes:
        slack: A bound on the error that its evolution has made, over its norm.
    """

    center: Array
    width: Array
    momentum: Array
    chirp: Array
    log: complex
    coefficients: Array
    cutoff: int = 0
    slack: float = 0.0

    @staticmethod
    def gaussian(center: Array, precision: Array, momentum: Array, log_height: complex) -> "Packet":
        """exp(log_height + i momentum·y - y·precision·y / 2), for y = x - center."""
        try:
            root = np.linalg.cholesky(precision.real)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the solution has no finite norm") from None
        width = np.linalg.inv(root).T
        log = log_height + len(center) * math.log(math.pi) / 4 - np.log(np.diag(root)).sum() / 2
        if not np.isfinite(log + center.sum() + momentum.sum()):
            raise ConvergenceError("the solution has no finite norm")
        return Packet(center, width, momentum, width.T @ precision.imag @ width, complex(log), np.ones(1))

    @property
    def size(self) -> int:
        return len(self.center)

    @property
    def basis(self) -> HermiteBasis:
        return basis_of(self.size, self.cutoff)

    @cached_property
    def state(self) -> HermiteState:
        return HermiteState(self.basis, self.coefficients)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.width)

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.width)[1])

    @property
    def precision(self) -> Array:
        return np.asarray(self.inverse.T @ (np.eye(self.size) + 1j * self.chirp) @ self.inverse)

    @property
    def log_height(self) -> complex:
        """Of the frame's vacuum, at the centre."""
        return self.log - self.log_volume / 2 - self.size * math.log(math.pi) / 4

    @cached_property
    def log_norm(self) -> float:
        return self.log.real + math.log(max(float(np.linalg.norm(self.coefficients)), 1e-300))

    def times(self, factor: complex) -> "Packet":
        return replace(self, log=self.log + np.log(complex(factor)))

    def with_cutoff(self, cutoff: int) -> "Packet":
        count = basis_of(self.size, cutoff).dimension
        lost = float(np.linalg.norm(self.coefficients[count:]) / (np.linalg.norm(self.coefficients) + 1e-300))
        return replace(self, coefficients=padded(self.coefficients, count), cutoff=cutoff, slack=self.slack + lost)

    def local(self, points: Array) -> Array:
        """z, for points that are columns."""
        return np.asarray(self.inverse @ (points - self.center[:, None]))

    def log_envelope(self, z: Array) -> Array:
        """Of u over ψ."""
        phase = self.momentum @ self.width @ z - (z * (self.chirp @ z)).sum(axis=0) / 2
        return np.asarray(self.log - self.log_volume / 2 + 1j * phase)

    def values(self, points: Array, shift: float = 0.0) -> Array:
        """u / exp(shift), at points that are columns."""
        z = self.local(points)
        logs = self.log_envelope(z) - shift
        if self.cutoff:
            return np.asarray(np.exp(logs) * self.state(z.T))
        vacuum = -(z * z).sum(axis=0) / 2 - self.size * math.log(math.pi) / 4
        return np.asarray(self.coefficients[0] * np.exp(logs + vacuum))

    def sums(self, reading: str) -> tuple[float, Array]:
        """∫ y yᵀ ρ for y = (1, x - center), as the log of a factor and a matrix. A plain packet has no momentum."""
        size, vector, sums = self.size, self.coefficients, np.zeros((self.size + 1,) * 2)
        once = lowered(self.basis, vector)
        twice = (lowering(self.basis) @ once.T).reshape(size, -1, size)
        if reading == "amplitude":
            log, dual, variance = 2 * self.log.real, vector.conj(), 0.5
            pairs = np.einsum("n,inj->ij", dual, twice) + once.conj() @ once.T
        else:
            log, dual, variance = (
                self.log.real + self.log_volume / 2,
                _masses(self.basis) * np.exp(1j * self.log.imag),
                1,
            )
            pairs = 2 * np.einsum("n,inj->ij", dual, twice)
        sums[0, 0] = (dual @ vector).real
        sums[0, 1:] = sums[1:, 0] = math.sqrt(2) * self.width @ (once @ dual).real
        sums[1:, 1:] = self.width @ (pairs.real + variance * sums[0, 0] * np.eye(size)) @ self.width.T
        return log, sums

    def marginal(self, reading: str, variable: int, points: Array, shift: float) -> Array:
        """Of u, or of |u|², over exp(shift)."""
        scale = float(np.linalg.norm(self.width[variable]))
        turn = np.linalg.qr(self.width[variable][:, None], mode="complete")[0]
        turn *= np.sign(self.width[variable] @ turn[:, 0])
        vector, z = substituted(self.basis, self.coefficients, turn.T), (points - self.center[variable]) / scale
        if reading == "amplitude":
            density = HermiteState(self.basis, vector).marginal(0)(z[:, None])
            return np.asarray(math.exp(2 * self.log_norm - shift) * density / scale)
        rows, masses = self.basis.occupations, moment_integrals(self.cutoff, 0)[:, 0]
        weights = (vector * np.exp(self.log + self.log_volume / 2 - shift)).real * masses[rows[:, 1:]].prod(axis=1)
        return np.asarray(np.bincount(rows[:, 0], weights, self.cutoff + 1) @ hermite_functions(self.cutoff, z) / scale)
