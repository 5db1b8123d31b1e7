"""What a far larger basis does to the levels of one variable.

Under a jump or a sharp edge the levels fall in steps, and several cutoffs in a row may agree on a wrong figure.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hgcore._checks import Array
from hgcore.problems.spectrum.functions._axes import Axis, HermiteAxis, Rule
from hgcore.problems.spectrum.functions._eigenpairs import lowest_pairs
from hgcore.problems.spectrum.functions._landscape import Landscape
from hgcore.problems.spectrum.functions._pieces import Piece, Summand, along
from hgcore.problems.spectrum.functions._quadrature import galerkin

# The larger basis has this many times the functions, within these limits.
_GROWTH, _FEWEST, _MOST = 4, 200, 1000


@dataclass(frozen=True, eq=False)
class _Cut(Piece):
    """The potential along a line."""

    heights: Callable[[Array], Array]

    def __call__(self, points: Array) -> Array:
        return self.heights(points[0])


def sharpness(landscape: Landscape, axes: list[Axis], count: int, ceiling: float) -> Array:
    """The fall of each level. With several variables it is that of the lowest level on each cut, summed."""
    well, total = landscape.deepest, np.zeros(count)
    for j, axis in enumerate(axes):
        larger = min(max(_GROWTH * axis.cutoff, _FEWEST), _MOST)
        if not isinstance(axis, HermiteAxis) or larger < 1.5 * axis.cutoff:
            continue
        pieces, followed = (landscape.pieces, count) if landscape.size == 1 else (_cut(landscape, j), 1)
        levels = []
        for one in (axis, replace(axis, cutoff=larger)):
            matrix = galerkin(pieces, [one], Rule(6.0, 0.5), well.point[[j]], ceiling)
            levels.append(lowest_pairs((matrix + matrix.conj().T) / 2, followed, landscape.energy_scale, 1e-7)[0])
        total += np.abs(levels[0] - levels[1])
    return total


def _cut(landscape: Landscape, variable: int) -> list[Piece]:
    well, kinetic = landscape.deepest, landscape.kinetics[variable]
    side = (0,) * (kinetic.order // 2)
    return [
        Piece(side, side, (), [Summand(kinetic.weight * (-1) ** len(side), ())]),
        _Cut((), (), (0,), [], lambda x: landscape.height(along(well.point, variable, x)) - well.bottom),
    ]
