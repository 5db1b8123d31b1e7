"""Gaussian distributions, for priors, noise and initial ensembles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.sparse import issparse

from hgcore._checks import Array, finite_array, require_memory, whole
from hgcore._errors import InputError

# A matrix std is singular if a pivot is below this share of its row.
_SINGULAR = 1e-14
# The asymmetry, in correlations, that is put down to rounding, as of a matrix that was inverted.
_ASYMMETRY = 1e-8
# Correlated blocks are joined into one dense factor only up to this many variables.
_LARGEST_JOINED = 2000


class Gaussian:
    """A Gaussian with exactly one of `std`, `covariance` and `precision`.

    Each may be one number, one per variable, or a matrix, dense or sparse. A matrix `std` is a factor S of the
    covariance S Sᵀ. `size` is needed only when neither the mean nor the spread shows it. The start of a problem in
    time may have a `std` of 0 in some or all variables.
    """

    def __init__(
        self,
        mean: Any = 0.0,
        *,
        std: Any = None,
        covariance: Any = None,
        precision: Any = None,
        size: int | None = None,
    ) -> None:
        named = {"std": std, "covariance": covariance, "precision": precision}
        given = {name: value for name, value in named.items() if value is not None}
        if len(given) != 1:
            raise InputError(f"a Gaussian takes exactly one of std, covariance and precision, not {len(given)}")
        [(name, value)] = given.items()
        if issparse(value) and value.ndim == 2 and value.shape[0] == value.shape[1]:
            diagonal = value.diagonal()
            if value.count_nonzero() == np.count_nonzero(diagonal):
                value = diagonal
        self._mean = finite_array(mean, "mean")
        spread = finite_array(value, name)
        if self._mean.ndim > 1 or spread.ndim > 2 or not self._mean.size or not spread.size:
            raise InputError(f"mean must be a number or a list, and {name} a number, a list or a square matrix")
        sizes = {*self._mean.shape, *spread.shape}
        if size is not None:
            sizes.add(whole(size, "size", 1))
        if len(sizes) > 1:
            raise InputError(f"the sizes disagree: mean has shape {self._mean.shape} and {name} {spread.shape}")
        self._size = sizes.pop() if sizes else None
        self._root = _square_root(name, spread)

    @property
    def size(self) -> int:
        return self._size or 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty for a Gaussian of one mean and one spread, which stands for as many variables as are needed."""
        return () if self._size is None else (self._size,)

    @property
    def factor(self) -> Array:
        """The lower triangular S with S Sᵀ the covariance; for independent variables, only its diagonal."""
        return self._root if self._root.ndim == 2 else np.broadcast_to(self._root, self.size)

    @property
    def mean(self) -> Array:
        return np.broadcast_to(self._mean, self.size)

    @property
    def std(self) -> Array:
        """The standard deviation of each variable."""
        return np.linalg.norm(self._root, axis=1) if is_correlated(self) else np.broadcast_to(self._root, self.size)

    @property
    def covariance(self) -> Array:
        require_memory(16 * self.size**2, f"a covariance of {self.size} variables is too large", "use std")
        return self._root @ self._root.T if is_correlated(self) else np.diag(self.std**2)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self._mean!r}, std={self._root!r})"


def with_density(gaussian: Gaussian) -> Gaussian:
    """For a prior or a noise, which unlike a start cannot be a point."""
    if not is_correlated(gaussian) and not gaussian.std.all():
        raise InputError("std must be positive, not 0")
    return gaussian


def upper_factor(matrix: Array) -> Array:
    """The R of its QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def lower_factor(factor: Array) -> Array:
    """The lower triangular L, of positive diagonal, with L Lᵀ = factor factorᵀ. It never squares."""
    upper = upper_factor(factor.T)
    return np.asarray(upper.T * np.where(np.diag(upper) < 0, -1, 1))


def _square_root(name: str, spread: Array) -> Array:
    if spread.ndim == 2 and np.count_nonzero(spread) == np.count_nonzero(np.diag(spread)):
        spread = np.diag(spread).copy()
    if spread.ndim < 2:
        if (spread < 0).any() or (name != "std" and not spread.all()):
            raise InputError(f"{name} must be positive, not {spread.min():g}")
        power = {"std": 1, "covariance": 0.5, "precision": -0.5}[name]
        root: Array = np.asarray(spread**power)
        if not (((root > 1e-150) & (root < 1e150)) | (root == 0)).all():
            raise InputError(f"{name} is too extreme: a standard deviation must lie between 1e-150 and 1e150")
        return root
    if name == "std":
        is_lower = not np.triu(spread, 1).any() and (np.diag(spread) > 0).all()
        root = spread if is_lower else lower_factor(spread)
        if (np.diag(root) <= _SINGULAR * np.linalg.norm(root, axis=1)).any():
            raise InputError("std, as a matrix, must be invertible")
        return root
    scales = np.sqrt(np.abs(np.diag(spread)))
    if (np.abs(spread - spread.T) > _ASYMMETRY * np.outer(scales, scales)).any():
        raise InputError(f"{name} must be symmetric")
    try:
        root = np.linalg.cholesky((spread + spread.T) / 2)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} must be positive definite") from None
    if name == "covariance":
        return root
    return lower_factor(solve_triangular(root, np.eye(len(root)), lower=True).T)


def is_correlated(gaussian: Gaussian) -> bool:
    """Whether its factor is a matrix, and not only a diagonal."""
    return gaussian.factor.ndim == 2


def sized(gaussian: Gaussian, size: int, what: str) -> Gaussian:
    """The Gaussian on `size` variables. One without a shape is repeated; `what` names it in the error."""
    if gaussian.shape not in ((), (size,)):
        raise InputError(f"{what} has {gaussian.size} entries where {size} are needed")
    if gaussian.shape:
        return gaussian
    return Gaussian(gaussian.mean[0], std=gaussian.std[0], size=size)


def joined(parts: Sequence[Gaussian | None]) -> Gaussian | None:
    """Independent blocks as one Gaussian; None if one is missing, or if that needs too large a matrix."""
    blocks = [part for part in parts if part is not None]
    if len(blocks) < len(parts):
        return None
    if len(blocks) == 1:
        return blocks[0]
    mean = np.concatenate([block.mean for block in blocks])
    if not any(map(is_correlated, blocks)):
        return Gaussian(mean, std=np.concatenate([block.std for block in blocks]))
    if len(mean) > _LARGEST_JOINED:
        return None
    return Gaussian(mean, std=block_diag(*(colored(block, np.eye(block.size)) for block in blocks)))


def marginal(gaussian: Gaussian, kept: Array | None) -> Gaussian:
    """The distribution of the variables at the indices `kept`; of all for None."""
    if kept is None:
        return gaussian
    std = lower_factor(gaussian.factor[kept]) if is_correlated(gaussian) else gaussian.std[kept]
    return Gaussian(gaussian.mean[kept], std=std)


def colored(gaussian: Gaussian, columns: Array, transposed: bool = False) -> Array:
    """S or Sᵀ times the columns, for the lower triangular S with S Sᵀ the covariance."""
    if is_correlated(gaussian):
        factor = gaussian.factor.T if transposed else gaussian.factor
        return np.asarray(factor @ columns)
    return np.asarray(gaussian.std[:, None] * columns)


def whitened(gaussian: Gaussian, columns: Array) -> Array:
    """S⁻¹ times the columns: the inverse of `colored`."""
    if is_correlated(gaussian):
        return np.asarray(solve_triangular(gaussian.factor, columns, lower=True, check_finite=False))
    return np.asarray(columns / gaussian.std[:, None])


def log_normalizer(gaussian: Gaussian) -> float:
    """log √det(2π S Sᵀ), which the log density subtracts."""
    diagonal = np.diag(gaussian.factor) if is_correlated(gaussian) else gaussian.std
    return float(np.log(diagonal).sum() + gaussian.size * np.log(2 * np.pi) / 2)
