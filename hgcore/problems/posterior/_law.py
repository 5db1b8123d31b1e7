"""What every law of the parameters offers, from weighted nodes at each of which they are Gaussian."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from hgcore._checks import Array, require_memory
from hgcore.models._gaussian import colored, upper_factor
from hgcore.problems import _marginal
from hgcore.problems._marginal import Blend, Gaussians, Marginal
from hgcore.problems.posterior._gaussian_rules import even_normals
from hgcore.problems.posterior._reduction import Reduction

# With more parameters than this, their quantiles are found together, and from the rule where that is accurate.
_FEW = 24
_TABLE_ENTRIES = 1 << 23
_CHUNK_ENTRIES = 1 << 20
# With less than this share of its variance from the data's directions, a parameter has the quantiles of a Gaussian.
_SLIGHT_SHARE = 3e-3


class Weighted(NamedTuple):
    points: Array
    weights: Array


class Forms(NamedTuple):
    """Linear forms of the parameters: constants + slopes · (inner parameters) + noise · (standard normals)."""

    constants: Array
    slopes: csr_array
    noise: Array


def thinned(nodes: Weighted, count: int, keys: Array) -> Weighted:
    """At most `count` of the nodes, by systematic resampling in the order of the keys."""
    if len(nodes.weights) <= count:
        return nodes
    order = np.argsort(keys)
    picks = np.searchsorted(np.cumsum(nodes.weights[order]), (np.arange(count) + 0.5) / count * nodes.weights.sum())
    chosen, repeats = np.unique(order[picks], return_counts=True)
    return Weighted(nodes.points[:, chosen], repeats / count)


class Law(ABC):
    """The *inner* parameters are the reduction's y, or without a reduction the user's own."""

    reduction: Reduction | None

    @property
    @abstractmethod
    def inner_moments(self) -> tuple[Array, Array]:
        """Their means and variances."""

    @property
    @abstractmethod
    def inner_covariance(self) -> Array: ...

    @property
    @abstractmethod
    def rule(self) -> Weighted:
        """Nodes for smooth functions."""

    @property
    @abstractmethod
    def pieces(self) -> list[Weighted]:
        """Evenly spread nodes, for each frame. All their weights together sum to 1."""

    @property
    @abstractmethod
    def hidden(self) -> int:
        """How many numbers describe the Gaussian at a node."""

    @abstractmethod
    def given(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        """Of forms of the inner parameters: the means (form, point), and covariances as roots (point, form, any)."""

    @abstractmethod
    def inner_draws(self, count: int, random: np.random.Generator) -> Array: ...

    @abstractmethod
    def coordinates(self, count: int) -> Iterator[Weighted]:
        """About `count` points of the joint density's coordinates, in batches, for averages over single data."""

    def spreads(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        """The forms' means and variances at each point."""
        means, variances = [], []
        for part in np.array_split(points, self._chunks(points.shape[1], slopes.shape[0]), axis=1):
            mean, root = self.given(part, slopes)
            means.append(mean)
            variances.append((root * root).sum(axis=2).T)
        return np.hstack(means), np.hstack(variances)

    def _chunks(self, points: int, forms: int) -> int:
        return min(points, 1 + points * (1 + self.hidden) * (1 + forms) // _CHUNK_ENTRIES)

    def bounds(self, j: int) -> Array:
        return np.array([-math.inf, math.inf])

    @property
    def is_coarse(self) -> bool:
        """Whether the pieces are too sparse for the accuracy that the rule's moments have."""
        return False

    @property
    def size(self) -> int:
        return len(self.inner_moments[0]) if self.reduction is None else self.reduction.prior.size

    @cached_property
    def mean(self) -> Array:
        if self.reduction is None:
            return self.inner_moments[0].copy()
        mean = self.reduction.prior.mean.copy()
        mean[self.reduction.rows] += self._lift @ self.inner_moments[0]
        return mean

    @cached_property
    def _lift(self) -> csr_array:
        assert self.reduction is not None
        return csr_array(self.reduction.lift)

    @cached_property
    def std(self) -> Array:
        if self.reduction is None:
            return np.sqrt(self.inner_moments[1])
        variances, lift = self.reduction.rest_variance.copy(), self.reduction.lift
        if self.reduction.is_mixed:
            variances += np.einsum("ij,ij->i", lift @ self.inner_covariance, lift)
        else:
            variances[self.reduction.rows] += np.diag(lift) ** 2 * self.inner_moments[1]
        return np.sqrt(variances)

    def covariance(self) -> Array:
        size = self.size
        require_memory(48 * size**2, f"a covariance of {size:,} parameters is too large", "use expectation or std")
        if self.reduction is None:
            return self.inner_covariance.copy()
        _, slopes, noise = self.forms(self.units(np.arange(size)))
        return np.asarray(slopes @ (slopes @ self.inner_covariance).T + noise @ noise.T)

    def units(self, chosen: Sequence[int] | Array) -> csr_array:
        return csr_array((np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)), shape=(len(chosen), self.size))

    def forms(self, weights: csr_array) -> Forms:
        count = weights.shape[0]
        if self.reduction is None or not count:
            inner = weights if count else csr_array((0, len(self.inner_moments[0])))
            return Forms(np.zeros(count), inner, np.zeros((count, 0)))
        require_memory(32 * count * self.size, "the function has too many vectors", "use fewer")
        constants, slopes, noise = self.reduction.forms(weights.toarray())
        noise = noise[:, noise.any(axis=0)]
        return Forms(constants, csr_array(slopes), upper_factor(noise.T).T if noise.shape[1] > count else noise)

    def gaussians(self, nodes: Weighted, forms: Forms, repeats: int = 1) -> Iterator[tuple[Array, Array, Array]]:
        """In batches: the weights, the forms' means (point, form, 1), and roots with no more columns than forms."""
        size, count = len(forms.constants), len(nodes.weights)
        chunks = max(self._chunks(count, size), min(count, 1 + count * repeats * size // _CHUNK_ENTRIES))
        for part in np.array_split(np.arange(count), chunks):
            mean, root = self.given(nodes.points[:, part], forms.slopes)
            root = np.concatenate([root, np.broadcast_to(forms.noise, (len(part), *forms.noise.shape))], axis=2)
            if root.shape[2] > size:
                root = np.asarray(np.linalg.qr(root.transpose(0, 2, 1), mode="r")).transpose(0, 2, 1)
            yield nodes.weights[part], (mean.T + forms.constants)[:, :, None], root

    def scatter(self, forms: Forms, count: int, pieces: list[Weighted] | None = None) -> Iterator[Weighted]:
        """Evenly spread values of the forms, in batches; about `count` where the nodes alone are fewer."""
        random, repeats = np.random.default_rng(0), max(1, count // sum(len(piece.weights) for piece in self.pieces))
        for piece in pieces or self.pieces:
            for weights, mean, root in self.gaussians(piece, forms, repeats):
                values = mean + root @ even_normals(len(root), root.shape[2], repeats, random)
                each = values.shape[2]
                flat = values.transpose(1, 0, 2).reshape(values.shape[1], len(weights) * each)
                yield Weighted(flat, np.repeat(weights / each, each))

    def _parameters(self, chosen: Array) -> tuple[Array, csr_array, Array]:
        """As constants, slopes in the inner parameters, and the variances of what is untouched."""
        reduction = self.reduction
        if reduction is None:
            return np.zeros(len(chosen)), self.units(chosen), np.zeros(len(chosen))
        slopes = self.units(chosen)[:, reduction.rows] @ self._lift
        return reduction.prior.mean[chosen], csr_array(slopes), reduction.rest_variance[chosen]

    def _table(self, points: Array, chosen: Array) -> tuple[Array, Array]:
        constants, slopes, rest = self._parameters(chosen)
        mean, variance = self.spreads(points, slopes)
        return mean + constants[:, None], variance + rest[:, None]

    @cached_property
    def _marginals(self) -> dict[int, Marginal]:
        return {}

    def marginal(self, j: int) -> Marginal:
        """From the pieces."""
        if j not in self._marginals:
            # Elimination gives all parameters at once, so a few are cheaper together.
            chosen = np.arange(self.size) if self.size <= _FEW else np.array([j])
            self._marginals.update(zip(chosen.tolist(), self._from_nodes(chosen), strict=True))
        return self._marginals[j]

    def _from_nodes(self, chosen: Array) -> list[Marginal]:
        found: dict[int, Marginal] = {}
        if self.reduction is not None:
            for j in chosen[self.reduction.rest_variance[chosen] >= (1 - 1e-12) * self.std[chosen] ** 2].tolist():
                found[j] = Gaussians(np.ones(1), self.mean[[j]], self.std[[j]])
        if self.is_coarse and len(chosen) * len(self.rule.weights) <= _TABLE_ENTRIES:
            skew, kurtosis, is_slight = _marginal.shapes(self.rule.weights, *self._table(self.rule.points, chosen))
            for k in np.flatnonzero(is_slight & np.isfinite(self.std[chosen]) & (len(self.pieces) == 1)).tolist():
                j = int(chosen[k])
                own = _marginal.nearly_gaussian(self.mean[j], self.std[j], skew[k], kurtosis[k], self.bounds(j))
                found.setdefault(j, own)
        if left := [j for j in chosen.tolist() if j not in found]:
            tables = [(piece, *self._table(piece.points, np.array(left))) for piece in self.pieces]
            shares = np.array([piece.weights.sum() for piece in self.pieces])
            for k, j in enumerate(left):
                parts = [
                    _marginal.of_nodes(piece.weights, mean[k], variance[k], self.bounds(j), len(piece.points))
                    for piece, mean, variance in tables
                ]
                found[j] = parts[0] if len(parts) == 1 else Blend(shares, parts)
        return [found[j] for j in chosen.tolist()]

    def density(self, j: int, x: Array) -> Array:
        return self.marginal(j).density(x)

    def quantile(self, j: int, levels: Array) -> Array:
        return self.marginal(j).quantile(levels)

    def quantiles(self, count: int, levels: Array) -> Array:
        """Of the first `count` parameters, one row each."""
        table, left = self.mean[:count, None] + self.std[:count, None] * ndtri(levels), np.arange(count)
        if self.size <= _FEW:
            return np.array([self.marginal(j).quantile(levels) for j in range(count)])
        if self.reduction is not None:
            left = left[self.reduction.rest_variance[:count] < (1 - _SLIGHT_SHARE) * self.std[:count] ** 2]
        pooled = Weighted(*(np.hstack(arrays) for arrays in zip(*self.pieces, strict=True)))
        nodes = min(self.rule, pooled, key=lambda nodes: len(nodes.weights))
        hard = []
        for chosen in np.array_split(left, 1 + len(left) * len(nodes.weights) // _TABLE_ENTRIES):
            if len(chosen):
                table[chosen] = self._together(nodes, chosen, levels)
                hard += chosen[np.isnan(table[chosen, 0])].tolist()
        for chosen in np.array_split(np.array(hard, int), 1 + len(hard) * len(pooled.weights) // _TABLE_ENTRIES):
            if len(chosen):
                table[chosen] = [marginal.quantile(levels) for marginal in self._from_nodes(chosen)]
        return np.asarray(table)

    def _together(self, nodes: Weighted, chosen: Array, levels: Array) -> Array:
        """The quantiles that are smooth functions of the nodes; NaN for the others."""
        mean, variance = self._table(nodes.points, chosen)
        skew, kurtosis, is_slight = _marginal.shapes(nodes.weights, mean, variance)
        is_slight &= np.isfinite(self.std[chosen]) & (len(self.pieces) == 1)
        scores = _marginal.cornish_fisher(ndtri(levels), skew[:, None], kurtosis[:, None])
        table = np.where(is_slight[:, None], self.mean[chosen, None] + self.std[chosen, None] * scores, math.nan)
        between = (mean - (mean @ nodes.weights)[:, None]) ** 2 @ nodes.weights
        wide = ~is_slight & ((variance <= 2 * between[:, None]) @ nodes.weights < 1e-3) & variance.all(axis=1)
        for k, level in enumerate(levels):
            table[wide, k] = _marginal.mixture_quantiles(nodes.weights, mean[wide], np.sqrt(variance[wide]), level)
        return table

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """One row each."""
        reduction, inner = self.reduction, len(self.inner_moments[0])
        require_memory(24 * count * (self.size + inner), f"{count} samples are too many", "draw fewer")
        y = self.inner_draws(count, random)
        if reduction is None:
            return y.T
        rest = random.standard_normal((self.size, count))
        if reduction.axes is None:
            rest[reduction.rows] = 0
        elif reduction.is_mixed:
            rest -= reduction.axes @ (reduction.axes.T @ rest)
        else:
            rest[:] = 0
        draws = reduction.prior.mean[:, None] + colored(reduction.prior, rest)
        draws[reduction.rows] += reduction.lift @ y
        return np.asarray(draws.T)
