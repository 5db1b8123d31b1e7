"""The dense block encoding: a matrix, completed to a unitary by one ancilla."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hgcore import Encoding, GridEncoding, InputError, OccupationEncoding, SortedEncoding, SymmetricEncoding
from hgcore.backends import BlockEncoding, Outcome
from hgcore.circuits import BlockAdjoint, BosonCounter, PhaseEstimation, Walk
from hgcore_dense._grid import grid_isometry
from hgcore_dense._meaning import block_matrix
from hgcore_dense._phases import phase_probabilities, phase_table
from hgcore_dense._registers import isometry, occupation_isometry, require_entries, sorted_isometry


@dataclass(frozen=True, eq=False)
class DenseOperation:
    """A unitary matrix and its wires, the first most significant."""

    matrix: np.ndarray
    wires: tuple[Any, ...]


def _require_flag(value: object, name: str) -> None:
    if not isinstance(value, int | np.integer | np.bool_):
        raise InputError(f"{name} must be True or False, not {type(value).__name__}")


def _amplitudes(state: Any, count: int) -> np.ndarray:
    """A complex copy of a state vector."""
    wanted = f"the state must be an array of {count} finite amplitudes"
    try:
        amplitudes = np.array(state, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{wanted}, not this {type(state).__name__}; `apply` takes a Hermite state") from None
    if not amplitudes.ndim:
        raise InputError(f"{wanted}, not {type(state).__name__}")
    if amplitudes.size != count:
        raise InputError(f"{wanted}, not of {amplitudes.size}")
    if not np.isfinite(amplitudes).all():
        raise InputError(f"{wanted}, but it holds NaN, None or infinity")
    return amplitudes


def _isometry(encoding: Encoding) -> sparse.csc_array:
    """From the space that the matrices act on to the registers."""
    if isinstance(encoding, GridEncoding):
        return sparse.csc_array(sparse.eye_array(2**encoding.num_qubits))
    if type(encoding) is OccupationEncoding:
        return occupation_isometry(encoding.basis)
    if type(encoding) is SortedEncoding:
        return sorted_isometry(encoding.basis)
    if type(encoding) is SymmetricEncoding:
        return isometry(encoding.basis, 2**encoding.register_qubits)
    return sparse.csc_array(encoding.isometry(), copy=True)


class DenseBlockEncoding(BlockEncoding):
    """Has the normalization of the gate-level circuit, so both apply the same polynomials."""

    source = "matrices"

    @property
    def num_qubits(self) -> int:
        return 1 + self.circuit.row_qubits + self.circuit.output_encoding.num_qubits

    @property
    def work_qubits(self) -> int:
        return 0

    @cached_property
    def _block(self) -> np.ndarray:
        return block_matrix(self.circuit)

    @cached_property
    def _singular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, values, right = np.linalg.svd(self._block, full_matrices=False)
        return left, values[:, None], right.conj().T

    @cached_property
    def _isometries(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        """From the matrix's rows, and from its columns, to all wires but the ancilla."""
        size = 2 ** (self.num_qubits - 1)
        after = _isometry(self.circuit.output_encoding)
        stacked = len(self._block) // after.shape[1]
        rows = sparse.csc_array(sparse.block_diag([after] * stacked))
        columns = _isometry(self.encoding)
        if self.circuit.prepares and not self.encoding.vacuum_is_zero:
            columns = sparse.csc_array(([1.0], ([0], [0])), shape=columns.shape)
        for side in (rows, columns):
            side.resize((size, side.shape[1]))
        return rows, columns

    def _act(self, columns: np.ndarray, adjoint: bool) -> np.ndarray:
        """The unitary. That of a Hermitian block is its own inverse, so a reflection after it makes a walk."""
        inner = self.circuit
        while isinstance(inner, BlockAdjoint):
            inner = inner.block
        if not isinstance(inner, Walk):
            return self._dilation(columns, adjoint)
        signs = np.repeat([1, -1], len(columns) // 2)[:, None]
        return self._dilation(signs * columns, adjoint) if adjoint else signs * self._dilation(columns, adjoint)

    def _dilation(self, columns: np.ndarray, adjoint: bool) -> np.ndarray:
        """[[B, √(1 - B B†)], [√(1 - B† B), -B†]]. Outside the encoded subspace that flips the ancilla."""
        left, values, right = self._singular
        after, before = self._isometries
        if adjoint:
            left, right = right, left
            after, before = before, after
        upper, lower = np.split(columns, 2)
        entering = right.conj().T @ (before.conj().T @ upper)
        returning = left.conj().T @ (after.conj().T @ lower)
        lost = np.sqrt(np.maximum(1 - values**2, 0)) - 1
        top = lower + after @ (left @ (values * entering + lost * returning))
        bottom = upper + before @ (right @ (lost * entering - values * returning))
        return np.concatenate([top, bottom])

    def operation(self, wires: list[Any]) -> DenseOperation:
        labels = tuple(wires) if np.iterable(wires) else None
        if labels is None or len(labels) != self.num_qubits:
            raise InputError(f"give the {self.num_qubits} wires as one sequence")
        require_entries(4**self.num_qubits, self.encoding.basis)
        return DenseOperation(self._act(np.eye(2**self.num_qubits), adjoint=False), labels)

    def simulate(self, state: np.ndarray, *, adjoint: bool = False, controlled: bool = False) -> np.ndarray:
        _require_flag(adjoint, "adjoint")
        _require_flag(controlled, "controlled")
        # One column for each value of the control. The block acts on the last.
        branches = 2 if controlled else 1
        result = _amplitudes(state, branches * 2**self.num_qubits).reshape(branches, -1, 1)
        result[-1] = self._act(result[-1], adjoint)
        return result.ravel()

    def apply(self, state: Any = None) -> Outcome:
        coefficients = self.coefficients(state)
        basis = self.circuit.output_encoding.basis
        if isinstance(self.encoding, GridEncoding):
            rows, leakage = self._on_grid(self.encoding, coefficients)
        else:
            rows, leakage = self._times(coefficients).reshape(-1, basis.dimension), 0.0
        amplitudes = np.pad(rows, ((0, 2**self.circuit.row_qubits - len(rows)), (0, 0)))
        return Outcome(basis, amplitudes, leakage, self.source)

    def phase_probabilities(self, state: Any = None) -> np.ndarray:
        """Of each outcome of phase estimation with the flags at zero, at more bits than `apply` can hold."""
        if not isinstance(self.circuit, PhaseEstimation):
            raise InputError(f"only the result of estimate_phase has phases, not a {self.circuit.name}")
        require_entries(2**self.circuit.bits, self.encoding.basis)
        start = self.coefficients(state)
        if isinstance(self.encoding, GridEncoding):
            start = grid_isometry(self.encoding) @ start
        values, vectors = self._levels
        return phase_probabilities(self.circuit, values, np.abs(vectors.conj().T @ start) ** 2)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the block whose phase is estimated."""
        assert isinstance(self.circuit, PhaseEstimation)
        return np.linalg.eigh(block_matrix(self.circuit.block))

    def _times(self, vector: np.ndarray) -> np.ndarray:
        """The block times a vector. A counter or phase estimation has too many outcomes to hold a matrix for each."""
        if isinstance(self.circuit, BosonCounter) and not isinstance(self.encoding, GridEncoding):
            counts = self.encoding.basis.occupations.sum(axis=1)
            return np.ravel((counts == np.arange(2**self.circuit.outputs)[:, None]) * vector)
        if not isinstance(self.circuit, PhaseEstimation):
            return np.asarray(self._block @ vector)
        require_entries(2**self.circuit.bits * len(vector), self.encoding.basis)
        values, vectors = self._levels
        return np.ravel(phase_table(self.circuit, values) * (vectors.conj().T @ vector) @ vectors.T)

    def _on_grid(self, encoding: GridEncoding, coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        """The Hermite coefficients of the result, and the norm that they leave out."""
        states = grid_isometry(encoding)
        end = self._block[:, 0] * coefficients[0] if self.circuit.prepares else self._times(states @ coefficients)
        end = end.reshape(-1, len(states))
        rows = end @ states
        return rows, float(np.linalg.norm(end - rows @ states.T))
