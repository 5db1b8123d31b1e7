"""Whether the density has an integral, and which parameters have a mean and a variance."""

import math
from dataclasses import dataclass

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.problems.posterior._descent import LaplaceFit, descend, log_cross_sections
from hgcore.problems.posterior._modes import improper
from hgcore.problems.posterior._moments import Nodes, joined
from hgcore.problems.posterior._target import Taming, Target

_OCTAVES = 36
# A descent that stalls in a thin valley makes the tail look too light. More steps are taken where a point is cheap.
_FEW_STEPS, _MANY_STEPS, _CHEAP, _FEW_VARIABLES = 8, 30, 3e-6, 20
# A path ends where it adds less than this to any variance, or where a parameter has moved this many widths.
_LOG_NEGLIGIBLE = -30.0
_FARTHEST = 1e12
# So many octaves out, rounding hides a thin ridge; a path that is this light by then is judged by its trend so far.
_ROUGH_OCTAVE, _LOG_FAINT = 20, -35.0
# An integrand that falls by less than this per doubling of the distance is taken not to fall.
_FLAT = 0.03
# The share of the time that must be left for the rules.
_KEPT_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Tails:
    """Marks over the parameters, and a coordinate with a plateau far away.

    Attributes:
        ridges: Points that hold weight, where one coordinate is far out and the others are at their best. Each stands
            for a slab, and `along` has that coordinate.
        gains: The log of how much heavier the ridge is halfway back to the point before.
        distances: How far out each point is, in standard deviations.
    """

    no_mean: Array
    no_variance: Array
    ridges: Nodes
    along: Array
    gains: Array
    distances: Array
    taming: Taming
    levels_off: int | None
    is_complete: bool


def require_identified(target: Target) -> None:
    """With flat priors, linear parameters that the data cannot tell apart make the density improper."""
    layout = target.layout
    if target.joint.has_prior[layout.linear].all():
        return
    points = np.random.default_rng(0).normal(size=(target.size, 8)) * np.array([0.01, 0.1, 1, 1, 1, 1, 3, 3])
    law = target.eliminate(points)[1]
    pivots = law.pivots
    columns = pivots**2
    for colour in range(layout.width):
        coupled = (layout.partners[:, colour] >= 0) & (layout.colours < colour)
        np.add.at(columns, layout.partners[coupled, colour], law.factor[coupled, colour] ** 2)
    is_lost = ((pivots**2 <= 1e-26 * columns) & np.isfinite(columns)).all(axis=1)
    if is_lost.any():
        name = target.joint.names(int(layout.linear[is_lost.argmax()]))
        raise InputError(
            f"the density is improper: its potential does not confine {name}, as it is flat along that or along a "
            "combination with the others; remove it, bound it, or give it a proper prior"
        )


def _does_not_fall(logs: Array) -> Array:
    """Along the first axis. Two octaves are compared with the two before, so that an oscillation does not decide."""
    if len(logs) < 6:
        return np.asarray(logs[-1] > logs[-2] - _FLAT)
    return np.asarray(logs[-2:].max(axis=0) > logs[-4:-2].max(axis=0) - 2 * _FLAT)


def _plateau(target: Target, mode: LaplaceFit) -> int | None:
    """A coordinate with no prior along which W is the same very far out as merely far."""
    flat = np.flatnonzero(~target.joint.has_prior[target.free] & target.joint.is_plain[target.free])
    for j in flat.tolist():
        points = np.repeat(mode.center[:, None], 4, axis=1)
        points[j] += (np.linalg.norm(mode.root[j]) + abs(mode.center[j])) * np.array([1e7, -1e7, 1e10, -1e10])
        far, farther = target.potential(points).reshape(2, 2)
        if (farther < far + math.log(1e3)).any():
            return int(target.free[j])
    return None


def follow_tails(target: Target, mode: LaplaceFit, budget: Budget) -> Tails:
    """Moves each coordinate out by doublings, both ways, with the others at their best and integrated by Laplace."""
    size, widths = target.size, np.linalg.norm(mode.root, axis=1)
    frozen, signs = np.tile(np.arange(size), 2), np.repeat([1.0, -1.0], size)
    directions = (mode.root @ mode.root.T / widths)[:, frozen] * signs
    near = target.values(mode.center[:, None] + np.hstack([np.zeros((size, 1)), directions / 8]))
    middle = near.mean[:, :1]
    units = np.sqrt(near.variance[:, :1] + 64 * np.nanmax((near.mean - middle) ** 2, axis=1, keepdims=True)) + 1e-300
    paths, offsets, previous = np.arange(2 * size), 2 * directions, near.mean[:, 1:]
    gains, distances = [np.zeros(0)], list[float]()
    seen: list[list[tuple[float, Array]]] = [[] for _ in paths]
    ended, ridges, along = list[int](), [Nodes(np.zeros((size, 0)), np.zeros(0), np.zeros(0))], [frozen[:0]]
    is_complete, steps = True, _MANY_STEPS if target.cost < _CHEAP and size <= _FEW_VARIABLES else _FEW_STEPS

    def is_late() -> bool:
        return budget.remaining < _KEPT_SHARE * budget.seconds

    steps, earlier = steps if size > 1 else 0, directions.copy()
    if steps == _MANY_STEPS:
        # From two points on a ridge its bend is known. Far from a ridge with straight walls, no descent finds it.
        near_starts = mode.center[:, None] + np.hstack([earlier, offsets])
        on_ridges = descend(target, near_starts, steps, frozen=np.tile(frozen, 2), must_stop=is_late).points
        earlier, offsets = np.hsplit(on_ridges - mode.center[:, None], 2)
    for octave in range(2, _OCTAVES):
        # The others go on as they went, along a line or a parabola, or they stay: whichever is lowest.
        bending = mode.center[:, None] + 6 * offsets[:, paths] - 8 * earlier[:, paths]
        onward = mode.center[:, None] + 2 * offsets[:, paths]
        staying = mode.center[:, None] + offsets[:, paths]
        staying[frozen[paths], np.arange(len(paths))] = onward[frozen[paths], np.arange(len(paths))]
        heights = target.potential(np.hstack([onward, staying, bending])).reshape(3, -1)
        starts = np.choose(heights.argmin(axis=0), [onward, staying, bending])
        earlier[:, paths] = offsets[:, paths]
        if is_late():
            is_complete = False
            break
        found = descend(target, starts, steps, frozen=frozen[paths], must_stop=is_late)
        is_complete = not is_late()
        values, offsets[:, paths] = target.values(found.points), found.points - mode.center[:, None]
        slabs = np.log(2.0**octave * widths[frozen[paths]]) + log_cross_sections(target, found, frozen[paths])
        masses = slabs - found.values - mode.log_mass
        reaches = np.log1p(((values.mean - middle) ** 2 + values.variance) / units**2) / 2
        is_sound = np.isfinite(masses) & np.isfinite(reaches).all(axis=0)
        weight = masses + 2 * reaches.max(axis=0)
        before = np.array([seen[path][-1][0] if seen[path] else -math.inf for path in paths])
        for place in np.flatnonzero(is_sound).tolist():
            seen[paths[place]].append((float(masses[place]), reaches[:, place]))
        kept = is_sound & (weight > _LOG_NEGLIGIBLE) & (octave > 2)
        ridges.append(Nodes(found.points, slabs, found.values)[kept])
        along.append(frozen[paths][kept])
        gains.append(np.maximum((before - masses) / 2 - math.log(4), 0)[kept])
        distances += [2.0**octave] * int(kept.sum())
        has_moved = (np.abs(values.mean - previous[:, paths]) / units).max(axis=0) > 1 / math.sqrt(_FARTHEST)
        previous[:, paths] = values.mean
        goes_on = is_sound & (weight > _LOG_NEGLIGIBLE)
        is_last = (reaches.max(axis=0) > math.log(_FARTHEST)) | ~has_moved | (octave == _OCTAVES - 1)
        is_last |= (masses < _LOG_FAINT) & (octave >= _ROUGH_OCTAVE)
        ended += paths[goes_on & is_last].tolist()
        if not len(paths := paths[goes_on & ~is_last]):
            break
    no_mean, no_variance = np.zeros((2, len(middle)), bool)
    for path in (path for path in ended if len(seen[path]) > 1):
        masses, reaches = (np.array(part) for part in zip(*seen[path], strict=True))
        if _does_not_fall(masses):
            raise improper(target, target.free[frozen[path]], signs[path])
        no_mean |= _does_not_fall(masses[:, None] + reaches)
        no_variance |= _does_not_fall(masses[:, None] + 2 * reaches)
    taming = Taming(np.flatnonzero(no_variance), middle[no_variance], units[no_variance])
    levels_off = _plateau(target, mode)
    followed = joined(ridges), np.concatenate(along), np.concatenate(gains), np.array(distances)
    return Tails(no_mean, no_variance, *followed, taming, levels_off, is_complete)
