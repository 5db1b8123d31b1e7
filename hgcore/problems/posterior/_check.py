"""The independent check: an importance sample that shares no node with the rules, and looks where they cannot.

Its points have heavier tails than the rules', and cover every frame, every mode found, and the prior.
A thin ridge that bends away from its frame is hit by no sample, so ridges are also followed by descent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore.frames._triangular import TriangularFrame
from hgcore.hermite._rules import HeavyTails, lattice_size
from hgcore.problems.posterior._descent import LaplaceFit, descend, log_cross_sections
from hgcore.problems.posterior._mixture import Mixture, rule_tails
from hgcore.problems.posterior._moments import Moments, Nodes, integrate, joined, merged
from hgcore.problems.posterior._tails import Tails
from hgcore.problems.posterior._target import Target

DISAGREEMENT, UNSEEN = "disagreement with an independent sample", "weight that the rule cannot see"
RIDGE = "weight on ridges that leave the frames"
REPLICAS = 8
_SEED = 10**6
# A difference of this many standard errors is not noise; with eight replicas, chance gives it once in 200 times.
_SIGNIFICANT = 4
# A point is unseen if the density there exceeds its frames' by this much more than at any node as far out.
_LOG_SURPRISE = math.log(3)
_NODES_CONSULTED = 150_000
_SUSPECTS = 12
# Ridges are probed this many standard deviations out, in the frames that have this share of the heaviest's mass.
_REACHES = np.array([-7, -5.5, -4.5, -3.5, -2.5, 2.5, 3.5, 4.5, 5.5, 7])
_LOG_PROBED, _MOST_PROBED, _PROBE_STEPS = math.log(1e-4), 6, 12
# A model that takes these seconds a point has only the ridges that the survey of its tails followed.
_COSTLY = 2e-4
# A stretch of ridge with this many points in it is taken to be seen.
_HITS = 3


@dataclass(frozen=True, eq=False)
class Source:
    frame: TriangularFrame
    tails: HeavyTails
    count: int

    def log_density(self, points: Array) -> Array:
        z, log_jacobian = self.frame.inverse(points)
        return np.asarray(self.tails.log_density(z) - log_jacobian + math.log(self.count))


@dataclass(frozen=True, eq=False)
class Verdict:
    """The signs of error, and the points whose weight the rule accounts for least."""

    signs: dict[str, float]
    suspects: Array


@dataclass(eq=False, kw_only=True)
class Rule:
    """What is checked. `lattices` say how the nodes were drawn; a Gauss rule has none."""

    mixture: Mixture
    nodes: Nodes
    moments: Moments
    lattices: list[Source]


def _sources(target: Target, mixture: Mixture, modes: Sequence[LaplaceFit], count: float) -> list[Source]:
    size, masses = target.size, np.array([part.log_mass for part in mixture.components])
    shares = np.exp((masses - masses.max()) / 4)
    near = HeavyTails(0.7, 0.5) if size <= 3 else HeavyTails(0.65, 0.2 if size <= 6 else 0.05)
    far = HeavyTails(1.2, 1.0) if size <= 3 else HeavyTails(0.9, 0.5 if size <= 6 else 0.25)
    planned = []
    for part, share in zip(mixture.components, shares / shares.sum(), strict=True):
        planned += [(part.frame, near, share / 2), (part.frame, far, share / 6)]
    planned += [(TriangularFrame.of_gaussian(mode.center, mode.root), far, 1 / 6 / len(modes)) for mode in modes]
    planned.append((TriangularFrame(np.arange(size), np.zeros(size), np.eye(size)), HeavyTails(0.8, 0.3), 1 / 6))
    return [Source(frame, tails, lattice_size(share * count / REPLICAS)) for frame, tails, share in planned]


def _surprises(mixture: Mixture, nodes: Nodes) -> tuple[Array, Array, Array]:
    """For each point: the log of the density over the mixture's, its own component, and its distance in that one."""
    logs, distances = mixture.log_densities(nodes.points)
    owners = logs.argmax(axis=0)
    return -nodes.potential - logsumexp(logs, axis=0), owners, distances[owners, np.arange(len(owners))]


def _unseen_shares(mixture: Mixture, rule: Nodes, sample: Nodes) -> Array:
    """The share of each sampled point's weight that is beyond anything that the rule's nodes have shown."""
    seen, seen_owners, seen_distances = _surprises(mixture, rule[:: 1 + len(rule.potential) // _NODES_CONSULTED])
    found, owners, distances = _surprises(mixture, sample)
    ceilings = np.zeros(len(found))
    for component in np.unique(seen_owners).tolist():
        nodes, points = np.flatnonzero(seen_owners == component), owners == component
        nodes = nodes[np.argsort(seen_distances[nodes])]
        highest = np.append(0, np.maximum.accumulate(seen[nodes]))
        ceilings[points] = highest[np.searchsorted(seen_distances[nodes], 1.2 * distances[points] + 1)]
    return np.asarray(np.nan_to_num(-np.expm1(np.minimum(np.maximum(ceilings, 0) + _LOG_SURPRISE - found, 0))))


def _ridges(target: Target, mixture: Mixture) -> tuple[Nodes, Array]:
    """Points where one coordinate is far out and the others are at their best, each for a slab; and that coordinate."""
    size, parts = target.size, sorted(mixture.fitted, key=lambda part: -part.log_mass)[:_MOST_PROBED]
    starts, widths = [], []
    for frame in (part.frame for part in parts if part.log_mass > parts[0].log_mass + _LOG_PROBED):
        center, root = (array[np.argsort(frame.order)] for array in (frame.center, frame.root))
        widths.append(np.repeat(np.linalg.norm(root, axis=1), len(_REACHES)))
        starts.append(center[:, None] + np.kron(root @ root.T, _REACHES) / widths[-1])
    frozen = np.tile(np.repeat(np.arange(size), len(_REACHES)), len(starts))
    found = descend(target, np.hstack(starts), _PROBE_STEPS, frozen=frozen)
    slabs = np.log(np.concatenate(widths)) + log_cross_sections(target, found, frozen)
    return Nodes(found.points, slabs, found.values), frozen


def _hits(sources: Sequence[Source], ridges: Nodes) -> Array:
    """How many of their points each slab can expect."""
    logs = logsumexp([source.log_density(ridges.points) for source in sources], axis=0) + ridges.log_volumes
    return np.asarray(REPLICAS * np.exp(np.minimum(logs, 50)))


def _unseen_ridges(target: Target, rule: Rule, sources: Sequence[Source], tails: Tails) -> tuple[float, Array]:
    """The influence of the ridges that neither the rule nor the sample reaches, and its heaviest points."""
    # What is missed begins somewhere between a missed point of a tail and the one before, unless probes lie there.
    mixture, ridges, frozen, gains = rule.mixture, tails.ridges, tails.along, tails.gains
    if target.size > 1 and (target.cost < _COSTLY or len(mixture.fitted) > 1):
        near, along = _ridges(target, mixture)
        ridges, frozen = joined([near, ridges]), np.append(along, frozen)
        gains = np.append(np.zeros(len(along)), np.where(tails.distances > 2 * _REACHES.max(), gains, 0))
    if not len(frozen):
        return 0.0, ridges.points
    share = max(1, len(rule.nodes.potential) // (REPLICAS * len(mixture.components)))
    own = rule.lattices or [Source(part.frame, rule_tails(target.size), share) for part in mixture.components]
    missed = np.exp(-_hits([*sources, *own], ridges) / _HITS) * _unseen_shares(mixture, rule.nodes, ridges)
    if rule.lattices:
        # The replicas' scatter says nothing of a slab that most of them miss.
        missed = np.maximum(missed, np.exp(-_hits(rule.lattices, ridges) / REPLICAS))
    weights = np.exp(np.minimum(ridges.log_weights + gains - rule.moments.log_mass, 300))
    unseen = np.nan_to_num(weights * missed * rule.moments.leverages(target.values(ridges.points)))
    return 1.5 * float(np.bincount(frozen, unseen).max()), ridges.points[:, np.argsort(-unseen)[: _SUSPECTS // 3]]


def check(target: Target, rule: Rule, modes: Sequence[LaplaceFit], tails: Tails, count: float) -> Verdict:
    mixture, answer = rule.mixture, rule.moments
    sources = _sources(target, mixture, modes, count)
    parts, groups = [], []
    for number, source in enumerate(sources):
        seeds = range(_SEED + number * REPLICAS, _SEED + (number + 1) * REPLICAS)
        parts.append(source.frame(np.hstack([source.tails.points(target.size, source.count, s) for s in seeds]))[0])
        groups.append(np.repeat(np.arange(REPLICAS), source.count))
    points, replicas = np.hstack(parts), np.concatenate(groups)
    log_volumes = -logsumexp([source.log_density(points) for source in sources], axis=0)
    log_volumes[np.concatenate([s.frame.is_remote(part) for s, part in zip(sources, parts, strict=True)])] = -math.inf
    sample, moments, leverages = integrate(target, points, log_volumes, replicas, answer)
    scatter = np.array([replica.differences(answer) for replica in moments]).std(axis=0, ddof=1) / math.sqrt(REPLICAS)
    excess = np.abs(merged(moments, 1 / REPLICAS).differences(answer)) - _SIGNIFICANT * np.nan_to_num(scatter, nan=0)
    influences = np.exp(np.minimum(sample.log_weights - answer.log_mass, 300)) * leverages / REPLICAS
    unseen = np.nan_to_num(influences * _unseen_shares(mixture, rule.nodes, sample))
    signs = {DISAGREEMENT: 2 * max(float(excess.max()), 0), UNSEEN: 2 * float(unseen.sum())}
    ranked = np.argsort(-(unseen if signs[UNSEEN] >= signs[DISAGREEMENT] else influences))[:_SUSPECTS]
    suspects = points[:, ranked]
    signs[RIDGE], on_ridges = _unseen_ridges(target, rule, sources, tails)
    if signs[RIDGE] > max(signs[DISAGREEMENT], signs[UNSEEN]):
        suspects = on_ridges
    return Verdict(signs, suspects)
