"""Quadrature of the true density in fitted frames, as a method for the refinement loop.

Gauss-Hermite rules come first, in Laplace's frames and then in triangular ones, for as long as they converge fast.
Kinks, heavy tails and many variables are left to lattices, whose replicas give their error.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, deadline
from hgcore._errors import TooLargeError
from hgcore.frames._triangular_fit import MANY
from hgcore.hermite._rules import LARGEST_LATTICE, HeavyTails, gauss_hermite
from hgcore.problems.posterior._aliases import Oscillation
from hgcore.problems.posterior._check import REPLICAS, RIDGE, Rule, Source, check
from hgcore.problems.posterior._descent import descend, laplace_fits
from hgcore.problems.posterior._mixture import (
    Component,
    Mixture,
    fitting_rounds,
    hills,
    plain_rivals,
    rule_tails,
    sharpened,
    thinned,
)
from hgcore.problems.posterior._modes import MAX_MODES, Modes, affordable
from hgcore.problems.posterior._moments import Moments, Nodes, integrate, joined, merged
from hgcore.problems.posterior._settling import settled
from hgcore.problems.posterior._tails import follow_tails
from hgcore.problems.posterior._target import Target
from hgcore.solvers._refinement import Level, Method, Proposal, Settings

MAX_FREE = 100
GAUSS, LATTICE = "Gauss-Hermite", "lattice"
_CHANGE = {GAUSS: "change between rules", LATTICE: "scatter between replicas"}
# Nodes an axis. Odd and even counts alternate, so that no two rules in a row share a node or a symmetry.
_COUNTS = (3, 4, 5, 6, 7, 10, 13, 18, 25, 34, 47, 64, 89, 124, 171)
_MOST_GAUSS_NODES = 120_000
_MOST_LATTICE_NODES = 2**23
# Standard errors that a lattice's error is taken to be; with eight replicas, chance exceeds it once in 600 times.
_STANDARD_ERRORS = 5
_FIT_POINTS, _FIT_ROUNDS = 4096, 5
_MOST_PATCHES = 12
# A lattice is taken to be at most this much better than the one before.
_MOST_GAIN, _SPIKE_DECAY = 3, 2.5
# A scatter that has fallen this far below a spike has had its cause removed, by a better frame.
_CURED = 30
# Gauss rules that gain less than this each have met a kink, and wander about the answer.
_SMOOTH_GAIN = 6
# With an error of this many tolerances, a better frame is cheaper than a larger lattice.
_FAR = 4
_MOST_SHARPENED, _WORTH_SHARPENING = 4, 0.6
_TAIL_POINTS = 2000
# A frame has strayed if one point has this many points' shares of influence, doubled for each variable.
_STRAYED = 2.5


@dataclass(frozen=True, eq=False)
class _Piece:
    """One component's part of the integral by one rule. `others` are what its error is judged from."""

    rung: int
    nodes: Nodes
    moments: Moments
    others: tuple[Moments, ...]
    suspects: Array | None = None
    leverages: Array | None = None
    lattice: Source | None = None
    has_strayed: bool = False


@dataclass(eq=False)
class _Series:
    mixture: Mixture
    rule: str
    pieces: dict[int, _Piece] = field(default_factory=dict)
    errors: list[Array] = field(default_factory=list)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Refinement(Proposal):
    rungs: dict[int, int]


@dataclass(eq=False, kw_only=True)
class QuadratureLevel(Level, Rule):
    rule: str
    log_masses: Array
    suspects: Array | None = None


class Quadrature(Method[_Refinement, QuadratureLevel]):
    exhausted = "no rule reached the tolerance with a workable number of nodes"

    def __init__(self, target: Target, settings: Settings, waves: list[Oscillation]) -> None:
        if target.size > MAX_FREE:
            raise TooLargeError(
                f"{target.size:,} parameters are left when the conditionally Gaussian ones are integrated out, and "
                f'the solver takes {MAX_FREE}; use a sampler, or frame = "prior" with a cutoff for a circuit'
            )
        self._target, self._settings = target, settings
        self.modes = Modes(target, settings.budget, waves)
        self.modes.search()
        self.tails = follow_tails(target, self.modes.found[0], settings.budget)
        if len(self.tails.along):
            self.modes.climb(self.tails.ridges.points[:, :64])
        self._last: QuadratureLevel | None = None
        self._patches = self._fits = 0
        self._rule_tails: dict[int, HeavyTails] = {}
        self._rung, self._scatter, self._spike = 0, math.inf, 0.0

    def _affordable(self, seconds: float, least: int, most: int) -> int:
        return affordable(self._target, self._settings.budget, seconds, least, most)

    def propose(self) -> Iterator[_Refinement]:
        modes = self.modes.weighty(self._settings.tolerance)[:MAX_MODES]
        mixture = Mixture(tuple(map(Component.of, hills(self._target, modes))))
        yield from self._gauss_rules(mixture, is_fitted=False)
        if self._target.size > MANY:
            with suppress(OutOfTimeError), self._fitting_time():
                mixture = settled(self._target, mixture, self._fit_points(1), self._settings.tolerance)
        while True:
            mixture = self._fitted(self._extended(mixture) or mixture)
            yield from self._gauss_rules(mixture, is_fitted=True)
            if (grown := self._extended(mixture)) is None:
                grown = yield from self._lattices(mixture)
            if grown is None:
                return
            mixture = grown

    def _fitting_time(self) -> AbstractContextManager[None]:
        """Until there is a first level, the loop sets no deadline. Half of the time is then kept for the rules."""
        return deadline(self._settings.budget.remaining / 2 if self._last is None else math.inf)

    def _fit_points(self, components: int) -> int:
        size = self._target.size
        count = self._affordable(0.15 / math.sqrt(components), 128 * size, max(_FIT_POINTS, 512 * size))
        return min(count, 1024 * size) if size <= 2 else count

    def _fitted(self, mixture: Mixture) -> Mixture:
        """Refits the components that matter; a light one is good enough in Laplace's frame."""
        masses, last = np.array([part.log_mass for part in mixture.components]), self._last
        chosen = list(range(len(masses)))
        if last is not None and last.mixture.components == mixture.components:
            chosen = np.flatnonzero(self._errors > self._settings.tolerance / (10 * len(masses))).tolist() or chosen
        self._fits += 1
        count, seed = self._fit_points(len(chosen)), _FIT_ROUNDS * self._fits
        rounds = _FIT_ROUNDS * (2 if self._target.size > MANY else 1)
        fits = [mixture]
        with suppress(OutOfTimeError), self._fitting_time():
            fits.extend(fitting_rounds(self._target, mixture, chosen, count, rounds, seed))
        return fits[-1]

    def _floor(self, rung: int) -> float:
        """The least weight of a node. It falls with each rule, or all would miss the same tail and agree."""
        return float((self._settings.tolerance / 100) ** 1.5 * 0.05 ** max(rung - 3, 0))

    def _nodes(self, rule: str, rung: int) -> int:
        if rule == LATTICE:
            return REPLICAS << rung
        size, count = self._target.size, _COUNTS[rung]
        return (
            len(gauss_hermite(size, count, self._floor(rung))[1])
            if count**size < 20 * _MOST_GAUSS_NODES
            else int(count**size)
        )

    def _proposal(self, series: _Series, rungs: dict[int, int]) -> _Refinement:
        after = {number: piece.rung for number, piece in series.pieces.items()} | rungs
        nodes = sum(self._nodes(series.rule, rung) for rung in after.values())
        memory = 200.0 * nodes * (self._target.size + len(after) / 4)
        name, unit = series.mixture.name, f"{series.rule} nodes"
        return _Refinement(frame=name, resolution=nodes, unit=unit, series=series, memory=memory, rungs=rungs)

    def _to_refine(self, series: _Series) -> dict[int, int]:
        """The components that hold most of the error, each one rung further."""
        errors = series.errors[-1]
        worst = errors >= errors.max() / 4
        return {number: series.pieces[number].rung + 1 for number in np.flatnonzero(worst).tolist()}

    def _has_failed_check(self, series: _Series) -> bool:
        return self._last is not None and self._last.mixture is series.mixture and self._last.checked

    def _gauss_rules(self, mixture: Mixture, is_fitted: bool) -> Iterator[_Refinement]:
        """While the error falls fast enough to reach the tolerance within the nodes allowed."""
        series, tolerance = _Series(mixture, GAUSS), self._settings.tolerance
        # Once they have lost to lattices, they are tried again only where they cost little.
        is_last_chance = is_fitted and not self._rung
        most = self._affordable(2.0 if is_last_chance else 0.1, 1500, _MOST_GAUSS_NODES)
        first = 0 if self._target.size > 2 or self._target.cost > 2e-5 else 4
        if self._nodes(GAUSS, first + 2) > max(most, 4000):
            return
        rungs = dict.fromkeys(range(len(mixture.components)), first)
        while max(rungs.values()) < len(_COUNTS) and self._nodes(GAUSS, max(rungs.values())) <= max(most, 4000):
            done = len(series.errors)
            yield self._proposal(series, rungs)
            if len(series.errors) == done or self._has_failed_check(series):
                return
            totals = [float(errors.sum()) for errors in series.errors]
            # So near the tolerance, another rule costs less than a new frame.
            if is_near := totals[-1] < _FAR * tolerance:
                most = max(most, self._affordable(1.0, 1500, _MOST_GAUSS_NODES))
            if len(totals) > 3 and _is_too_slow(totals, tolerance, is_fitted or is_near):
                return
            rungs = self._to_refine(series)

    def _lattices(self, mixture: Mixture) -> Generator[_Refinement, None, Mixture | None]:
        """Ever larger lattices. Returns a better mixture as soon as one is found."""
        series, size, levels = _Series(mixture, LATTICE), self._target.size, 0
        first = int(math.log2(self._affordable(0.1, 512, 2048 * min(size, 4)) / REPLICAS))
        rungs = dict.fromkeys(range(len(mixture.components)), max(first, self._rung - 1))
        self._scatter, self._spike, spared_at = math.inf, 0.0, 0
        while 2 ** max(rungs.values()) <= LARGEST_LATTICE:
            proposal, done = self._proposal(series, rungs), len(series.errors)
            if proposal.resolution > _MOST_LATTICE_NODES:
                break
            yield proposal
            if len(series.errors) == done:
                break
            self._rung, levels = max(rungs.values()), levels + 1
            is_far = series.errors[-1].sum() > _FAR * self._settings.tolerance
            has_failed, rungs = self._has_failed_check(series), self._to_refine(series)
            if has_failed and not spared_at and self._last and self._last.error < _FAR * self._settings.tolerance:
                # A lattice twice as large reaches further, and may be all that the check lacks. It gets one try.
                spared_at = levels
                continue
            has_failed |= 0 < spared_at == levels - 1
            strayed = [number for number in rungs if has_failed or (levels > 1 and series.pieces[number].has_strayed)]
            if (is_far or has_failed) and (better := self._sharpened(series, list(rungs))) is not None:
                rungs = {number: piece.rung for number, piece in series.pieces.items()} | rungs
                series = _Series(better, LATTICE)
            elif (netted := series.mixture.with_nets(strayed)) is not series.mixture:
                rungs = dict.fromkeys(range(len(netted.components)), max(first, self._rung - 1))
                series, self._scatter, self._spike = _Series(netted, LATTICE), math.inf, 0.0
            elif (has_failed or (is_far and levels % 2 == 0)) and (grown := self._extended(series.mixture)):
                return grown
        return None

    def _sharpened(self, series: _Series, chosen: Sequence[int]) -> Mixture | None:
        """With frames regressed on the last lattices' own nodes, if that gains enough to start them afresh."""
        parts = list(series.mixture.components)
        for number in chosen[:_MOST_SHARPENED]:
            piece = series.pieces[number]
            assert piece.leverages is not None
            rivals = plain_rivals(series.mixture, number, piece.nodes)
            part, left = sharpened(series.mixture, number, piece.nodes, piece.leverages, rivals)
            if left < _WORTH_SHARPENING:
                parts[number] = part
                self._rule_tails.pop(number, None)
        return None if tuple(parts) == series.mixture.components else Mixture(tuple(parts))

    def _extended(self, mixture: Mixture) -> Mixture | None:
        """With components where the last level had points of too much weight: new modes, or else patches."""
        last = self._last
        if last is None or last.suspects is None or not last.suspects.shape[1]:
            return None
        suspects, last.suspects = last.suspects, None
        fresh = self.modes.climb(suspects)
        added = [mode for mode in self.modes.weighty(self._settings.tolerance) if mode in fresh]
        if not added and mixture.name != "affine" and self._patches < _MOST_PATCHES:
            for patch in laplace_fits(self._target, descend(self._target, suspects, 1)):
                is_new = all(other.distances(patch.center[:, None])[0] > 9 for other in added)
                if patch.is_bounded and is_new and len(added) < 2:
                    added.append(patch)
            self._patches += len(added)
        if not added or len(mixture.components) + len(added) > MAX_MODES + _MOST_PATCHES:
            return None
        return Mixture(mixture.fitted + tuple(map(Component.of, added)))

    def _piece(self, series: _Series, component: int, rung: int) -> _Piece:
        if series.rule == GAUSS:
            points, log_volumes = series.mixture.gauss_rule(component, _COUNTS[rung], self._floor(rung))
            nodes, [moments], _ = integrate(self._target, points, log_volumes, np.zeros(len(log_volumes), int))
            before = series.pieces.get(component)
            return _Piece(rung, nodes, moments, (before.moments, *before.others[:2]) if before else ())
        seeds = range(REPLICAS * (100 + rung), REPLICAS * (101 + rung))
        least = rule_tails(self._target.size)
        tails = self._rule_tails.get(component, least)
        points, log_volumes = series.mixture.lattice_rule(component, 2**rung, seeds, tails)
        groups = np.repeat(np.arange(REPLICAS), len(log_volumes) // REPLICAS)
        around = self._last.moments if self._last else None
        nodes, replicas, leverages = integrate(self._target, points, log_volumes, groups, around)
        nodes = replace(nodes, log_volumes=log_volumes - math.log(REPLICAS))
        moments = merged(replicas, 1 / REPLICAS)
        # Points that carry far more than their share mark where the frame fails.
        influences = np.exp(nodes.log_weights - (around or moments).log_mass) * leverages
        ranked = np.argsort(-influences)[:8]
        heavy = ranked[influences[ranked] > max(100 / len(groups), self._settings.tolerance / 10)]
        if 0 < influences.max() < math.inf:
            kept, weights = thinned(np.square(influences / influences.max()), _TAIL_POINTS)
            z = series.mixture.components[component].frame.inverse(points[:, kept])[0]
            self._rule_tails[component] = tails.adapted(z, np.sqrt(weights), least)
        lattice = Source(series.mixture.components[component].frame, tails, len(groups) // REPLICAS)
        has_strayed = bool(influences.max() * len(groups) > _STRAYED * 2**self._target.size)
        return _Piece(rung, nodes, moments, tuple(replicas), points[:, heavy], leverages, lattice, has_strayed)

    def refine(self, proposal: _Refinement) -> QuadratureLevel:
        series = proposal.series
        assert isinstance(series, _Series)
        series.pieces |= {number: self._piece(series, number, rung) for number, rung in proposal.rungs.items()}
        pieces = list(series.pieces.values())
        total = merged([piece.moments for piece in pieces])
        self._errors = np.array([_error(piece, pieces, total, series.rule) for piece in pieces])
        series.errors.append(self._errors)
        error = float(self._errors.sum())
        if series.rule == LATTICE:
            # A scatter that is low by luck, having missed a rare heavy point, is not believed by itself.
            scatter = float(np.linalg.norm(self._errors))
            # One that rose has met such a point, and is remembered for longer.
            self._spike = max(self._spike / _SPIKE_DECAY, scatter if scatter > 1.5 * self._scatter else 0)
            error, self._scatter = max(scatter, self._scatter / _MOST_GAIN, min(self._spike, _CURED * scatter)), scatter
        suspects = [piece.suspects for piece in pieces if piece.suspects is not None]
        self._last = QuadratureLevel(
            signs={_CHANGE[series.rule]: error},
            mixture=series.mixture,
            rule=series.rule,
            nodes=joined([piece.nodes for piece in pieces]),
            moments=total,
            lattices=[piece.lattice for piece in pieces if piece.lattice is not None],
            log_masses=np.array([piece.moments.log_mass for piece in pieces]),
            suspects=np.hstack(suspects) if suspects else None,
        )
        return self._last

    def check(self, level: QuadratureLevel) -> dict[str, float]:
        least = max(384, len(level.nodes.potential) // 8)
        count = self._affordable(
            0.25 if self._target.size < 3 else 0.5, least, max(least, 8192 * min(self._target.size, 4))
        )
        verdict = check(self._target, level, self.modes.found[:16], self.tails, count)
        level.suspects = verdict.suspects
        # What all replicas miss comes on top of their scatter, and a ridge may have a twin that was not followed.
        verdict.signs[RIDGE] += min(level.error, 2 * verdict.signs[RIDGE])
        if not self.modes.is_complete:
            return verdict.signs | {"search for modes, which the time budget cut short": math.inf}
        return verdict.signs


def _is_too_slow(errors: Sequence[float], tolerance: float, is_last_chance: bool) -> bool:
    """Whether a few more rules would not reach the tolerance. Giving up on fitted frames takes more evidence."""
    ratio = min(errors[-1] / max(errors[-2], 1e-300), 1e6)
    ahead = errors[-1] * ratio ** (8 if is_last_chance else 4)
    if ahead <= tolerance:
        return False
    return not is_last_chance or (len(errors) > 5 and errors[-1] > errors[-3] / 2)


def _error(piece: _Piece, pieces: Sequence[_Piece], total: Moments, rule: str) -> float:
    """How far the total moves when this piece is replaced by those that it is judged from."""
    rest = [other.moments for other in pieces if other is not piece]
    rest = [merged(rest)] if rest else []
    moves = np.array([merged([*rest, other]).differences(total) for other in piece.others])
    if rule == LATTICE:
        return float(
            np.nan_to_num(_STANDARD_ERRORS * moves.std(axis=0, ddof=1).max() / math.sqrt(REPLICAS), nan=math.inf)
        )
    if len(moves) < 2:
        return math.inf
    # The rule before last counts a little too, so that two rules which agree by accident are not believed.
    last, second, *third = np.abs(moves).max(axis=1).tolist()
    is_slow = third and third[0] < _SMOOTH_GAIN * second
    return float(max(2 * last, *([2 * second, third[0]] if is_slow else [second / 2])))
