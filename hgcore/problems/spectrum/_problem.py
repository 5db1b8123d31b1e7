"""The lowest levels of a Hermitian operator."""

from collections.abc import Callable, Sequence

from hgcore._checks import Array, whole
from hgcore.algebra._polynomial import Polynomial, as_polynomial, q, require_modes
from hgcore.frames._wells import rescaled
from hgcore.problems._base import FramedProblem
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._names import variable_names
from hgcore.problems.spectrum._levels import fit_frame, frame_name, solve_levels
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.solvers._refinement import Settings


class SpectrumProblem(FittedProblem[Spectrum]):
    """The lowest `levels` eigenvalues of a Hermitian operator.

    The automatic frame shifts and scales each variable to lower the vacuum energy, and widens to cover
    every well that is deep enough to hold one of the levels.

    Args:
        variables: Their names or their number; by default as many as the operator uses.
    """

    frames = ("auto", "none", "affine")

    def __init__(self, operator: Polynomial, levels: int = 1, variables: Sequence[str] | int | None = None) -> None:
        self._operator, self.levels = as_polynomial(operator), whole(levels, "levels", 1)
        self._names: list[str] | None = None
        if isinstance(variables, Sequence):
            self.modes = whole(len(variables), "variables", 1)
            self._names = variable_names(variables, self.modes, "x")
        else:
            self.modes = max(self._operator.modes, 1) if variables is None else whole(variables, "variables", 1)
        require_modes(self._operator, self.modes)

    def _solve(self, settings: Settings) -> tuple[Spectrum, Callable[[], FramedProblem]]:
        result = solve_levels(self._operator, self.levels, self.modes, settings)
        return result, lambda: self._shifted(result.center, result.scale)

    def _framed(self, settings: Settings) -> FramedProblem:
        if settings.frame != "none":
            return self._shifted(*fit_frame(self._operator, self.modes, settings))
        # Nothing of the size of `modes` is made, since it may be 2^40.
        return FramedProblem(
            modes=self.modes, frame="none", polynomial=self._operator, variables=self._positions, levels=self.levels
        )

    def _positions(self) -> dict[str, Polynomial]:
        return {name: q(j) for j, name in enumerate(variable_names(self._names, self.modes, "x"))}

    def _shifted(self, center: Array, scale: Array) -> FramedProblem:
        def variables() -> dict[str, Polynomial]:
            return {name: center[j] + scale[j] * z for j, (name, z) in enumerate(self._positions().items())}

        return FramedProblem(
            modes=self.modes,
            frame=frame_name(center, scale),
            polynomial=rescaled(self._operator, center, scale),
            variables=variables,
            levels=self.levels,
        )
