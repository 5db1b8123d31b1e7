"""The abstract problem and result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import Array, one_of, positive, whole
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems._result import Result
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
