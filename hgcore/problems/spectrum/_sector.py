"""The levels of one symmetry sector, on a basis that selects its own states.

The selection and the Epstein-Nesbet correction are those of CIPSI; the screening is that of heat-bath
configuration interaction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.problems.spectrum._block_solver import lowest_pairs
from hgcore.problems.spectrum._rows import Moves, Outside, Rows

# The factor by which a basis grows. Less wastes solves and blurs the trend; more overshoots the tolerance.
GROWTH = 2.2
_LEAST_GROWTH = 24
# A step is also complete once the correction has fallen to this share, which is sooner in few modes.
_ENOUGH = 0.03
# The lightest candidates, with this share of the weight, stay out: they lead to where a force field falls away.
_NEGLIGIBLE = 0.003
# At most this share of the last residual's square is screened. More saves time and widens the error estimate.
_SCREENED = 0.01
# A corrected level is never trusted to less than this share of its correction.
_TRUST = 0.35
# A level tells how values follow corrections if its correction has fallen to this share.
_TELLING = 0.7
# The slope steepens as a strongly coupled basis grows. A wider margin costs larger bases.
_SLOPE_MARGIN = 3
# The eigensolver's share of the error allowed to a level.
_SOLVER_SHARE = 1e-4

Allowance = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Sector:
    """The lowest levels on some states of one sector.

    Attributes:
        bounds: The eigenvalues on these states, with the `vectors` as columns.
        values: The same after the second-order correction, in increasing order.
        corrections: The size of that correction, and of what it cannot account for.
        noise: What the eigensolver and the screening may have left in each value.
        errors: The absolute error estimate of `values`. It rests on the correction alone unless `has_trend`.
        entries: About how many entries the columns of these states have.
        slope: How far the values moved in the last step, for each unit by which their corrections fell.
    """

    states: Array
    bounds: Array
    vectors: Array
    values: Array
    corrections: Array
    noise: Array
    errors: Array
    outside: Outside
    entries: float
    rounding: float
    has_trend: bool = False
    slope: float = 0.0

    @property
    def is_closed(self) -> bool:
        """Whether no term leads out of the basis, so that its levels are exact."""
        return not len(self.outside.weights) and not self.outside.lost.any()

    @property
    def is_exhausted(self) -> Array:
        """For each level, whether only rounding is left, so that more states cannot help."""
        return np.asarray(self.errors <= 2 * self.rounding + 1e-14 * np.abs(self.values))

    def memory(self, count: int) -> float:
        """The bytes that the next step takes: the eigensolver's vectors, the states and the matrix."""
        size = GROWTH * len(self.states)
        per_state = self.vectors.itemsize * 16 * max(count, 6) + 24 * self.states.shape[1]
        return float(size * per_state + (4 + self.vectors.itemsize) * min(GROWTH * self.entries / 3, size**2))


def solve_sector(moves: Moves, states: Array, count: int, allowance: Allowance, last: Sector | None = None) -> Sector:
    """`allowance` gives the absolute error wanted of levels at given energies. `last` is on the leading states."""
    count = min(count, len(states))
    rows = Rows(moves, states)
    diagonal = moves.diagonal(states)
    if last is None:
        start, wanted = np.zeros((0, 0)), allowance(np.sort(diagonal)[:1]).repeat(count)
    else:
        # The trend must stand out from the eigensolver's error, and a level far from its goal can wait for digits.
        allowed = allowance(last.values)
        start, wanted = last.vectors, _fitted(np.clip(last.corrections, allowed / 100, allowed), count)
        wanted = np.maximum(wanted, _fitted(last.corrections, count) / 100)
    bounds, vectors, noise, rounding = lowest_pairs(rows.off_diagonal(), diagonal, start, _SOLVER_SHARE * wanted)
    least = np.zeros(len(states))
    if last is not None and count <= len(last.values) and last.outside.norms[:count].all():
        shares = (np.abs(vectors) ** 2 / last.outside.norms[:count]).max(axis=1)
        least = _SCREENED / (rows.entries * shares + 1e-300)
    needs = 1 / allowance(bounds if last is None else np.minimum(bounds, _fitted(last.values, count, np.inf)))
    outside = rows.outside(bounds, vectors, needs, least, _goal(len(states)) - len(states))
    # The levels mix at second order, which matters for those that lie closer than their corrections.
    shifts, mixing = np.linalg.eigh(np.diag(bounds - bounds[0]) - outside.lowering)
    values = np.minimum(bounds[0] + shifts, bounds)
    corrections = np.abs(np.einsum("ij,ij->j", mixing.conj(), outside.lowering @ mixing))
    lost = outside.lost / (outside.norms + outside.lost + 1e-300)
    noise = noise + rounding + corrections * np.sqrt(lost) / 2 + np.where(lost > 0.5, np.sqrt(outside.lost), 0)
    corrections = corrections + outside.depths
    return Sector(
        states, bounds, vectors, values, corrections, noise, corrections + noise, outside, rows.entries, rounding
    )


def grown(moves: Moves, sector: Sector, count: int, allowance: Allowance) -> Sector:
    """The sector after one step of selection, with error estimates from the trend over that step."""
    what = f"{int(GROWTH * len(sector.states)):,} selected states are too many"
    require_memory(sector.memory(count), what, "ask for fewer levels or a looser tolerance")
    goal, found = _goal(len(sector.states)), sector
    while True:
        outside = found.outside
        remaining = np.cumsum(outside.weights[::-1])[::-1]
        worthwhile = np.count_nonzero(remaining >= _NEGLIGIBLE * outside.weights.sum())
        chosen = slice(min(max(worthwhile, count - len(found.states)), goal - len(found.states)))
        added = moves.applied(found.states[outside.origins[chosen]], outside.moves[chosen])
        # With nothing to add, only screened entries lead outside; a solve without a last one screens none.
        found = solve_sector(moves, np.vstack([found.states, added]), count, allowance, found if len(added) else None)
        if found.is_closed:
            return found
        before = (sector.corrections / allowance(sector.values))[:count].max()
        has_fallen = (found.corrections / allowance(found.values)).max() <= _ENOUGH * before
        if has_fallen or len(found.states) >= (len(sector.states) + 3 * goal) / 4:
            return _with_trend(sector, found)


def _with_trend(before: Sector, after: Sector) -> Sector:
    """If a value moves in step with its correction, it still has change · ratio / (1 - ratio) to go."""
    count = len(after.values)
    change = np.abs(after.values - _fitted(before.values, count, np.nan))
    earlier = _fitted(before.corrections, count) + 1e-300
    ratio = np.minimum(after.corrections, earlier) / earlier
    to_go = change * np.maximum(2 * ratio / np.maximum(1 - ratio, 0.05), 0.5)
    # A level that is new has no trend, and is not trusted beyond several times its correction.
    to_go = np.where(np.isnan(change), 10 * after.corrections, to_go)
    # One level's change can vanish by chance, or as the new states served others. The rest then speak for it.
    telling = (ratio < _TELLING) & ~np.isnan(change) & (earlier > 10 * _fitted(before.noise, count))
    slopes = change[telling] / (earlier - after.corrections)[telling]
    slope = float(np.quantile(slopes, 0.75)) if len(slopes) else before.slope
    to_go = np.maximum(to_go, max(_TRUST, _SLOPE_MARGIN * slope, before.slope) * after.corrections)
    if before.has_trend:
        to_go = np.maximum(to_go, ratio**2 * _fitted(before.errors - before.noise, count, 0))
    errors = to_go + after.outside.depths + after.noise
    return replace(after, errors=errors, has_trend=True, slope=slope)


def _goal(size: int) -> int:
    return max(int(GROWTH * size), size + _LEAST_GROWTH)


def _fitted(values: Array, count: int, filler: float | None = None) -> Array:
    """Cut or padded to a length, by default with the last value."""
    padding = np.full(max(0, count - len(values)), values[-1] if filler is None else filler)
    return np.concatenate([values[:count], padding])
