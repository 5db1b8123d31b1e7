"""The lowest levels of a Hermitian Galerkin matrix, zero and degenerate ones included."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from hgcore._checks import Array, positive, whole
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError, InputError
from hgcore._progress import progress
from hgcore.algebra._modes import ModeTerms, asymmetry
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis, embedded, require_states
from hgcore.hermite._galerkin import projected_terms
from hgcore.hermite._state import HermiteState
from hgcore.solvers._matrices import SMALL, GalerkinMatrix, using_cluster
from hgcore.solvers._preconditioner import Preconditioner
from hgcore.solvers._sectors import Sectors, may_split, rest_lies_above, sectors_of

_EPS = float(np.finfo(float).eps)
_ITERATIONS = 3000
# The iteration stops after _PATIENCE steps that fail to bring the worst error to _PROGRESS of its record.
_PATIENCE = 100
_PROGRESS = 0.8
# A stalled iteration still counts if it is within this factor of the tolerance.
_NEAR_MISS = 100
# The guard vectors, past the levels asked for, only need to show that no level hides below.
_GUARD_TOLERANCE = 3e-2
# Noise in the guess reaches the symmetry sectors that the first states miss. More of it costs iterations.
_GUESS_NOISE = 1e-3
# Below this many states, leaving sectors out saves less than finding them costs.
_SPLIT_STATES = 10_000
# The entries of the vectors that a restart turns at once.
_CACHED_ENTRIES = 1 << 15
# An asymmetry above this share of the largest coefficient is not the rounding of normal ordering.
_HERMITIAN = 1e-11


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The lowest levels.

    Attributes:
        values: The eigenvalues, in increasing order.
        vectors: Their orthonormal coefficient vectors, as columns.
        residuals: ‖H x - λ x‖ for each, which bounds its distance from an eigenvalue of the matrix.
    """

    basis: HermiteBasis
    values: Array
    vectors: Array
    residuals: Array

    def state(self, level: int = 0) -> HermiteState:
        if whole(level, "level") >= len(self.values):
            raise InputError(f"level {level} was not computed; there are {len(self.values)}")
        return HermiteState(self.basis, self.vectors[:, level])


def eigenstates(
    operator: Polynomial,
    basis: HermiteBasis,
    levels: int = 1,
    *,
    tolerance: float = 1e-10,
    client: Any = None,
) -> Eigenstates:
    """The lowest `levels` eigenpairs of Π_m H Π_m.

    Args:
        tolerance: The residual wanted, relative to the spacing of the low levels.
        client: A `dask.distributed.Client` whose workers hold the matrix.

    Raises:
        InputError: If the operator is not Hermitian.
        ConvergenceError: If a residual stays above the tolerance.
    """
    terms = projected_terms(operator, basis)
    require_hermitian(terms)
    levels = whole(levels, "levels", 1)
    if levels > basis.dimension:
        raise InputError(f"{levels} levels were asked of {basis.dimension} basis states; raise the cutoff")
    with using_cluster(client):
        return lowest(GalerkinMatrix(terms, basis), levels, positive(tolerance, "tolerance"))


def require_hermitian(terms: ModeTerms) -> None:
    excess = asymmetry(terms)
    if excess > _HERMITIAN:
        raise InputError(
            f"the operator is not Hermitian (it differs from its adjoint by {excess:.1e} of its largest "
            "coefficient); products keep their order, so write x*p as (x*p + p*x)/2"
        )


def lowest(
    matrix: GalerkinMatrix,
    count: int,
    tolerance: float | Array,
    start: Eigenstates | None = None,
) -> Eigenstates:
    """The lowest levels of all the sectors together. `start` may be on a basis of lower cutoff."""
    basis = matrix.basis
    width, head = _block_sizes(matrix.size, count)
    require_states(basis, matrix.dtype.itemsize * (2 * _capacity(width) + 6 * width) + 40 * head**2 / matrix.size)
    known = None if start is None else embedded(start.vectors[:, :count], start.basis, basis)
    if matrix.size >= _SPLIT_STATES and may_split(matrix.terms, basis.modes) and matrix.blocks():
        found = _in_sectors(matrix, count, tolerance, known)
        if found is not None:
            return found
    return _iterated(matrix, count, tolerance, known)


def _in_sectors(
    matrix: GalerkinMatrix, count: int, tolerance: float | Array, known: Array | None
) -> Eigenstates | None:
    """From the sectors that the first states point to; None if they are large, or another may hold a lower level."""
    width, head = _block_sizes(matrix.size, count)
    checkpoint(4 * head**3)
    values, vectors = scipy.linalg.eigh(matrix.leading(head), driver="evd")
    # The first states give the order of close levels only roughly.
    reach = values[count - 1] + (values[min(width + 1, head - 1)] - values[0]) / 4
    seeds = matrix.diagonal().real <= reach
    seeds[:head] |= np.abs(vectors[:, values <= reach]).max(axis=1) > math.sqrt(_EPS)
    if known is not None:
        seeds[np.abs(known).argmax(axis=0)] = True
    sectors = sectors_of(matrix, seeds)
    if sectors is None:
        return None
    if known is not None:
        known = known[sectors.states]
        known = known[:, _norms(known) > 0.5]
    found = _iterated(sectors, count, tolerance, known)
    if not rest_lies_above(matrix, sectors, found.values[-1]):
        return None
    vectors = np.zeros((matrix.size, count), found.vectors.dtype)
    vectors[sectors.states] = found.vectors
    return Eigenstates(matrix.basis, found.values, vectors, found.residuals)


def _block_sizes(size: int, count: int) -> tuple[int, int]:
    """How many vectors are iterated, guards included, and how many states the dense head has."""
    width = min(size, count + (count + 3) // 4)
    return width, min(size, max(SMALL, 4 * width))


def _iterated(
    matrix: GalerkinMatrix | Sectors, count: int, tolerance: float | Array, known: Array | None
) -> Eigenstates:
    """Block Davidson, preconditioned by the exact inverse on the first states and a rough one beyond."""
    basis = matrix.basis
    width, head = _block_sizes(matrix.size, count)
    leading = matrix.leading(head)
    checkpoint(4 * head**3)
    # Divide and conquer is the faster, and good enough for a preconditioner.
    values, vectors = scipy.linalg.eigh(leading, driver="evd" if head < matrix.size else "evr")
    rounding = _EPS * np.abs(values).max()
    spread = values[min(width + 1, head - 1)] - values[0]
    # Degenerate levels have no spread, so their size or their rounding sets the scale.
    spacing = max(spread, 1e-3 * abs(values[0]), 1e3 * rounding) or 1.0
    if head == matrix.size:
        if rounding > np.min(tolerance) * spacing / 10:
            return lowest_above(leading, basis, values[0] - spacing, count, tolerance, vectors[:, :width])
        return checked(basis, leading.__matmul__, vectors[:, :count])
    precondition = Preconditioner(values, vectors, matrix.diagonal().real, spacing / 10, matrix.blocks())
    guess = np.zeros((matrix.size, width), matrix.dtype, order="F")
    guess[:head] = vectors[:, :width]
    noise = spacing * np.random.default_rng(0).standard_normal((width, matrix.size)).T
    noise = precondition(noise, np.full(width, values[0] - spacing))
    guess += noise * (_GUESS_NOISE / _norms(noise))
    if known is not None and known.shape[1]:
        guess = np.hstack([known, guess[:, known.shape[1] - 1 :]])
    return _davidson(basis, matrix.__matmul__, precondition, guess, count, tolerance, spacing, precondition.improve)


def lowest_above(
    matrix: Array,
    basis: HermiteBasis,
    floor: float,
    count: int,
    tolerance: float | Array,
    guess: Array | None = None,
) -> Eigenstates:
    """For a dense matrix with no level below `floor`. Cholesky keeps the low levels of a matrix whose
    high ones are 1e15 times larger; a direct eigensolver does not."""
    checkpoint(len(matrix) ** 3 / 3)
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] -= floor
    try:
        factor = scipy.linalg.cho_factor(shifted.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise ConvergenceError(f"rounding swamps the low levels at cutoff {basis.cutoff}") from None

    def precondition(residuals: Array, levels: object = None) -> Array:
        return np.asarray(scipy.linalg.cho_solve(factor, residuals.conj(), check_finite=False).conj())

    if guess is None:
        guess = np.random.default_rng(0).standard_normal((len(matrix), min(len(matrix), count + 2)))
    for _ in range(3):
        guess = _orthonormal(precondition(guess))
    spacing = float(np.linalg.eigvalsh(guess.conj().T @ matrix @ guess)[0] - floor)
    return _davidson(basis, matrix.__matmul__, precondition, guess, count, tolerance, spacing)


def _capacity(width: int) -> int:
    """The vectors held before a restart. More save iterations and take memory."""
    return max(5 * width, 12)


def _combined(vectors: Array, weights: Array) -> Array:
    """vectors @ weights, with each column contiguous: NumPy is several times slower on a few interleaved ones."""
    if weights.shape == (1, 1):
        return np.asarray(vectors * weights[0, 0])
    return np.asarray(weights.T @ vectors.T).T


def _overlaps(many: Array, few: Array) -> Array:
    """many† few, without a conjugated copy of the many."""
    return np.asarray(few.conj().T @ many).conj().T


def _dots(left: Array, right: Array) -> Array:
    return np.array([np.vdot(left[:, k], right[:, k]).real for k in range(left.shape[1])])


def _norms(vectors: Array) -> Array:
    return np.asarray(np.sqrt(_dots(vectors, vectors)))


def _orthonormal(vectors: Array, against: Array | None = None) -> Array:
    """By combinations of columns only, which keep the tiny entries of high states relatively accurate."""
    vectors = np.asfortranarray(vectors)
    sizes = _norms(vectors)
    if not sizes.all():
        vectors, sizes = vectors[:, sizes > 0], sizes[sizes > 0]
    # The first pass keeps almost any remainder; the second drops those that prove to be rounding.
    for smallest in (1e-26, 1e-2):
        if against is not None:
            inside = _combined(against, _overlaps(against, vectors))
            vectors = np.subtract(vectors, inside, out=inside)
        values, axes = np.linalg.eigh(_overlaps(vectors, vectors) / sizes / sizes[:, None])
        kept = values > max(smallest, 1e-14 * values.max(initial=0))
        vectors = _combined(vectors, axes[:, kept] / np.sqrt(values[kept]) / sizes[:, None])
        sizes = np.ones(vectors.shape[1])
        # Where less than half was taken away, rounding has not grown and a second pass would change nothing.
        if values.min(initial=1) > 0.5:
            break
    return vectors


def _davidson(
    basis: HermiteBasis,
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array, Array], Array],
    guess: Array,
    count: int,
    tolerance: float | Array,
    spacing: float,
    improve: Callable[[Array, Array, float], None] | None = None,
) -> Eigenstates:
    new = _orthonormal(guess)
    width = new.shape[1]
    capacity = _capacity(width)
    if width < count:
        raise ConvergenceError(f"the levels at cutoff {basis.cutoff} could not be told apart")
    space, images = (np.empty((len(new), capacity), new.dtype, order="F") for _ in range(2))
    small = np.zeros((capacity, capacity), new.dtype)
    previous = np.zeros((0, width))
    used = 0
    wanted = np.concatenate([np.broadcast_to(tolerance, count), np.full(width - count, _GUARD_TOLERANCE)])
    everyone, errors, active = np.arange(width), np.zeros(width), np.ones(width, bool)
    record = np.inf
    stalled = 0
    with progress("eigensolver") as advance:
        for _ in range(_ITERATIONS):
            fresh = slice(used, used + new.shape[1])
            used = fresh.stop
            space[:, fresh], images[:, fresh] = new, multiply(new)
            small[:used, fresh] = _overlaps(space[:, :used], images[:, fresh])
            values, axes = np.linalg.eigh(small[:used, :used], UPLO="U")
            ritz = axes[:, :width]
            noise = 100 * _EPS * np.abs(values[:width]) / spacing
            # Levels that have converged are looked at again only at a restart, and before the end.
            is_full = used + active.sum() > capacity or stalled >= _PATIENCE
            for watched in (everyone if is_full else np.flatnonzero(active), everyone):
                residuals = _combined(images[:, :used], ritz[:, watched])
                residuals -= _combined(space[:, :used], ritz[:, watched] * values[watched])
                steps = precondition(residuals, values[watched])
                errors[watched] = np.sqrt(np.abs(_dots(residuals, steps)) / spacing)
                active[watched] = errors[watched] > (wanted + noise)[watched]
                if active.any() or len(watched) == width:
                    break
            advance(note=f"residual {errors[:count].max():.0e}")
            worst = float((errors / (wanted + noise)).max())
            if worst < _PROGRESS * record:
                record = worst
                stalled = 0
            else:
                stalled += 1
            if not active.any() or stalled > _PATIENCE:
                break
            checkpoint()
            if used + active.sum() > capacity:
                # Keeping the previous Ritz vectors too makes a restart as good as conjugate gradients.
                kept = np.linalg.qr(np.hstack([ritz, np.pad(previous, ((0, used - len(previous)), (0, 0)))]))[0]
                size = kept.shape[1]
                for held in (space, images):
                    _turn(held[:, :used], kept)
                turned = axes.conj().T @ kept
                small[:size, :size] = turned.conj().T @ (values[:, None] * turned)
                ritz = kept.conj().T @ ritz
                used = size
            previous = ritz
            if improve is not None:
                for k in np.flatnonzero(active[watched]):
                    improve(steps[:, k], residuals[:, k], values[watched[k]])
            new = _orthonormal(steps if active[watched].all() else steps[:, active[watched]], space[:, :used])
            if not new.shape[1]:
                break
    missed = errors > _NEAR_MISS * wanted + noise
    if missed[:count].any() or not np.isfinite(errors).all():
        raise ConvergenceError(f"the eigensolver's residual stayed at {errors[:count].max():.1e} of the level spacing")
    return checked(basis, multiply, _combined(space[:, : len(ritz)], ritz[:, :count]))


def _turn(vectors: Array, weights: Array) -> None:
    """Overwrites the first columns with vectors @ weights, in slices that stay in the cache."""
    rows = max(256, _CACHED_ENTRIES // vectors.shape[1])
    for first in range(0, len(vectors), rows):
        part = vectors[first : first + rows]
        part[:, : weights.shape[1]] = _combined(part, weights)


def checked(basis: HermiteBasis, multiply: Callable[[Array], Array], vectors: Array) -> Eigenstates:
    """Values and residuals from a fresh product, independent of the iteration's own bookkeeping."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    vectors = vectors * (np.abs(largest) / largest)
    images = multiply(vectors)
    values = np.einsum("ij,ij->j", vectors.conj(), images).real
    order = np.argsort(values, kind="stable")
    return Eigenstates(
        basis, values[order], vectors[:, order], np.linalg.norm(images - vectors * values, axis=0)[order]
    )
