"""A frame for each mode, with a partition of unity between them; and the fit of those frames to the density."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore.frames._regression import regress_frame
from hgcore.frames._triangular import LINEAR, RIDGE, TriangularFrame
from hgcore.frames._triangular_fit import MANY, fit_frame, fit_funnel, plain_frames
from hgcore.hermite._rules import HeavyTails, calibrated, gauss_hermite
from hgcore.problems.posterior._descent import LaplaceFit, descend
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._target import Target

# A fit needs this many points' worth of weight for each variable; until it has them, the weights are flattened.
EFFECTIVE_POINTS = 25
# Modes further apart than this many standard deviations, in any coordinate, keep their own frames.
_SAME_HILL = 3
_ALONG = np.append(np.geomspace(1e-3, 0.1, 8), np.linspace(0.15, 0.95, 17))
# A regression's weights are the influences to this power, so that it also heeds where the frame must not fail.
_TEMPER = 0.75
_LIKELIHOOD_POINTS, _REGRESSION_POINTS = 600, 1000
# A fit that gains less than this a variable, in Kullback-Leibler divergence, is close enough for a regression.
_CLOSE = 1e-2
# In more variables than these, looking for a plainer frame costs too much.
_MOST_PLAIN = 8
# In so few variables a lattice integrates a Gaussian well by itself.
_FEW = 3
# A net has this share of its component's mass. It is half as wide again, and its tails are nearly exponential.
_NET_SHARE, _NET_LOG_TAIL = 0.03, -0.4


@dataclass(frozen=True, eq=False)
class Component:
    """A net has no density of its own to fit, and `under` is the number of the component that it lies under."""

    frame: TriangularFrame
    log_mass: float
    under: int | None = None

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

    @property
    def fitted(self) -> tuple[Component, ...]:
        return tuple(part for part in self.components if part.under is None)

    def with_nets(self, chosen: Sequence[int]) -> "Mixture":
        """With a light, wide component under each chosen one, to take over where its polynomials stray."""
        nets, done = [], {part.under for part in self.components}
        for number in chosen:
            part = self.components[number]
            if part.frame.stages and part.under is None and number not in done:
                frame = part.frame.with_even_stages(LINEAR, _NET_LOG_TAIL)
                nets.append(Component(frame, part.log_mass + math.log(_NET_SHARE), number))
        return Mixture((*self.components, *nets)) if nets else self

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
        log_volumes = np.where(own.frame.is_remote(points), -math.inf, log_volumes + log_jacobian)
        if len(self.components) > 1:
            others = Mixture(tuple(part for part in self.components if part is not own)).log_densities(points)[0]
            log_volumes -= np.logaddexp(0, logsumexp(others, axis=0) - (own.log_mass + log_normal(z) - log_jacobian))
        return points, log_volumes

    def gauss_rule(self, component: int, count: int, floor: float) -> tuple[Array, Array]:
        z, log_weights = gauss_hermite(len(self.components[component].frame.center), count, floor)
        return self.placed(component, z, log_weights - log_normal(z))

    def lattice_rule(
        self, component: int, count: int, seeds: Sequence[int], tails: HeavyTails | None = None
    ) -> tuple[Array, Array]:
        """One shifted lattice of about `count` points for each seed. Each is a whole rule."""
        size = len(self.components[component].frame.center)
        tails = tails or rule_tails(size)
        lattices = [tails.points(size, count, 1000 * component + seed) for seed in seeds]
        log_volumes = [-tails.log_density(z) - math.log(z.shape[1]) for z in lattices]
        if size > _FEW:
            log_volumes = list(map(calibrated, lattices, log_volumes))
        return self.placed(component, np.hstack(lattices), np.concatenate(log_volumes))

    def log_share(self, component: int, points: Array) -> Array:
        if len(self.components) == 1:
            return np.zeros(points.shape[1])
        logs = self.log_densities(points)[0]
        return np.asarray(logs[component] - logsumexp(logs, axis=0))


def _is_on_slope(target: Target, mode: LaplaceFit, heavier: LaplaceFit) -> bool:
    """Whether a curved valley leads from the heavier mode to this one, nearby and over no barrier."""
    apart = np.abs(mode.center - heavier.center) / np.linalg.norm(heavier.root, axis=1)
    if apart.max() > _SAME_HILL or target.size < 2:
        return False
    between = heavier.center[:, None] + np.outer(mode.center - heavier.center, [0.25, 0.5, 0.75])
    found = descend(target, between, 15, frozen=np.full(3, apart.argmax()))
    return bool(found.values.max() < max(mode.potential, heavier.potential) + 0.1)


def _is_no_mode(target: Target, mode: LaplaceFit, lowest: LaplaceFit) -> bool:
    """Whether W falls all the way from it to the lowest point, as when a descent has stalled on a kink."""
    line = target.potential(mode.center[:, None] + np.outer(lowest.center - mode.center, _ALONG))
    return mode is not lowest and bool(line.max() <= mode.potential)


def hills(target: Target, modes: Sequence[LaplaceFit]) -> list[LaplaceFit]:
    """One mode for each hill: a descent that stalled in a thin valley must not split it between two frames."""
    kept, lowest = list[LaplaceFit](), min(modes, key=lambda mode: mode.potential)
    for mode in modes:
        if not _is_no_mode(target, mode, lowest) and not any(
            _is_on_slope(target, mode, heavier) for heavier in kept[:8]
        ):
            kept.append(mode)
    return kept


def flattened(log_weights: Array, least: float) -> tuple[Array, bool]:
    """The weights, raised to a power below 1 if fewer than `least` points would carry them; and whether they were."""
    logs = log_weights - log_weights.max()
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
    weights, is_flattened = flattened(nodes.log_weights, min(EFFECTIVE_POINTS * (size + 1), len(nodes.potential) / 8))
    kept, weights = thinned(weights, _LIKELIHOOD_POINTS * min(size, MANY))
    if len(kept) <= size + 1:
        return part, True
    points, log_mass = nodes.points[:, kept], float(logsumexp(nodes.log_weights))
    orders = [part.frame.order, _other_order(part.frame.order, attempt)] if size > 1 else [part.frame.order]
    try:
        fits = [fit_funnel(points, weights)] if size > MANY else [fit_frame(points, weights, order) for order in orders]
    except np.linalg.LinAlgError:
        return part, True
    frame, loss = min(fits, key=lambda fit: fit[1])
    z, log_jacobian = part.frame.inverse(points)
    gain = float(weights @ ((z * z).sum(axis=0) / 2 + log_jacobian)) - loss
    if not gain > 0:
        return replace(part, log_mass=log_mass), not is_flattened
    return Component(frame, log_mass), gain < _CLOSE * size and not is_flattened


def fitting_rounds(
    target: Target, mixture: Mixture, chosen: Sequence[int], count: int, rounds: int, seed: int
) -> Iterator[Mixture]:
    """Refits the chosen components by weighted maximum likelihood, each round on points from the round before.

    The last round ends with a regression. An affine frame enters that too, since for a density that is nearly
    Gaussian a likelihood adds more noise than it removes.
    """
    unsettled, given = list(chosen), mixture.components
    for attempt in range(rounds):
        parts = list(mixture.components)
        for component in list(unsettled):
            points, log_volumes = mixture.lattice_rule(component, count, [seed + attempt])
            nodes = Nodes(points, log_volumes, target.potential(points))
            parts[component], is_settled = _refitted(parts[component], nodes, seed + attempt)
            yield Mixture(tuple(parts))
            if is_settled:
                unsettled.remove(component)
            if is_settled or attempt == rounds - 1:
                first = given[component].frame
                rivals = [] if first.stages else [first.with_even_stages(LINEAR if target.size > MANY else RIDGE)]
                parts[component] = sharpened(Mixture(tuple(parts)), component, nodes, 1.0, rivals)[0]
        mixture = Mixture(tuple(parts))
        yield mixture


def thinned(weights: Array, count: int) -> tuple[Array, Array]:
    """About `count` of the points, and their weights: each heavy one, and a sample of the light ones."""
    chances = np.minimum(1, count * np.sqrt(weights) / np.sqrt(weights).sum())
    kept = np.flatnonzero(np.random.default_rng(0).random(len(weights)) < chances)
    return kept, weights[kept] / chances[kept] / (weights[kept] / chances[kept]).sum()


def sharpened(
    mixture: Mixture, component: int, nodes: Nodes, leverages: Array | float, rivals: Sequence[TriangularFrame]
) -> tuple[Component, float]:
    """The component, regressed on its density where that matters to the moments; and the scatter's share left.

    One of the `rivals` takes its frame's place if it does better.
    """
    part, logs = mixture.components[component], _TEMPER * (nodes.log_weights + np.log(leverages))
    if part.under is not None or np.count_nonzero(np.isfinite(logs)) < 50:
        return part, 1.0
    count = _REGRESSION_POINTS * min(len(nodes.points), MANY)
    kept, weights = thinned(flattened(logs, min(len(logs) / 8, 1000))[0], count)
    points = nodes.points[:, kept]
    log_density = mixture.log_share(component, points) - nodes.potential[kept]
    try:
        frame, left = regress_frame([part.frame, *rivals], points, log_density, weights)
    except np.linalg.LinAlgError:
        return part, 1.0
    return replace(part, frame=frame), left


def plain_rivals(mixture: Mixture, component: int, nodes: Nodes) -> list[TriangularFrame]:
    """Plain frames, aimed in the bulk: among the far points, one that is a little off would feel no slope."""
    size = len(nodes.points)
    if mixture.components[component].under is not None or not 1 < size <= _MOST_PLAIN:
        return []
    if np.count_nonzero(np.isfinite(nodes.log_weights)) < 50:
        return []
    kept, weights = thinned(flattened(nodes.log_weights, EFFECTIVE_POINTS * (size + 1))[0], _LIKELIHOOD_POINTS * size)
    if len(kept) <= 4 * (size + 2):
        return []
    points = nodes.points[:, kept]
    log_density = mixture.log_share(component, points) - nodes.potential[kept]
    try:
        return [regress_frame([frame], points, log_density, weights)[0] for frame in plain_frames(points, weights)]
    except np.linalg.LinAlgError:
        return []
