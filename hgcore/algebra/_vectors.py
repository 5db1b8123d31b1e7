"""Coefficient vectors of linear forms. The structured ones cost nothing at N = 2^40."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hgcore._checks import (
    Array,
    brief,
    finite_array,
    listed,
    one_of,
    plain_scalar,
    positive,
    real,
    require_memory,
    whole,
)
from hgcore._errors import InputError
from hgcore._gates import ARITY, INVERSES, ROTATIONS, apply_matrix, gate_matrix
from hgcore._values import Value

MAX_MODES = 2**62  # Modes are indexed by signed 64-bit integers.
_SIMULATED_QUBITS = 20  # Each one more doubles the time and memory of finding a circuit vector's entries.
_ALIASES: dict[str, tuple[tuple[str, tuple[int, ...]], ...]] = {
    "y": (("sdg", (0,)), ("x", (0,)), ("s", (0,))),
    "rx": (("h", (0,)), ("rz", (0,)), ("h", (0,))),
    "cz": (("h", (1,)), ("cx", (0, 1)), ("h", (1,))),
    "swap": (("cx", (0, 1)), ("cx", (1, 0)), ("cx", (0, 1))),
}


class OpaqueError(InputError):
    """A contraction is needed that the structure of the vectors or weights does not give."""


class Vector(Value):
    """A vector of coefficients, one per mode.

    `q`, `p`, `a` and `adag` take lists, arrays and `{mode: coefficient}` as they are. The
    constructors here describe vectors too long to write down.
    """

    @staticmethod
    def uniform(modes: int, norm: float = 1.0) -> "Vector":
        """Equal positive entries on the first `modes` modes, with the given 2-norm."""
        return UniformVector(mode_count(modes), positive(norm, "norm"))

    @staticmethod
    def product(factors: Sequence[Sequence[complex]]) -> "Vector":
        """The Kronecker product of n pairs: 2^n modes, the first pair for the top bit of the mode."""
        pairs = finite_array(factors, "factors", allow_complex=True)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 62:
            raise InputError(f"factors must be 1 to 62 pairs of numbers, not of shape {pairs.shape}")
        if not pairs.any(axis=1).all():
            return as_vector({})
        scales = np.array([_leading_scale(pair) for pair in pairs])
        return ProductVector(_real_if_possible(pairs / scales[:, None]), complex(scales.prod()))

    @staticmethod
    def from_circuit(qubits: int, gates: Iterable[Sequence[Any]], norm: float = 1.0) -> "Vector":
        """`norm` times the state that `gates` prepare from zero: 2^qubits modes, qubit 0 the top bit.

        A gate is its name, its qubits, then any angle: `("h", 0)`, `("cx", 0, 1)`, `("ry", 1, 0.3)`.
        The names are x, y, z, h, s, sdg, t, tdg, rx, ry, rz, phase, cx, cz, swap, ccx and cswap.
        """
        qubits = whole(qubits, "qubits", 1)
        mode_count(2 ** min(qubits, 63))
        steps = tuple(step for gate in listed(gates, "gates") for step in _standard_gates(gate, qubits))
        return CircuitVector(qubits, steps, positive(norm, "norm"))

    @property
    def length(self) -> int:
        """One more than the highest mode that the vector may touch."""
        raise NotImplementedError

    @property
    def norm(self) -> float:
        """The 2-norm."""
        return abs(self.unit()[0])

    def entries(self, modes: int) -> Array:
        """The coefficients of the first `modes` modes."""
        modes = whole(modes, "modes")
        require_memory(48 * modes, f"a vector of {modes} entries is too long", "use fewer modes")
        return self.at(np.arange(modes))

    def at(self, modes: Array) -> Array:
        raise NotImplementedError

    def conjugate(self) -> "Vector":
        raise NotImplementedError

    def unit(self) -> tuple[complex, "Vector"]:
        """A scale and a unit vector of fixed phase, so that parallel vectors compare equal."""
        raise NotImplementedError

    @cached_property
    def sort_key(self) -> tuple[int, str]:
        return self.length, repr(self._content)


class ExplicitVector(Vector):
    """The nonzero entries of a dense or sparse vector, by increasing mode."""

    modes: Array
    values: Array

    @property
    def length(self) -> int:
        return int(self.modes[-1]) + 1 if len(self.modes) else 0

    def at(self, modes: Array) -> Array:
        if not self.length:
            return np.zeros(len(modes))
        found = np.minimum(np.searchsorted(self.modes, modes), len(self.modes) - 1)
        return np.where(self.modes[found] == modes, self.values[found], 0)

    def conjugate(self) -> Vector:
        return ExplicitVector(self.modes, self.values.conj()) if np.iscomplexobj(self.values) else self

    def unit(self) -> tuple[complex, Vector]:
        if not self.length:
            return 0, self
        if len(self.modes) == 1:
            return complex(self.values[0]), unit_vector(self.length - 1)
        scale = _leading_scale(self.values)
        return scale, ExplicitVector(self.modes, _real_if_possible(self.values / scale))


class UniformVector(Vector):
    count: int
    scale: float

    @property
    def length(self) -> int:
        return self.count

    def at(self, modes: Array) -> Array:
        return np.where(modes < self.count, self.scale / math.sqrt(self.count), 0.0)

    def conjugate(self) -> Vector:
        return self

    def unit(self) -> tuple[complex, Vector]:
        return self.scale, replace(self, scale=1.0)


class ProductVector(Vector):
    factors: Array
    scale: complex

    @property
    def length(self) -> int:
        return 1 << len(self.factors)

    def at(self, modes: Array) -> Array:
        values = np.where(modes < self.length, self.scale, 0)
        for bit, pair in enumerate(self.factors[::-1]):
            values = values * pair[(modes >> bit) & 1]
        return _real_if_possible(values)

    def conjugate(self) -> Vector:
        return ProductVector(self.factors.conj(), self.scale.conjugate())

    def unit(self) -> tuple[complex, Vector]:
        return self.scale, replace(self, scale=1 + 0j)

    def head_sum(self, count: int) -> complex:
        """The sum of the first `count` entries."""
        below, everything = complex(0), complex(1)
        for bit, (zero, one) in enumerate(self.factors[::-1]):
            bit_is_set = (count >> bit) & 1
            below = zero * everything + one * below if bit_is_set else zero * below
            everything *= zero + one
        return self.scale * (everything if count >= self.length else below)


class CircuitVector(Vector):
    qubits: int
    gates: tuple[tuple[str, tuple[int, ...], float], ...]
    scale: float

    @property
    def length(self) -> int:
        return 1 << self.qubits

    @cached_property
    def state(self) -> Array:
        if self.qubits > _SIMULATED_QUBITS:
            raise OpaqueError(
                f"the entries of a vector given as a circuit on {self.qubits} qubits are unknown "
                f"(circuits of up to {_SIMULATED_QUBITS} are simulated); block_encode accepts it all the same"
            )
        state = np.eye(1, self.length).reshape((2,) * self.qubits)
        for kind, qubits, angle in self.gates:
            state = apply_matrix(state, gate_matrix(kind, angle), qubits)
        flat = state.ravel()
        return flat.real if self.conjugate() == self else flat

    def at(self, modes: Array) -> Array:
        return np.where(modes < self.length, self.scale * self.state[modes % self.length], 0)

    def conjugate(self) -> Vector:
        # Adding 0.0 turns a negated zero back into 0.0, which prints and sorts as the original does.
        gates = tuple(
            (INVERSES.get(kind, kind), qubits, angle if kind == "ry" else -angle + 0.0)
            for kind, qubits, angle in self.gates
        )
        return replace(self, gates=gates)

    def unit(self) -> tuple[complex, Vector]:
        return self.scale, replace(self, scale=1.0)


def _standard_gates(gate: Sequence[Any], width: int) -> list[tuple[str, tuple[int, ...], float]]:
    if not isinstance(gate, tuple | list) or not gate:
        raise InputError(f"a gate is a tuple such as ('cx', 0, 1), not {brief(gate)}")
    name = one_of(gate[0], "the gate", [*ARITY, *_ALIASES])
    parts = _ALIASES.get(name) or ((name, tuple(range(ARITY[name]))),)
    arity = 1 + max(max(places) for _, places in parts)
    has_angle = name in (*ROTATIONS, "rx")
    if has_angle and len(gate) != arity + 2:
        raise InputError(f"gate {brief(gate)} needs {arity} qubit(s) and an angle")
    if not has_angle and len(gate) != arity + 1:
        raise InputError(f"gate {brief(gate)} needs {arity} qubit(s)")
    qubits = [whole(qubit, f"a qubit of {name}") for qubit in gate[1 : 1 + arity]]
    if max(qubits) >= width or len(set(qubits)) < arity:
        raise InputError(f"gate {brief(gate)} needs distinct qubits below {width}")
    angle = real(gate[-1], f"the angle of {name}") if has_angle else 0.0
    return [
        (kind, tuple(qubits[place] for place in places), angle if kind in ROTATIONS else 0.0) for kind, places in parts
    ]


def _real_if_possible(values: Array) -> Array:
    return values.real.copy() if np.iscomplexobj(values) and not values.imag.any() else values


def _leading_scale(values: Array) -> complex:
    """The norm, with the phase of the first nonzero entry. Dividing by the largest keeps squares in range."""
    first = values[np.flatnonzero(values)[0]]
    largest = np.abs(values).max()
    return complex(first / abs(first) * largest * np.linalg.norm(values / largest))


def mode_count(modes: object) -> int:
    count = whole(modes, "modes", 1)
    if count > MAX_MODES:
        raise InputError("at most 2^62 modes are supported")
    return count


def _mode_index(given: object) -> int:
    index = whole(given, "a mode index")
    mode_count(index + 1)
    return index


@lru_cache(maxsize=1 << 16)
def unit_vector(mode: int) -> ExplicitVector:
    return ExplicitVector(np.array([mode]), np.ones(1))


def explicit(modes: Array, values: Array) -> ExplicitVector:
    """Sorts the entries, sums repeated modes and drops zeros."""
    if (modes[1:] <= modes[:-1]).any():
        modes, where = np.unique(modes, return_inverse=True)
        summed = np.zeros(len(modes), values.dtype)
        np.add.at(summed, where, values)
        values = summed
    kept = values != 0
    return ExplicitVector(modes[kept], _real_if_possible(values[kept]))


def combine(parts: Sequence[tuple[complex, ExplicitVector]]) -> ExplicitVector:
    modes = np.concatenate([vector.modes for _, vector in parts])
    return explicit(modes, np.concatenate([weight * vector.values for weight, vector in parts]))


def as_vector(given: Any) -> Vector:
    """From a mode index, a sequence of coefficients, or `{mode: coefficient}`."""
    if isinstance(given, Vector):
        return given
    if isinstance(plain_scalar(given, "a vector"), numbers.Number):
        return unit_vector(_mode_index(given))
    entries = list(given.values()) if isinstance(given, Mapping) else given
    values = finite_array(entries, "a vector", allow_complex=True)
    if values.ndim != 1:
        raise InputError(f"a vector must have one dimension, not shape {values.shape}")
    if not isinstance(given, Mapping):
        return explicit(np.arange(len(values)), values)
    modes = [_mode_index(mode) for mode in given]
    return explicit(np.array(modes, dtype=np.int64), values)


@lru_cache(maxsize=1 << 10)
def dot(u: Vector, v: Vector) -> complex:
    """The bilinear product Σ u_j v_j, which is the commutator [a(u), a†(v)]."""
    for first, second in ((u, v), (v, u)):
        if isinstance(first, ExplicitVector):
            return complex(first.values @ second.at(first.modes))
        if isinstance(first, UniformVector) and isinstance(second, ProductVector):
            return first.scale / math.sqrt(first.count) * second.head_sum(first.count)
    if isinstance(u, UniformVector) and isinstance(v, UniformVector):
        return u.scale * v.scale * min(u.count, v.count) / math.sqrt(u.count * v.count)
    if isinstance(u, ProductVector) and isinstance(v, ProductVector):
        short, long = sorted((u.factors, v.factors), key=len)
        extra = len(long) - len(short)
        return complex(u.scale * v.scale * long[:extra, 0].prod() * (long[extra:] * short).sum(axis=1).prod())
    if u.conjugate() == v:
        return u.norm**2
    circuits = [vector for vector in (u, v) if isinstance(vector, CircuitVector)]
    smallest = min(circuits, key=lambda circuit: circuit.qubits)
    other = v if smallest is u else u
    return dot(as_vector(smallest.scale * smallest.state), other)
