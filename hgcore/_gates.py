"""The standard gates that every circuit decomposes to, and their action on a state vector."""

import cmath
import math

import numpy as np

from hgcore._checks import Array

_ONE_QUBIT = ("x", "z", "h", "s", "sdg", "t", "tdg", "ry", "rz", "phase")
ARITY = dict.fromkeys(_ONE_QUBIT, 1) | {"cx": 2, "ccx": 3, "cswap": 3}
ROTATIONS = ("ry", "rz", "phase")
INVERSES = {"s": "sdg", "sdg": "s", "t": "tdg", "tdg": "t"}
PHASES = {"z": math.pi, "s": math.pi / 2, "sdg": -math.pi / 2, "t": math.pi / 4, "tdg": -math.pi / 4}
# The two basis states that each of these gates exchanges.
_EXCHANGED = {"x": (0, 1), "cx": (2, 3), "ccx": (6, 7), "cswap": (5, 6)}


def gate_matrix(kind: str, angle: float = 0.0) -> Array:
    """The first qubit is the most significant, and controls come first."""
    if kind in _EXCHANGED:
        matrix = np.eye(2 ** ARITY[kind])
        first, second = _EXCHANGED[kind]
        matrix[[first, second]] = matrix[[second, first]]
        return matrix
    if kind == "h":
        return np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    if kind == "ry":
        cos, sin = math.cos(angle / 2), math.sin(angle / 2)
        return np.array([[cos, -sin], [sin, cos]])
    if kind == "rz":
        return np.diag([cmath.exp(-0.5j * angle), cmath.exp(0.5j * angle)])
    return np.diag([1, cmath.exp(1j * PHASES.get(kind, angle))])


def apply_matrix(state: Array, matrix: Array, qubits: tuple[int, ...]) -> Array:
    """Applies `matrix` to a state that has one axis per qubit."""
    count = len(qubits)
    moved = np.tensordot(matrix.reshape((2,) * 2 * count), state, (range(count, 2 * count), qubits))
    return np.moveaxis(moved, range(count), qubits)
