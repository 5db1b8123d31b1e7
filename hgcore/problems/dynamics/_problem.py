"""What the problems in time share: the choice of chart and cutoff, and the verdict."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._modes import ModeTerms, asymmetry, mode_terms
from hgcore.algebra._polynomial import Polynomial, q
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.problems._base import FramedProblem
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._hooks import checked_times
from hgcore.problems._names import variable_names
from hgcore.problems.dynamics._runs import CHANGE, NEGATIVE, TAIL, Evolution, change_between, evolve_once
from hgcore.problems.dynamics._snapshots import AffineSnapshot
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.solvers._krylov import VECTORS
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Level, Method, Proposal, Settings, refine

_CHECKPOINTS = 12
_LAST_CUTOFF = {1: 400, 2: 130, 3: 50}
_PILOT_STATES = 700
_COSTLY_STATES = 1000
_COSTLY_CUTOFF = 80
_COSTLY_TRACKS = 3


@dataclass(eq=False)
class _Track:
    chart: AffineFrame
    terms: ModeTerms
    cutoffs: Iterator[int]
    runs: list[Evolution] = field(default_factory=list)
    history: list[tuple[int, float]] = field(default_factory=list)

    @cached_property
    def is_unitary(self) -> bool:
        return asymmetry({key: 1j * value for key, value in self.terms.items()}) < 1e-11

    @property
    def error(self) -> float:
        return self.history[-1][1]

    @property
    def is_costly(self) -> bool:
        return self.states > _COSTLY_STATES or self.runs[-1].basis.cutoff > _COSTLY_CUTOFF

    @property
    def states(self) -> int:
        return self.runs[-1].basis.dimension


class DynamicsProblem(FittedProblem[Trajectory]):
    """du/dt = L u. Several charts race at low cutoffs, and the most promising one takes the next step."""

    frames = ("auto", "none", "prior", "affine")
    # Whether the solution itself is the answer, and not only its statistics.
    _IN_NORM = False

    def __init__(self, size: int, times: Any, names: Sequence[str] | None, weights: Any) -> None:
        self._names, self._times = variable_names(names, size, "x"), checked_times(times)
        if not len(self._times):
            raise InputError("times must be a list of increasing numbers, none negative")
        self.modes, self.times = size, tuple(self._times.tolist())
        self._weights = HermiteBasis(size, 0, weights).weights
        between = np.linspace(0, self._times[-1], _CHECKPOINTS + 1)
        apart = np.abs(between[:, None] - self._times).min(axis=1) > self._times[-1] / 100
        self._checkpoints = np.unique([0, *self._times, *between[apart]])
        self._bytes = 16 * (VECTORS + 10 + 2 * len(self._times))
        self._asked = np.searchsorted(self._checkpoints, self._times)

    @abstractmethod
    def _charts(self, settings: Settings, best: Callable[[], Evolution]) -> Iterator[list[AffineFrame]]:
        """Candidates in waves: a wave is tried only if those before it fail. `best` gives the best run so far."""

    @abstractmethod
    def _generator(self, chart: AffineFrame) -> Polynomial: ...

    @abstractmethod
    def _start(self, chart: AffineFrame, basis: HermiteBasis) -> tuple[Array, float]:
        """The initial coefficients, and the share of the initial norm that they are known to miss."""

    @property
    def _horizon(self) -> float:
        """The time from which the exact solution is known to have no moments."""
        return math.inf

    def _independent_errors(self, run: Evolution) -> Array | None:
        """What another method shows of the run's error at each checkpoint, if there is one."""
        return None

    def _schedule(self, last: int | None) -> Iterator[int]:
        size = self.modes
        first, step = {1: 10, 2: 6, 3: 4}.get(size, 2), 2 if size < 8 else 1
        if last is None:
            return rising_cutoffs(size, first, _LAST_CUTOFF.get(size, 40), step)
        lower = [m for m in rising_cutoffs(size, first, last - 4, step) if math.comb(size + m, m) <= _PILOT_STATES]
        return iter([*lower, *([last - 2] if last >= 2 else []), last])

    def _advance(self, track: _Track, cutoff: int, settings: Settings) -> None:
        basis = HermiteBasis(self.modes, cutoff, self._weights)
        require_states(basis, self._bytes)
        start, missed = self._start(track.chart, basis)
        accuracy = min(1e-7, max(settings.tolerance / 1000, 1e-13))
        matrix = GalerkinMatrix(track.terms, basis)
        run = evolve_once(track.chart, matrix, start, self._checkpoints, self._asked, accuracy)
        track.runs = [*track.runs[-2:], run]
        signs = run.signs
        with np.errstate(all="ignore"):
            signs[CHANGE] = change_between(track.runs, self._IN_NORM)
            watched = [
                signs[CHANGE],
                np.full(len(run.mean), missed),
                np.where(self._checkpoints < self._horizon, 0, math.inf),
            ]
            if (checked := self._independent_errors(run)) is not None:
                signs["check against trajectories"] = checked
                watched.append(checked)
            if not self._IN_NORM:
                watched.append(abs(signs["mass"] - 1))
            # The low moments of a weighted chart can be right long before its density is.
            if track.chart.reading != "weighted":
                # Weight at level m lies √m standard deviations out, and a unitary flow never damps it.
                tail = np.maximum.accumulate(signs[TAIL]) * max(cutoff / 2, 1) if track.is_unitary else signs[TAIL]
                watched.append(tail)
                if not self._IN_NORM:
                    watched.append(signs[NEGATIVE])
        run.errors = np.nan_to_num(np.max(watched, axis=0), nan=math.inf, posinf=math.inf)
        track.history.append((cutoff, float(run.errors[self._asked].max())))

    def _valid_until(self, run: Evolution, tolerance: float) -> float:
        failed = self._asked[run.errors[self._asked] > tolerance]
        if not len(failed):
            return float(self._times[-1])
        good = max([0, *self._asked[self._asked < failed[0]]])
        while run.errors[good + 1 : good + 2].max(initial=0) <= tolerance and good + 1 < failed[0]:
            good += 1
        return float(self._checkpoints[good])

    def _score(self, track: _Track) -> float:
        """Capped errors, so that frames can be ranked on the early times when the late ones are hopeless."""
        errors = np.clip(track.runs[-1].errors[1:], 1e-300, 10)
        typical = float(np.exp(np.log(errors).mean())) if len(errors) else 0.0
        if track.error >= 0.5:
            return 0.5 + typical
        # In few variables a chart whose densities are good too is within reach, and is preferred.
        rough = self.modes <= 4 and track.chart.reading == "weighted"
        return max(track.error, min(self._rough_density(track.runs[-1]), 0.4) if rough else 0)

    def _is_hopeless(self, track: _Track) -> bool:
        before, now = (error for _, error in track.history[-2:])
        return self._horizon < math.inf or (track.states > 2 * _COSTLY_STATES and now > max(0.02, before / 1.5))

    def _rough_density(self, run: Evolution) -> float:
        later = self._asked[self._times > 0]
        worst = np.max([run.signs[NEGATIVE][later], run.signs[TAIL][later]], initial=0)
        return float(np.nan_to_num(worst, nan=math.inf, posinf=math.inf))

    def _race(self, settings: Settings) -> "_Race":
        steps = _Steps(
            charts=lambda best: self._charts(settings, best),
            track=lambda chart: _Track(
                chart, mode_terms(self._generator(chart), self.modes), self._schedule(settings.cutoff)
            ),
            memory=lambda cutoff: HermiteBasis(self.modes, cutoff, self._weights).dimension * self._bytes,
            advance=lambda track, cutoff: self._advance(track, cutoff, settings),
            valid_until=lambda track: self._valid_until(track.runs[-1], settings.tolerance),
            score=self._score,
            is_hopeless=self._is_hopeless,
        )
        return _Race(steps, settings)

    def _solve(self, settings: Settings) -> tuple[Trajectory, Callable[[], FramedProblem]]:
        refined = refine(self._race(settings), settings)
        track, notes = refined.level.track, list[str]()
        run, asked = track.runs[-1], self._asked
        valid = self._valid_until(run, settings.tolerance)
        if track.error > settings.tolerance:
            notes.append(refined.reason)
            notes.append(f"the result holds until t = {valid:.4g}" if valid else "the result holds at no time after 0")
            if run.failure:
                notes.append(run.failure)
            if self._horizon < math.inf:
                notes.append(f"the drift carries part of the ensemble to infinity near t = {self._horizon:.3g}")
        elif run.chart.reading == "weighted" and (rough := self._rough_density(run)) > settings.tolerance:
            notes.append(
                f"the moments have converged, but the densities have not (a sign of error is {min(rough, 1):.0e})"
            )
        frame = "prior" if settings.frame == "prior" else "affine"
        result = Trajectory(
            source="the Hermite state, evolved in a fixed frame",
            error_estimate=track.error,
            tolerance=settings.tolerance,
            cutoff=run.basis.cutoff,
            frame="none" if run.chart.is_as_written else frame,
            history=refined.history,
            notes=[f"the state is the {_READINGS[run.chart.reading]}", *notes],
            names=self._names,
            times=self._times,
            mean=run.mean[asked],
            covariance=run.covariance[asked],
            errors=run.errors[asked],
            valid_until=valid,
            diagnostics={name: values[asked] for name, values in run.signs.items()},
            _snapshots=[AffineSnapshot(run.chart, state) for state in run.states.values()],
        )
        return result, lambda: self._in_chart(run.chart, result.frame)

    def _framed(self, settings: Settings) -> FramedProblem:
        first = next(self._charts(settings, lambda: NotImplemented))
        chart = first[0] if len(first) == 1 else self._race(settings).pilot()
        return self._in_chart(chart, settings.frame if settings.frame != "auto" else "affine")

    def _in_chart(self, chart: AffineFrame, frame: str) -> FramedProblem:
        def variables() -> dict[str, Polynomial]:
            positions = [q(j) for j in range(self.modes)]
            return {name: x.operator(positions) for name, x in zip(self._names, chart.images(), strict=True)}

        return FramedProblem(
            modes=self.modes,
            frame=frame,
            polynomial=self._generator(chart),
            variables=variables,
            start=lambda basis: self._start(chart, basis)[0],
            statistics=None if chart.reading == "amplitude" else lambda state: chart.moments(state)[1:],
            times=self.times,
        )


@dataclass(frozen=True, kw_only=True)
class _Steps:
    """What a problem gives the race."""

    charts: Callable[[Callable[[], Evolution]], Iterator[list[AffineFrame]]]
    track: Callable[[AffineFrame], _Track]
    memory: Callable[[int], float]
    advance: Callable[[_Track, int], None]
    valid_until: Callable[[_Track], float]
    score: Callable[[_Track], float]
    is_hopeless: Callable[[_Track], bool]


@dataclass(eq=False, kw_only=True)
class _Level(Level):
    track: _Track
    run: Evolution


class _Race(Method[Proposal, _Level]):
    def __init__(self, steps: _Steps, settings: Settings) -> None:
        self._steps, self._settings = steps, settings
        self._tracks: list[_Track] = []

    def _leader(self) -> _Track:
        steps, settings = self._steps, self._settings
        started = [track for track in self._tracks if track.runs]
        done = [track for track in started if settings.cutoff in (None, track.runs[-1].basis.cutoff)] or started
        return min(done, key=lambda t: (-steps.valid_until(t), steps.score(t)))

    def propose(self) -> Iterator[Proposal]:
        steps, last, tolerance = self._steps, self._settings.cutoff, self._settings.tolerance
        for wave in steps.charts(lambda: self._leader().runs[-1]):
            racing = [steps.track(chart) for chart in wave]
            self._tracks += racing
            costly: set[_Track] = set()
            while racing:
                track = min(racing, key=lambda t: steps.score(t) * math.sqrt(t.states) if len(t.runs) > 1 else -1)
                cutoff = next(track.cutoffs, None)
                large = last is None and len(track.runs) > 2 and track.is_costly
                if large and self._leader().error <= tolerance:
                    return
                if large and len(costly) < _COSTLY_TRACKS:
                    costly.add(track)
                if cutoff is None or (large and (track not in costly or steps.is_hopeless(track))):
                    racing.remove(track)
                    continue
                done = len(track.history)
                yield Proposal(frame=track.chart.reading, resolution=cutoff, series=track, memory=steps.memory(cutoff))
                if len(track.history) == done:
                    return
            if self._leader().error <= tolerance:
                return

    def refine(self, proposal: Proposal) -> _Level:
        track = proposal.series
        assert isinstance(track, _Track)
        self._steps.advance(track, proposal.resolution)
        return _Level(signs={"error at the worst time": track.error}, track=track, run=track.runs[-1])

    def check(self, level: _Level) -> dict[str, float]:
        """The checks against trajectories are made at every level, as they also rank the frames."""
        return {}

    def is_final(self, level: _Level) -> bool:
        return self._steps.score(level.track) <= self._settings.tolerance

    def finalists(self, levels: Sequence[_Level]) -> list[_Level]:
        run = self._leader().runs[-1]
        return [level for level in levels if level.run is run]

    def pilot(self) -> AffineFrame:
        """The leading frame, before any large solve."""
        for proposal in self.propose():
            track = proposal.series
            assert isinstance(track, _Track)
            if len(track.runs) > 1 and 2 * track.states > _PILOT_STATES:
                return track.chart
            self.refine(proposal)
            if proposal.resolution == self._settings.cutoff:
                return track.chart
        return self._leader().chart


_READINGS = {
    "amplitude": "amplitude, whose squared modulus is the density",
    "plain": "solution itself",
    "weighted": "density divided by the root of a Gaussian (the ground-state transform)",
}
