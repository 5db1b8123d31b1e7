"""Where each variable lives: on the line, on one side of a singularity at 0, or on a circle."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from hgcore.models._graph import Graph
from hgcore.models._kernels import OPERATIONS
from hgcore.models._structure import row_degrees
from hgcore.problems.spectrum.functions._pieces import Piece, along, potential

_CIRCULAR = [code for code, name in enumerate(OPERATIONS) if name in ("sin", "cos", "tan")]
# The most repeats of a potential in one turn of an angle, and the largest denominator in a ratio of frequencies.
_MOST_REPEATS = 12


@dataclass(frozen=True)
class Domain:
    period: float | None = None
    is_positive: bool = False

    @property
    def is_line(self) -> bool:
        return self.period is None and not self.is_positive

    def notes(self, variable: int) -> list[str]:
        if self.period:
            return [
                f"variable {variable} is taken as an angle of period {self.period:.9g}: the levels are those of "
                "periodic states, and each state is a Hermite fit to one period"
            ]
        if self.is_positive:
            return [
                f"variable {variable} is taken as positive, since the potential is singular at 0 or undefined below: "
                "the states vanish at 0, and each is given as a Hermite fit"
            ]
        return []


def find_domain(pieces: list[Piece], variable: int, size: int) -> Domain:
    own = [piece for piece in pieces if variable in piece.inside]
    if period := _period(own, variable, size):
        return Domain(period=period)
    return Domain(is_positive=_ends_at_zero(own, variable, size))


def _ends_at_zero(pieces: list[Piece], variable: int, size: int) -> bool:
    """Whether the potential is undefined below 0, or has a pole there that cannot be integrated."""
    point, far = np.linspace(0.7, 1.3, size), np.geomspace(1e-30, 1e30, 241)
    below, above = (potential(pieces, along(point, variable, side * far)) for side in (-1, 1))
    if not np.isfinite(above).any():
        return False
    if not np.isfinite(below).any():
        return True
    near = np.array([1e-70, 1e-50])
    closer, close = np.abs(potential(pieces, along(point, variable, near))) * near
    return bool(closer > 0 and closer >= close / 2)


def _frequencies(graph: Graph, variable: int) -> list[float]:
    """The slopes of the affine arguments of its circular functions."""
    rows = graph.operands[graph.starts[:-1][np.isin(graph.operations, _CIRCULAR)]]
    rows = rows[row_degrees(graph, np.ones(graph.inputs))[rows] == 1]
    if not len(rows):
        return []
    # So long a step that no phase can round the slope away.
    step = 2.0**200
    values = replace(graph, outputs=rows)(along(np.zeros(graph.inputs), variable, np.array([0, step])))
    return [abs(slope) for slope in (values[:, 1] - values[:, 0]) / step if slope]


def _period(pieces: list[Piece], variable: int, size: int) -> float | None:
    graphs = [one.function for piece in pieces for one in piece.summands if isinstance(one.function, Graph)]
    slopes = [slope for graph in graphs for slope in _frequencies(graph, variable)]
    if not slopes:
        return None
    ratios = [Fraction(slope / min(slopes)).limit_denominator(_MOST_REPEATS) for slope in slopes]
    period = 2 * math.pi / min(slopes) * math.lcm(*(ratio.denominator for ratio in ratios))
    if not _repeats(pieces, variable, size, period, period):
        return None
    if _repeats(pieces, variable, size, period / 2, period):
        period /= 2
    # cos(3x) hinders a rotor, whose angle still runs to 2π. But poles part the cells, as those of tan(x)² do.
    repeats = 2 * math.pi / period
    values = potential(pieces, along(np.zeros(size), variable, np.linspace(0, period, 4096)))
    swings = np.abs(values - np.median(values))
    if abs(repeats - round(repeats)) < 1e-9 and 1 <= round(repeats) <= _MOST_REPEATS:
        return 2 * math.pi if swings.max() <= 1e4 * np.median(swings) else period
    return period


def _repeats(pieces: list[Piece], variable: int, size: int, shift: float, cell: float) -> bool:
    """Each piece is tried apart, and far out too, where even a faint confinement shows."""
    generator = np.random.default_rng(0)
    points = generator.normal(size=(size, 240)) * np.geomspace(1e-3, 1, 240) * min(cell, 1)
    points[variable] = cell * generator.uniform(-1, 1, 240)
    for piece in pieces:
        here = piece(points)
        for turns in (1, 1001, -1001):
            moved = points + turns * shift * (np.arange(size) == variable)[:, None]
            allowed = 1e-11 * abs(turns) * (np.abs(here) + np.nanmedian(np.abs(here)))
            # A few points may lie beside a pole, where rounding is magnified.
            if np.mean(np.abs(piece(moved) - here) <= allowed) < 0.95:
                return False
    return True
