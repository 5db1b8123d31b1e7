"""The form and the cutoff in which a circuit should evolve a noisy flow.

A circuit pays exp(shift · t) for the top of the generator's Hermitian part, which a classical solve does not. So
the forms are first narrowed to the cheap ones, and the most accurate of those is taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._modes import ModeTerms, mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import Schedule, moment_distance, spread
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._fixed import FixedForm, covering_frames, stated_frames
from hgcore.problems.dynamics._forms import Form
from hgcore.problems.dynamics._linear import linear_parts
from hgcore.problems.dynamics._reversible_form import Potential, ReversibleForm, Well
from hgcore.problems.dynamics.moving._form import MovingForm
from hgcore.solvers._krylov import propagate
from hgcore.solvers._magnus import stepped
from hgcore.solvers._matrices import GalerkinMatrix

# Forms are compared at the highest cutoff within these; a search for a cutoff ends at the second pair.
_PILOT_STATES, _PILOT_CUTOFF = 350, 64
_MOST_STATES, _LAST_CUTOFF = 2000, 160
_REACHES = (0.6, 0.8, 1.0, 1.25, 1.6)
# The logarithm of how much dearer than the cheapest a form may be. In over two variables accuracy is scarcer.
_DEARER, _DEARER_IN_MANY = 1.0, 4.0
_MOST_LOSS = 12.0  # the logarithm of the amplitude that a start may lose on its way to the ground state
_STEPS, _SHIFT_SAMPLES = 16, 4  # over the whole time, for a generator that depends on it
_ACCURACY = 1e-8
# Of the tolerance, for the cutoff. The circuit and the converged solution need some too.
_CUTOFF_SHARE = 0.4

Candidate = Callable[[int], Form]


class StationaryForm(FixedForm):
    """About the Gaussian that the flow keeps, where no state grows. A reversible flow has its factors."""

    def factors(self) -> tuple[Polynomial, ...]:
        assert isinstance(self.equation, Flow)
        potential = Potential.of(self.equation)
        return () if potential is None else potential.factors(self.chart)


def _stationary(flow: Flow) -> list[AffineFrame]:
    """The frame of a stationary Gaussian in which the start has a state, if there is one."""
    if not flow.is_linear or flow.depends_on_time:
        return stated_frames(flow, "affine")
    slopes, offset, squares = linear_parts(flow, 0)
    if np.linalg.eigvals(slopes).real.max() >= -1e-12 * np.abs(slopes).max():
        return []
    covariance = solve_continuous_lyapunov(slopes, -np.diag(squares))
    if np.linalg.eigvalsh(2 * covariance - flow.initial.covariance)[0] <= 0:
        return []
    return [AffineFrame("weighted", -np.linalg.solve(slopes, offset), np.linalg.cholesky(2 * covariance))]


@dataclass(frozen=True)
class Converged:
    """The automatic solution's moments at the checkpoints, and its error estimate at each."""

    mean: Array
    covariance: Array
    errors: Array


class CircuitSearch:
    """`solve` gives the converged solution. It is called only if there is something to choose."""

    def __init__(
        self, flow: Flow, schedule: Schedule, weights: tuple[float, ...] | None, solve: Callable[[], Converged]
    ) -> None:
        self._flow, self._schedule, self._weights, self._solve = flow, schedule, weights, solve
        self._times = schedule.times[schedule.asked].tolist()
        self._chosen: dict[int, Candidate] = {}

    @cached_property
    def _converged(self) -> Converged:
        return self._solve()

    def _basis(self, cutoff: int) -> HermiteBasis:
        return HermiteBasis(self._flow.size, cutoff, self._weights)

    @cached_property
    def _candidates(self) -> list[Candidate]:
        flow = self._flow
        for chart in _stationary(flow):
            # The log of ‖ρ / root‖, for a start of the stationary width at the distance of this one.
            away = np.linalg.solve(chart.matrix, flow.initial.mean - chart.center)
            if away @ away <= _MOST_LOSS:
                return [partial(_same, StationaryForm(flow, chart, "affine"))]
        potential = Potential.of(flow)
        well = None if potential is None or flow.is_linear else Well.of(potential, flow)
        if well is not None:
            pilot = self._pilot(_PILOT_CUTOFF)
            start, _ = ReversibleForm(well, pilot, 1).start(self._basis(pilot))
            if np.linalg.norm(start) <= math.exp(_MOST_LOSS):
                return [partial(ReversibleForm, well, reach=reach) for reach in _REACHES]
        charts = covering_frames(flow, self._converged.mean, self._converged.covariance)
        return [partial(_same, FixedForm(flow, chart, "affine")) for chart in charts]

    def _pilot(self, cutoff: int) -> int:
        falling = range(min(cutoff, _PILOT_CUTOFF), -1, -1)
        return next(m for m in falling if m <= 1 or self._basis(m).dimension <= _PILOT_STATES)

    def _exponent(self, form: Form, basis: HermiteBasis) -> float:
        """The shift, integrated over time."""
        count, end = 1 if form.is_steady else _SHIFT_SAMPLES, self._schedule.end
        matrices = (galerkin(form.generator((k + 0.5) * end / count), basis).toarray() for k in range(count))
        return end * float(np.mean([np.linalg.eigvalsh(matrix + matrix.conj().T)[-1] / 2 for matrix in matrices]))

    def _states(self, form: Form, basis: HermiteBasis) -> list[Array]:
        start, _ = form.start(basis)
        if form.reading == "reversible":
            # H_V is too stiff for Krylov steps to be quick.
            rates, vectors = np.linalg.eigh(galerkin(form.generator(0.0), basis).toarray())
            return [vectors @ (np.exp(rates * time) * (start @ vectors.conj())) for time in self._times]

        def terms(time: float) -> ModeTerms:
            return mode_terms(form.generator(time), basis.modes, basis.cutoff)

        if form.is_steady:
            return list(propagate(GalerkinMatrix(terms(0.0), basis), start, self._times, _ACCURACY))
        states = [start]
        for first, last in pairwise([0.0, *self._times]):
            count = math.ceil(_STEPS * (last - first) / (self._schedule.end or 1))
            states.append(stepped(terms, basis, states[-1], (first, last), count, _ACCURACY))
        return states[1:]

    def _distance(self, form: Form, cutoff: int) -> float:
        """From the converged means and spreads, at the worst time."""
        basis, asked = self._basis(cutoff), self._schedule.asked
        try:
            states = self._states(form, basis)
        except ConvergenceError:
            return math.inf
        if not all(np.isfinite(state).all() and state.any() for state in states):
            return math.inf
        found = [form.moments(t, HermiteState(basis, state)) for t, state in zip(self._times, states, strict=True)]
        means, stds = np.array([x[1] for x in found]), spread(np.array([x[2] for x in found]))
        converged = self._converged
        return float(moment_distance(converged.mean[asked], spread(converged.covariance[asked]), means, stds).max())

    def form_at(self, cutoff: int) -> Form:
        if len(self._candidates) == 1:
            return self._candidates[0](cutoff)
        pilot = self._pilot(cutoff)
        if pilot not in self._chosen:
            forms = [candidate(pilot) for candidate in self._candidates]
            exponents = [self._exponent(form, self._basis(pilot)) for form in forms]
            most = max(min(exponents), 0) + (_DEARER if self._flow.size <= 2 else _DEARER_IN_MANY)
            cheap = [k for k, exponent in enumerate(exponents) if exponent <= most]
            best = min(cheap, key=lambda k: (self._distance(forms[k], pilot), exponents[k]))
            self._chosen[pilot] = self._candidates[best]
        return self._chosen[pilot](cutoff)

    def smallest(self, tolerance: float) -> tuple[Form, int, bool]:
        """The form and the cutoff, and whether they meet the tolerance. The frame moves if no fixed one does."""
        doubt = float(self._converged.errors[self._schedule.asked].max())
        wanted = max(_CUTOFF_SHARE * tolerance, min(doubt, tolerance))
        distance, cutoff = self._climb(self.form_at, wanted)
        if distance > wanted and doubt <= tolerance:
            try:
                moving = MovingForm(self._flow, self._schedule.end)
                closer, own = self._climb(partial(_same, moving), wanted)
                if closer <= wanted:
                    return moving, own, True
            except ConvergenceError:
                pass
        return self.form_at(cutoff), cutoff, max(distance, doubt) <= tolerance

    def _climb(self, form_at: Candidate, wanted: float) -> tuple[float, int]:
        """The least distance that was reached, and its cutoff."""
        tried: list[tuple[float, int]] = []
        for cutoff in rising_cutoffs(self._flow.size, 2, _LAST_CUTOFF, 2 if self._flow.size < 4 else 1):
            states = self._basis(cutoff).dimension
            if tried and states > _MOST_STATES:
                break
            tried.append((self._distance(form_at(cutoff), cutoff), cutoff))
            has_stalled = states > _PILOT_STATES and len(tried) > 2 and min(tried[-2:]) > min(tried[:-2])
            if tried[-1][0] <= wanted or has_stalled:
                break
        return min(tried)


def _same(form: Form, cutoff: int) -> Form:
    return form
