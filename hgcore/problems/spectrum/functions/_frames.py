"""The functions to use in each variable at a cutoff, for levels up to an energy."""

import math

import numpy as np

from hgcore.problems.spectrum.functions._axes import Axis, CircleAxis, HermiteAxis, LaguerreAxis, Rule
from hgcore.problems.spectrum.functions._landscape import Extent, Landscape
from hgcore.problems.spectrum.functions._pieces import along

# How far a region may exceed the phase space of the basis before its ends are given up to keep the wells resolved.
_CROWDING = 1.2
# A tail that has fallen by exp(-_FULL_DECAY) holds nothing that rounding does not hide.
_FULL_DECAY = 18.0
# A pole in a periodic potential is cut off at this many level spacings, while functions are chosen for it.
_CEILING = 1e6


def fit_axes(landscape: Landscape, cutoff: int, top: float, is_framed: bool = True) -> list[Axis]:
    return [_axis(landscape, j, cutoff, top, is_framed) for j in range(landscape.size)]


def _axis(landscape: Landscape, variable: int, cutoff: int, top: float, is_framed: bool) -> Axis:
    """The tails that are covered lengthen with the cutoff, in position and in momentum alike."""
    domain, middle = landscape.domains[variable], float(landscape.deepest.point[variable])
    # Levels that a poor frame has pushed too high must not make the next frame poorer still.
    top = min(top, landscape.filling(variable, cutoff + 1))
    decay = min(1 + 1.5 * math.sqrt(cutoff), 1 + cutoff / 2)
    # A continuum takes all the room that it is left, so there the momentum has to keep growing.
    if decay > _FULL_DECAY and top < landscape.threshold(landscape.deepest.bottom):
        decay = _FULL_DECAY
    extent = landscape.extent(variable, top, decay)
    low, high, momentum = extent.low, extent.high, float(extent.momenta.max())
    if domain.period:
        scale = math.sqrt(min(high - low, domain.period) / 2 / momentum)
        return _circle(landscape, variable, cutoff, scale, momentum)
    if domain.is_positive:
        count = cutoff + 2
        affordable = 4 * count**2 / (middle * momentum**2)
        high = max(min(high, _CROWDING * affordable), 1.2 * middle)
        length = high / (4 * count) * max(affordable / high, 1) ** (1 / 3)
        low = max(low, 0.0)
        return LaguerreAxis(cutoff, (low + high) / 2, math.sqrt((high - low) / 2 / momentum), length)
    if not is_framed:
        return HermiteAxis(cutoff, 0.0, 1.0)
    reach = max(middle - low, high - middle)
    while True:
        size, center, scale = _ellipse(extent, reach)
        if size <= _CROWDING * (2 * cutoff + 1) or reach < 1.5 * landscape.deepest.widths[variable]:
            return HermiteAxis(cutoff, center, scale)
        reach *= min(0.93, (_CROWDING * (2 * cutoff + 1) / size) ** 0.7)


def _ellipse(extent: Extent, reach: float) -> tuple[float, float, float]:
    """The least z² + p², with its center and scale, that holds the part within `reach` of the deepest well.

    A basis fills such an ellipse, so it has little momentum to give to a well near its ends.
    """
    middle = extent.places[0]
    low, high = max(extent.low - middle, -reach), min(extent.high - middle, reach)
    is_kept = np.abs(extent.places - middle) <= reach
    x = np.append(extent.places[is_kept] - middle, [low, high])
    momenta = np.append(extent.momenta[is_kept], [0, 0])
    centers = np.linspace(low, high, 41)[:, None, None]
    scales = math.sqrt((high - low) / 2 / momenta.max()) * np.geomspace(0.25, 4, 81)[:, None]
    sizes = (((x - centers) / scales) ** 2 + (scales * momenta) ** 2).max(axis=2)
    i, j = np.unravel_index(sizes.argmin(), sizes.shape)
    return float(sizes[i, j]), float(middle + centers.flat[i]), float(scales.flat[j])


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
