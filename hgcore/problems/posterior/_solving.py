"""Densities as ground-state problems: which route solves one, and the result that each route gives."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from hgcore._budget import Budget
from hgcore.algebra._convexity import convexity_bound
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import STATED_FRAMES, FramedProblem, settings_for
from hgcore.problems._fitted import FittedProblem
from hgcore.problems.posterior._expansion import Expansion, framed, in_fitted_frame
from hgcore.problems.posterior._fit import fit_of
from hgcore.problems.posterior._galerkin import Galerkin, choose_expansion
from hgcore.problems.posterior._linear import ClosedForm, closed_form
from hgcore.problems.posterior._posterior import Posterior
from hgcore.problems.posterior._potential import oscillator
from hgcore.problems.posterior._projection import energy_of, gap_of, project, pulled_back, state_distance
from hgcore.problems.posterior._quadrature_law import QuadratureLaw
from hgcore.problems.posterior._reference import Reference
from hgcore.problems.posterior._state_law import StateLaw
from hgcore.problems.posterior._statement import Statement
from hgcore.solvers._refinement import Settings, refine

# The largest basis in which a result's state lists the eliminated modes too.
_LISTED_STATES = 200_000
# As the check of a ground state, the quadrature gets these shares of the tolerance and of the time.
_CHECK_TOLERANCE, _CHECK_TIME = 0.2, 0.5


class DensityProblem(FittedProblem[Posterior]):
    """A density exp(-V), whose root is the ground state of H_V = 2n + W."""

    frames: tuple[str, ...] = ("auto", "none", "prior", "affine", "polynomial")

    def __init__(self, statement: Statement) -> None:
        self._statement, self.modes = statement, statement.modes

    def _reference(self, settings: Settings) -> Reference:
        statement, budget = self._statement, settings.budget
        if settings.frame == "none" and statement.unreduced is not None:
            statement = statement.unreduced()
        if _is_by_quadrature(settings):
            return Reference(statement, settings)
        share = Budget(_CHECK_TIME * budget.seconds, budget.memory / 1e9)
        return Reference(statement, replace(settings, tolerance=_CHECK_TOLERANCE * settings.tolerance, budget=share))

    def _solve(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        reference = self._reference(settings)
        if settings.frame not in STATED_FRAMES and (exact := closed_form(reference)):
            return _in_closed_form(reference, exact, settings), lambda: framed(_vacuum(reference, exact))
        if _is_by_quadrature(settings):
            return _by_quadrature(reference, settings), lambda: framed(_beside_quadrature(reference, settings))
        expansion = choose_expansion(reference, settings)
        return _as_ground_state(expansion, settings), lambda: framed(expansion)

    def _expansion(self, settings: Settings) -> Expansion:
        reference = self._reference(settings)
        if settings.frame not in STATED_FRAMES and (exact := closed_form(reference)):
            return _vacuum(reference, exact)
        if _is_by_quadrature(settings):
            return _beside_quadrature(reference, settings)
        return choose_expansion(reference, settings)

    def _framed(self, settings: Settings) -> FramedProblem:
        return framed(self._expansion(settings))

    def misfit(self, frame: str | None = None) -> Polynomial:
        """F = V - ‖x‖² in a frame, up to a constant: what the adiabatic path switches on."""
        with np.errstate(all="ignore"):
            return self._expansion(settings_for(self, frame=frame)).misfit()


def reference_of(problem: DensityProblem, settings: Settings) -> Reference:
    """For its structure. Nothing is solved until that is asked for."""
    return Reference(problem._statement, settings)  # noqa: SLF001 - the class is this module's own


def _is_by_quadrature(settings: Settings) -> bool:
    return settings.frame == "auto" and settings.cutoff is None


def _vacuum(reference: Reference, exact: ClosedForm) -> Expansion:
    return Expansion(reference, exact.frame, oscillator(reference.size))


def _beside_quadrature(reference: Reference, settings: Settings) -> Expansion:
    """With a potential about as good as the projected state is."""
    projection = project(reference.solution)
    truncation = float(projection.truncations[projection.cutoff_for(settings.tolerance)])
    return in_fitted_frame(reference, settings.tolerance, truncation)


def _posterior(
    reference: Reference,
    law: StateLaw | QuadratureLaw,
    state: HermiteState,
    notes: list[str],
    log_mass: float,
    **figures: Any,
) -> Posterior:
    statement, cutoff = reference.statement, state.basis.cutoff
    fit = fit_of(statement, law)
    is_listed = math.comb(reference.size + cutoff, cutoff) <= _LISTED_STATES
    return Posterior(
        cutoff=cutoff,
        notes=[*notes, *statement.joint.notes, *statement.notes, *(fit.notes if fit else ())],
        log_evidence=log_mass if statement.joint.is_normalized else None,
        _state=state,
        _state_modes=reference.size if is_listed else state.basis.modes,
        _law=law,
        _names=statement.names,
        _fit=fit,
        **figures,
    )


def _in_closed_form(reference: Reference, exact: ClosedForm, settings: Settings) -> Posterior:
    basis = HermiteBasis(reference.size, settings.cutoff or 0)
    require_states(basis, 32)
    state = HermiteState(basis, np.eye(1, basis.dimension)[0])
    return _posterior(
        reference,
        StateLaw(state, exact.frame, reference.scaling),
        state,
        ["the model is linear, so the posterior is Gaussian and exact up to rounding"],
        exact.log_mass,
        source="the closed form of a linear Gaussian model",
        error_estimate=exact.rounding,
        tolerance=settings.tolerance,
        frame="affine",
        history=[(basis.cutoff, exact.rounding)],
        log_evidence_error=0.0,
        energy=0.0,
        gap=2.0,
        certificate=None,
        diagnostics={"rounding": exact.rounding},
        state_distance=0.0,
    )


def _evidence_error(reference: Reference) -> float:
    """The quadrature's error covers half that of the log mass, even where a parameter has no variance."""
    return 2 * max(size for name, size in reference.solution.signs.items() if name != "lack of a variance")


def _by_quadrature(reference: Reference, settings: Settings) -> Posterior:
    solution, margin = reference.solution, reference.margin
    projection = project(solution)
    cutoff = projection.cutoff_for(settings.tolerance)
    state = projection.states[cutoff]
    return _posterior(
        reference,
        QuadratureLaw(solution, reference.statement.reduction, is_true=True),
        state,
        solution.notes,
        solution.moments.log_mass,
        source=solution.source,
        error_estimate=margin * solution.error,
        tolerance=settings.tolerance,
        frame=solution.mixture.components[0].frame.name if solution.target.size else "affine",
        history=[(count, margin * error) for count, error in solution.history],
        log_evidence_error=_evidence_error(reference),
        energy=energy_of(state, solution),
        gap=gap_of(solution),
        certificate=None,
        diagnostics={name: margin * size for name, size in solution.signs.items()},
        state_distance=float(projection.distances[cutoff]),
    )


def _as_ground_state(expansion: Expansion, settings: Settings) -> Posterior:
    reference, frame = expansion.reference, expansion.frame
    solution = reference.solution
    refined = refine(Galerkin(expansion, settings), settings)
    level = refined.level
    law: StateLaw | QuadratureLaw
    if isinstance(frame, PolynomialFrame) and reference.is_plain:
        law = StateLaw(level.state, frame, reference.scaling)
    else:
        law = QuadratureLaw(level.solution, reference.statement.reduction, is_true=False)
    curvature = convexity_bound(expansion.potential, expansion.size) if expansion.error is None else None
    # The quadrature's own reasons for stopping come last among its notes, and are not this result's.
    remarks = list(takewhile(lambda note: not note.startswith("the largest sign"), solution.notes))
    if reference.margin * solution.error > settings.tolerance:
        remarks.append(f"the quadrature that checks the state is itself good only to {solution.error:.1e}")
    cloud = reference.whole_cloud if isinstance(frame, PolynomialFrame) else solution.cloud
    return _posterior(
        reference,
        law,
        level.state,
        [*expansion.notes, *(remarks if solution.target.size else []), *refined.notes(settings.tolerance)],
        solution.moments.log_mass,
        source="the Hermite ground state; the evidence by quadrature",
        error_estimate=level.error,
        tolerance=settings.tolerance,
        frame=expansion.name,
        history=refined.history,
        log_evidence_error=_evidence_error(reference),
        energy=level.energy,
        gap=level.gap,
        # The added term covers the rounding of an energy near zero.
        certificate=math.sqrt(2 * (abs(level.energy) + 1e-13) / curvature) if curvature else None,
        diagnostics=dict(level.signs),
        state_distance=0.0 if frame is None else state_distance(level.state, pulled_back(frame, cloud)),
    )
