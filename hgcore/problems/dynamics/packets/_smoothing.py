"""A rough start in one variable, carried by Green's function to a time at which diffusion has made it smooth."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics._starts import Part
from hgcore.problems.dynamics.packets._fitting import Expansion, Rule, rule_for
from hgcore.problems.dynamics.packets._quadratic import QuadraticFlow

_FEWEST_POINTS, _MOST_POINTS = 400, 3000
_CHUNK = 128


def smoothed(start: Expansion, flow: QuadraticFlow, time: float, is_plain: bool) -> Expansion:
    """Of a start with one part. Its fresh values come from fresh points of the start, so they test the quadrature."""
    [part] = start.parts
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
            is_near = (centers > chunk.min() - 9 * width) & (centers < chunk.max() + 9 * width)
            y = chunk[:, None] - centers[is_near]
            if precision.imag or momenta.any():
                kernel = np.exp(y * (1j * momenta[is_near] - precision * y / 2))
            else:
                kernel = np.exp(-precision.real / 2 * y * y)
            weights = np.exp(logs[is_near])
            found.append(kernel @ weights.real + 1j * (kernel @ weights.imag))
        return np.concatenate(found)

    def rule(variant: int) -> Rule:
        first, last = known[variant][0].min() - 10 * width, known[variant][0].max() + 10 * width
        count = max(_FEWEST_POINTS, 4 * (last - first) / width * math.hypot(1, kernels[0].chirp[0, 0]))
        if not count < _MOST_POINTS:
            raise ConvergenceError("the start is still rough at the first time")
        points, step = np.linspace(first, last, int(count) + 37 * variant, retstep=True)
        return Rule(points[None], np.full(len(points), step), function(points[None], variant))

    rules = [rule(0), rule(1)]
    weights = (abs(rules[0].values) / abs(rules[0].values).max()) ** 2
    if not np.isfinite(weights).all():
        raise ConvergenceError("the solution is out of the range of floating point")
    mean = rules[0].points @ weights / weights.sum()
    std = np.sqrt((rules[0].points - mean) ** 2 @ weights / weights.sum())
    return Expansion(function, [Part(mean, std, 0.0, std[None])], is_plain, rules.__getitem__)
