"""What the built-in kinds share: each fits its own frame, and answers every hook of `Problem` from it."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import STATED_FRAMES, FramedProblem, Problem, Solved, settings_for, with_cutoff
from hgcore.problems._hooks import Moments
from hgcore.solvers._matrices import using_cluster
from hgcore.solvers._refinement import Settings


class FittedProblem(Problem[Solved]):
    """A kind sets `modes` and `frames`, and gives two steps: `_solve` and `_framed`.

    Both get checked settings, and run with NumPy's warnings off, since searches step into overflow on purpose.
    The `FramedProblem` needs no cutoff. Its notes should state any approximation in its operator; those on
    the origin of the frame and the cutoff are added here.
    """

    # The frame that the hooks last used, and the settings that led to it.
    _latest: tuple[object, FramedProblem] | None = None

    @abstractmethod
    def _solve(self, settings: Settings) -> tuple[Solved, Callable[[], FramedProblem]]:
        """The result, and a function that builds the problem in the result's frame."""

    @abstractmethod
    def _framed(self, settings: Settings) -> FramedProblem:
        """Chooses a frame at low cost. It is called with a cutoff, or else for one of `STATED_FRAMES`."""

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
        settings = settings_for(self, tolerance, cutoff, frame, Budget(max_seconds, max_memory))
        with using_cluster(client), np.errstate(all="ignore"):
            return self._solve(settings)[0]

    def in_frame(
        self, frame: str | None = None, cutoff: int | None = None, *, max_seconds: float = SECONDS
    ) -> FramedProblem:
        settings = settings_for(self, None, cutoff, frame, Budget(max_seconds))
        with np.errstate(all="ignore"):
            if settings.cutoff is None:
                result, build = self._solve(settings)
                framed = build()
            else:
                result, framed = None, self._framed(settings)
        return with_cutoff(framed, settings, result, is_fitted=framed.frame not in STATED_FRAMES)

    def _for_hooks(self, frame: str | None) -> FramedProblem:
        """Kept, so that all the hooks speak of one frame even when the time budget ends a search."""
        settings = settings_for(self, frame=frame)
        key = (settings.frame, settings.cutoff, settings.tolerance)
        if self._latest is None or self._latest[0] != key:
            with np.errstate(all="ignore"):
                framed = self._framed(settings) if settings.frame in STATED_FRAMES else self.in_frame(frame)
            self._latest = key, framed
        return self._latest[1]

    def operator(self, frame: str | None = None) -> Polynomial:
        """The Hamiltonian, or for a problem in time the generator L of du/dt = L u, on `modes` modes.

        An automatic frame takes a classical search to choose, and a whole solve if no cutoff is set.
        """
        return self._for_hooks(frame).operator()

    def initial_state(self, basis: HermiteBasis, frame: str | None = None) -> Array:
        return self._for_hooks(frame).initial_state(basis)

    def coordinates(self, frame: str | None = None) -> dict[str, Polynomial]:
        return self._for_hooks(frame).coordinates()

    def moments(self, state: HermiteState, frame: str | None = None) -> Moments | None:
        return self._for_hooks(frame).moments(state)

    def __getstate__(self) -> dict[str, Any]:
        """The kept frame holds closures, and is not sent to workers."""
        return vars(self) | {"_latest": None}
