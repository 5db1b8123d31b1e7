"""A density solved by quadrature: what results, Hermite states and circuits are made from."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._rules import HeavyTails
from hgcore.models._joint import Joint
from hgcore.problems.posterior._aliases import FoldedTarget, Oscillation, folded, oscillations
from hgcore.problems.posterior._descent import LaplaceFit
from hgcore.problems.posterior._mixture import Component, Mixture, hills
from hgcore.problems.posterior._modes import affordable
from hgcore.problems.posterior._moments import Moments, Nodes, integrate, joined
from hgcore.problems.posterior._quadrature import Quadrature, QuadratureLevel
from hgcore.problems.posterior._tails import Tails, require_identified
from hgcore.problems.posterior._target import Target
from hgcore.solvers._refinement import Settings, refine

# The cloud is for quantiles, densities and states. Its size in 1, 2 and more variables, and what it may cost.
_CLOUD_POINTS = (2048, 16_384, 32_768)
_CLOUD_SECONDS = 0.15
# In two variables it is spread wide: a density next to a bound is read far out in a tail.
_PLANE_TAILS = HeavyTails(2.0, 0.3)
_ROUNDING = 1e-15
# Without a variance the answer is the quantiles, which finer rules than this do not improve.
_QUANTILE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Solution:
    """With no free coordinate the density is Gaussian: there is then one node, and the mixture is empty.

    Attributes:
        mixture: The heaviest component first, each with the mass that the rule gave it.
        moments: Of the joint density's parameters, by the rule; NaN or infinite where they do not exist.
        rule: The nodes that gave them. They integrate smooth functions as well as they do the moments.
        cloud: A lattice in each frame, evenly spread, for functions that are not smooth.
        owners: The component of each of the cloud's points.
        signs: The signs of error, whose largest is `error`.
        history: The error estimate against the number of nodes.
    """

    target: Target
    mixture: Mixture
    moments: Moments
    rule: Nodes
    cloud: Nodes
    owners: Array
    error: float
    signs: dict[str, float]
    history: list[tuple[int, float]]
    source: str
    notes: list[str]


def _exact(target: Target) -> Solution:
    node, [moments], _ = integrate(target, np.zeros((0, 1)), np.zeros(1), np.zeros(1, int))
    law = target.eliminate(node.points)[1]
    # Rounding moves a mean by about its size, and the residuals' size, times the condition number.
    condition = np.abs(law.factor[:, : target.layout.width]).max(axis=1) * np.linalg.norm(law.loadings, axis=1)
    sizes = np.abs(moments.mean) / np.sqrt(moments.variance)
    error = _ROUNDING * float(condition.max() * (1 + math.sqrt(2 * abs(node.potential[0]))) + sizes.max())
    source, owners = "the closed form of a linear Gaussian model", np.zeros(1, int)
    notes = ["the model is linear, so the posterior is Gaussian and exact up to rounding"]
    return Solution(
        target, Mixture(()), moments, node, node, owners, error, {"rounding": error}, [(1, error)], source, notes
    )


def _cloud(target: Target, mixture: Mixture, settings: Settings) -> tuple[Nodes, Array]:
    count = affordable(target, settings.budget, _CLOUD_SECONDS, 256, _CLOUD_POINTS[min(target.size, 3) - 1])
    masses = np.array([part.log_mass for part in mixture.components])
    shares = np.exp((masses - masses.max()) / 2)
    counts = np.maximum(count * shares / shares.sum(), 32)
    is_wide = (target.size == 2) & (counts > _CLOUD_POINTS[1] / 3)
    rules = [mixture.lattice_rule(k, counts[k], [0], _PLANE_TAILS if wide else None) for k, wide in enumerate(is_wide)]
    parts = [Nodes(points, log_volumes, target.potential(points)) for points, log_volumes in rules]
    return joined(parts), np.repeat(np.arange(len(parts)), [len(part.potential) for part in parts])


def _listed(joint: Joint, marks: Array) -> str:
    names = [joint.names(j) for j in np.flatnonzero(marks)[:4].tolist()]
    return ", ".join(names) + (f" and {marks.sum() - 4:,} more" if marks.sum() > 4 else "")


def _tail_notes(joint: Joint, tails: Tails, levels_off: int | None) -> list[str]:
    notes = []
    if tails.no_variance.any():
        lacks = "no mean and no variance" if (tails.no_mean == tails.no_variance).all() else "no variance"
        notes.append(
            f"the tails are so heavy that there is {lacks} for {_listed(joint, tails.no_variance)}; use the quantiles"
        )
    if levels_off is not None:
        name = joint.names(levels_off)
        notes.append(
            f"strictly the density is improper, as it levels off far out in {name}, though far below its peak; "
            f"the figures are those of the part around its modes, and a bound or a prior on {name} would make it proper"
        )
    return notes


def _is_peak(target: Target, mode: LaplaceFit) -> bool:
    """A descent that starts on a saddle, as symmetry may have it, stays there."""
    around = target.potential(mode.center[:, None] + np.hstack([mode.root, -mode.root]) / 2)
    return bool((around.reshape(2, -1).mean(axis=0) > mode.potential).all())


def _mode_notes(target: Target, method: Quadrature, level: QuadratureLevel, tolerance: float) -> list[str]:
    """Says when weight lies in separate modes, and names a bound that keeps the heaviest from the next."""
    # In a funnel the descents end far from the weight, each at a place of its own.
    least = level.moments.log_mass + math.log(tolerance / 1000)
    if len(modes := [mode for mode in method.modes.weighty(30 * tolerance) if mode.log_mass > least]) < 2:
        return []
    modes = [mode for mode in hills(target, modes) if _is_peak(target, mode)]
    if len(modes) < 2:
        return []
    homes = np.array([mode.distances(level.nodes.points) for mode in modes]).argmin(axis=0)
    shares = np.bincount(homes, level.nodes.weights, len(modes))
    first, second = (modes[k] for k in np.argsort(-shares)[:2])
    spokes = np.hstack([np.zeros((target.size, 1)), np.eye(target.size)])
    here, there = (target.values(mode.center[:, None] + mode.root @ spokes) for mode in (first, second))
    spreads = sum(np.sqrt(x.variance[:, 0] + ((x.mean - x.mean[:, :1]) ** 2).sum(axis=1)) for x in (here, there))
    apart = np.nan_to_num(np.abs(here.mean[:, 0] - there.mean[:, 0]) / spreads)
    note = f"there are {len(modes)} modes that matter, with {1 - shares.max():.2g} of the weight beyond the first"
    if apart.max() < 2:
        return [note]
    j = int(apart.argmax())
    own, other = here.mean[j, 0], there.mean[j, 0]
    bound = 0 if own * other < 0 and abs(own + other) < abs(own - other) / 2 else (own + other) / 2
    key, name = "lower" if own > other else "upper", target.joint.names(j)
    return [f"{note}; {key} = {bound:.4g} on {name} would remove the next, where {name} is {other:.4g}, not {own:.4g}"]


def _alias_note(target: Target, wave: Oscillation) -> str:
    name = target.joint.names(int(target.free[wave.place]))
    bound = f"lower = {2 / wave.spacing:.4g}" if wave.power < 0 else f"lower = 0 and upper = {wave.spacing / 2:.4g}"
    return f"the data cannot tell {name} from its aliases, which are included; {bound} would remove them"


def _source(target: Target, level: QuadratureLevel) -> str:
    frames, eliminated = len(level.mixture.components), len(level.nodes.points) < target.joint.size
    where = f"{frames} {level.mixture.name} frames" if frames > 1 else f"one {level.mixture.name} frame"
    text = f"{level.rule} quadrature of the true density on {len(level.nodes.potential):,} nodes in {where}"
    return f"{text}, with {len(target.layout.linear):,} of the parameters integrated exactly" if eliminated else text


def solve_by_quadrature(target: Target, settings: Settings) -> Solution:
    """The cutoff and the frame of the settings are not used."""
    settings = replace(settings, cutoff=None)
    require_identified(target)
    if not target.size:
        return _exact(target)
    waves = oscillations(target)
    solved = folded(target, waves)
    summed = [fold.wave for fold in solved.folds] if isinstance(solved, FoldedTarget) else []
    searched = [wave for wave in waves if wave not in summed]
    method = Quadrature(solved, settings, searched)
    tails = method.tails
    if tails.no_variance.any():
        settings = replace(settings, tolerance=max(settings.tolerance, _QUANTILE_TOLERANCE))
        method = Quadrature(replace(solved, taming=tails.taming), settings, searched)
    refined = refine(method, settings)
    level = refined.level
    order = np.argsort(-level.log_masses)
    mixture = Mixture(tuple(Component(level.mixture.components[k].frame, level.log_masses[k]) for k in order))
    levels_off = method.modes.levels_off if tails.levels_off is None else tails.levels_off
    notes = _tail_notes(target.joint, tails, levels_off) + _mode_notes(target, method, level, settings.tolerance)
    notes += [_alias_note(target, wave) for wave in summed]
    notes += refined.notes(settings.tolerance)
    signs = level.signs | ({"lack of a variance": math.inf} if tails.no_variance.any() else {})
    if not tails.is_complete:
        signs["survey of the tails, which the time budget cut short"] = math.inf
    if method.modes.has_endless_aliases(settings.tolerance):
        signs["endless series of aliases"] = math.inf
        notes.append(
            "a period's prior reaches zero, where its aliases have no end; bound it below by twice the sampling step"
        )
    mean, variance = level.moments.mean, level.moments.variance
    if (tails.no_variance & ~tails.no_mean).any():
        nodes = level.nodes
        mean = integrate(solved, nodes.points, nodes.log_volumes, np.zeros(len(nodes.potential), int))[1][0].mean
    moments = Moments(
        level.moments.log_mass, np.where(tails.no_mean, math.nan, mean), np.where(tails.no_variance, math.inf, variance)
    )
    error = max(level.error, *signs.values())
    rule, (cloud, owners) = level.nodes, _cloud(solved, mixture, settings)
    if isinstance(solved, FoldedTarget):
        rule, (cloud, sources) = solved.unfolded(rule)[0], solved.unfolded(cloud)
        owners = owners[sources]
    return Solution(
        target,
        mixture,
        moments,
        rule,
        cloud,
        owners,
        error,
        signs,
        refined.history,
        _source(target, level),
        notes,
    )
