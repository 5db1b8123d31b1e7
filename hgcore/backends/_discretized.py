"""Probes for blocks that hold the Galerkin matrix only within a discretization error."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import OneBody, SiteSum
from hgcore.algebra._polynomial import Polynomial, factors_of, vectors_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._grid import grid_operator
from hgcore.backends._probes import between_sparse_states, error_scale, isometry_error, on_state_vector, random_state
from hgcore.backends._reference import restricted
from hgcore.backends._sparse import SparseVector
from hgcore.circuits._encoding import Encoding, sub_basis
from hgcore.encodings.grid._encoding import GridEncoding
from hgcore.hermite._galerkin import galerkin

_GRID_QUBITS = 16  # of the modes that an operator touches; its flags then spread each point over many amplitudes
BEYOND = "beyond discretization"


def against_galerkin(
    operator: Polynomial, encoding: Encoding, act: Callable[[Array], Array], bound: float, normalization: float
) -> dict[str, float]:
    """How far V† B V, which `act` applies, lies outside the stated bound."""
    probe = random_state(encoding.basis.dimension)
    answer = galerkin(operator, encoding.basis) @ probe
    excess = np.maximum(np.linalg.norm(act(probe) - answer) - bound, 0)
    return {BEYOND: float(excess) / error_scale(answer, normalization)}


class _WholeGrid:
    """Any state of the listed modes' registers, while the others hold one random string."""

    def __init__(self, encoding: GridEncoding, modes: Array) -> None:
        self.qubits = encoding.num_qubits
        width = encoding.register_qubits
        wires = (modes[:, None] * width + np.arange(width)).ravel()
        idle = np.random.default_rng(0).random((self.qubits, 1)) < 0.5
        self._bits = np.repeat(idle, 2 ** len(wires), axis=1)
        self._bits[wires] = np.indices((2,) * len(wires)).reshape(len(wires), -1)

    def probe(self, seeds: Array) -> Array:
        return random_state(self._bits.shape[1])

    def encoded(self, coefficients: Array, qubits: int) -> SparseVector:
        return SparseVector(np.pad(self._bits, ((qubits - self.qubits, 0), (0, 0))), coefficients)


def _touched(operator: Polynomial, modes: int) -> Array:
    if any(isinstance(factor, OneBody | SiteSum) for factor in factors_of(operator)):
        return np.arange(modes)
    used = {mode for vector in vectors_of(operator) for mode in np.flatnonzero(vector.entries(modes)).tolist()}
    return np.array(sorted(used or {0}))


def _reference(
    block: BlockEncoding, operator: Polynomial, encoding: GridEncoding, modes: Array
) -> tuple[LinearOperator, dict[str, float]]:
    """The grid's operator on the listed modes, and how well it gives the Galerkin matrix there."""
    if (qubits := len(modes) * encoding.register_qubits) > _GRID_QUBITS:
        raise TooLargeError(
            f"a grid of {qubits} qubits is too large to verify; fewer points or modes have the same structure"
        )
    bound = encoding.discretization_error(operator)
    if len(modes) < encoding.basis.modes:
        operator, encoding = restricted(operator, modes), encoding.on_basis(sub_basis(encoding.basis, modes))
    matrix = grid_operator(operator, len(modes), encoding.points)
    isometry = sparse.csc_array(encoding.isometry())

    def act(probe: Array) -> Array:
        return np.asarray(isometry.conj().T @ (matrix @ (isometry @ probe)))

    errors = against_galerkin(operator, encoding, act, bound, block.normalization)
    return matrix, errors | {"isometry": isometry_error(isometry)}


def on_whole_grid(block: BlockEncoding, operator: Polynomial, amplitudes: int | None) -> dict[str, float]:
    """The block against the grid's operator B on any state, exactly; then V† B V against the Galerkin matrix.

    It runs on sparse states of at most so many `amplitudes`, or with None on a state vector.
    """
    encoding = block.encoding
    assert isinstance(encoding, GridEncoding)
    if amplitudes is None:
        matrix, errors = _reference(block, operator, encoding, np.arange(encoding.basis.modes))
        return on_state_vector(block, matrix, sparse.eye_array(matrix.shape[0], format="csc")) | errors
    modes = _touched(operator, encoding.basis.modes)
    matrix, errors = _reference(block, operator, encoding, modes)
    side = _WholeGrid(encoding, modes)
    return between_sparse_states(block, side, side, matrix, modes, amplitudes) | errors
