"""What a problem is, and what is done with one that gives no more than its hooks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import Array, one_of, positive, whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, q, require_modes
from hgcore.algebra._vectors import mode_count
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState, coefficients_in
from hgcore.problems._hooks import Moments, checked_coordinates, checked_times, start_on
from hgcore.problems._names import variable_names
from hgcore.problems._result import Result
from hgcore.problems.dynamics._as_written import Equation, solve_in_time
from hgcore.problems.spectrum._framing import Placed
from hgcore.problems.spectrum._levels import fit_frame, for_circuits, solve_levels
from hgcore.solvers._matrices import using_cluster
from hgcore.solvers._refinement import Settings

TOLERANCE = 1e-3
# The frames that follow from a problem's statement, with no search.
STATED_FRAMES = ("none", "prior")
# A Gaussian is exact at cutoff 0, where there would be no register to look at.
_LEAST_CUTOFF = 2
CHOSEN = "The cutoff was chosen by the classical solver"

Solved = TypeVar("Solved", bound=Result, covariant=True)


class Problem(ABC, Generic[Solved]):
    """Something to expand in Hermite functions, solve classically, and hand to `run` or `estimate`.

    A subclass needs only `modes` and `operator`. Each hook is given the name of a frame, one of `frames`, or
    None for the problem's own. A subclass that is written in one set of variables ignores it.

    Attributes:
        modes: The number of variables.
        levels: How many of the lowest eigenvalues are wanted, if there are no `times`.
        times: When the solution of du/dt = L u is wanted, in increasing order. It starts at time 0.
        notes: What the user should know of the operator, such as an approximation in it. Results repeat them.
        cutoff_weights: Those of a weighted cutoff, or None; see `HermiteBasis`.
        tolerance, cutoff, frame: What `solve` uses when it is not told; a problem file sets them.
    """

    modes: int
    levels: int = 1
    times: Sequence[float] = ()
    notes: Sequence[str] = ()
    cutoff_weights: tuple[float, ...] | None = None

    tolerance: float | None = None
    cutoff: int | None = None
    frame: str = "auto"

    @property
    def frames(self) -> tuple[str, ...]:
        """The names that `frame` may take. A start and `moments` hold only in the variables that they are for."""
        if len(checked_times(self.times)) or type(self).moments is not Problem.moments:
            return ("auto", "none")
        return ("auto", "none", "affine")

    @abstractmethod
    def operator(self, frame: str | None = None) -> Polynomial:
        """The Hamiltonian, or for a problem in time the generator L of du/dt = L u, on `modes` modes."""

    def initial_state(self, basis: HermiteBasis, frame: str | None = None) -> Array | HermiteState:
        """u at time 0: its coefficients on `basis`, or a `HermiteState` of any cutoff. By default the vacuum."""
        return coefficients_in(basis, None)

    def coordinates(self, frame: str | None = None) -> dict[str, Polynomial]:
        """The variables to report, by name, as Hermitian operators. By default the positions."""
        return {name: q(j) for j, name in enumerate(variable_names(None, self.modes, "x"))}

    def moments(self, state: HermiteState, frame: str | None = None) -> Moments | None:
        """The mean and covariance of the coordinates in a state of any norm; None if they are those of |ψ|²."""
        return None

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
                for eigenvalues, relative to max(floor, |value|): see `Spectrum`. By default 1e-3.
            cutoff: Use this cutoff, whatever the tolerance and the time.
            frame: One of `frames`: "auto", "none", "prior", "affine", "normal" or "polynomial".
            max_seconds: The time budget of the search.
            max_memory: Its memory budget in GB; by default most of what is free.
            client: A `dask.distributed.Client` whose workers hold the matrices.
        """
        settings = settings_for(self, tolerance, cutoff, frame, Budget(max_seconds, max_memory))
        with using_cluster(client), np.errstate(all="ignore"):
            return cast(Solved, _solve(_as_written(self, settings.frame), settings, _is_shifted(self, settings))[0])

    def in_frame(
        self, frame: str | None = None, cutoff: int | None = None, *, max_seconds: float = SECONDS
    ) -> "Problem[Any]":
        """This problem in one frame and at one cutoff, as circuits need it. Its hooks do no more searching.

        With no cutoff here or in the problem, a whole classical solve chooses one. The `notes` of the
        returned problem say what came from a classical solve, and what was approximated.
        """
        settings = settings_for(self, None, cutoff, frame, Budget(max_seconds))
        framed, is_shifted, result = _as_written(self, settings.frame), _is_shifted(self, settings), None
        if settings.cutoff != self.cutoff:
            framed.notes = [note for note in framed.notes if not note.startswith(CHOSEN)]
        with np.errstate(all="ignore"):
            placed = None
            if settings.cutoff is None:
                result, placed = _solve(framed, settings, is_shifted)
                result = result if placed is None else for_circuits(result)
            if is_shifted:
                framed = _shifted(framed, placed or fit_frame(framed.polynomial, framed.modes, settings))
        return with_cutoff(framed, settings, result, is_fitted=is_shifted and framed.frame != "none")


@dataclass(eq=False, repr=False, kw_only=True)
class FramedProblem(Problem[Any]):
    """A problem in one frame. What may be costly or large is given as a function, and computed when asked for."""

    modes: int
    frame: str
    polynomial: Polynomial
    variables: Callable[[], dict[str, Polynomial]]
    start: Callable[[HermiteBasis], Array | HermiteState] | None = None
    statistics: Callable[[HermiteState], Moments | None] | None = None
    levels: int = 1
    times: Sequence[float] = ()
    notes: Sequence[str] = ()
    tolerance: float | None = None
    cutoff: int | None = None
    cutoff_weights: tuple[float, ...] | None = None
    # The D_j of a generator that is -Σ D_j† D_j, and what the state is if `statistics` reads it.
    factors: Callable[[], tuple[Polynomial, ...]] = tuple
    reading: str = ""
    # For a frame that moves, or a generator that depends on time: the problem at a time. The rest is then for time 0.
    moving: "Callable[[float], FramedProblem] | None" = None

    @property
    def frames(self) -> tuple[str, ...]:
        return (self.frame,)

    def at(self, time: float) -> "FramedProblem":
        """With the generator, the coordinates and the moments of that time."""
        return self if self.moving is None else self.moving(time)

    def _require_own(self, frame: str | None) -> None:
        if frame is not None:
            one_of(frame, "frame", self.frames)

    def operator(self, frame: str | None = None) -> Polynomial:
        self._require_own(frame)
        if self.moving is not None:
            raise InputError("the generator changes with time, so ask for it at a time")
        return self.polynomial

    def initial_state(self, basis: HermiteBasis, frame: str | None = None) -> Array:
        self._require_own(frame)
        return start_on(basis, super().initial_state(basis) if self.start is None else self.start(basis))

    def coordinates(self, frame: str | None = None) -> dict[str, Polynomial]:
        self._require_own(frame)
        return self.variables()

    def moments(self, state: HermiteState, frame: str | None = None) -> Moments | None:
        self._require_own(frame)
        return None if self.statistics is None else self.statistics(state)

    def __repr__(self) -> str:
        return f"<a problem on {self.modes:,} modes, in the {self.frame} frame at cutoff {self.cutoff}>"


def settings_for(
    problem: Problem[Any],
    tolerance: float | None = None,
    cutoff: int | None = None,
    frame: str | None = None,
    budget: Budget | None = None,
) -> Settings:
    """What was asked for, checked; and in place of what was not, the problem's own."""
    wanted = next(value for value in (tolerance, problem.tolerance, TOLERANCE) if value is not None)
    degree = problem.cutoff if cutoff is None else cutoff
    return Settings(
        positive(wanted, "tolerance"),
        None if degree is None else whole(degree, "cutoff"),
        one_of(problem.frame if frame is None else frame, "frame", problem.frames),
        budget or Budget(SECONDS),
    )


def with_cutoff(framed: FramedProblem, settings: Settings, result: Result | None, is_fitted: bool) -> FramedProblem:
    """At the cutoff of `result`, or with none the one asked for, and with notes on what was classical."""
    cutoff, notes = settings.cutoff, list(framed.notes)
    if is_fitted:
        notes.append(f"The {framed.frame} frame was fitted classically.")
    if result is not None:
        cutoff = max(result.cutoff, _LEAST_CUTOFF)
        doubt = "" if result.converged else ", which did not converge"
        notes.append(f"{CHOSEN}{doubt}.")
    return replace(framed, cutoff=cutoff, tolerance=settings.tolerance, notes=tuple(notes))


def _as_written(problem: Problem[Any], frame: str) -> FramedProblem:
    """What the hooks give, checked."""
    if not hasattr(problem, "modes"):
        raise InputError(f"{type(problem).__name__} must give modes, the number of its variables")
    modes, operator = mode_count(problem.modes), as_polynomial(problem.operator(frame))
    require_modes(operator, modes)
    return FramedProblem(
        modes=modes,
        frame="none" if frame == "auto" else frame,
        polynomial=operator,
        variables=lambda: checked_coordinates(problem.coordinates(frame), modes),
        start=problem.start if isinstance(problem, FramedProblem) else lambda b: problem.initial_state(b, frame),
        statistics=lambda state: problem.moments(state, frame),
        levels=whole(problem.levels, "levels", 1),
        times=tuple(checked_times(problem.times).tolist()),
        cutoff_weights=problem.cutoff_weights,
        notes=(problem.notes,) if isinstance(problem.notes, str) else tuple(map(str, problem.notes)),
    )


def _is_shifted(problem: Problem[Any], settings: Settings) -> bool:
    """Whether the variables are to be changed to lower the vacuum energy."""
    if isinstance(problem, FramedProblem) or len(checked_times(problem.times)):
        return False
    return "affine" in problem.frames and settings.frame in ("auto", "affine")


def _shifted(written: FramedProblem, placed: Placed) -> FramedProblem:
    def variables() -> dict[str, Polynomial]:
        return {name: placed.frame.applied(x).normal_ordered() for name, x in written.variables().items()}

    return replace(
        written,
        frame=placed.frame.name,
        polynomial=placed.operator,
        variables=variables,
        start=None,
    )


def _solve(written: FramedProblem, settings: Settings, is_shifted: bool) -> tuple[Any, Placed | None]:
    """A `Trajectory` if there are times, and otherwise a `Spectrum` and the operator in its frame."""
    result: Result
    placed = None
    if written.times:
        start = written.start or written.initial_state
        equation = Equation(
            written.polynomial, written.modes, written.times, start, written.variables(), written.moments
        )
        result = solve_in_time(equation, settings)
    else:
        frame = settings.frame if is_shifted else "none"
        result, placed = solve_levels(written.polynomial, written.levels, written.modes, replace(settings, frame=frame))
    if not is_shifted:
        result.frame = written.frame
    result.notes[:0] = written.notes
    return result, placed
