"""The law of a density solved by quadrature: nodes in the free coordinates, and a Gaussian in the others at each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from hgcore._checks import Array
from hgcore.problems.posterior._elimination import Conditional
from hgcore.problems.posterior._law import Law, Weighted, thinned
from hgcore.problems.posterior._mixture import log_normal
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._quadrature import LATTICE
from hgcore.problems.posterior._reduction import Reduction
from hgcore.problems.posterior._solution import Solution
from hgcore.problems.posterior._target import Target

# Fewer points than these, in 1, 2, 3 and more variables, give quantiles worse than a nearly Gaussian law's moments do.
_FINE_POINTS = (300, 2000, 16_000, 200_000)
# Lighter nodes are dropped. They add nothing even to a high moment of a tail that has one.
_LIGHTEST = 1e-40
# Metropolis steps, in the frame's standard deviations: 1 is an independent draw, and a small one is seldom refused.
_STEPS = (1.0, 0.01, 1.0, 0.3, 1.0, 0.6)
# What all steps may cost, and what the first two may, without which draws repeat the cloud's points.
_STEP_SECONDS, _LONGEST_SECONDS = 2.0, 30.0
_BATCH_ENTRIES = 1 << 21
_LEAST_NODES = 16


@dataclass(frozen=True, eq=False)
class QuadratureLaw(Law):
    """With `is_true` false the model's density is never evaluated: the nodes' potential is another, or it is lost."""

    solution: Solution
    reduction: Reduction | None
    is_true: bool = True

    @property
    def target(self) -> Target:
        return self.solution.target

    @property
    def inner_moments(self) -> tuple[Array, Array]:
        return self.solution.moments.mean, self.solution.moments.variance

    @property
    def hidden(self) -> int:
        return len(self.target.layout.linear)

    @cached_property
    def _rule_nodes(self) -> Nodes:
        """Those that are saved, so that a loaded law rounds as this one does."""
        return self.solution.rule[self.solution.rule.weights > 0]

    @cached_property
    def rule(self) -> Weighted:
        nodes = self._rule_nodes
        used = nodes.weights > _LIGHTEST
        return Weighted(nodes.points[:, used], nodes.weights[used])

    @cached_property
    def _pieces(self) -> dict[int, Weighted]:
        """By component. A lattice rule that is finer than the cloud stands in for it."""
        solution, mixture = self.solution, self.solution.mixture
        if not self.target.size:
            return {0: self.rule}
        kept = solution.cloud.weights > 0
        nodes = solution.cloud[kept]
        shares = solution.owners[kept] == np.arange(len(mixture.components))[:, None]
        if solution.source.startswith(LATTICE) and len(self.rule.weights) > (nodes.weights > _LIGHTEST).sum():
            nodes = self._rule_nodes
            shares = softmax(mixture.log_densities(nodes.points)[0], axis=0) if len(shares) > 1 else np.ones((1, 1))
        weights = np.nan_to_num(shares * nodes.weights)
        # The rule's masses were checked, but in one or two variables the cloud's are finer still.
        if self.target.size > 2 or (nodes.weights > _LIGHTEST).sum() < _FINE_POINTS[self.target.size - 1]:
            masses = softmax([part.log_mass for part in mixture.components])
            weights *= (masses / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        weights /= weights.sum()
        used = (weights > _LIGHTEST) & (nodes.weights > _LIGHTEST)
        return {k: Weighted(nodes.points[:, own], weights[k, own]) for k, own in enumerate(used) if own.any()}

    @property
    def pieces(self) -> list[Weighted]:
        return list(self._pieces.values())

    @property
    def is_coarse(self) -> bool:
        size = min(self.target.size, len(_FINE_POINTS))
        return bool(size) and sum(len(piece.weights) for piece in self.pieces) < _FINE_POINTS[size - 1]

    @cached_property
    def _bounds(self) -> Array:
        """What each parameter tends to as the coordinates run off; a limit that moves with them is no bound."""
        graph = self.target.joint.parameters
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (graph.inputs, 32))
        signs[:, :2] = -1, 1
        near, far = (graph(reach * signs) for reach in (1e30, 1e60))
        ends = [(extreme.reduce(near, axis=1), extreme.reduce(far, axis=1)) for extreme in (np.fmin, np.fmax)]
        pairs = zip(ends, (-math.inf, math.inf), strict=True)
        return np.array([np.where(one == other, one, none) for (one, other), none in pairs]).T

    def bounds(self, j: int) -> Array:
        return np.asarray(self._bounds[j]) if self.reduction is None else super().bounds(j)

    def _conditional(self, points: Array) -> Conditional:
        layout = self.target.layout
        if not self.hidden:
            return Conditional(layout, np.zeros((0, 1, points.shape[1])))
        return Conditional(layout, self.target.in_chunks(lambda x: (self.target.eliminate(x)[1].factor,), points)[0])

    def _batches(self, count: int, entries: int = 0) -> list[Array]:
        entries = entries or self.target.joint.size * (1 + self.target.layout.width)
        return np.array_split(np.arange(count), max(1, min(count, 1 + count * entries // _BATCH_ENTRIES)))

    def _inner(self, points: Array) -> tuple[Array, Array]:
        """The inner parameters' means, and the eliminated ones' loadings."""
        law, target = self._conditional(points), self.target
        mean = target.joint.parameters(target.coordinates(points, law.mean))
        return mean, law.loadings * target.scales[:, None, None] if self.hidden else law.loadings

    def _is_free(self, slopes: csr_array) -> bool:
        return not np.isin(slopes.indices, self.target.layout.linear).any()

    def given(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        target, layout, count = self.target, self.target.layout, slopes.shape[0]
        if self._is_free(slopes):
            return slopes @ target.joint.parameters(target.coordinates(points)), np.zeros((points.shape[1], count, 0))
        (mean, loadings), entries = self._inner(points), slopes[:, layout.linear].tocoo()
        entry, colour = np.nonzero(layout.partners[entries.col] >= 0)
        normals, columns = np.unique(layout.partners[entries.col[entry], colour], return_inverse=True)
        places = (
            entries.row[entry].astype(np.int64) * len(normals) + columns,
            entries.col[entry] * layout.width + colour,
        )
        gather = csr_array((entries.data[entry], places), shape=(count * len(normals), self.hidden * layout.width))
        root = gather @ loadings.reshape(-1, points.shape[1])
        return slopes @ mean, root.T.reshape(points.shape[1], count, len(normals))

    def spreads(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        if self._is_free(slopes) or np.diff(slopes.indptr).max() > 1:
            return super().spreads(points, slopes)
        means, variances, squares = [], [], slopes[:, self.target.layout.linear].power(2)
        for part in self._batches(points.shape[1]):
            mean, loadings = self._inner(points[:, part])
            means.append(slopes @ mean)
            variances.append(squares @ np.einsum("jcp,jcp->jp", loadings, loadings))
        return np.hstack(means), np.hstack(variances)

    @cached_property
    def inner_covariance(self) -> Array:
        (center, variance), layout = self.inner_moments, self.target.layout
        between, within = np.zeros((len(center),) * 2), np.zeros((self.hidden,) * 2)
        for part in self._batches(len(self.rule.weights)):
            (mean, loadings), roots = self._inner(self.rule.points[:, part]), np.sqrt(self.rule.weights[part])
            offsets = np.nan_to_num((mean - center[:, None]) * roots, posinf=0, neginf=0)
            between += offsets @ offsets.T
            loadings = np.nan_to_num(loadings * roots, posinf=0, neginf=0)
            is_shared = (layout.partners == layout.partners[:1]).all(axis=0)
            shared = loadings[:, is_shared].reshape(self.hidden, len(part) * is_shared.sum())
            within += shared @ shared.T
            for colour in np.flatnonzero(~is_shared):
                own, partners = loadings[:, colour], layout.partners[:, colour]
                within += own @ own.T * (partners[:, None] == partners)
        between[np.ix_(layout.linear, layout.linear)] += within
        between[np.isinf(variance)] = between[:, np.isinf(variance)] = math.nan
        np.fill_diagonal(between, variance)
        return between

    def coordinates(self, count: int) -> Iterator[Weighted]:
        """A datum meets one normal of each colour, so two points a colour are exact for its square."""
        width, nodes = self.target.layout.width, self._rule_nodes
        used = nodes.weights > 1e-12
        few = max(_LEAST_NODES, count // max(1, 2 * width))
        points, weights = thinned(Weighted(nodes.points[:, used], nodes.weights[used]), few, nodes.potential[used])
        if not width:
            yield Weighted(points, weights)
            return
        for part in self._batches(len(weights), 2 * width * self.target.joint.size):
            law = self._conditional(points[:, part])
            spokes = math.sqrt(width) * np.concatenate([law.loadings, -law.loadings], axis=1)
            linear = (law.mean[:, None] + spokes).reshape(self.hidden, -1)
            whole = self.target.coordinates(np.tile(points[:, part], 2 * width), linear)
            yield Weighted(whole, np.tile(weights[part], 2 * width) / (2 * width))

    def _moved(self, component: int, points: Array, steps: tuple[float, ...], random: np.random.Generator) -> Array:
        """Metropolis steps on the component's share of the density, by proposals that keep its frame's Gaussian."""
        mixture = self.solution.mixture

        def placed(z: Array) -> tuple[Array, Array]:
            points, log_volumes = mixture.placed(component, z, -log_normal(z))
            return points, log_volumes - self.target.potential(points)

        z = mixture.components[component].frame.inverse(points)[0]
        log_weights = placed(z)[1]
        for step in steps:
            trial = math.sqrt(1 - step**2) * z + step * random.standard_normal(z.shape)
            moved, found = placed(trial)
            taken = random.standard_exponential(len(found)) > log_weights - found
            z[:, taken], points[:, taken], log_weights[taken] = trial[:, taken], moved[:, taken], found[taken]
        return points

    def _free_draws(self, count: int, random: np.random.Generator) -> Array:
        points, weights = (np.hstack(arrays) for arrays in zip(*self.pieces, strict=True))
        picks = random.choice(len(weights), count, p=weights / weights.sum())
        draws, seconds = points[:, picks], count * self.target.cost
        if not (self.is_true and draws.size) or 3 * seconds > _LONGEST_SECONDS:
            return draws
        owners = np.repeat(list(self._pieces), [len(piece.weights) for piece in self.pieces])[picks]
        steps = _STEPS[: max(2, int(_STEP_SECONDS / seconds))]
        for component in np.unique(owners).tolist():
            draws[:, owners == component] = self._moved(component, draws[:, owners == component], steps, random)
        return draws

    def inner_draws(self, count: int, random: np.random.Generator) -> Array:
        target, points = self.target, self._free_draws(count, random)
        linear = np.zeros((self.hidden, count))
        if self.hidden and count:
            for part in self._batches(count):
                # Draws that repeat a node share its elimination.
                distinct, which = np.unique(points[:, part], axis=1, return_inverse=True)
                law, which = self._conditional(distinct), which.ravel()
                normals = random.standard_normal((self.hidden, len(part)))[target.layout.partners]
                linear[:, part] = law.mean[:, which] + np.einsum("jcp,jcp->jp", law.loadings[:, :, which], normals)
        return target.joint.parameters(target.coordinates(points, linear))
