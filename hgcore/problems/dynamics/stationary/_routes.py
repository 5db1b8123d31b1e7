"""The two ways to an SDE's stationary density: as a known exp(-V), or as the generator's null vector."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hgcore._deadline import deadline
from hgcore.algebra._polynomial import q
from hgcore.frames._affine import AffineFrame
from hgcore.models._fields import degree_in_space
from hgcore.models._gaussian import whitened
from hgcore.problems._base import FramedProblem
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._forms import surrogate_note
from hgcore.problems.dynamics.stationary._boltzmann import Boltzmann, as_function, boltzmann, stationary_gaussian
from hgcore.problems.dynamics.stationary._line import LinePotential, line_potential
from hgcore.problems.dynamics.stationary._null_vector import AboutAGaussian, NullVector, OverTheAttractor, generator
from hgcore.problems.dynamics.stationary._survey import Cloud, survey
from hgcore.problems.posterior._posterior import OF_AN_SDE, Posterior
from hgcore.problems.posterior._problem import StationaryProblem
from hgcore.problems.posterior._series_law import SeriesLaw
from hgcore.solvers._refinement import Settings, refine

_DRAWS = 400
# The survey may take this long whatever the budget, as there is nothing to report without it.
_LEAST_SURVEY_SECONDS = 10.0


class KnownDensity(StationaryProblem):
    """The posterior solver's answer, with the signs of error of V itself added."""

    reason: str
    signs: Callable[[Posterior], dict[str, float]]
    remarks: Sequence[str] = ()

    def solved(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        result, framed = self._solve(settings)
        signs = self.signs(result)
        # That V is a table, and so cannot be traced, is not the user's doing.
        result.notes = [*self.remarks, *(note for note in result.notes if "followed symbolically" not in note)]
        # Nor can an SDE be given the bound that would remove a mode.
        result.notes = [re.sub(r"; (lower|upper) = .* would remove .*", "", note) for note in result.notes]
        if max(signs.values()) > max(result.error_estimate, settings.tolerance):
            result.notes.append(f"the largest sign of error is the {max(signs, key=signs.__getitem__)}")
        result.diagnostics |= signs
        result.error_estimate = max(result.error_estimate, *signs.values())
        result.source = f"{OF_AN_SDE} exp(-V), as {self.reason}; {result.source}"
        result.log_evidence = result.log_evidence_error = None
        return result, lambda: self._explained(framed())

    def framed(self, settings: Settings) -> FramedProblem:
        return self._explained(self._framed(settings))

    def _explained(self, framed: FramedProblem) -> FramedProblem:
        note = f"The operator is H_V for the stationary density exp(-V), which is known as {self.reason}."
        return replace(framed, notes=(note, *framed.notes))


def _line_signs(line: LinePotential, result: Posterior) -> dict[str, float]:
    signs = {"error of the integral in V": line.error}
    if (moments := line.moments()) is not None:
        apart = np.abs(np.subtract(moments, [result.mean[0], result.std[0]])).max() / moments[1]
        signs["difference from a direct integral"] = float(np.nan_to_num(apart, nan=math.inf, posinf=math.inf))
    return signs


def _on_a_line(flow: Flow, names: Sequence[str]) -> KnownDensity:
    line = line_potential(flow, names[0])
    problem = KnownDensity(line, names, bounds=[line.bounds], start=[line.median])
    problem.reason, problem.signs = "there is one variable", partial(_line_signs, line)
    if np.isfinite(line.bounds).any():
        where = f"{names[0]} lives in ({line.bounds[0]:g}, {line.bounds[1]:g})"
        problem.remarks = [f"{where}, and is taken to be reflected if it reaches an end"]
    return problem


def _constant(signs: dict[str, float], _: Posterior) -> dict[str, float]:
    return signs


def _gaussian(flow: Flow, names: Sequence[str]) -> KnownDensity:
    gaussian, error = stationary_gaussian(flow)
    white = whitened(gaussian, np.eye(flow.size))
    problem = KnownDensity(lambda x: ((white @ (x - gaussian.mean)) ** 2).sum() / 2, names, start=gaussian.mean)
    problem.reason, problem.signs = (
        "the drift is linear",
        partial(_constant, {"rounding in Lyapunov's equation": error}),
    )
    return problem


def known_density(flow: Flow, names: Sequence[str]) -> KnownDensity | None:
    assert flow.noise is not None
    if flow.is_linear:
        return _gaussian(flow, names)
    if flow.size == 1 and (degree_in_space(flow.noise) or degree_in_space(flow.drift) == math.inf):
        return _on_a_line(flow, names)
    if (balance := boltzmann(flow)) is None:
        return None
    problem = KnownDensity(as_function(balance.graph), names, start=balance.center)
    problem.reason, problem.signs = balance.reason, partial(_balance_signs, balance)
    return problem


def _balance_signs(balance: Boltzmann, result: Posterior) -> dict[str, float]:
    return {"mismatch of V and the drift": balance.mismatch(result.sample(_DRAWS, 0).T)}


@dataclass(eq=False)
class UnknownDensity:
    flow: Flow
    names: list[str]
    frames = ("auto", "affine")

    @property
    def modes(self) -> int:
        return self.flow.size

    @cached_property
    def _cloud(self) -> Cloud:
        return survey(self.flow)

    def _method(self, settings: Settings) -> NullVector:
        with deadline(max(settings.budget.remaining, _LEAST_SURVEY_SECONDS)):
            return (OverTheAttractor if self.flow.size == 2 else AboutAGaussian)(self.flow, self._cloud, settings)

    def solved(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        refined = refine(self._method(settings), settings)
        level, notes = refined.level, refined.notes(settings.tolerance)
        reading = "the density itself" if level.chart.reading == "plain" else "the density over the root of a Gaussian"
        if (negative := level.chart.negative_mass(level.state)) > settings.tolerance and not notes:
            notes.append(f"the densities lag behind the moments (a marginal has a negative weight of {negative:.0e})")
        result = Posterior(
            source=f"{OF_AN_SDE} as the null vector of the generator; the state is {reading}",
            error_estimate=level.error,
            tolerance=settings.tolerance,
            cutoff=level.state.basis.cutoff,
            frame="affine",
            history=refined.history,
            notes=notes,
            log_evidence=None,
            log_evidence_error=None,
            energy=math.nan,
            gap=math.nan,
            certificate=None,
            diagnostics=dict(level.signs),
            state_distance=None,
            _state=level.state,
            _state_modes=self.modes,
            _law=SeriesLaw(level.chart, level.state),
            _names=self.names,
            _fit=None,
        )
        return result, lambda: self._in_chart(level.chart)

    def framed(self, settings: Settings) -> FramedProblem:
        assert settings.cutoff is not None
        return self._in_chart(self._method(settings).chart(settings.cutoff))

    def _in_chart(self, chart: AffineFrame) -> FramedProblem:
        (operator, error), positions = generator(self.flow, chart), [q(j) for j in range(self.modes)]
        note = "The operator is L†L for the Fokker-Planck generator L. Its ground state is L's null vector, not a root."
        return FramedProblem(
            modes=self.modes,
            frame="affine",
            polynomial=(operator.adjoint() * operator).normal_ordered(),
            variables=lambda: {name: x.operator(positions) for name, x in zip(self.names, chart.images(), strict=True)},
            statistics=lambda state: chart.moments(state)[1:],
            notes=(note, *surrogate_note(error)),
        )
