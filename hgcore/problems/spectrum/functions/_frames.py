"""The functions to use in each variable at a cutoff, for levels up to an energy."""

import math

import numpy as np

from hgcore.problems.spectrum.functions._axes import Axis, CircleAxis, HermiteAxis, LaguerreAxis, Rule
from hgcore.problems.spectrum.functions._landscape import Landscape
from hgcore.problems.spectrum.functions._pieces import along

# How far a region may exceed the phase space of the basis before its ends are given up to keep the wells resolved.
_CROWDING = 1.3
# A pole in a periodic potential is cut off at this many level spacings, while functions are chosen for it.
_CEILING = 1e6


def fit_axes(landscape: Landscape, cutoff: int, top: float, is_framed: bool = True) -> list[Axis]:
    return [_axis(landscape, j, cutoff, top, is_framed) for j in range(landscape.size)]


def _axis(landscape: Landscape, variable: int, cutoff: int, top: float, is_framed: bool) -> Axis:
    """The tails that are covered lengthen with the cutoff, in position and in momentum alike."""
    domain, middle = landscape.domains[variable], float(landscape.deepest.point[variable])
    # Levels that a poor frame has pushed too high must not make the next frame poorer still.
    top = min(top, landscape.filling(variable, cutoff + 1))
    low, high, momentum = landscape.extent(variable, top, min(1 + 1.5 * math.sqrt(cutoff), 1 + cutoff / 2))
    if domain.period:
        scale = math.sqrt(min(high - low, domain.period) / 2 / momentum)
        return _circle(landscape, variable, cutoff, scale, momentum)
    if domain.is_positive:
        size = cutoff + 2
        affordable = 4 * size**2 / (middle * momentum**2)
        high = max(min(high, _CROWDING * affordable), 1.2 * middle)
        length = high / (4 * size) * max(affordable / high, 1) ** (1 / 3)
        low = max(low, 0.0)
        return LaguerreAxis(cutoff, (low + high) / 2, math.sqrt((high - low) / 2 / momentum), length)
    if not is_framed:
        return HermiteAxis(cutoff, 0.0, 1.0)
    room = 2 * _CROWDING * (2 * cutoff + 1) / momentum
    below, above = middle - low, high - middle
    below, above = min(below, max(room / 2, room - above)), min(above, max(room / 2, room - below))
    return HermiteAxis(cutoff, middle + (above - below) / 2, math.sqrt((above + below) / 2 / momentum))


def _circle(landscape: Landscape, variable: int, cutoff: int, scale: float, momentum: float) -> CircleAxis:
    """The lowest periodic states on a cut through the deepest well, in the charge basis."""
    well, kinetic, period = landscape.deepest, landscape.kinetics[variable], landscape.domains[variable].period
    assert period is not None
    unit, center = 2 * math.pi / period, float(well.point[variable])
    half = cutoff + math.ceil(min(1.5 * momentum / unit, 20 * (cutoff + 4)))
    charges = round(kinetic.drift / unit) + np.arange(-half, half + 1)
    waves = CircleAxis(2 * half, center, scale, period, charges, np.eye(len(charges))).table(Rule(2, 0.5), 0)
    heights = landscape.height(along(well.point, variable, waves.nodes)) - well.bottom
    matrix = (waves.derivatives[0].conj() * np.minimum(heights, _CEILING * landscape.energy_scale)) @ waves.derivatives[
        0
    ].T
    matrix += np.diag(kinetic.weight * (unit * charges - kinetic.drift) ** kinetic.order)
    return CircleAxis(cutoff, center, scale, period, charges, np.linalg.eigh(matrix)[1][:, : cutoff + 1])
