"""The choice of frame and cutoff: several frames race, and the most promising one takes the next step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from hgcore._errors import ConvergenceError, HGError, TooLargeError
from hgcore._progress import progress
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import Settings
from hgcore.problems.inverse._candidates import Candidates
from hgcore.problems.inverse._frames import Frame
from hgcore.problems.inverse._referee import Sample
from hgcore.problems.inverse._target import Target
from hgcore.problems.inverse._track import ENERGY, Rung, Track
from hgcore.solvers._budget import OutOfTimeError, rising_cutoffs

CHECK = "check against the true density"
_SAFETY = 1.2
_LAST_CUTOFF = {1: 400, 2: 110, 3: 32}
_PILOT_STATES = 500
_COSTLY_STATES = 1200
_COSTLY_TRACKS = 3
_GOOD_ENERGY = 3e-4


@dataclass(eq=False)
class _Runner:
    track: Track
    cutoffs: Iterator[int]
    score: float = math.inf

    @property
    def states(self) -> int:
        return self.track.rungs[-1].basis.dimension

    @property
    def priority(self) -> float:
        """A frame keeps the lead while its error falls faster than its size grows."""
        return self.score * self.states


class Search:
    def __init__(self, target: Target, settings: Settings) -> None:
        self._target, self._settings = target, settings
        self.candidates = Candidates(target, settings)
        self.stopped_by = ""
        self.samples: dict[Rung, Sample] = {}
        self._tracks: list[Track] = []
        self._racing: list[_Runner] = []
        self._costly: set[Track] = set()

    def _schedule(self, last: int | None) -> Iterator[int]:
        size = self._target.size
        first, step = {1: 8, 2: 6, 3: 4}.get(size, 2), 2 if size < 8 else 1
        if last is None:
            return rising_cutoffs(size, first, _LAST_CUTOFF.get(size, 60), step)
        pilots = (m for m in rising_cutoffs(size, first, last - 3, step) if math.comb(size + m, m) <= _PILOT_STATES)
        return iter([*pilots, *([last - step] if last >= step else []), last])

    def _check(self, rung: Rung) -> None:
        """Adds the independent check, with more points if its noise alone is in the way."""
        tolerance, target = self._settings.tolerance, self._target
        for effort in (1, 4, 16):
            sample = self.candidates.referee.sample(rung.frame, *rung.state._position_moments, effort)
            found, bound = sample.compare(rung.log_density(sample.points), *rung.moments, target.reduction.is_mixed)
            seconds = len(sample.log_true) * (target.program.cost + 5e-10 * rung.basis.dimension)
            if not _SAFETY * found < tolerance < _SAFETY * bound or seconds > 3:
                break
        rung.signs[CHECK], self.samples[rung] = _SAFETY * bound, sample

    def _may_take(self, track: Track, basis: HermiteBasis) -> bool:
        if self._settings.cutoff is not None or not track.rungs:
            return True
        memory = self._settings.budget.memory
        if basis.dimension * (20 * basis.dimension if track.is_dense(basis) else 600) > memory:
            raise TooLargeError(f"cutoff {basis.cutoff} would pass the memory budget of {memory / 1e9:.3g} GB")
        if basis.dimension <= _COSTLY_STATES:
            return True
        # A few frames may take large steps; past that the problem is hard, not the frame ill chosen.
        if track not in self._costly and len(self._costly) == _COSTLY_TRACKS:
            return False
        self._costly.add(track)
        return True

    def _advance(self, runner: _Runner) -> Rung | None:
        """One more cutoff. The runner goes back in the race if there is reason to."""
        settings, track, cutoff = self._settings, runner.track, next(runner.cutoffs, None)
        if cutoff is None or not self._may_take(track, HermiteBasis(track.size, cutoff)):
            return None
        timed = settings.cutoff is None and bool(track.rungs)
        rung = track.climb(cutoff, settings.tolerance, settings.budget if timed else None)
        if rung.error <= settings.tolerance or cutoff == settings.cutoff:
            self._check(rung)
            outside = rung.signs[CHECK]
        else:
            survey = self.candidates.referee.survey
            found, bound = survey.compare(rung.log_density(survey.points), *rung.moments, False)
            outside = 2 * found - bound
        runner.score = max(rung.signs[ENERGY] + rung.signs.get("surrogate", 0), outside, 1e-300)
        # Exact in its own frame and still wrong: the frame misses part of the density, or the surrogate does.
        misled = outside > settings.tolerance and rung.signs[ENERGY] < (1e-4 if self._racing else 1e-7) * outside
        if settings.cutoff is not None or not misled:
            self._racing.append(runner)
        return rung

    def _enter(self, frame: Frame) -> Rung | None:
        self._tracks.append(track := self.candidates.track(frame))
        cutoffs, least = self._schedule(self._settings.cutoff), track.least_cutoff
        return self._advance(_Runner(track, (m for m in cutoffs if m >= least)))

    def _needs_rivals(self, leader: _Runner | None) -> bool:
        """Whether the first frame gains too slowly to reach the tolerance at a small size."""
        if leader is None:
            return True
        if self._settings.cutoff is not None:
            # A frame that is good already is not traded for one of higher degree.
            pilot = self.candidates.track(leader.track.frame)
            energy = pilot.climb(next(self._schedule(None)), self._settings.tolerance, None).signs[ENERGY]
            return energy > _GOOD_ENERGY or len(self.candidates.weighty_modes) > 1
        if len(leader.track.rungs) < 2:
            return False
        before, now = (rung.signs[ENERGY] + 1e-300 for rung in leader.track.rungs[-2:])
        ahead = max(leader.score, 10 * now) * min(1, now / before) ** 4
        return ahead > self._settings.tolerance or leader.states > _PILOT_STATES

    def _is_answer(self, rung: Rung | None) -> bool:
        if rung is None or CHECK not in rung.signs:
            return False
        fixed = self._settings.cutoff
        return rung.error <= self._settings.tolerance if fixed is None else rung.basis.cutoff == fixed

    def _steps(self) -> Iterator[Frame | _Runner]:
        yield self.candidates.first()
        while not self._needs_rivals(self._racing[0] if self._racing else None):
            yield self._racing.pop()
            if self._settings.cutoff is not None:
                break
        else:
            yield from self.candidates.others()
        while self._racing:
            self._racing.sort(key=lambda runner: runner.priority)
            yield self._racing.pop(0)

    def run(self, pilot_only: bool = False) -> tuple[Track, Rung]:
        """The best rung. With `pilot_only`, the leader's, before any large solve and unchecked."""
        fixed, failure = self._settings.cutoff is not None, None
        with progress("solving") as advance:
            for step in self._steps():
                try:
                    if not fixed and any(track.rungs for track in self._tracks):
                        self._settings.budget.check()
                    if pilot_only and isinstance(step, _Runner) and 3 * step.states > _PILOT_STATES:
                        return step.track, step.track.rungs[-1]
                    rung = self._advance(step) if isinstance(step, _Runner) else self._enter(step)
                except (ConvergenceError, TooLargeError) as fault:
                    failure, self.stopped_by = fault, str(fault)
                    if isinstance(fault, OutOfTimeError) or (fixed and isinstance(fault, TooLargeError)):
                        break
                    continue
                if rung is not None:
                    advance(note=f"cutoff {rung.basis.cutoff}, error {rung.error:.0e}")
                    if self._is_answer(rung):
                        return next(track for track in self._tracks if rung in track.rungs), rung
        return self._best_unconverged(failure)

    def _best_unconverged(self, failure: HGError | None) -> tuple[Track, Rung]:
        finalists = [
            (track, min(track.rungs[::-1], key=lambda rung: rung.error)) for track in self._tracks if track.rungs
        ]
        if not finalists or self._settings.cutoff is not None:
            raise failure or ConvergenceError("no frame could be fitted to this density")
        self.stopped_by = self.stopped_by or "no frame reached the tolerance at a workable cutoff"
        finalists.sort(key=lambda pair: (pair[1].error, pair[1].energy))
        for _, rung in finalists[: 6 if self._settings.budget.remaining > 0 else 1]:
            if CHECK not in rung.signs:
                self._check(rung)
        checked = (pair for pair in finalists if CHECK in pair[1].signs)
        return min(checked, key=lambda pair: (pair[1].signs[ENERGY] > 1, pair[1].signs[CHECK]))
