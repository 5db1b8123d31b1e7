"""Which engines a problem in time is given to, and in what order."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, deadline
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.problems.dynamics._engine import Engine, Schedule
from hgcore.problems.dynamics._equations import Equation, Flow, LinearPDE
from hgcore.problems.dynamics._escape import SIGMAS, escape_time
from hgcore.problems.dynamics._fixed import FixedForm, covering_frames, require_one_basis, stated_frames
from hgcore.problems.dynamics._forms import Form
from hgcore.problems.dynamics._galerkin import GalerkinEngine
from hgcore.problems.dynamics._groups import flow_of_group, independent_groups
from hgcore.problems.dynamics._linear import LinearEngine
from hgcore.problems.dynamics._route import Answer, EngineKind, in_turn, product, with_share
from hgcore.problems.dynamics.covering._engine import CoveringEngine
from hgcore.problems.dynamics.flow_map._engine import FlowMapEngine
from hgcore.problems.dynamics.moving._engine import MovingEngine
from hgcore.problems.dynamics.moving._form import MovingForm
from hgcore.problems.dynamics.packets._engine import PacketEngine
from hgcore.problems.dynamics.packets._form import PacketForm
from hgcore.problems.dynamics.reversible._engine import ReversibleEngine
from hgcore.solvers._refinement import Settings

# A reference has to show lost weight, not the last digits: its tolerance, and its share of the time.
_FINEST_REFERENCE, _REFERENCE_SHARE = 1e-4, 0.5
# One that only places a frame can be rougher still.
_PLACING_TOLERANCE, _PLACING_SECONDS = 0.03, 5.0


def _engines(equation: Equation) -> list[EngineKind]:
    """The cheap and narrow ones first."""
    kinds: list[type[Engine[Any]]]
    if isinstance(equation, LinearPDE):
        kinds = [PacketEngine, CoveringEngine]
    elif equation.is_linear:
        kinds = [LinearEngine]
    elif equation.noise is None:
        kinds = [FlowMapEngine]
    else:
        kinds = [MovingEngine, ReversibleEngine, CoveringEngine]
    return [kind for kind in kinds if kind.applies(equation)]


def _before_escape(flow: Flow, schedule: Schedule, settings: Settings) -> Answer:
    try:
        with deadline(0.2 * settings.budget.seconds):
            horizon = escape_time(flow, schedule.end)
    except OutOfTimeError:
        horizon = math.inf
    if horizon > schedule.end:
        return in_turn(_engines(flow), flow, schedule, settings)
    # The checkpoints before the escape are followed too, so that the result can say how long it holds.
    count = int(np.searchsorted(schedule.times, horizon))
    reached = Schedule(schedule.times[:count], np.union1d(schedule.asked[schedule.asked < count], [count - 1]))
    answer = in_turn(_engines(flow), flow, reached, with_share(settings, 0.1 if reached.end else 1))
    answer = answer.padded(len(schedule.times))
    answer.notes.append(
        f"the drift carries part of the ensemble, within {SIGMAS} standard deviations of its mean, "
        f"to infinity near t = {horizon:.3g}"
    )
    return answer


def automatic(equation: Equation, schedule: Schedule, settings: Settings, names: list[str]) -> Answer:
    """In whatever frames follow the solution best."""
    if isinstance(equation, LinearPDE):
        return in_turn(_engines(equation), equation, schedule, settings)
    groups = independent_groups(equation)
    if len(groups) == 1:
        return _before_escape(equation, schedule, settings)
    answers = []
    for place, group in enumerate(groups):
        share = with_share(settings, min(1, 2 / (len(groups) - place + 1)))
        answers.append(_before_escape(flow_of_group(equation, group), schedule, share))
    return product(groups, answers, names)


class OneBasis:
    """The evolution on a single Hermite basis, as a circuit would do it."""

    def __init__(self, equation: Equation, schedule: Schedule, names: list[str], weights: tuple[float, ...] | None):
        self._equation, self._schedule, self._names, self._weights = equation, schedule, names, weights

    def reference(self, settings: Settings) -> Answer:
        require_one_basis(self._equation)
        own = replace(settings, tolerance=max(settings.tolerance / 2, _FINEST_REFERENCE), cutoff=None, frame="auto")
        try:
            return automatic(self._equation, self._schedule, with_share(own, _REFERENCE_SHARE), self._names)
        except (ConvergenceError, TooLargeError):
            return Answer.unknown(len(self._schedule.times), self._equation.size)

    def _stated(self, frame: str) -> list[Form]:
        require_one_basis(self._equation)
        if frame == "moving":
            equation, end = self._equation, self._schedule.end
            return [MovingForm(equation, end) if isinstance(equation, Flow) else PacketForm(equation, end)]
        name = "prior" if frame == "prior" else "affine"
        return [FixedForm(self._equation, chart, name) for chart in stated_frames(self._equation, frame)]

    def _around(self, means: Array, covariances: Array) -> list[Form]:
        charts = covering_frames(self._equation, means, covariances)
        return [FixedForm(self._equation, chart, "affine") for chart in charts]

    def solve(self, settings: Settings, reference: Answer) -> tuple[Answer, Form]:
        forms = self._stated(settings.frame) or self._around(reference.mean, reference.covariance)
        engine = GalerkinEngine(self._equation, self._schedule, settings, forms, reference, self._weights)
        answer = in_turn([lambda *_: engine], self._equation, self._schedule, settings, may_split=False)
        if answer.errors[self._schedule.asked].max() > settings.tolerance:
            answer.notes += [note for note in reference.notes if "to infinity" in note]
        return answer, engine.form

    def place(self, settings: Settings) -> Form:
        """A frame for the given cutoff, at low cost."""
        if stated := self._stated(settings.frame):
            return stated[0]
        budget = Budget(min(2 * _PLACING_SECONDS, settings.budget.seconds))
        reference = self.reference(replace(settings, tolerance=_PLACING_TOLERANCE, budget=budget))
        forms = self._around(reference.mean, reference.covariance)
        return GalerkinEngine(self._equation, self._schedule, settings, forms, reference, self._weights).choose()
