"""Engines in turn: each takes the times that those before it left unsettled."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, deadline
from hgcore._errors import ConvergenceError, HGError, TooLargeError
from hgcore.problems.dynamics._engine import CHANGE, MASS, NEGATIVE, NORM, TAIL, Engine, Path, Schedule
from hgcore.problems.dynamics._equations import Equation
from hgcore.problems.dynamics._groups import ProductSnapshot
from hgcore.problems.dynamics._snapshots import Snapshot
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.solvers._refinement import Settings, refine

log = logging.getLogger("hgcore")

EngineKind = Callable[[Any, Schedule, Settings], Engine[Any]]
# What an engine that has a successor may spend, of the time that is left.
_SHARE = 0.4
# The last engine leaves some time too if there are early times, those before this share of the last.
_LAST_SHARE, _EARLY = 0.8, 0.3
# A method that has no truncation of its own, or cannot lose mass, leaves these out.
_IDEAL = {MASS: 1.0, NORM: 1.0, NEGATIVE: 0.0, TAIL: 0.0, CHANGE: 0.0}


@dataclass(eq=False, kw_only=True)
class Answer:
    """The best that is known at each checkpoint. `snapshots` has those asked for, as far as they exist."""

    mean: Array
    covariance: Array
    errors: Array
    diagnostics: dict[str, Array] = field(default_factory=dict)
    snapshots: dict[int, Callable[[], Snapshot]] = field(default_factory=dict)
    cutoff: int = 0
    frame: str = "none"
    sources: list[str] = field(default_factory=list)
    history: list[tuple[int, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @staticmethod
    def unknown(count: int, size: int) -> "Answer":
        return Answer(
            mean=np.full((count, size), math.nan),
            covariance=np.full((count, size, size), math.nan),
            errors=np.full(count, math.inf),
            diagnostics={name: np.full(count, math.nan) for name in _IDEAL},
        )

    def padded(self, count: int) -> "Answer":
        """With further checkpoints, at which nothing is known."""

        def longer(values: Array, fill: float = math.nan) -> Array:
            return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), fill)])

        return replace(
            self,
            mean=longer(self.mean),
            covariance=longer(self.covariance),
            errors=longer(self.errors, math.inf),
            diagnostics={name: longer(values) for name, values in self.diagnostics.items()},
        )

    def take(self, path: Path, errors: Array, rows: Array) -> None:
        self.mean[rows], self.covariance[rows], self.errors[rows] = path.mean[rows], path.covariance[rows], errors[rows]
        for values in self.diagnostics.values():
            values[rows] = 0
        for name, found in (_IDEAL | path.readings | path.in_time).items():
            own = self.diagnostics.setdefault(name, np.zeros(len(self.errors)))
            own[rows] = np.broadcast_to(found, len(errors))[rows]


@dataclass(frozen=True)
class _Attempt:
    path: Path
    schedule: Schedule
    history: list[tuple[int, float]]
    reason: str


def with_share(settings: Settings, share: float) -> Settings:
    budget = settings.budget
    return replace(settings, budget=Budget(max(share * budget.remaining, 1e-3), budget.memory / 1e9))


def _attempt(kind: EngineKind, equation: Equation, schedule: Schedule, settings: Settings) -> _Attempt:
    refined = refine(kind(equation, schedule, settings), settings)
    path = refined.level
    if not path.checked:
        path.in_time["lack of an independent check"] = np.where(path.errors <= settings.tolerance, math.inf, 0)
    return _Attempt(path, schedule, refined.history, refined.reason)


def _combined(attempts: list[_Attempt], schedule: Schedule, size: int, tolerance: float) -> Answer:
    answer, owners = Answer.unknown(len(schedule.times), size), np.full(len(schedule.times), -1)
    for number, attempt in enumerate(attempts):
        path, count = attempt.path, len(attempt.schedule.times)
        errors, is_sound = path.errors, np.isfinite(path.mean + path.std).all(axis=1)
        is_better = (errors < answer.errors[:count]) | (is_sound & (owners[:count] < 0))
        # A time that was settled before has no snapshot in this attempt.
        is_better[np.setdiff1d(schedule.asked[schedule.asked < count], attempt.schedule.asked)] = False
        answer.take(path, errors, np.flatnonzero(is_better))
        owners[:count][is_better] = number
    for number in dict.fromkeys(owners[schedule.asked].tolist()):
        attempt, own = attempts[number], schedule.asked[owners[schedule.asked] == number]
        path = attempt.path
        if number >= 0:
            answer.snapshots |= {k: partial(path.snapshot, k) for k in own.tolist()}
            answer.cutoff, answer.frame, answer.history = max(answer.cutoff, path.cutoff), path.frame, attempt.history
            answer.sources.append(path.source)
        answer.notes += path.notes
        if answer.errors[own].max() > tolerance:
            answer.notes += [f"the largest sign of error is the {path.worst_sign}", attempt.reason]
    return answer


class _Turns:
    def __init__(self, kinds: Sequence[EngineKind], equation: Equation, schedule: Schedule, settings: Settings) -> None:
        self._kinds, self._equation, self._schedule, self._settings = kinds, equation, schedule, settings
        self.attempts: list[_Attempt] = []
        self.failure: HGError | None = None

    def _tried(self, kind: EngineKind, asked: Array, share: float) -> _Attempt | None:
        """Only the first answer is worked out whatever it takes."""
        budget = self._settings.budget
        try:
            with deadline(budget.remaining + 0.1 * budget.seconds if self.attempts else math.inf):
                attempt = _attempt(kind, self._equation, self._schedule.only(asked), with_share(self._settings, share))
        except (ConvergenceError, TooLargeError) as fault:
            log.info("%s gave no answer: %s", getattr(kind, "__name__", "an engine"), fault)
            self.failure = fault
            return None
        if attempt.reason.startswith("the time budget"):
            return replace(attempt, reason=f"the time budget of {budget.seconds:g} s ended")
        return attempt

    def settle(self, asked: Array, last_share: float) -> Array:
        """Returns the times that are left."""
        for place, kind in enumerate(self._kinds, start=1):
            if (attempt := self._tried(kind, asked, last_share if place == len(self._kinds) else _SHARE)) is not None:
                self.attempts.append(attempt)
                asked = asked[attempt.path.errors[asked] > self._settings.tolerance]
            if not len(asked):
                break
        return asked


def in_turn(
    kinds: Sequence[EngineKind], equation: Equation, schedule: Schedule, settings: Settings, may_split: bool = True
) -> Answer:
    """With `may_split`, early times that a hopeless late one has held back are tried again by themselves."""
    turns, times = _Turns(kinds, equation, schedule, settings), schedule.times
    is_early = (times < _EARLY * schedule.end) & may_split
    left = turns.settle(schedule.asked, _LAST_SHARE if is_early[schedule.asked].any() else 1)
    for k in left[is_early[left]].tolist():
        if settings.budget.remaining <= 0 or len(turns.settle(np.array([k]), 1)):
            break
    if not turns.attempts:
        raise turns.failure or ConvergenceError("no method applies")
    answer = _combined(turns.attempts, schedule, equation.size, settings.tolerance)
    if answer.errors[schedule.asked].max() > settings.tolerance and isinstance(turns.failure, OutOfTimeError):
        answer.notes.append(f"the time budget of {settings.budget.seconds:g} s ended")
    return answer


def product(groups: list[Array], answers: list[Answer], names: Sequence[str]) -> Answer:
    """Of independent groups of variables."""
    count, leader = len(answers[0].errors), max(answers, key=lambda answer: answer.cutoff)
    whole = Answer.unknown(count, len(names))
    whole.covariance[:], whole.errors = 0, np.max([answer.errors for answer in answers], axis=0)
    whole.cutoff, whole.frame, whole.history = leader.cutoff, leader.frame, leader.history
    members: dict[str, list[str]] = {}
    for group, answer in zip(groups, answers, strict=True):
        whole.mean[:, group], whole.covariance[:, group[:, None], group] = answer.mean, answer.covariance
        members.setdefault(", then ".join(answer.sources), []).extend(names[j] for j in group)
        whole.notes += answer.notes
    listed = (f"for {', '.join(own[:4])}{', ...' if len(own) > 4 else ''}, {how}" for how, own in members.items())
    whole.sources = [f"a product of independent parts: {'; '.join(listed)}"]
    for name in dict.fromkeys(name for answer in answers for name in answer.diagnostics):
        values = [answer.diagnostics[name] for answer in answers if name in answer.diagnostics]
        whole.diagnostics[name] = np.prod(values, axis=0) if name in (MASS, NORM) else np.max(values, axis=0)

    def snapshot(k: int) -> Callable[[], Snapshot]:
        return lambda: ProductSnapshot(groups, [answer.snapshots[k]() for answer in answers])

    whole.snapshots = {k: snapshot(k) for k in answers[0].snapshots if all(k in x.snapshots for x in answers)}
    return whole


def _valid_until(errors: Array, schedule: Schedule, tolerance: float) -> float:
    """The last good checkpoint before the first failed time that was asked for."""
    failed = schedule.asked[errors[schedule.asked] > tolerance]
    if not len(failed):
        return schedule.end
    good = max([0, *schedule.asked[schedule.asked < failed[0]]])
    while good + 1 < failed[0] and errors[good + 1] <= tolerance:
        good += 1
    return float(schedule.times[good])


def trajectory(answer: Answer, schedule: Schedule, names: list[str], tolerance: float) -> Trajectory:
    asked, notes = schedule.asked, list(dict.fromkeys(answer.notes))
    valid, error = _valid_until(answer.errors, schedule, tolerance), float(answer.errors[asked].max())
    if error > tolerance:
        notes.append(f"the result holds until t = {valid:.4g}" if valid else "the result holds at no time after 0")
    snapshots = []
    for k in asked.tolist():
        if k not in answer.snapshots:
            break
        snapshots.append(answer.snapshots[k]())
    return Trajectory(
        source=", then ".join(answer.sources) or "no method gave an answer",
        error_estimate=error,
        tolerance=tolerance,
        cutoff=answer.cutoff,
        frame=answer.frame,
        history=answer.history,
        notes=notes,
        names=names,
        times=schedule.times[asked],
        mean=answer.mean[asked],
        covariance=answer.covariance[asked],
        errors=answer.errors[asked],
        valid_until=valid,
        diagnostics={name: values[asked] for name, values in answer.diagnostics.items()},
        _snapshots=snapshots,
    )
