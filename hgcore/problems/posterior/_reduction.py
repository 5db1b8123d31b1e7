"""The exact reduction to the active subspace: the K coordinates through which the model sees u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from hgcore._checks import Array, require_memory
from hgcore.algebra._span import orthonormal_columns
from hgcore.algebra._vectors import Vector, explicit, unit_vector
from hgcore.models._gaussian import Gaussian, colored, is_correlated
from hgcore.models._model import Model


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


def reduce(model: Model, prior: Gaussian, everything: bool = False) -> tuple[Reduction, Array, Array]:
    """The reduction, and the model's inputs as offsets + slopes · y."""
    size, advice = prior.size, "let the model see u through fewer vectors"
    require_memory(32 * np.prod(model.mixing.shape, dtype=float), "the model has too many linear forms", advice)
    kept = _independent(model.mixing.toarray())
    sparse = model.mixing[kept] @ model.atoms
    touched = np.arange(size) if everything else np.unique(sparse.indices) if sparse.nnz else np.zeros(1, int)
    require_memory(
        48 * max(len(kept), len(touched) * everything) * len(touched),
        "the model's vectors are too many",
        advice,
    )
    forms = sparse[:, touched].toarray()
    forms = forms[_independent(forms)]
    if everything or len(forms) in (0, len(touched)):
        slopes = (model.mixing @ model.atoms[:, touched]).toarray() * prior.std[touched]
        if not is_correlated(prior):
            reduction = Reduction(prior, np.eye(len(touched)), touched, None)
        elif len(touched) == size:
            reduction = Reduction(prior, prior.factor / prior.std[:, None], None, np.eye(size))
        else:
            reduction = _along(prior, np.eye(size)[touched])
    else:
        spread = np.zeros((len(forms), size))
        spread[:, touched] = forms
        reduction = _along(prior, spread)
        slopes = model.mixing @ (model.atoms @ reduction.lift)
        slopes[np.abs(slopes) < 1e-14 * np.abs(slopes).max(axis=1, keepdims=True)] = 0
    return reduction, model.offsets + model.mixing @ (model.atoms @ prior.mean), slopes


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
