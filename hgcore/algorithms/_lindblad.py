"""Wu et al.'s mapping from a stochastic differential equation to a Lindblad equation."""

import math
from functools import cache
from typing import Any

import numpy as np

from hgcore._budget import SECONDS, Budget
from hgcore._checks import Array, fraction, instance, one_of, positive, whole
from hgcore._deadline import deadline
from hgcore._errors import ConvergenceError, InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, p, total
from hgcore.algorithms._evolution import evolution_block
from hgcore.algorithms._precision import Wish
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoded import BlockProduct, EncodedBlock
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._sampling import generator
from hgcore.models._fields import degree_in_space, values_at
from hgcore.problems._base import settings_for
from hgcore.problems.dynamics._engine import Schedule, spread
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._fixed import FixedForm, stated_frames
from hgcore.problems.dynamics._flows import FokkerPlanckProblem, SDEProblem
from hgcore.problems.dynamics._lindblad import (
    LindbladSolution,
    covering_chart,
    density_matrices,
    require_matrices,
    spreads,
)
from hgcore.problems.dynamics._route import Answer
from hgcore.problems.dynamics._solving import automatic
from hgcore.solvers._refinement import Settings

# The solve that only places a frame: its tolerance and its seconds.
_PLACING = 0.03, 10.0
# The solve that the error is measured against: its shares of the tolerance and of the time.
_REFERENCE_TOLERANCE, _REFERENCE_TIME = 0.01, 0.25
_MOST_STEPS = 10_000  # each displacement is a circuit of its own


class Lindblad:
    """dX = f(X) dt + σ dW as dρ/dt = -i[H, ρ] - ½ Σ [L_j, [L_j, ρ]], whose diagonal ρ(x, x) is the density of X.

    The mapping is that of Wu et al. (2026): H = (f·p + p·f)/2, and L_j = σ_j p_j. The noise must be constant.

    Args:
        frame: "affine", the default, is fitted to a classical solve; "prior" is the start's; "none" is as written.

    Attributes:
        hamiltonian: H in the frame.
        jumps: The Hermitian L_j in the frame, one for each variable that has noise.
        coordinates: Each variable by name, as an operator in the frame.
        notes: They say what came from a classical solve, and the error of polynomials that stand for other functions.
    """

    def __init__(self, problem: SDEProblem | FokkerPlanckProblem, frame: str | None = None) -> None:
        if not isinstance(problem, SDEProblem):
            instance(problem, FokkerPlanckProblem, "problem", "an SDEProblem or a FokkerPlanckProblem")
        name = "auto" if frame is None else one_of(frame, "frame", ("auto", "affine", "prior", "none"))
        self._flow, self._names = problem.equation_and_names
        self._schedule, self._tolerance = Schedule.of(problem.times), settings_for(problem).tolerance
        noise = _constant_noise(self._flow)
        steady = Flow(self._flow.drift, None, self._flow.start)
        is_fitted = name in ("auto", "affine")
        with np.errstate(all="ignore"):
            if is_fitted:
                self._chart: AffineFrame = covering_chart(steady, self._schedule.times, self._reference(*_PLACING))
            else:
                [self._chart] = stated_frames(steady, name)
            form = FixedForm(steady, self._chart, name)
            self.hamiltonian: Polynomial = 1j * form.generator(0.0)
        rates = (noise / np.diag(self._chart.matrix)).tolist()
        self.jumps: list[Polynomial] = [rate * p(j) for j, rate in enumerate(rates) if rate]
        self.coordinates: dict[str, Polynomial] = dict(zip(self._names, form.coordinates(0.0), strict=True))
        self.notes: list[str] = list(form.notes)
        if is_fitted:
            self.notes.append("The affine frame was fitted classically.")

    def _reference(self, tolerance: float, seconds: float) -> Answer:
        try:
            settings = Settings(tolerance, None, "auto", Budget(seconds))
            return automatic(self._flow, self._schedule, settings, self._names)
        except (ConvergenceError, TooLargeError):
            return Answer.unknown(len(self._schedule.times), self._flow.size)

    def _require_modes(self, basis: HermiteBasis) -> None:
        if basis.modes != self._flow.size:
            raise InputError(f"the problem has {self._flow.size} variables, and the basis {basis.modes} modes")

    def initial_state(self, basis: HermiteBasis) -> Array:
        """The root of the initial density, projected on the basis and normalized."""
        self._require_modes(instance(basis, HermiteBasis, "basis"))
        with np.errstate(all="ignore"):
            coefficients = self._chart.expand_gaussian(self._flow.initial.gaussian, basis).real
        if not (norm := np.linalg.norm(coefficients)) > 0:
            raise InputError("the start lies wholly outside the basis; use the frame 'affine'")
        return np.asarray(coefficients / norm)

    def solve(self, cutoff: int, *, max_seconds: float = SECONDS) -> LindbladSolution:
        """The density matrix at the problem's times, classically, with its means, spreads and their errors.

        A drift that contracts makes each trajectory ever narrower, so the cutoff must grow with the time.
        """
        basis, budget = HermiteBasis(self._flow.size, whole(cutoff, "cutoff")), Budget(max_seconds)
        asked, notes = self._schedule.asked, list(self.notes)
        times = self._schedule.times[asked]
        require_matrices(basis, len(times))
        start = self.initial_state(basis)
        with np.errstate(all="ignore"):
            known = self._reference(_REFERENCE_TOLERANCE * self._tolerance, _REFERENCE_TIME * budget.seconds)
            with deadline(budget.remaining):
                matrices = list(density_matrices(self.hamiltonian, self.jumps, basis, start, times.tolist()))
            mean, std = spreads(self._chart, basis, matrices, len(times))
            unit = spread(known.covariance[asked])
            distances = np.maximum(np.abs(mean - known.mean[asked]), np.abs(std - unit)) / unit
            # The unit is itself known only to the reference's error.
            errors = distances.max(axis=1) * (1 + known.errors[asked]) + known.errors[asked]
        if len(matrices) < len(times):
            notes.append(f"t = {times[len(matrices)]:g} was not reached in the time budget.")
        if known.errors[asked].max() > self._tolerance:
            notes.append("The problem's own solver did not converge, so the error is not known to the tolerance.")
        errors = np.where(np.isnan(errors), math.inf, errors)
        return LindbladSolution(
            list(self._names), times, mean, std, errors, self._tolerance, basis, matrices, self._chart, notes
        )

    def trajectory(
        self,
        encoding: Encoding,
        time: float,
        steps: int,
        seed: int,
        error: float = 1e-6,
        backend: BackendLike = "dense",
        *,
        minimize: str = "qubits",
    ) -> BlockEncoding:
        """The unitary of one Brownian path: steps exp(-iH dt), and a displacement exp(-i Σ L_j ΔW_j) amid each.

        Applied to `initial_state` and averaged over seeds it gives ρ, up to the steps' own error. That falls as
        1/steps² while the state stays clear of the cutoff. `details["increments"]` has the ΔW.

        Args:
            error: Of the circuit, from that product of exponentials.
            minimize: As for `evolve`.
        """
        self._require_modes(require_encoding(encoding).basis)
        if (count := whole(steps, "steps", 1)) > _MOST_STEPS:
            raise TooLargeError(f"{count:,} steps are past the limit of {_MOST_STEPS:,}")
        length, wish = positive(time, "time") / count, Wish(minimize)
        share = math.log1p(fraction(error, "error")) / (2 * count + 1)
        increments = math.sqrt(length) * generator(whole(seed, "seed")).standard_normal((count, len(self.jumps)))

        def evolution(operator: Polynomial, duration: float) -> list[tuple[EncodedBlock, Any, int]]:
            return [evolution_block(operator, encoding, duration, share, True, wish)] if operator.terms else []

        drift = cache(lambda duration: evolution(self.hamiltonian, duration))
        parts = list(drift(length / 2))
        for step, row in enumerate(increments.tolist(), start=1):
            parts += evolution(total(size * jump for size, jump in zip(row, self.jumps, strict=True)), 1.0)
            parts += drift(length if step < count else length / 2)
        result = realize(BlockProduct(encoding, tuple(circuit for circuit, _, _ in parts)), backend)
        result.details = {"queries": sum(queries for _, _, queries in parts), "increments": increments.tolist()}
        return result

    def __repr__(self) -> str:
        return f"<a Lindblad equation on {self._flow.size} modes, with {len(self.jumps)} jump operators>"


def _constant_noise(flow: Flow) -> Array:
    assert flow.noise is not None
    if degree_in_space(flow.noise):
        raise InputError("the Lindblad mapping needs constant noise, and this noise depends on the state")
    if flow.depends_on_time:
        raise InputError("the Lindblad mapping needs a drift and a noise that do not depend on time")
    if flow.initial.is_singular:
        raise InputError("a start with a std of 0 has no Hermite state; give it a small spread")
    return np.asarray(values_at(flow.noise, flow.initial.mean[:, None], 0)[:, 0])
