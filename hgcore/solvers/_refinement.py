"""The one loop behind every solve: propose a frame, refine, check by an independent method, stop."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from hgcore._budget import Budget
from hgcore._deadline import OutOfTimeError, deadline
from hgcore._errors import ConvergenceError, HGError, TooLargeError
from hgcore._progress import progress

log = logging.getLogger("hgcore")

# The share of the budget by which the check of an unconverged answer may run over.
_CLOSING_SHARE = 0.08


@dataclass(frozen=True)
class Settings:
    tolerance: float
    cutoff: int | None
    frame: str
    budget: Budget


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal:
    """The next piece of work: a frame, and how finely to resolve the solution in it.

    Attributes:
        frame: Its name, for the log.
        resolution: The cutoff, or whatever takes its place, such as a rule's number of nodes.
        series: Proposals of one series refine each other, and make one history.
        memory: Roughly the bytes that it needs.
    """

    frame: str
    resolution: int
    unit: str = "cutoff"
    series: object = None
    memory: float = 0.0

    def __str__(self) -> str:
        return f"{self.frame} frame, {self.unit} {self.resolution:,}"


@dataclass(eq=False, kw_only=True)
class Level:
    """The solution at one resolution. Its error estimate is the largest of its signs of error."""

    signs: dict[str, float] = field(default_factory=dict)
    checked: bool = False

    @property
    def error(self) -> float:
        signs = self.signs.values()
        return math.inf if any(map(math.isnan, signs)) else float(max(signs, default=math.inf))

    @property
    def worst_sign(self) -> str:
        return max(self.signs, key=self.signs.__getitem__)


P = TypeVar("P", bound=Proposal)
L = TypeVar("L", bound=Level)


class Method(ABC, Generic[P, L]):
    """What a kind of problem gives the loop."""

    # Why there was nothing left to propose.
    exhausted = "no frame reached the tolerance at a workable cutoff"

    @abstractmethod
    def propose(self) -> Iterator[P]:
        """Each proposal is refined before the next is asked for, so it may depend on the levels so far."""

    @abstractmethod
    def refine(self, proposal: P) -> L:
        """Solves it. A `ConvergenceError` or `TooLargeError` gives up this proposal alone."""

    @abstractmethod
    def check(self, level: L) -> dict[str, float]:
        """Further signs of error, from a method that does not share the refinement's blind spots."""

    def is_final(self, level: L) -> bool:
        """Whether a checked level that meets the tolerance should end the search."""
        return True

    def finalists(self, levels: Sequence[L]) -> list[L]:
        """When none has converged: the levels that are worth checking, the most promising first."""
        return [min(reversed(levels), key=lambda level: level.error)]

    def best(self, finalists: Sequence[L]) -> L:
        return min(finalists, key=lambda level: level.error)


@dataclass(frozen=True)
class Refined(Generic[L]):
    """The answer, the error estimate at each resolution of its series, and why the loop stopped."""

    level: L
    history: list[tuple[int, float]]
    reason: str

    def notes(self, tolerance: float) -> list[str]:
        if self.level.error <= tolerance:
            return []
        return [f"the largest sign of error is the {self.level.worst_sign}", self.reason]


def refine(method: Method[P, L], settings: Settings) -> Refined[L]:
    """Runs until a checked level meets the tolerance or has the cutoff asked for, or the budget ends."""
    return _Loop(method, settings).run()


class _Loop(Generic[P, L]):
    def __init__(self, method: Method[P, L], settings: Settings) -> None:
        self._method, self._settings = method, settings
        self._proposals: dict[L, P] = {}
        self._failure: HGError | None = None
        self._start = time.monotonic()

    @property
    def _is_budgeted(self) -> bool:
        """A first level is always worked out, so that there is something to report; so is a given cutoff."""
        return bool(self._proposals) and self._settings.cutoff is None

    def run(self) -> Refined[L]:
        answer, reason = self._search()
        level = answer or self._best_so_far()
        log.info("stopped after %.2f s: %s", time.monotonic() - self._start, reason)
        series = self._proposals[level].series
        history = [
            (proposal.resolution, step.error)
            for step, proposal in self._proposals.items()
            if proposal.series is series and step.error < math.inf
        ]
        return Refined(level, history, reason)

    def _search(self) -> tuple[L | None, str]:
        settings, proposals = self._settings, self._method.propose()
        with progress("solving") as advance:
            while True:
                try:
                    with deadline(settings.budget.remaining if self._is_budgeted else math.inf):
                        if (proposal := next(proposals, None)) is None:
                            return None, str(self._failure or self._method.exhausted)
                        level = self._attempt(proposal)
                except OutOfTimeError:
                    if not self._proposals:
                        raise
                    return None, f"the time budget of {settings.budget.seconds:g} s ended"
                if level is None:
                    continue
                advance(note=f"{proposal}, error {level.error:.0e}")
                if settings.cutoff is not None:
                    if proposal.resolution == settings.cutoff:
                        return level, "the cutoff was given"
                elif level.error <= settings.tolerance and self._method.is_final(level):
                    return level, "the tolerance was met"

    def _attempt(self, proposal: P) -> L | None:
        settings = self._settings
        try:
            if self._is_budgeted and settings.budget.remaining < 0:
                raise OutOfTimeError
            if self._is_budgeted and proposal.memory > settings.budget.memory:
                raise TooLargeError(f"{proposal} would pass the memory budget of {settings.budget.memory / 1e9:.3g} GB")
            level = self._method.refine(proposal)
        except (ConvergenceError, TooLargeError) as fault:
            cannot_go_on = settings.cutoff is not None and isinstance(fault, TooLargeError)
            if isinstance(fault, OutOfTimeError) or cannot_go_on:
                raise
            log.info("%s: given up, as %s", proposal, fault)
            self._failure = fault
            return None
        self._proposals[level] = proposal
        log.info("%s: error %.1e (%s)", proposal, level.error, level.worst_sign)
        if level.error <= settings.tolerance or proposal.resolution == settings.cutoff:
            self._check(level)
        return level

    def _check(self, level: L) -> None:
        signs = self._method.check(level)
        level.signs, level.checked = level.signs | signs, True
        for name, size in signs.items():
            log.info("%s: %s %.1e", self._proposals[level], name, size)

    def _best_so_far(self) -> L:
        if not self._proposals or self._settings.cutoff is not None:
            raise self._failure or ConvergenceError(self._method.exhausted)
        finalists, budget = self._method.finalists(list(self._proposals)), self._settings.budget
        try:
            with deadline(budget.remaining + _CLOSING_SHARE * budget.seconds):
                for level in finalists:
                    if not level.checked:
                        self._check(level)
        except OutOfTimeError:
            log.info("no time was left to check the best level")
        if checked := [level for level in finalists if level.checked]:
            return self._method.best(checked)
        # What has not been checked must not count as converged.
        if finalists[0].error <= self._settings.tolerance:
            finalists[0].signs["lack of an independent check"] = math.inf
        return finalists[0]
