"""What the problems in time share: the solve, and the generator that circuits get."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import real
from hgcore._errors import HGError, InputError
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import CHOSEN, FramedProblem, settings_for, with_cutoff
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._hooks import checked_times
from hgcore.problems._names import variable_names
from hgcore.problems.dynamics._engine import Schedule
from hgcore.problems.dynamics._equations import Equation, Flow
from hgcore.problems.dynamics._fixed import require_one_basis
from hgcore.problems.dynamics._for_circuits import CircuitSearch, Converged
from hgcore.problems.dynamics._forms import READINGS, Form
from hgcore.problems.dynamics._route import trajectory, with_share
from hgcore.problems.dynamics._solving import OneBasis, automatic
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.solvers._refinement import Settings

# The solve that a circuit's frame and cutoff are judged by: its share of the tolerance, and its least time budget.
_CONVERGED_SHARE, _CONVERGED_SECONDS = 0.2, 20.0
_MOVING_SECONDS = 8.0  # the least for a moving frame, where no fixed one has converged


class DynamicsProblem(FittedProblem[Trajectory]):
    """Solved in whatever frames follow the solution. A cutoff, a named frame or weights ask for one Hermite basis."""

    frames = ("auto", "none", "prior", "affine", "moving")
    # The search for a circuit's frame, and the tolerance that it was made for.
    _search: tuple[float, CircuitSearch] | None = None

    def __init__(self, equation: Equation, times: Any, names: Sequence[str] | None, weights: Any) -> None:
        checked, size = checked_times(times), equation.size
        if not len(checked):
            raise InputError("times must be a list of increasing numbers, none negative")
        self._equation, self._names = equation, variable_names(names, size, "x")
        self.modes, self.times = size, tuple(checked.tolist())
        self._schedule, self.cutoff_weights = Schedule.of(checked), HermiteBasis(size, 0, weights).weights

    @property
    def _one_basis(self) -> OneBasis:
        return OneBasis(self._equation, self._schedule, self._names, self.cutoff_weights)

    def _on_one_basis(self, settings: Settings, may_move: bool = False) -> tuple[Trajectory, Form]:
        reference = self._one_basis.reference(settings)

        def solved(own: Settings) -> tuple[Trajectory, Form]:
            answer, form = self._one_basis.solve(own, reference)
            return trajectory(answer, self._schedule, self._names, settings.tolerance), form

        first = solved(with_share(settings, 0.5) if may_move else settings)
        if not may_move or first[0].converged:
            return first
        second = solved(replace(settings, frame="moving"))
        return second if second[0].converged else first

    def _solve(self, settings: Settings) -> tuple[Trajectory, Callable[[], FramedProblem]]:
        if settings.frame == "auto" and settings.cutoff is None and self.cutoff_weights is None:
            answer = automatic(self._equation, self._schedule, settings, self._names)
            result = trajectory(answer, self._schedule, self._names, settings.tolerance)
            return result, lambda: self._framed(settings)
        result, form = self._on_one_basis(settings)
        return result, lambda: self._in_form(form)

    def _framed(self, settings: Settings) -> FramedProblem:
        return self._in_form(self._one_basis.place(settings))

    def in_frame(
        self, frame: str | None = None, cutoff: int | None = None, *, max_seconds: float = SECONDS
    ) -> FramedProblem:
        """With no cutoff, the automatic frame moves if no fixed one converges. `at(time)` then has the generator."""
        settings = settings_for(self, None, cutoff, frame, Budget(max_seconds))
        if settings.cutoff is not None:
            return super().in_frame(frame, cutoff, max_seconds=max_seconds)
        with np.errstate(all="ignore"):
            result, form = self._on_one_basis(settings, may_move=settings.frame == "auto")
            return with_cutoff(self._in_form(form), settings, result, is_fitted=form.frame not in ("none", "prior"))

    def for_circuits(self, frame: str | None, cutoff: int | None, max_seconds: float) -> FramedProblem:
        """As `in_frame`; but the automatic frame of a noisy flow is one in which a circuit's shift is small."""
        settings, flow = settings_for(self, None, cutoff, frame, Budget(max_seconds)), self._equation
        if settings.frame != "auto":
            return self.in_frame(frame, cutoff, max_seconds=max_seconds)
        if not isinstance(flow, Flow) or flow.noise is None:
            return self._fixed_or_moving(settings)
        require_one_basis(flow)

        def solve() -> Converged:
            budget = Budget(max(max_seconds, _CONVERGED_SECONDS))
            own = replace(settings, tolerance=_CONVERGED_SHARE * settings.tolerance, budget=budget)
            answer = self._one_basis.reference(own)
            return Converged(answer.mean, answer.covariance, answer.errors)

        if self._search is None or self._search[0] != settings.tolerance:
            self._search = settings.tolerance, CircuitSearch(flow, self._schedule, self.cutoff_weights, solve)
        search = self._search[1]
        with np.errstate(all="ignore"):
            if settings.cutoff is not None:
                form, notes = search.form_at(settings.cutoff), []
            else:
                form, found, has_converged = search.smallest(settings.tolerance)
                doubt = "" if has_converged else ", which did not converge"
                settings, notes = replace(settings, cutoff=found), [f"{CHOSEN}{doubt}."]
        framed = with_cutoff(self._in_form(form), settings, None, is_fitted=form.frame != "none")
        return replace(framed, notes=(*framed.notes, *notes))

    def _fixed_or_moving(self, settings: Settings) -> FramedProblem:
        """The moving frame has a budget of its own, since a short one is spent on the fixed frames."""
        seconds = settings.budget.seconds
        if settings.cutoff is not None:
            return self.in_frame("auto", settings.cutoff, max_seconds=seconds)
        with np.errstate(all="ignore"):
            result, form = self._on_one_basis(settings)
            if not result.converged:
                with suppress(HGError):
                    budget = Budget(max(seconds, _MOVING_SECONDS))
                    moved = self._on_one_basis(replace(settings, frame="moving", budget=budget))
                    result, form = moved if moved[0].converged else (result, form)
            return with_cutoff(self._in_form(form), settings, result, is_fitted=form.frame not in ("none", "prior"))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_search": None}

    def _for_hooks(self, frame: str | None) -> FramedProblem:
        """The frame stands still unless it is named "moving", so that a steady problem has one generator."""
        chosen = settings_for(self, frame=frame).frame
        return super()._for_hooks("affine" if chosen == "auto" else chosen)

    def operator(self, frame: str | None = None, time: float | None = None) -> Polynomial:
        """The generator L of dψ/dt = L ψ. It needs a `time` in the frame "moving", or if the equation has a t.

        Polynomials stand for any other functions; the notes of `in_frame` state their error.
        """
        framed = self._for_hooks(frame)
        return (framed if time is None else framed.at(real(time, "time"))).operator()

    def _in_form(self, form: Form) -> FramedProblem:
        def at(time: float) -> FramedProblem:
            if not 0 <= time <= self.times[-1] * (1 + 1e-9):
                raise InputError(f"the time must lie between 0 and {self.times[-1]:g}, not {time:g}")
            with np.errstate(all="ignore"):
                polynomial = form.generator(time)
            return FramedProblem(
                modes=self.modes,
                frame=form.frame,
                polynomial=polynomial,
                variables=lambda: dict(zip(self._names, form.coordinates(time), strict=True)),
                start=lambda basis: form.start(basis)[0],
                statistics=None if form.reading == "amplitude" else lambda state: form.moments(time, state)[1:],
                times=self.times,
                notes=form.notes,
                cutoff_weights=self.cutoff_weights,
                factors=form.factors,
                reading=READINGS[form.reading],
            )

        return at(0.0) if form.is_steady else replace(at(0.0), moving=at)
