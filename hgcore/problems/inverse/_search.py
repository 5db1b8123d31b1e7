"""The choice of frame and cutoff: several frames race, and the most promising one takes the next step."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hgcore._errors import ConvergenceError, TooLargeError
from hgcore._progress import progress
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import Settings
from hgcore.problems.inverse._frames import Frame, fit_frame, orderings
from hgcore.problems.inverse._modes import Bump, find_modes
from hgcore.problems.inverse._referee import Referee, Sample
from hgcore.problems.inverse._surrogate import fit_surrogate
from hgcore.problems.inverse._target import Target
from hgcore.problems.inverse._track import Rung, Track
from hgcore.solvers._budget import OutOfTimeError, rising_cutoffs

CHECK = "check against the true density"
_SAFETY = 1.2
_LAST_CUTOFF = {1: 400, 2: 100, 3: 30}
_PILOT_STATES = 500
_COSTLY_STATES = 1200
_MAX_DEGREE = 26


def fixed_frame(target: Target, name: str) -> Frame:
    prior, rows = target.reduction.prior, np.arange(target.size)
    if name == "prior":
        return Frame(name, rows, np.zeros(target.size), math.sqrt(2) * target.reduction.root)
    return Frame(name, rows, -prior.mean / prior.std, np.diag(1 / prior.std))


class Search:
    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.settings = target, settings
        self.notes: list[str] = []
        self._cutoffs: dict[Track, Iterator[int]] = {}
        self._scores: dict[Track, float] = {}
        self._tracks: list[Track] = []
        self._costly: set[Track] = set()
        self.samples: dict[Rung, Sample] = {}

    @cached_property
    def modes(self) -> list[Bump]:
        return find_modes(self.target)

    @cached_property
    def referee(self) -> Referee:
        return Referee(self.target, self.modes)

    def _frames(self) -> Iterator[list[Frame]]:
        """In waves, so that an easy problem fits one frame only."""
        target, name = self.target, self.settings.frame
        if name in ("none", "prior"):
            yield [fixed_frame(target, name)]
            return
        neighbours = target.neighbours()
        orders = orderings(neighbours)
        if target.size > 3 and not neighbours.all():
            # Two hubs may come in either order.
            orders.append([orders[0][1], orders[0][0], *orders[0][2:]])
            orders = [list(order) for order in dict.fromkeys(map(tuple, (orders[0], orders[2], orders[1])))][
                :2
            ]
        affine = [frame for frame in [fit_frame(target, self.modes[0], neighbours, orders[0], 1)] if frame]
        if name != "polynomial":
            yield affine
        bent = []
        if name != "affine":
            degrees = [d for d in (2, 3) if d == 2 or 2 * d * (target.degree or 1) <= _MAX_DEGREE]
            fits = (
                fit_frame(target, self.modes[0], neighbours, order, degree)
                for degree in degrees
                for order in orders
                if self.settings.budget.remaining > 0
            )
            bent = [frame for frame in fits if frame]
        wide = Frame.of_gaussian("affine", *self.referee.survey.moments(), orders[0])
        usable = (np.diag(wide.linear) > 1e-8 * np.abs(wide.linear).max(axis=1)).all()
        covering = [wide] if usable and (target.size <= 6 or len(self.modes) > 1) else []
        yield bent + covering if name != "polynomial" else bent or affine + covering

    def track(self, frame: Frame) -> Track:
        target, rescales = self.target, frame.name not in ("none", "prior")
        if target.degree is not None:
            return Track(
                frame, target.assembled(target.composed(frame.images()), frame.images()), None, rescales
            )
        sample = self.referee.sample(frame, np.zeros(target.size), np.eye(target.size) * 0.7)
        surrogate = fit_surrogate(target, frame, sample, self.settings.tolerance / 8)
        return Track(frame, surrogate.potential, surrogate, rescales)

    def _schedule(self, last: int | None) -> Iterator[int]:
        size = self.target.size
        first, step = {1: 8, 2: 6, 3: 4}.get(size, 2), 2 if size < 8 else 1
        if last is None:
            return rising_cutoffs(size, first, _LAST_CUTOFF.get(size, 60), step)
        pilots = [
            m
            for m in rising_cutoffs(size, first, last - 3, step)
            if HermiteBasis(size, m).dimension <= _PILOT_STATES
        ]
        return iter([*pilots, *([last - step] if last >= step else []), last])

    def check(self, rung: Rung) -> None:
        """Adds the independent check, with more points if its noise alone is in the way."""
        tolerance = self.settings.tolerance
        for effort in (1, 4, 16):
            sample = self.referee.sample(rung.frame, *rung.state._position_moments, effort)
            found, bound = sample.compare(
                rung.log_density(sample.points), *rung.moments, self.target.reduction.is_mixed
            )
            cost = len(sample.log_true) * (self.target.program.cost + 5e-10 * rung.levels.basis.dimension)
            if not _SAFETY * found < tolerance < _SAFETY * bound or cost > min(
                3, self.settings.budget.remaining / 10
            ):
                break
        rung.signs[CHECK], self.samples[rung] = _SAFETY * bound, sample

    def _advance(self, track: Track) -> Rung | None:
        """One more cutoff. The track leaves the race when it has none left."""
        settings, score = self.settings, self._scores.pop(track, 0.0)
        cutoff = next(self._cutoffs[track], None)
        if cutoff is None:
            return None
        size = HermiteBasis(track.size, cutoff).dimension
        fixed = settings.cutoff is not None
        if size > _COSTLY_STATES and not fixed:
            # Two frames may take large steps; past that the problem is hard, not the frame ill chosen.
            if track not in self._costly and len(self._costly) == 2:
                return None
            self._costly.add(track)
            if (
                size * (20 * size if track.is_dense(HermiteBasis(track.size, cutoff)) else 600)
                > settings.budget.memory
            ):
                self.notes = [
                    f"cutoff {cutoff} would pass the memory budget of {settings.budget.memory / 1e9:.3g} GB"
                ]
                return None
        rung = track.climb(cutoff, settings.tolerance, None if fixed or not track.rungs else settings.budget)
        internal = rung.signs["ground energy"] + rung.signs.get("surrogate", 0)
        if rung.error <= settings.tolerance or cutoff == settings.cutoff:
            self.check(rung)
        survey = self.referee.survey if size <= _COSTLY_STATES and CHECK not in rung.signs else None
        if survey:
            found, bound = survey.compare(rung.log_density(survey.points), *rung.moments, False)
            score = max(2 * found - bound, 0.0)
        self._scores[track] = max(internal, rung.signs.get(CHECK, score if survey else 0.0), 1e-300)
        if (
            CHECK in rung.signs
            and not fixed
            and internal < 1e-6 * settings.tolerance * min(1, rung.signs[CHECK])
        ):
            del self._scores[track]
        return rung

    def _priority(self, track: Track) -> float:
        """A frame keeps the lead while its error falls faster than its size grows."""
        return self._scores[track] * track.rungs[-1].levels.basis.dimension

    def _enter(self, frame: Frame, last: int | None) -> None:
        track = self.track(frame)
        self._tracks.append(track)
        self._cutoffs[track] = self._schedule(last)
        self._advance(track)

    def run(self, last: int | None, pilot_only: bool = False) -> Track:
        """The track whose final rung is the answer."""
        waves, failure = self._frames(), None
        pending: list[Frame] = []
        with progress("solving") as advance:
            while not self._finished(last):
                leader = min(self._scores, key=self._priority, default=None)
                stalled = leader is None or last is not None or self._is_slow(leader)
                try:
                    if self._has_answer and last is None:
                        self.settings.budget.check()
                    if not pending and stalled:
                        pending = next(waves, [])
                    if pending:
                        self._enter(pending.pop(0), last)
                    elif leader is None:
                        break
                    elif pilot_only and 3 * leader.rungs[-1].levels.basis.dimension > _PILOT_STATES:
                        return leader
                    elif rung := self._advance(leader):
                        advance(note=f"cutoff {rung.levels.basis.cutoff}, error {rung.error:.0e}")
                except OutOfTimeError as fault:
                    self.notes = [str(fault)]
                    break
                except (ConvergenceError, TooLargeError) as fault:
                    failure = fault
                    if last is not None and isinstance(fault, TooLargeError) and not pending:
                        raise
        finalists = [t for t in self._tracks if t.rungs and last in (None, t.rungs[-1].levels.basis.cutoff)]
        if not finalists:
            raise failure or ConvergenceError("no frame could be fitted to this density")
        return self._best(finalists, last, failure)

    @property
    def _has_answer(self) -> bool:
        return any(track.rungs for track in self._tracks)

    def _is_slow(self, track: Track) -> bool:
        """Whether the last step gained too little to reach the tolerance at a small size."""
        if len(track.rungs) < 2:
            return False
        before, now = (rung.signs["ground energy"] + 1e-300 for rung in track.rungs[-2:])
        error = max(self._scores[track], 10 * now) * min(1, now / before) ** 3
        return error > self.settings.tolerance or track.rungs[-1].levels.basis.dimension > _PILOT_STATES

    def _finished(self, last: int | None) -> bool:
        rungs = [track.rungs[-1] for track in self._tracks if track.rungs]
        if last is not None:
            return any(rung.levels.basis.cutoff == last for rung in rungs)
        return any(CHECK in rung.signs and rung.error <= self.settings.tolerance for rung in rungs)

    def _best(self, tracks: list[Track], last: int | None, failure: Exception | None) -> Track:
        if not self._finished(last):
            for track in sorted(tracks, key=lambda t: (t.rungs[-1].error, t.rungs[-1].energy))[:6]:
                if CHECK not in track.rungs[-1].signs:
                    self.check(track.rungs[-1])
            self.notes = self.notes or [
                str(failure) if failure else "no frame reached the tolerance at a workable cutoff"
            ]
        checked = (track for track in tracks if CHECK in track.rungs[-1].signs)
        return min(
            checked, key=lambda t: (t.rungs[-1].error > self.settings.tolerance, t.rungs[-1].signs[CHECK])
        )
