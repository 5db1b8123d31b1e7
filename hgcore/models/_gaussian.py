"""Gaussian distributions, for priors, noise and initial ensembles."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import issparse

from hgcore._checks import Array, finite_array, require_memory, whole
from hgcore._errors import InputError


class Gaussian:
    """A Gaussian with exactly one of `std`, `covariance` and `precision`.

    Each may be one number, one per variable, or a matrix, dense or sparse. A matrix `std` is a factor S of the
    covariance S Sᵀ. `size` is needed only when neither the mean nor the spread shows it.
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
            value = diagonal if value.count_nonzero() == np.count_nonzero(diagonal) else value
        self._mean, spread = finite_array(mean, "mean"), finite_array(value, name)
        if self._mean.ndim > 1 or spread.ndim > 2 or not self._mean.size or not spread.size:
            raise InputError(f"mean must be a number or a list, and {name} a number, a list or a square matrix")
        sizes = {*self._mean.shape, *spread.shape, *([] if size is None else [whole(size, "size", 1)])}
        if len(sizes) > 1:
            raise InputError(f"the sizes disagree: mean has shape {self._mean.shape} and {name} {spread.shape}")
        self._size = sizes.pop() if sizes else None
        self._root = _square_root(name, spread)

    @property
    def size(self) -> int:
        return self._size or 1

    @property
    def mean(self) -> Array:
        return np.broadcast_to(self._mean, self.size)

    @property
    def std(self) -> Array:
        """The standard deviation of each variable."""
        return np.linalg.norm(self._root, axis=1) if self._is_full else np.broadcast_to(self._root, self.size)

    @property
    def covariance(self) -> Array:
        require_memory(16 * self.size**2, f"a covariance of {self.size} variables is too large", "use std")
        return self._root @ self._root.T if self._is_full else np.diag(self.std**2)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self._mean!r}, std={self._root!r})"

    @property
    def _is_full(self) -> bool:
        return self._root.ndim == 2

    def _sized(self, size: int, what: str) -> "Gaussian":
        if self._size not in (None, size):
            raise InputError(f"{what} has {self._size} entries where {size} are needed")
        return self if self._size else Gaussian(self._mean, std=self._root, size=size)

    def _marginal(self, kept: Array | None) -> "Gaussian":
        if kept is None:
            return self
        return Gaussian(self.mean[kept], std=lower_factor(self._root[kept]) if self._is_full else self.std[kept])

    def _color(self, columns: Array, transposed: bool = False) -> Array:
        """S or Sᵀ times the columns, for the lower triangular S with S Sᵀ the covariance."""
        if self._is_full:
            return np.asarray((self._root.T if transposed else self._root) @ columns)
        return np.asarray(self.std[:, None] * columns)

    def _whiten(self, columns: Array) -> Array:
        if self._is_full:
            return np.asarray(solve_triangular(self._root, columns, lower=True, check_finite=False))
        return np.asarray(columns / self.std[:, None])

    @property
    def _log_normalizer(self) -> float:
        diagonal = np.diag(self._root) if self._is_full else self.std
        return float(np.log(diagonal).sum() + self.size * np.log(2 * np.pi) / 2)


def require_gaussian(value: object, name: str) -> Gaussian:
    if not isinstance(value, Gaussian):
        raise InputError(f"{name} must be a Gaussian, not {type(value).__name__}")
    return value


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
        if (spread <= 0).any():
            raise InputError(f"{name} must be positive, not {spread.min():g}")
        root: Array = np.asarray(spread ** {"std": 1, "covariance": 0.5, "precision": -0.5}[name])
        if not 1e-150 < root.min() <= root.max() < 1e150:
            raise InputError(f"{name} is too extreme: a standard deviation must lie between 1e-150 and 1e150")
        return root
    if name == "std":
        root = lower_factor(spread)
        if (np.diag(root) <= 1e-14 * np.linalg.norm(root, axis=1)).any():
            raise InputError("std, as a matrix, must be invertible")
        return root
    scales = np.sqrt(np.abs(np.diag(spread)))
    if (np.abs(spread - spread.T) > 1e-8 * np.outer(scales, scales)).any():
        raise InputError(f"{name} must be symmetric")
    try:
        root = np.linalg.cholesky((spread + spread.T) / 2)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} must be positive definite") from None
    return root if name == "covariance" else lower_factor(solve_triangular(root, np.eye(len(root)), lower=True).T)
