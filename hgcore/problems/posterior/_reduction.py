"""The exact reduction to the active subspace: the K coordinates through which the model sees u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from hgcore._checks import Array, require_memory
from hgcore.algebra._span import orthonormal_columns
from hgcore.algebra._vectors import Vector, explicit, unit_vector
from hgcore.models._gaussian import Gaussian, colored, is_correlated
from hgcore.models._structure import LinearFront

# Beyond this many active parameters the matrices of a reduction cost more than they save.
_MOST_CHOSEN = 500
# Forms of at most this many parameters on average are sparse. Many of them are solved best as they are.
_SPARSE_FORM, _MOST_SPARSE = 8, 50


@dataclass(frozen=True, eq=False)
class Reduction:
    """u = mean + S (E ξ + rest), with S the prior's factor and E orthonormal. Only ξ is informed by the data.

    The solver's coordinates are y = root · ξ: the user's own parameters or linear forms, standardized, so
    that a sparse model stays sparse. When they are independent parameters, `chosen` lists them and E is
    not stored. Nothing here has size N by N unless the prior does.
    """

    prior: Gaussian
    root: Array
    chosen: Array | None
    axes: Array | None

    @property
    def size(self) -> int:
        return len(self.root)

    @property
    def is_mixed(self) -> bool:
        """Whether some parameter is not simply one of the y."""
        return self.axes is not None and self.size < self.prior.size

    @cached_property
    def lift(self) -> Array:
        """The change of the parameters per unit of y; only the rows of `chosen`, if there are such."""
        if self.axes is None:
            return np.diag(self.prior.std[self.chosen])
        if not self.is_mixed:
            return np.diag(self.prior.std)
        return np.asarray(
            scipy.linalg.solve_triangular(self.root, colored(self.prior, self.axes).T, lower=True, trans="T").T
        )

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.chosen is None else self.chosen

    def forms(self, weights: Array) -> tuple[Array, Array, Array]:
        """For each row w: w·u = constant + slopes·y + noise·η, with η standard normal."""
        white = colored(self.prior, weights.T, transposed=True)
        if self.axes is None:
            white[self.chosen] = 0
        elif self.is_mixed:
            white -= self.axes @ (self.axes.T @ white)
        else:
            white = white[:0]
        return weights @ self.prior.mean, weights[:, self.rows] @ self.lift, white.T

    @cached_property
    def rest_variance(self) -> Array:
        """What the data cannot reduce of each parameter's variance."""
        rest = self.prior.std**2
        if self.axes is None or not self.is_mixed:
            rest[self.rows] = 0
            return rest
        rest -= (colored(self.prior, self.axes) ** 2).sum(axis=1)
        for j in np.flatnonzero(rest < 1e-6 * self.prior.std**2).tolist():
            rest[j] = (self.forms(np.eye(1, len(rest), j))[2] ** 2).sum()
        return rest

    def directions(self) -> list[Vector]:
        if self.axes is None:
            return [unit_vector(int(mode)) for mode in np.arange(self.prior.size)[self.rows]]
        return [explicit(np.arange(len(axis)), axis) for axis in self.axes.T]


def _independent(matrix: Array) -> Array:
    """A largest set of independent rows, judged after balancing rows and columns."""
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True, initial=0), 1e-300)
    if not matrix.size:
        return np.zeros(0, int)
    upper, pivots = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    return np.sort(pivots[: np.count_nonzero(np.abs(np.diag(upper)) > 1e-13 * abs(upper[0, 0]))])


def _dense_independent(matrix: csr_array) -> Array:
    size = 48 * np.prod(matrix.shape, dtype=float)
    require_memory(size, "the model has too many linear forms", "let the model see u through fewer vectors")
    return _independent(matrix.toarray())


def _used_columns(matrix: csr_array) -> Array:
    return np.flatnonzero(np.bincount(matrix.indices, minlength=1))


def _active(front: LinearFront) -> tuple[Array, Array | None]:
    """The parameters that the model uses, and independent forms in them, if it sees fewer forms than parameters."""
    mixing, touched = front.mixing, _used_columns(front.forms)
    if not (np.isfinite(mixing.data).all() and np.isfinite(front.forms.data).all()):
        return touched, None
    if mixing.shape[1] <= _MOST_CHOSEN and 0 < mixing.shape[1] < len(touched):
        mixing = mixing[_dense_independent(mixing)]
    forms = mixing @ front.forms
    forms.eliminate_zeros()
    touched, counts = _used_columns(forms), np.diff(forms.indptr)
    alone = np.unique(forms.indices[forms.indptr[:-1][counts == 1]])
    is_sparse = min(len(counts), len(touched)) > _MOST_SPARSE and forms.nnz <= _SPARSE_FORM * len(counts)
    if len(alone) == len(touched) or is_sparse:
        return touched, None
    forms = forms[:, touched]
    kept = _dense_independent(forms)
    return touched, None if len(kept) == len(touched) else forms[kept].toarray()


def reduce(front: LinearFront | None, prior: Gaussian) -> Reduction | None:
    """Without a front, every parameter is active. None when a reduction would not pay."""
    size = prior.size
    touched, forms = (np.arange(size), None) if front is None else _active(front)
    if forms is not None:
        spread = np.zeros((len(forms), size))
        spread[:, touched] = forms
        return _along(prior, spread)
    if not len(touched):
        touched = np.zeros(1, int)
    if len(touched) > _MOST_CHOSEN:
        return None
    if not is_correlated(prior):
        return Reduction(prior, np.eye(len(touched)), touched, None)
    if len(touched) == size:
        return Reduction(prior, prior.factor / prior.std[:, None], None, np.eye(size))
    return _along(prior, np.eye(size)[touched])


def inputs_along(front: LinearFront, reduction: Reduction) -> tuple[Array, Array]:
    """The inputs of the front's inner graph as offsets + slopes · y, for a mixed reduction."""
    slopes = front.forms @ reduction.lift
    slopes[np.abs(slopes) < 1e-14 * np.abs(slopes).max(axis=1, keepdims=True)] = 0
    return front.offsets + front.forms @ reduction.prior.mean, slopes


def standardized(reduction: Reduction) -> Array:
    """For each y, the parameter of which it is the standardized value, or -1 if it is a combination."""
    if not reduction.is_mixed:
        return np.arange(reduction.prior.size)[reduction.rows]
    assert reduction.axes is not None
    # Only a parameter itself is perfectly correlated with y.
    correlations = colored(reduction.prior, reduction.axes @ reduction.root.T) / reduction.prior.std[:, None]
    return np.where(correlations.max(axis=0) > 1 - 1e-12, correlations.argmax(axis=0), -1)


def _along(prior: Gaussian, forms: Array) -> Reduction:
    white = colored(prior, forms.T, transposed=True)
    white /= np.linalg.norm(white, axis=0)
    axes = orthonormal_columns(white)
    if axes.shape != white.shape:
        axes = np.linalg.qr(white)[0]
    root = np.tril(white.T @ axes)
    root -= np.tril(root * (np.abs(root) < 1e-14), -1)
    signs = np.where(np.diag(root) < 0, -1, 1)
    return Reduction(prior, root * signs, None, axes * signs)
