"""The abstract problem and result."""

import math
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from hgcore._atomic import PathLike
from hgcore._checks import Array, brief, count_text, one_of, positive, require_memory, whole
from hgcore._display import Tabular
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.solvers._budget import SECONDS, Budget
from hgcore.solvers._matrices import using_cluster
from hgcore.solvers._refinement import Settings

TOLERANCE = 1e-3
FRAMES = ("auto", "none", "prior", "affine", "polynomial")


@dataclass(frozen=True, eq=False)
class Discretization:
    """A problem in one frame, as the quantum algorithms need it.

    `coordinates` gives the user's variables as operators. `start` gives the initial coefficients on a basis.
    `obstacle` says why no algorithm applies, if none does. `means` gives the variables' means where they are
    linear in the state, and so are not expectation values.
    """

    operator: Polynomial
    modes: int
    frame: str
    task: Literal["ground", "unitary", "decay"] = "ground"
    coordinates: Callable[[], dict[str, Polynomial]] = dict
    start: Callable[[HermiteBasis], Array] | None = None
    times: tuple[float, ...] = ()
    obstacle: str = ""
    means: Callable[[HermiteState], Array] | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Tabular):
    """What every solve returns. Print it for a summary table.

    Attributes:
        error_estimate: In the units of the tolerance; infinite when nothing bounds it.
        tolerance: What `converged` is judged against: the one asked for, otherwise 1e-3.
        cutoff: The total degree m of the answer.
        frame: The coordinates in which it was expanded.
        history: The error estimate at each cutoff tried in that frame.
        notes: What the solver wants the user to know, such as why it stopped.
    """

    error_estimate: float
    tolerance: float
    cutoff: int
    frame: str
    history: list[tuple[int, float]]
    notes: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return bool(self.error_estimate <= self.tolerance)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `hgcore solve --json` prints. JSON has no infinity: the largest float stands for it."""
        return {
            "converged": self.converged,
            "error_estimate": float(self.error_estimate) if self.error_estimate < math.inf else sys.float_info.max,
            "tolerance": self.tolerance,
            "cutoff": self.cutoff,
            "frame": self.frame,
            "notes": list(self.notes),
        }

    def save(self, path: PathLike) -> None:
        """Writes the whole result, atomically, for `load_result`."""
        from hgcore.problems._store import save_result

        save_result(self, path)

    def _verdict(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        figures = f"error estimate {self.error_estimate:.1e}, tolerance {self.tolerance:g}"
        return [f"{state}: {figures}, cutoff {self.cutoff}, {self.frame} frame", *self.notes]

    def __repr__(self) -> str:
        return str(self)


Solved = TypeVar("Solved", bound=Result, covariant=True)


class Problem(ABC, Generic[Solved]):
    """Something to expand in Hermite functions, solve classically, and hand to `block_encode`.

    Attributes:
        tolerance, cutoff, frame: What `solve` uses when it is not told; a problem file sets them.
    """

    _FRAMES: ClassVar[tuple[str, ...]] = FRAMES

    tolerance: float | None = None
    cutoff: int | None = None
    frame: str = "auto"

    def solve(
        self,
        tolerance: float | None = None,
        *,
        cutoff: int | None = None,
        frame: str | None = None,
        max_seconds: float = SECONDS,
        max_memory: float | None = None,
        client: Any = None,
    ) -> Solved:
        """Raises the cutoff until the error estimate meets the tolerance or the budget ends.

        The best result is returned either way: check `converged`.

        Args:
            tolerance: The largest error wanted in a mean or a standard deviation, in standard deviations;
                for eigenvalues, relative to max(1, |value|). By default 1e-3.
            cutoff: Use this cutoff, whatever the tolerance and the time.
            frame: "auto", "none", "prior", "affine" or "polynomial".
            max_seconds: The time budget of the search.
            max_memory: Its memory budget in GB; by default most of what is free.
            client: A `dask.distributed.Client` whose workers hold the matrices.
        """
        # Searches step into overflow on purpose, and judge what comes back.
        with using_cluster(client), np.errstate(all="ignore"):
            return self._solve(self._settings(tolerance, cutoff, frame, Budget(max_seconds, max_memory)))[0]

    def operator(self, frame: str | None = None) -> Polynomial:
        """The Hamiltonian, or for a problem in time the generator L of du/dt = L u, on `modes` modes.

        An automatic frame takes a classical search to choose, and a whole solve if no cutoff is set.
        """
        settings = self._settings(frame=frame)
        if settings.cutoff is None and settings.frame not in ("none", "prior"):
            return self._solve(settings)[1]().operator
        return self._discretize(settings).operator

    @property
    @abstractmethod
    def modes(self) -> int:
        """The number of variables."""

    @abstractmethod
    def _solve(self, settings: Settings) -> tuple[Solved, Callable[[], Discretization]]: ...

    @abstractmethod
    def _discretize(self, settings: Settings) -> Discretization:
        """Chooses a frame at low cost, without solving at the cutoff."""

    def _settings(
        self,
        tolerance: float | None = None,
        cutoff: int | None = None,
        frame: str | None = None,
        budget: Budget | None = None,
    ) -> Settings:
        wanted = next(value for value in (tolerance, self.tolerance, TOLERANCE) if value is not None)
        degree = self.cutoff if cutoff is None else cutoff
        return Settings(
            positive(wanted, "tolerance"),
            None if degree is None else whole(degree, "cutoff"),
            one_of(self.frame if frame is None else frame, "frame", self._FRAMES),
            budget or Budget(SECONDS),
        )


def name_count(names: Sequence[str]) -> int:
    if isinstance(names, str | bytes) or not isinstance(names, Collection) or not all(isinstance(x, str) for x in names):
        raise InputError(f"names must be a list of strings, one per variable, not {brief(names)}")
    return whole(len(names), "the number of names", 1)


def variable_names(names: Sequence[str] | None, count: int, stem: str) -> list[str]:
    if names is None:
        require_memory(100 * count, f"the names of {count_text(count)} variables do not fit", "use fewer variables")
        return [f"{stem}[{j}]" for j in range(count)]
    if name_count(names) != count:
        raise InputError(f"names must be a list of {count} strings, one per variable")
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(f"the name {repeated[0]!r} is used twice")
    return list(names)


def position_of(variable: str | int, names: Sequence[str]) -> int:
    if isinstance(variable, str):
        if variable not in names:
            one_of(variable, "the variable", names[:200])
        return names.index(variable)
    position = whole(variable, "the variable")
    if position >= len(names):
        raise InputError(f"there is no variable {position}; they are numbered 0 to {len(names) - 1}")
    return position
