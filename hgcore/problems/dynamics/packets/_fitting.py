"""A function as a sum of packets, one for each of its parts; and what they miss of it, on fresh points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import eval_legendre, logsumexp, roots_jacobi

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.hermite._projection import tensor_grid
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics._starts import Function, Part
from hgcore.problems.dynamics.packets._packet import Packet, basis_of
from hgcore.problems.dynamics.packets._sums import values

# A part that differs by less than this from a Gaussian is one.
_GAUSSIAN = 2e-11
_MOST_NODES, _MOST_PANELS = 3_000_000, 4000
# Lobatto's rule on [0, 1]. Its ends are nodes, so no jump hides between two panels.
_ROOTS = np.concatenate([[-1], roots_jacobi(7, 1, 1)[0], [1]])
LOBATTO_NODES, LOBATTO_WEIGHTS = 0.5 + (0.5 - 1e-13) * _ROOTS, 1 / (72 * eval_legendre(8, _ROOTS) ** 2)


@dataclass(frozen=True, eq=False)
class Rule:
    """Points as columns, the volume that each stands for, and the function there."""

    points: Array
    volumes: Array
    values: Array


def _line_rule(function: Function, parts: list[Part], variant: int) -> Rule:
    """Panels that are halved where the function is rough, from within each part out to great distances."""
    steps = np.concatenate([np.linspace(0, 12, 49 + 60 * variant), 12 * np.geomspace(1, 1e4, 130 + 7 * variant)])
    edges = np.unique([part.mean[0] + part.std[0] * np.append(0.01 + steps, 0.01 - steps) for part in parts])

    def panels(first: Array, last: Array) -> Array:
        points = first[:, None] + (last - first)[:, None] * LOBATTO_NODES
        found = function(points.reshape(1, -1)).reshape(points.shape)
        return np.array([points, (last - first)[:, None] * LOBATTO_WEIGHTS, found])

    first, last, kept = edges[:-1], edges[1:], []
    whole = panels(first, last)
    mass = abs(whole[1] * whole[2]).sum()
    for depth in range(45):
        middle = (first + last) / 2
        halves = panels(np.append(first, middle), np.append(middle, last))
        errors = abs(
            whole[1:].prod(axis=0).sum(axis=1) - halves[1:].prod(axis=0).sum(axis=1).reshape(2, -1).sum(axis=0)
        )
        is_rough = (errors > 1e-14 * mass) & (depth < 44) & (len(first) < _MOST_PANELS)
        kept.append(whole[:, ~is_rough])
        first, last = np.append(first[is_rough], middle[is_rough]), np.append(middle[is_rough], last[is_rough])
        whole = halves[:, np.tile(is_rough, 2)]
        if not len(first):
            break
    points, volumes, found = np.concatenate(kept, axis=1).reshape(3, -1)
    return Rule(points.real[None], volumes.real, found)


def rule_for(function: Function, parts: list[Part], variant: int) -> Rule:
    """It depends on the survey alone, and each variant has points of its own."""
    size = len(parts[0].mean)
    if size == 1:
        return _line_rule(function, parts, variant)
    random, count = np.random.default_rng(variant), 3000 if size < 20 else 300
    widths = np.array([1, 1 + 1 / math.sqrt(size), 1 + 3 / math.sqrt(size), 8, 40])
    draws = (
        part.mean[:, None] + width * part.factor @ random.standard_normal((size, count))
        for part in parts
        for width in widths
    )
    points = np.hstack(list(draws))
    logs = [
        -((part.distances(points) / widths[:, None]) ** 2) / 2
        - np.log(np.outer(widths, np.diag(part.factor))).sum(axis=1, keepdims=True)
        for part in parts
    ]
    volumes = size * math.log(2 * math.pi) / 2 - np.logaddexp.reduce(np.vstack(logs), axis=0) - math.log(count)
    return Rule(points, np.exp(np.minimum(volumes, 700)), function(points))


def of_ensemble(start: Ensemble, reading: str) -> Packet:
    power, inverse = 0.5 if reading == "amplitude" else 1.0, np.linalg.inv(start.factor)
    log = np.linalg.slogdet(inverse)[1] - len(inverse) * math.log(2 * math.pi) / 2
    return Packet.gaussian(start.mean, power * inverse.T @ inverse, np.zeros(len(inverse)), power * log)


def of_state(state: HermiteState) -> Packet:
    size, whole = state.basis.modes, HermiteBasis(state.basis.modes, state.basis.cutoff)
    vector = np.zeros(whole.dimension, state.coefficients.dtype)
    vector[whole.index(state.basis.occupations)] = state.coefficients
    packet = Packet(np.zeros(size), np.eye(size), np.zeros(size), np.zeros((size, size)), 0j, vector, whole.cutoff)
    return packet.with_cutoff(int(whole.occupations[vector != 0].sum(axis=1).max(initial=0)))


def _corrected(function: Function, frame: Packet, step: float) -> Packet:
    """The Gaussian that agrees with the function on a stencil. Ratios to the frame's keep the phases small."""
    size, unit = frame.size, np.eye(frame.size)
    rows, columns = np.triu_indices(size, 1)
    points = frame.center[:, None] + step * frame.width @ np.hstack(
        [0 * unit[:, :1], unit, -unit, unit[:, rows] + unit[:, columns]]
    )
    ratios = function(points) / frame.values(points)
    ahead, behind, mixed = np.split(np.log(ratios[1:] / ratios[0]), [size, 2 * size])
    curvature = np.diag(ahead + behind)
    curvature[rows, columns] = curvature[columns, rows] = mixed - ahead[rows] - ahead[columns]
    precision = frame.precision - frame.inverse.T @ curvature @ frame.inverse / step**2
    slope = 1j * frame.momentum + frame.inverse.T @ (ahead - behind) / (2 * step)
    offset = np.linalg.solve(precision.real, slope.real)
    log = frame.log_height + np.log(ratios[0]) + (slope - precision @ offset / 2) @ offset
    return Packet.gaussian(frame.center + offset, precision, (slope - precision @ offset).imag, log)


class Fit:
    """Of one part."""

    def __init__(self, function: Function, part: Part, rule: Rule, is_plain: bool) -> None:
        self._function, self._part, self._is_plain, self._stretch = function, part, is_plain, 1.0
        is_near = part.distances(rule.points) < 200
        self._rule = Rule(rule.points[:, is_near], rule.volumes[is_near], rule.values[is_near])
        self._packets: dict[int, tuple[Packet, float]] = {}

    def _error(self, found: Array) -> float:
        rule, unit = self._rule, abs(self._rule.values).max()
        squares = abs(np.array([found - rule.values, rule.values]) / unit) ** 2 @ rule.volumes
        return float(np.nan_to_num(np.sqrt(squares[0] / squares[1]), nan=math.inf))

    @cached_property
    def gaussian(self) -> Packet | None:
        part, size = self._part, len(self._part.mean)
        frame = Packet(part.mean, math.sqrt(2) * part.factor, np.zeros(size), np.zeros((size, size)), 0j, np.ones(1))
        try:
            # The first short step only finds the momentum and the chirp, which longer ones would alias.
            for step in (1e-4, 0.03, 0.7):
                frame = _corrected(self._function, frame, step)
        except (ConvergenceError, np.linalg.LinAlgError):
            return None
        return frame if self._error(frame.values(self._rule.points)) < _GAUSSIAN else None

    @cached_property
    def frame(self) -> Packet:
        """With the part's mean momentum and chirp, and as wide in position as in momentum."""
        rule = self._rule
        unit = abs(rule.values).max()
        weights = rule.volumes * abs(rule.values / unit) ** 2
        is_kept, total = weights > 1e-12 * weights.max(), weights.sum()
        points, weights = rule.points[:, is_kept], weights[is_kept] / total
        center = points @ weights
        try:
            root = np.linalg.cholesky((points - center[:, None]) * weights @ (points - center[:, None]).T)
        except np.linalg.LinAlgError:
            raise ConvergenceError("a part of the function slips between the points") from None
        z, here = np.linalg.solve(root, points - center[:, None]), rule.values[is_kept]
        slopes = np.array([self._function(points + 1e-7 * axis[:, None]) / here - 1 for axis in root.T]) / 1e-7
        # Across a jump the difference is no slope.
        slopes[abs(slopes) > 1e6] = 0
        if self._is_plain:
            slopes = slopes.real
        momentum, chirp = slopes.imag @ weights, -slopes.imag * weights @ z.T
        chirp = (chirp + chirp.T) / 2
        rest = slopes - 1j * (momentum[:, None] - chirp @ z)
        variances, axes = np.linalg.eigh((rest * weights @ rest.conj().T).real)
        shape = axes / np.maximum(variances, 0.25) ** 0.25 @ axes.T
        return Packet(center, root @ shape, np.linalg.solve(root.T, momentum), shape @ chirp @ shape, 0j, np.ones(1))

    def _projected(self, stretch: float, cutoff: int) -> tuple[Packet, float]:
        size, rule = len(self._part.mean), self._rule
        frame = replace(
            self.frame, width=stretch * self.frame.width, chirp=stretch**2 * self.frame.chirp, cutoff=cutoff
        )
        checkpoint()
        if size == 1:
            z, found = frame.local(rule.points), np.zeros(len(rule.values), complex)
            is_near = abs(z[0]) < math.sqrt(2 * cutoff + 1) + 9
            table, envelope = hermite_functions(cutoff, z[0, is_near]), np.exp(frame.log_envelope(z[:, is_near]))
            weighted = (rule.volumes * rule.values)[is_near] * envelope.conj()
            vector = table @ weighted.real + 1j * (table @ weighted.imag)
            found[is_near] = envelope * (vector.real @ table + 1j * (vector.imag @ table))
        else:
            count = {2: 2 * cutoff + 24, 3: cutoff + 12}.get(size, cutoff + 2)
            if count**size > _MOST_NODES:
                raise TooLargeError("a start that is no Gaussian needs too many points in that many variables")
            nodes, weights = quadrature(count)
            z, table = tensor_grid(nodes, size), (hermite_functions(cutoff, nodes) * weights).T
            tensor = self._function(frame.center[:, None] + frame.width @ z) * np.exp(-frame.log_envelope(z))
            for _ in range(size):
                tensor = tensor.reshape(count, -1).T @ table
            vector = tensor.reshape((cutoff + 1,) * size)[tuple(basis_of(size, cutoff).occupations.T)]
        if not 0 < (unit := abs(vector).max()) < math.inf:
            raise ConvergenceError("a part of the function slips between the points")
        packet = replace(frame, coefficients=vector / unit, log=complex(math.log(unit)))
        return packet, self._error(found if size == 1 else packet.values(rule.points))

    def packet(self, cutoff: int) -> tuple[Packet, float]:
        """With its relative error, on the points that it was fitted to."""
        if self.gaussian is not None:
            return self.gaussian, 0.0
        if cutoff not in self._packets:
            factors = (1, 0.8, 1.25) if len(self._part.mean) <= 2 else (1,)
            tried = {self._stretch * factor: self._projected(self._stretch * factor, cutoff) for factor in factors}
            self._stretch = min(tried, key=lambda stretch: tried[stretch][1])
            self._packets[cutoff] = tried[self._stretch]
        return self._packets[cutoff]


class Expansion:
    """`rules` gives the points to fit to, for 0, and fresh ones, for 1."""

    def __init__(
        self, function: Function, parts: list[Part], is_plain: bool, rules: Callable[[int], Rule] | None = None
    ) -> None:
        self.function, self.parts, self._is_plain = function, parts, is_plain
        self._rules = rules or (lambda variant: rule_for(function, parts, variant))
        self.fits = [self._fit(k, rules) for k in range(len(parts))]

    def _fit(self, k: int, rules: Callable[[int], Rule] | None) -> Fit:
        def share(points: Array) -> Array | float:
            """The shares are smooth, and add up to one."""
            if len(self.parts) == 1:
                return 1.0
            logs = np.array([part.log_weight / 2 - part.distances(points) ** 2 / 4 for part in self.parts])
            return np.asarray(np.exp(logs[k] - np.logaddexp.reduce(logs, axis=0)))

        def own(points: Array) -> Array:
            return self.function(points) * share(points)

        if rules is None:
            return Fit(own, self.parts[k], rule_for(own, [self.parts[k]], 0), self._is_plain)
        whole = rules(0)
        return Fit(own, self.parts[k], replace(whole, values=whole.values * share(whole.points)), self._is_plain)

    @property
    def is_gaussian(self) -> bool:
        return all(fit.gaussian is not None for fit in self.fits)

    def packets(self, cutoff: int) -> list[Packet]:
        return [fit.packet(cutoff)[0] for fit in self.fits]

    def error(self, cutoff: int) -> float:
        return max((fit.packet(cutoff)[1] for fit in self.fits), default=0.0)

    @cached_property
    def fresh(self) -> Rule:
        return self._rules(1)

    def misfit(self, packets: list[Packet], log_gains: Array | float = 0.0) -> tuple[float, float]:
        """The log of the norm of what they miss; and how far that can move the moments, in standard deviations.

        The error at each fresh point counts with its gain.
        """
        rule, unit = self.fresh, abs(self.fresh.values).max()
        truth, found = rule.values / unit, values(packets, rule.points, math.log(unit))
        errors, power = np.exp(np.log(abs(found - truth)) + log_gains), 1 if self._is_plain else 2
        weights = rule.volumes * abs(truth) ** power
        offsets = (rule.points - rule.points @ weights[:, None] / weights.sum()) ** 2
        levers = 1 + (offsets / (offsets @ weights / weights.sum())[:, None]).mean(axis=0) / 2
        moved = errors if self._is_plain else errors * (2 * abs(truth) + errors)
        log_norm = logsumexp(2 * np.log(errors), b=rule.volumes) / 2 + math.log(unit)
        return float(log_norm), float(rule.volumes * moved @ levers / weights.sum())
