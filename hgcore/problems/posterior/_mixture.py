"""A frame for each mode, with a partition of unity between them; and the fit of those frames to the density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore.frames._triangular import TriangularFrame, fit_frame
from hgcore.hermite._rules import HeavyTails, gauss_hermite
from hgcore.problems.posterior._descent import LaplaceFit
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._target import Target

# A fit needs this many points' worth of weight for each variable; until it has them, the weights are flattened.
_EFFECTIVE_POINTS = 25
# Frames this close to their part of the density, in Kullback-Leibler divergence, gain nothing from another fit.
_CLOSE = 2e-4


@dataclass(frozen=True, eq=False)
class Component:
    frame: TriangularFrame
    log_mass: float

    @staticmethod
    def of(fit: LaplaceFit) -> "Component":
        return Component(TriangularFrame.of_gaussian(fit.center, fit.root), fit.log_mass)


def log_normal(z: Array) -> Array:
    return np.asarray(-(z * z).sum(axis=0) / 2 - len(z) * math.log(2 * math.pi) / 2)


def rule_tails(size: int) -> HeavyTails:
    """Heavy tails guard against a frame that is too narrow. In many variables they waste too many points."""
    return HeavyTails(0.6, 0.45 if size <= 2 else 0.3 if size == 3 else 0.15 if size <= 5 else 0.02)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component takes the share of the density that its own Gaussian, carried by its frame, has of their sum."""

    components: tuple[Component, ...]

    @property
    def name(self) -> str:
        return "triangular" if any(part.frame.stages for part in self.components) else "affine"

    def log_densities(self, points: Array) -> tuple[Array, Array]:
        """For each component and point: the log of its density, and the point's distance from its middle."""
        inverses = [part.frame.inverse(points) for part in self.components]
        masses = np.array([[part.log_mass] for part in self.components])
        logs = masses + np.array([log_normal(z) - log_jacobian for z, log_jacobian in inverses])
        return logs, np.array([np.linalg.norm(z, axis=0) for z, _ in inverses])

    def placed(self, component: int, z: Array, log_volumes: Array) -> tuple[Array, Array]:
        """Nodes of one component's frame as points, with the volumes of its share."""
        own = self.components[component]
        points, log_jacobian = own.frame(z)
        log_volumes = log_volumes + log_jacobian
        if len(self.components) > 1:
            others = Mixture(tuple(part for part in self.components if part is not own)).log_densities(points)[0]
            log_volumes -= np.logaddexp(0, logsumexp(others, axis=0) - (own.log_mass + log_normal(z) - log_jacobian))
        return points, log_volumes

    def gauss_rule(self, component: int, count: int, floor: float) -> tuple[Array, Array]:
        z, log_weights = gauss_hermite(len(self.components[component].frame.center), count, floor)
        return self.placed(component, z, log_weights - log_normal(z))

    def lattice_rule(self, component: int, count: int, seeds: Sequence[int]) -> tuple[Array, Array]:
        """One shifted lattice of about `count` points for each seed. Each is a whole rule."""
        size = len(self.components[component].frame.center)
        tails = rule_tails(size)
        z = np.hstack([tails.points(size, count, 1000 * component + seed) for seed in seeds])
        return self.placed(component, z, -tails.log_density(z) - math.log(z.shape[1] / len(seeds)))


def _flattened(nodes: Nodes, least: float) -> tuple[Array, bool]:
    """The weights, raised to a power below 1 if fewer than `least` points would carry them; and whether they were."""
    logs = nodes.log_weights - nodes.log_weights.max()
    for power in 0.7 ** np.arange(60):
        weights = np.exp(power * logs)
        if weights.sum() ** 2 >= least * (weights @ weights):
            break
    return weights / weights.sum(), bool(power < 1)


def _other_order(order: Array, attempt: int) -> Array:
    """Which variable comes last matters: it should be the one that bends or narrows with the others."""
    size = len(order)
    if size <= 3:
        return np.asarray(order[list(list(permutations(range(size)))[::-1][attempt % (math.factorial(size) - 1)])])
    return order[::-1] if not attempt else np.roll(order, 1 + attempt % 2 * (size - 2))


def _refitted(part: Component, nodes: Nodes, attempt: int) -> tuple[Component, bool]:
    """The component fitted to its nodes, and whether another round could gain nothing."""
    size = len(nodes.points)
    if np.count_nonzero(np.isfinite(nodes.log_weights)) < 4 * (size + 2):
        return part, True
    weights, is_flattened = _flattened(nodes, min(_EFFECTIVE_POINTS * (size + 1), len(nodes.potential) / 8))
    kept = weights > 1e-9 * weights.max()
    points, weights, log_mass = nodes.points[:, kept], weights[kept], float(logsumexp(nodes.log_weights))
    orders = [part.frame.order, _other_order(part.frame.order, attempt)] if size > 1 else [part.frame.order]
    try:
        frame, loss = min((fit_frame(points, weights, order) for order in orders), key=lambda fit: fit[1])
    except np.linalg.LinAlgError:
        return part, True
    z, log_jacobian = part.frame.inverse(points)
    gain = float(weights @ ((z * z).sum(axis=0) / 2 + log_jacobian)) - loss
    if not gain > 0:
        return replace(part, log_mass=log_mass), not is_flattened
    return Component(frame, log_mass), gain < _CLOSE * size**2 and not is_flattened


def fit_mixture(target: Target, mixture: Mixture, chosen: Sequence[int], count: int, rounds: int, seed: int) -> Mixture:
    """Refits the chosen components by weighted maximum likelihood, each round on points from the round before."""
    unsettled = list(chosen)
    for attempt in range(rounds):
        parts = list(mixture.components)
        for component in list(unsettled):
            points, log_volumes = mixture.lattice_rule(component, count, [seed + attempt])
            nodes = Nodes(points, log_volumes, target.potential(points))
            parts[component], is_settled = _refitted(parts[component], nodes, seed + attempt)
            if is_settled:
                unsettled.remove(component)
        mixture = Mixture(tuple(parts))
    return mixture
