"""The true density exp(-V(y)) in the reduced coordinates, with its derivatives."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import MAX_DEGREE
from hgcore.algebra._real import NotPolynomialError, RealPolynomial
from hgcore.models._gaussian import Gaussian, log_normalizer, whitened
from hgcore.models._model import Model
from hgcore.problems.posterior._reduction import Reduction, reduce

_CHUNK_SECONDS = 2e-3


class Target:
    """A general potential: V is the model's one output. Points are columns."""

    has_prior = False
    log_constant = 0.0
    # Finite differences step by this share of a standard deviation.
    step = 1e-2

    def __init__(self, model: Model, prior: Gaussian, everything: bool) -> None:
        self.model = model
        self.reduction: Reduction
        self.reduction, self.offsets, self.slopes = reduce(model, prior, everything)
        self.size = self.reduction.size
        if not (np.isfinite(self.offsets).all() and np.isfinite(self.slopes).all()):
            raise InputError("the model has a coefficient that is not finite, as from a division by zero")

    def _chunks(self, points: Array) -> list[Array]:
        size = max(64, int(_CHUNK_SECONDS / self.model.cost))
        return [points[:, first : first + size] for first in range(0, max(points.shape[1], 1), size)]

    def outputs(self, points: Array) -> Array:
        """What a surrogate approximates."""
        parts = []
        for chunk in self._chunks(points):
            checkpoint()
            parts.append(self.model(self.offsets[:, None] + self.slopes @ chunk))
        return np.hstack(parts)

    def _potential(self, points: Array) -> Array:
        return np.asarray(self.outputs(points)[0])

    def potential(self, points: Array) -> Array:
        """Infinite where the model is undefined."""
        with np.errstate(all="ignore"):
            values = np.concatenate([self._potential(chunk) for chunk in self._chunks(points)])
        return np.where(np.isnan(values), math.inf, values)

    def local(self, points: Array, steps: Array) -> tuple[Array, Array]:
        """Gradients (n, K) and positive Hessians (n, K, K), in units of the steps (K, n)."""
        size, identity = self.size, np.eye(self.size)
        moves = np.concatenate([identity, (identity[:, None] + identity).reshape(-1, size)])
        moves = np.concatenate([moves, -moves, np.zeros((1, size))])
        shifted = points[:, None] + moves.T[:, :, None] * steps[:, None]
        values = self.potential(shifted.reshape(size, -1)).reshape(len(moves), -1)
        with np.errstate(all="ignore"):
            forward, backward = np.split(values[:-1] - values[-1], 2)
            bends = (forward + backward).T
            hessians = (bends[:, size:].reshape(-1, size, size) - bends[:, :size, None] - bends[:, None, :size]) / 2
        gradients, hessians = _finite((forward - backward).T[:, :size] / 2), _finite(hessians)
        curvatures, axes = np.linalg.eigh(hessians)
        curvatures = np.maximum(np.abs(curvatures), 1e-10 * np.abs(curvatures).max(axis=1, keepdims=True) + 1e-14)
        return gradients, axes * curvatures[:, None] @ axes.transpose(0, 2, 1)

    def composed(self, images: Sequence[RealPolynomial]) -> list[RealPolynomial]:
        """The outputs as polynomials, when each y is one."""
        inputs = [
            RealPolynomial.sum([offset, *(images[j] * float(row[j]) for j in np.flatnonzero(row).tolist())])
            for offset, row in zip(self.offsets.tolist(), self.slopes, strict=True)
        ]
        return self.model.polynomials(inputs)

    def assembled(self, outputs: Sequence[RealPolynomial], images: Sequence[RealPolynomial]) -> RealPolynomial:
        """V from polynomial outputs."""
        return outputs[0]

    @cached_property
    def degree(self) -> int | None:
        """The degree of the outputs; None if they are not polynomials that can be expanded."""
        try:
            degree = max(
                output.degree for output in self.composed([RealPolynomial.variable(0) * 0.7 + 0.3] * self.size)
            )
        except (NotPolynomialError, TooLargeError):
            return None
        # The Hamiltonian holds the square of V's gradient, and V may hold the outputs' squares.
        return degree if degree * (4 if self.has_prior else 2) - 2 <= MAX_DEGREE else None

    def neighbours(self) -> Array:
        """Which coordinates meet in a term of V."""
        linked = np.full((self.size, self.size), self.degree is None)
        if self.degree is not None:
            exponents = self.composed([RealPolynomial.variable(j) for j in range(self.size)])[0].arrays(self.size)[0]
            linked = exponents.T @ exponents > 0
        return linked


class LeastSquares(Target):
    """V = ‖r‖²/2 for the whitened misfits and the whitened distance from the prior's mean."""

    has_prior = True
    step = 1e-4

    def __init__(self, model: Model, prior: Gaussian, data: Array, noise: Gaussian, everything: bool) -> None:
        super().__init__(model, prior, everything)
        self.data, self.noise = data - noise.mean, noise
        self.precision_root = solve_triangular(self.reduction.root, np.eye(self.size), lower=True)
        prior_volume = np.log(np.diag(self.reduction.root)).sum() + self.size * math.log(2 * math.pi) / 2
        self.log_constant = -float(log_normalizer(noise) + prior_volume)

    def outputs(self, points: Array) -> Array:
        return whitened(self.noise, super().outputs(points) - self.data[:, None])

    def _residuals(self, points: Array) -> Array:
        return np.vstack([self.outputs(points), self.precision_root @ points])

    def _potential(self, points: Array) -> Array:
        residuals = self._residuals(points)
        return np.asarray(np.einsum("ij,ij->j", residuals, residuals) / 2)

    def jacobians(self, points: Array, steps: Array) -> tuple[Array, Array]:
        """Residuals (n, M) and their derivatives (n, K, M), in units of the steps."""
        moves = np.concatenate([np.eye(self.size), -np.eye(self.size), np.zeros((1, self.size))])
        shifted = points[:, None] + moves.T[:, :, None] * steps[:, None]
        with np.errstate(all="ignore"):
            values = self._residuals(shifted.reshape(self.size, -1)).reshape(-1, len(moves), points.shape[1]).T
            forward, backward = np.split(values[:, :-1], 2, axis=1)
            return _finite(values[:, -1]), _finite((forward - backward) / 2)

    def local(self, points: Array, steps: Array) -> tuple[Array, Array]:
        count = max(1, 10**6 // (self.size * (len(self.data) + self.size)))
        gradients, hessians = [], []
        for first in range(0, points.shape[1], count):
            residuals, slopes = self.jacobians(points[:, first : first + count], steps[:, first : first + count])
            gradients.append(np.einsum("nkm,nm->nk", slopes, residuals))
            hessians.append(slopes @ slopes.transpose(0, 2, 1))
        return np.concatenate(gradients), np.concatenate(hessians)

    def composed(self, images: Sequence[RealPolynomial]) -> list[RealPolynomial]:
        misfits = [output - y for output, y in zip(super().composed(images), self.data.tolist(), strict=True)]
        keys, table = tabulated(misfits)
        return scalars_from(keys, whitened(self.noise, table))

    def assembled(self, outputs: Sequence[RealPolynomial], images: Sequence[RealPolynomial]) -> RealPolynomial:
        keys, table = tabulated(images)
        keys, table = tabulated([*outputs, *scalars_from(keys, self.precision_root @ table)])
        products, terms = table.T @ table / 2, dict[int, float]()
        for i, j in zip(*np.nonzero(products), strict=True):
            terms[keys[i] + keys[j]] = terms.get(keys[i] + keys[j], 0.0) + float(products[i, j])
        return RealPolynomial(terms)

    def neighbours(self) -> Array:
        points = self.reduction.root @ np.random.default_rng(0).standard_normal((self.size, 6)) / 4
        used = np.abs(self.jacobians(points, np.full(points.shape, 1e-3))[1]).max(axis=0) > 0
        return np.asarray(used.astype(int) @ used.T > 0)


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e140, values, 0.0)


def tabulated(polynomials: Sequence[RealPolynomial]) -> tuple[list[int], Array]:
    place = {key: k for k, key in enumerate(dict.fromkeys(key for scalar in polynomials for key in scalar.terms))}
    table = np.zeros((len(polynomials), len(place)))
    for row, scalar in zip(table, polynomials, strict=True):
        row[[place[key] for key in scalar.terms]] = list(scalar.terms.values())
    return list(place), table


def scalars_from(keys: list[int], table: Array) -> list[RealPolynomial]:
    return [
        RealPolynomial({key: value for key, value in zip(keys, row, strict=True) if value}) for row in table.tolist()
    ]
