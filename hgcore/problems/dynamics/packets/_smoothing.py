"""A rough start in one variable, carried by Green's function to a time at which diffusion has made it smooth."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics._starts import Part, joined
from hgcore.problems.dynamics.packets._fitting import Expansion, Rule, rule_for
from hgcore.problems.dynamics.packets._quadratic import QuadraticFlow

_FEWEST_POINTS, _MOST_POINTS = 400, 3000
_CHUNK = 128
# In its own widths, a kernel is below rounding beyond this.
_REACH = 9


def smoothed(start: Expansion, flow: QuadraticFlow, time: float, is_plain: bool) -> Expansion:
    """Its fresh values come from fresh points of the start, so they test the quadrature."""
    part = joined(start.parts)
    places = part.mean + part.std * np.array([[-1], [0], [1]])
    kernels = [next(flow.spread(Ensemble(place, np.zeros((1, 0))), np.array([0, time]))) for place in places]
    width, precision = kernels[0].width[0, 0], kernels[0].precision[0, 0]
    if not abs(kernels[0].chirp[0, 0]) < 30:
        raise ConvergenceError("the operator does not smooth the start")
    # The kernel's centre and momentum are linear in the point that it starts from, and its log is quadratic.
    low, middle, high = (np.array([x.center[0], x.momentum[0], x.log_height]) for x in kernels)

    def sources(rule: Rule) -> tuple[Array, Array, Array]:
        s = (rule.points[0] - part.mean[0]) / part.std[0]
        centers, momenta, logs = middle[:, None] + np.outer(high - low, s / 2)
        logs = logs + (high + low - 2 * middle)[2] * s**2 / 2 + np.log(rule.volumes * rule.values + 0j)
        is_kept = logs.real > logs.real.max() - 40
        return centers.real[is_kept], momenta.real[is_kept], logs[is_kept]

    known = [sources(rule_for(start.function, start.parts, 0)), sources(start.fresh)]

    def function(points: Array, variant: int = 0) -> Array:
        (centers, momenta, logs), found = known[variant], []
        for chunk in np.array_split(points[0], 1 + points.shape[1] // _CHUNK):
            checkpoint()
            is_near = (centers > chunk.min() - _REACH * width) & (centers < chunk.max() + _REACH * width)
            y = chunk[:, None] - centers[is_near]
            if precision.imag or momenta.any():
                kernel = np.exp(y * (1j * momenta[is_near] - precision * y / 2))
            else:
                kernel = np.exp(-precision.real / 2 * y * y)
            weights = np.exp(logs[is_near])
            found.append(kernel @ weights.real + 1j * (kernel @ weights.imag))
        return np.concatenate(found)

    def stretches(variant: int) -> list[Rule]:
        """An even grid for each group of kernels that no other reaches."""
        centers = np.sort(known[variant][0])
        found: list[Rule] = []
        for group in np.split(centers, 1 + np.flatnonzero(np.diff(centers) > 2 * _REACH * width)):
            first, last = group[0] - _REACH * width, group[-1] + _REACH * width
            count = max(_FEWEST_POINTS, 4 * (last - first) / width * math.hypot(1, kernels[0].chirp[0, 0]))
            if not count < _MOST_POINTS or len(found) > len(start.parts):
                raise ConvergenceError("the start is still rough at the first time")
            points, step = np.linspace(first, last, int(count) + 37 * variant, retstep=True)
            found.append(Rule(points[None], np.full(len(points), step), function(points[None], variant)))
        return found

    fitted = stretches(0)
    rules = [_together(fitted), _together(stretches(1))]
    return Expansion(function, [_part(rule) for rule in fitted], is_plain, rules.__getitem__)


def _together(rules: list[Rule]) -> Rule:
    points, volumes = np.hstack([rule.points for rule in rules]), np.hstack([rule.volumes for rule in rules])
    return Rule(points, volumes, np.hstack([rule.values for rule in rules]))


def _part(rule: Rule) -> Part:
    if not 0 < (unit := abs(rule.values).max()) < math.inf:
        raise ConvergenceError("the solution is out of the range of floating point")
    weights = rule.volumes * (abs(rule.values) / unit) ** 2
    mean = rule.points @ weights / weights.sum()
    std = np.sqrt((rule.points - mean) ** 2 @ weights / weights.sum())
    return Part(mean, std, 2 * math.log(unit) + math.log(weights.sum()), std[None])
