"""The lowest eigenpairs on a selected basis, from those on the basis before it."""

from typing import Any

import numpy as np
import scipy.linalg

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._threads import in_threads

# Up to this many states are solved directly, and in a larger basis so many are inverted to precondition.
_DIRECT = 400
# With no vectors to start from, an iteration could miss a level, so a direct solve is worth more.
_DIRECT_UNSTARTED = 2000
# What is left after this many steps goes into the error estimate.
_STEPS = 200
_EPS = float(np.finfo(float).eps)


def lowest_pairs(blocks: list[Any], diagonal: Array, start: Array, allowed: Array) -> tuple[Array, Array, Array, float]:
    """Values, vectors, how far each value may lie above the matrix's own, and their rounding, by block Davidson.

    Args:
        blocks: The rows of the matrix without its diagonal.
        start: Vectors on the leading states.
        allowed: The error wanted of each level. Its length is their number.
    """
    size, count = len(diagonal), len(allowed)
    head = min(size, max(_DIRECT if start.size else _DIRECT_UNSTARTED, 3 * count))
    checkpoint(10 * head**3)
    head_values, head_vectors = scipy.linalg.eigh(_leading(blocks, head) + np.diag(diagonal[:head]), driver="evd")
    rounding = 4 * _EPS * np.abs(head_values).max()
    if head == size:
        return head_values[:count], head_vectors[:, :count], np.zeros(count), rounding
    spacing = max(head_values[count + 1] - head_values[0], 1e6 * rounding) / 10

    def precondition(residuals: Array, levels: Array) -> Array:
        # Absolute values keep it positive, so a level missed below is amplified, never projected out.
        steps = residuals / (np.abs(diagonal[:, None] - levels) + spacing)
        inverse = 1 / (np.abs(head_values[:, None] - levels) + spacing)
        steps[:head] = head_vectors @ (inverse * (head_vectors.conj().T @ residuals[:head]))
        return np.asarray(steps)

    guess = np.zeros((size, count), head_vectors.dtype)
    known = min(count, start.shape[1])
    guess[:head, known:] = head_vectors[:, known:count]
    guess[: len(start), :known] = start[:, :known]
    # Noise reaches the levels of a symmetry that the start lacks.
    noise = precondition(np.random.default_rng(0).standard_normal((size, count)).astype(guess.dtype), head_values[:1])
    new = _orthonormal(guess + 1e-3 * noise / np.linalg.norm(noise, axis=0), guess[:, :0])
    capacity = max(4 * count, 24)
    space, images = (np.empty((size, capacity), new.dtype, order="F") for _ in range(2))
    small = np.zeros((capacity, capacity), new.dtype)
    previous, used = np.zeros((0, count)), 0
    for _ in range(_STEPS):
        checkpoint()
        fresh = slice(used, used + new.shape[1])
        used = fresh.stop
        space[:, fresh], images[:, fresh] = new, _product(blocks, new) + diagonal[:, None] * new
        small[:used, fresh] = space[:, :used].conj().T @ images[:, fresh]
        values, axes = np.linalg.eigh(small[:used, :used], UPLO="U")
        ritz = axes[:, :count]
        vectors = space[:, :used] @ ritz
        residuals = images[:, :used] @ ritz - vectors * values[:count]
        steps = precondition(residuals, values[:count])
        errors = np.abs(np.einsum("ij,ij->j", residuals.conj(), steps))
        active = errors > np.maximum(allowed, rounding / 100)
        if not active.any():
            break
        if used + active.sum() > capacity:
            # Keeping the previous Ritz vectors too makes a restart as good as conjugate gradients.
            kept = np.linalg.qr(np.hstack([ritz, np.pad(previous, ((0, used - len(previous)), (0, 0)))]))[0]
            width = kept.shape[1]
            space[:, :width], images[:, :width] = space[:, :used] @ kept, images[:, :used] @ kept
            turned = axes.conj().T @ kept
            small[:width, :width] = turned.conj().T @ (values[:, None] * turned)
            ritz, used = kept.conj().T @ ritz, width
        previous = ritz
        new = _orthonormal(steps[:, active], space[:, :used])
        if not new.shape[1]:
            break
    # The preconditioner knows nothing of the slowest directions, so its measure of the error gets a margin.
    return values[:count], vectors, 30 * errors, rounding


def _product(blocks: list[Any], vectors: Array) -> Array:
    return np.concatenate(in_threads(lambda block: block @ vectors, blocks))


def _leading(blocks: list[Any], size: int) -> Array:
    pieces, missing = [], size
    for block in blocks:
        if missing > 0:
            pieces.append((block if block.shape[1] == size else block[:missing, :size]).toarray())
            missing -= block.shape[0]
    return np.concatenate(pieces)


def _orthonormal(vectors: Array, against: Array) -> Array:
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    # The first pass keeps almost any remainder; the second drops those that prove to be rounding.
    for smallest in (1e-24, 1e-2):
        vectors = vectors - against @ (against.conj().T @ vectors)
        values, axes = np.linalg.eigh(vectors.conj().T @ vectors)
        kept = values > max(smallest, 1e-14 * values.max(initial=0))
        vectors = vectors @ (axes[:, kept] / np.sqrt(values[kept]))
    return vectors
