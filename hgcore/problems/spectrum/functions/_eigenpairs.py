"""The lowest eigenpairs of a matrix that is held in memory."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError

# Up to this size a matrix is diagonalized whole; a larger one has its leading block inverted to precondition it.
_DENSE = 1300
_HEAD = 700
_ITERATIONS = 400


def lowest_pairs(matrix: Array | csr_array, count: int, spacing: float, accuracy: float) -> tuple[Array, Array]:
    """`accuracy` is the preconditioned residual wanted, relative to the `spacing` of the levels."""
    size = matrix.shape[0]
    count, matrix = min(count, size), matrix / spacing
    if not np.isfinite(abs(matrix).max()):
        raise ConvergenceError("the matrix of the operator overflows")
    if size <= max(_DENSE, 12 * count):
        checkpoint(2 * size**3)
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        vectors = scipy.linalg.eigh(dense, subset_by_index=(0, count - 1))[1]
    else:
        vectors = _iterated(matrix, count, accuracy)
    values = np.einsum("ij,ij->j", vectors.conj(), matrix @ vectors).real
    order = np.argsort(values, kind="stable")
    return spacing * values[order], vectors[:, order]


def _iterated(matrix: Array | csr_array, count: int, accuracy: float) -> Array:
    """Block Davidson, from the lowest states of the leading block and some noise that reaches every symmetry."""
    size, width = matrix.shape[0], count + 2
    head = max(_HEAD, 4 * width)
    leading = matrix[:head, :head]
    poles, axes = np.linalg.eigh(leading if isinstance(leading, np.ndarray) else leading.toarray())
    tail = matrix.diagonal().real[head:, None]

    def precondition(residuals: Array, levels: Array) -> Array:
        first = axes @ (axes.conj().T @ residuals[:head] / (np.abs(poles[:, None] - levels) + 0.3))
        return np.concatenate([first, residuals[head:] / (np.abs(tail - levels) + 0.3)])

    new = precondition(np.random.default_rng(0).normal(size=(size, width)), poles[:width])
    new *= 1e-3 / np.linalg.norm(new, axis=0)
    new[:head] += axes[:, :width]
    space = images = np.zeros((size, 0), matrix.dtype)
    for _ in range(_ITERATIONS):
        checkpoint()
        for _ in range(2):
            new = np.linalg.qr(new - space @ (space.conj().T @ new))[0]
        space, images = np.hstack([space, new]), np.hstack([images, matrix @ new])
        values, mixing = np.linalg.eigh(space.conj().T @ images)
        vectors = space @ mixing[:, :width]
        residuals = images @ mixing[:, :width] - vectors * values[:width]
        steps = precondition(residuals, values[:width])
        is_active = np.abs(np.einsum("ij,ij->j", residuals.conj(), steps)) > accuracy**2
        if not is_active[:count].any():
            return np.asarray(vectors[:, :count])
        if space.shape[1] > 6 * width:
            space, images = space @ mixing[:, : 2 * width], images @ mixing[:, : 2 * width]
        new = steps[:, is_active]
    raise ConvergenceError("the eigensolver did not converge on the matrix of the quadrature")
