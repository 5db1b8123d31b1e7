"""The choice of frame and cutoff: several frames race, and the most promising one takes the next step."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from hgcore._budget import rising_cutoffs
from hgcore._deadline import OutOfTimeError
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import averages
from hgcore.problems.inverse._candidates import Candidates
from hgcore.problems.inverse._importance import Sample
from hgcore.problems.inverse._target import Target
from hgcore.problems.inverse._track import ENERGY, GalerkinLevel, Track
from hgcore.solvers._refinement import Method, Proposal, Settings

CHECK = "check against the true density"
_SAFETY = 1.2
_LAST_CUTOFF = {1: 400, 2: 110, 3: 32}
_PILOT_STATES = 500
_COSTLY_STATES = 1200
_COSTLY_TRACKS = 3
_FINALISTS = 6
_GOOD_ENERGY = 3e-4


@dataclass(eq=False)
class _Runner:
    track: Track
    cutoffs: Iterator[int]
    score: float = math.inf

    @property
    def states(self) -> int:
        return self.track.levels_tried[-1].basis.dimension

    @property
    def priority(self) -> float:
        """A frame keeps the lead while its error falls faster than its size grows."""
        return self.score * self.states


class Search(Method[Proposal, GalerkinLevel]):
    def __init__(self, target: Target, settings: Settings) -> None:
        self._target, self._settings = target, settings
        self.candidates = Candidates(target, settings)
        self.samples: dict[GalerkinLevel, Sample] = {}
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

    def check(self, level: GalerkinLevel) -> dict[str, float]:
        """Against an importance sample of the true density, with more points if its noise alone is in the way."""
        tolerance, target = self._settings.tolerance, self._target
        for effort in (1, 4, 16):
            sample = self.candidates.sampler.sample(level.frame, *averages(level.state).position_moments, effort)
            found, bound = sample.compare(level.log_density(sample.points), *level.moments, target.reduction.is_mixed)
            seconds = len(sample.log_true) * (target.model.cost + 5e-10 * level.basis.dimension)
            if not _SAFETY * found < tolerance < _SAFETY * bound or seconds > 3:
                break
        self.samples[level] = sample
        return {CHECK: _SAFETY * bound}

    def _may_take(self, track: Track, basis: HermiteBasis) -> bool:
        if self._settings.cutoff is not None or not track.levels_tried or basis.dimension <= _COSTLY_STATES:
            return True
        # A few frames may take large steps; past that the problem is hard, not the frame ill chosen.
        if track not in self._costly and len(self._costly) == _COSTLY_TRACKS:
            return False
        self._costly.add(track)
        return True

    def refine(self, proposal: Proposal) -> GalerkinLevel:
        assert isinstance(proposal.series, Track)
        return proposal.series.climb(proposal.resolution, self._settings.tolerance)

    def _requeue(self, runner: _Runner) -> None:
        """Puts the runner back in the race, if there is reason to."""
        settings, level = self._settings, runner.track.levels_tried[-1]
        if level.checked:
            outside = level.signs[CHECK]
        else:
            survey = self.candidates.sampler.survey
            found, bound = survey.compare(level.log_density(survey.points), *level.moments, False)
            outside = 2 * found - bound
        runner.score = max(level.signs[ENERGY] + level.signs.get("surrogate", 0), outside, 1e-300)
        # Exact in its own frame and still wrong: the frame misses part of the density, or the surrogate does.
        misled = outside > settings.tolerance and level.signs[ENERGY] < (1e-4 if self._racing else 1e-7) * outside
        if settings.cutoff is not None or not misled:
            self._racing.append(runner)

    def _enter(self, frame: PolynomialFrame) -> _Runner | None:
        try:
            track = self.candidates.track(frame)
        except OutOfTimeError:
            raise
        except (ConvergenceError, TooLargeError) as fault:
            self.exhausted = str(fault)
            return None
        self._tracks.append(track)
        least = track.least_cutoff
        return _Runner(track, (m for m in self._schedule(self._settings.cutoff) if m >= least))

    def _needs_rivals(self, leader: _Runner | None) -> bool:
        """Whether the first frame gains too slowly to reach the tolerance at a small size."""
        if leader is None:
            return True
        if self._settings.cutoff is not None:
            # A frame that is good already is not traded for one of higher degree.
            pilot = self.candidates.track(leader.track.frame)
            energy = pilot.climb(next(self._schedule(None)), self._settings.tolerance).signs[ENERGY]
            return energy > _GOOD_ENERGY or len(self.candidates.weighty_modes) > 1
        if len(leader.track.levels_tried) < 2:
            return False
        before, now = (level.signs[ENERGY] + 1e-300 for level in leader.track.levels_tried[-2:])
        ahead = max(leader.score, 10 * now) * min(1, now / before) ** 4
        return ahead > self._settings.tolerance or leader.states > _PILOT_STATES

    def _steps(self) -> Iterator[PolynomialFrame | _Runner]:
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

    def propose(self) -> Iterator[Proposal]:
        for step in self._steps():
            runner = step if isinstance(step, _Runner) else self._enter(step)
            if runner is None or (cutoff := next(runner.cutoffs, None)) is None:
                continue
            track, basis = runner.track, HermiteBasis(self._target.size, cutoff)
            if not self._may_take(track, basis):
                continue
            done = len(track.levels_tried)
            memory = basis.dimension * (20 * basis.dimension if track.is_dense(basis) else 600)
            yield Proposal(frame=track.frame.name, resolution=cutoff, series=track, memory=memory)
            if len(track.levels_tried) > done:
                self._requeue(runner)

    def pilot(self) -> GalerkinLevel:
        """The leading frame at a low cutoff, before any large solve and unchecked."""
        level = None
        for proposal in self.propose():
            assert isinstance(proposal.series, Track)
            levels_tried = proposal.series.levels_tried
            if levels_tried and 3 * levels_tried[-1].basis.dimension > _PILOT_STATES:
                return levels_tried[-1]
            with suppress(ConvergenceError):
                level = self.refine(proposal)
                if proposal.resolution == self._settings.cutoff:
                    break
        if level is None:
            raise ConvergenceError(self.exhausted)
        return level

    def track_of(self, level: GalerkinLevel) -> Track:
        return next(track for track in self._tracks if level in track.levels_tried)

    def finalists(self, levels: Sequence[GalerkinLevel]) -> list[GalerkinLevel]:
        leaders = [
            min(track.levels_tried[::-1], key=lambda level: level.error) for track in self._tracks if track.levels_tried
        ]
        return sorted(leaders, key=lambda level: (level.error, level.energy))[:_FINALISTS]

    def best(self, finalists: Sequence[GalerkinLevel]) -> GalerkinLevel:
        return min(finalists, key=lambda level: (level.signs[ENERGY] > 1, level.signs[CHECK]))
