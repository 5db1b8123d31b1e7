"""What every method for a problem in time gives the refinement loop."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from hgcore._checks import Array
from hgcore.problems.dynamics._equations import Equation
from hgcore.problems.dynamics._snapshots import Snapshot
from hgcore.solvers._refinement import Level, Method, Proposal, Settings

# The diagnostics that every result has.
MASS, NORM, NEGATIVE = "mass", "norm", "negative density"
CHANGE, TAIL = "change between cutoffs", "weight near the cutoff"
_BETWEEN = 12

E = TypeVar("E", bound=Equation)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The checkpoints, from 0, and which of them were asked for. The others show how long a result holds."""

    times: Array
    asked: Array

    @staticmethod
    def of(times: Sequence[float] | Array) -> "Schedule":
        between = np.linspace(0, times[-1], _BETWEEN + 1)
        apart = np.abs(between[:, None] - times).min(axis=1) > times[-1] / 100
        checkpoints = np.unique([0, *times, *between[apart]])
        return Schedule(checkpoints, np.searchsorted(checkpoints, times))

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def only(self, asked: Array) -> "Schedule":
        """With fewer times asked for. It ends at the last of them."""
        return Schedule(self.times[: asked[-1] + 1], asked)


@dataclass(eq=False, kw_only=True)
class Path(Level):
    """One solution. Arrays have the checkpoints on their first axis, and are NaN where it failed.

    Attributes:
        in_time: The signs of error, in the units of the tolerance. The largest is the error estimate at that time.
        readings: Diagnostics that are no signs of error, such as the norm.
        snapshot: The solution at a checkpoint that was asked for and has a finite mean. Called only for the answer.
        frame: One word for the kind of frame.
        source: How the figures were computed, as a noun phrase.
    """

    mean: Array
    covariance: Array
    in_time: dict[str, Array]
    readings: dict[str, Array] = field(default_factory=dict)
    snapshot: Callable[[int], Snapshot]
    cutoff: int
    frame: str
    source: str
    notes: list[str] = field(default_factory=list)

    @property
    def std(self) -> Array:
        return spread(self.covariance)

    @property
    def errors(self) -> Array:
        largest = np.nan_to_num(np.max(list(self.in_time.values()), axis=0), nan=math.inf, posinf=math.inf)
        return np.where(np.isfinite(self.mean + self.std).all(axis=1), largest, math.inf)


class Engine(Method[Proposal, Path], Generic[E]):
    """`propose` ends as soon as more work is unlikely to pay: the next engine then takes the times that are left."""

    def __init__(self, equation: E, schedule: Schedule, settings: Settings) -> None:
        self.equation, self.schedule, self.settings = equation, schedule, settings

    @staticmethod
    def applies(equation: Equation) -> bool:
        """Whether it is worth proposing anything. It must be quick."""
        return True

    @abstractmethod
    def evolve(self, proposal: Proposal) -> Path: ...

    @abstractmethod
    def check_path(self, path: Path) -> dict[str, Array]:
        """Signs of error at each checkpoint, from a method that does not depend on the frame."""

    def _worst(self, path: Path) -> dict[str, float]:
        asked = self.schedule.asked
        found = {name: np.nan_to_num(x[asked], nan=math.inf, posinf=math.inf).max() for name, x in path.in_time.items()}
        if not np.isfinite((path.mean + path.std)[asked]).all():
            found = {"loss of the moments": math.inf} | found
        return {name: float(value) for name, value in found.items()}

    def refine(self, proposal: Proposal) -> Path:
        path = self.evolve(proposal)
        path.signs = self._worst(path)
        return path

    def check(self, level: Path) -> dict[str, float]:
        found = self.check_path(level)
        level.in_time |= found
        return {name: value for name, value in self._worst(level).items() if name in found}

    def _rank(self, path: Path) -> tuple[int, float]:
        """By the times that it settles; then by capped errors, so that hopeless late times do not decide."""
        errors = path.errors
        settled = int((errors[self.schedule.asked] <= self.settings.tolerance).sum())
        return -settled, float(np.log(np.clip(errors, self.settings.tolerance, 10)).mean())

    def finalists(self, levels: Sequence[Path]) -> list[Path]:
        return [min(reversed(levels), key=self._rank)]

    def best(self, finalists: Sequence[Path]) -> Path:
        return min(finalists, key=self._rank)


def spread(covariances: Array) -> Array:
    """Standard deviations; NaN where a truncation has made a variance negative."""
    variances = np.einsum("...jj->...j", covariances)
    return np.sqrt(np.where(variances >= 0, variances, math.nan))


def units(mean: Array, std: Array) -> Array:
    """What an error is measured in: the standard deviation, or for a variable without any its own size."""
    return np.where(std == 0, np.where(mean == 0, 1, np.abs(mean)), std)


def moment_distance(mean: Array, std: Array, other_mean: Array, other_std: Array) -> Array:
    """The largest difference in a mean or a standard deviation, over the last axis, in the units of the first."""
    apart = np.maximum(abs(mean - other_mean), abs(std - other_std)) / units(mean, std)
    return np.asarray(np.nan_to_num(apart, nan=math.inf, posinf=math.inf).max(axis=-1))


def remaining_change(change: Array, before: Array | None) -> Array:
    """The error that is left after two refinements moved the answer by `before`, and then by `change`.

    Slow convergence adds what a geometric series still has to come. The step before counts a little too, so
    that two cutoffs which agree by accident are not believed.
    """
    if before is None:
        return 10 * change
    ratio = np.minimum(change / (before + 1e-11), 0.85)
    return np.asarray(np.maximum(2 * change * np.maximum(1, 1.5 * ratio / (1 - ratio)), before / 4))
