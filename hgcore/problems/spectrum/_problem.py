"""The lowest levels of a Hermitian operator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, q, require_modes
from hgcore.frames._phase import PhaseFrame
from hgcore.models._fields import with_time
from hgcore.models._operators import Operator
from hgcore.models._tracing import trace_operator
from hgcore.problems._base import FramedProblem, settings_for, with_cutoff
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._names import variable_names
from hgcore.problems.spectrum._levels import fit_frame, for_circuits, solve_levels
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.solvers._refinement import Settings


class SpectrumProblem(FittedProblem[Spectrum]):
    """The lowest `levels` eigenvalues of a Hermitian operator.

    The automatic frame shifts and scales each variable to lower the vacuum energy, turns to the normal modes
    where that pays, and widens to cover every well that is deep enough to hold one of the levels.

    Args:
        operator: A polynomial, or a function of the array of positions that may mix them with any polynomial.
        variables: Their names or their number; by default as many as a polynomial uses, and one for a function.
    """

    frames = ("auto", "none", "affine", "normal")

    def __init__(
        self, operator: Polynomial | Callable[..., Any], levels: int = 1, variables: Sequence[str] | int | None = None
    ) -> None:
        self._operator = Polynomial() if callable(operator) else as_polynomial(operator)
        self.levels = whole(levels, "levels", 1)
        self._names: list[str] | None = None
        if isinstance(variables, Sequence):
            self.modes = whole(len(variables), "variables", 1)
            self._names = variable_names(variables, self.modes, "x")
        else:
            self.modes = max(self._operator.modes, 1) if variables is None else whole(variables, "variables", 1)
        require_modes(self._operator, self.modes)
        # The whole operator, if it is no polynomial.
        self._functions: Operator | None = None
        if callable(operator):
            traced = trace_operator(with_time(operator, "the operator"), self.modes)
            if traced.depends_on_time:
                raise InputError("the operator of a spectrum cannot depend on time")
            if traced.degree < math.inf:
                self._operator = traced.at(0.0)
            else:
                self._functions = traced

    def _solve(self, settings: Settings) -> tuple[Spectrum, Callable[[], FramedProblem]]:
        if self._functions is not None:
            from hgcore.problems.spectrum.functions._solving import solve_functions

            solved = self._named(solve_functions(self._functions, self.levels, settings))
            return solved, lambda: self._fitted(settings, solved)
        result, placed = solve_levels(self._operator, self.levels, self.modes, settings)
        return self._named(result), lambda: self._in(placed.frame, placed.operator)

    def _named(self, result: Spectrum) -> Spectrum:
        result.names = variable_names(self._names, self.modes, "x")
        return result

    def in_frame(
        self, frame: str | None = None, cutoff: int | None = None, *, max_seconds: float = SECONDS
    ) -> FramedProblem:
        settings = settings_for(self, None, cutoff, frame, Budget(max_seconds))
        if settings.cutoff is not None or self._functions is not None:
            return super().in_frame(frame, cutoff, max_seconds=max_seconds)
        with np.errstate(all="ignore"):
            result, build = self._solve(settings)
            return with_cutoff(build(), settings, for_circuits(result), is_fitted=result.frame != "none")

    def _framed(self, settings: Settings) -> FramedProblem:
        if self._functions is not None:
            return self._fitted(settings, None)
        if settings.frame != "none":
            placed = fit_frame(self._operator, self.modes, settings)
            return self._in(placed.frame, placed.operator)
        # Nothing of the size of `modes` is made, since it may be 2^40.
        return FramedProblem(
            modes=self.modes, frame="none", polynomial=self._operator, variables=self._positions, levels=self.levels
        )

    def _positions(self) -> dict[str, Polynomial]:
        return {name: q(j) for j, name in enumerate(variable_names(self._names, self.modes, "x"))}

    def _fitted(self, settings: Settings, result: Spectrum | None) -> FramedProblem:
        """With polynomials in the place of the functions."""
        from hgcore.problems.spectrum.functions._solving import framed_functions

        assert self._functions is not None
        polynomial, center, scale, notes = framed_functions(self._functions, settings, result, self.levels)
        return replace(self._in(PhaseFrame.scaled(center, scale), polynomial), notes=tuple(notes))

    def _in(self, frame: PhaseFrame, polynomial: Polynomial) -> FramedProblem:
        def variables() -> dict[str, Polynomial]:
            positions = self._positions().items()
            if frame.turn is None:
                return {name: frame.center[j] + frame.scale[j] * z for j, (name, z) in enumerate(positions)}
            return {name: frame.applied(x) for name, x in positions}

        return FramedProblem(
            modes=self.modes, frame=frame.name, polynomial=polynomial, variables=variables, levels=self.levels
        )
