"""In many variables a mode may lie far from the weight, as in a funnel. Affine frames travel from one to the other."""

import math

import numpy as np
from scipy.special import logsumexp

from hgcore.frames._triangular_fit import fit_affine
from hgcore.problems.posterior._mixture import EFFECTIVE_POINTS, Component, Mixture, flattened
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._target import Target

_MOST_STEPS = 80
# A frame has arrived when so many steps have together taken it less far than this many standard deviations.
_PATIENCE, _AT_REST = 4, 1.0
# Two frames whose centres are this near have arrived at the same weight.
_SAME_PLACE = 3.0


def _distance(part: Component, other: Component) -> float:
    """Of the other's centre, in the first one's standard deviations."""
    center = other.frame.center[np.argsort(other.frame.order)]
    return float(np.linalg.norm(part.frame.whitened(center[:, None])))


def _travelled(target: Target, start: Component, count: int, arrived: list[Component]) -> Component | None:
    """Each step takes the moments of its own points, under flattened weights. None if it joins an earlier frame."""
    path, least = [start], min(EFFECTIVE_POINTS * (target.size + 1), count / 8)
    for step in range(_MOST_STEPS):
        points, log_volumes = Mixture((path[-1],)).lattice_rule(0, count, [step])
        log_weights = Nodes(points, log_volumes, target.potential(points)).log_weights
        if np.count_nonzero(np.isfinite(log_weights)) < 2 * least:
            break
        weights, is_flattened = flattened(log_weights, least)
        if not is_flattened:
            break
        path.append(Component(fit_affine(points, weights), float(logsumexp(log_weights))))
        if any(_distance(other, path[-1]) < _SAME_PLACE for other in arrived):
            return None
        if step >= _PATIENCE and _distance(path[-1], path[-1 - _PATIENCE]) < _AT_REST:
            break
    return path[-1]


def settled(target: Target, mixture: Mixture, count: int, tolerance: float) -> Mixture:
    """Leaves out the frames that join an earlier one, and those too light to matter beside what that has found."""
    arrived: list[Component] = []
    for start in mixture.components:
        if arrived and start.log_mass < arrived[0].log_mass + math.log(tolerance / 100):
            continue
        if (part := _travelled(target, start, count, arrived)) is not None:
            arrived.append(part)
    return Mixture(tuple(arrived))
