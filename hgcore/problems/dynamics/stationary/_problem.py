"""Stationary densities of noisy flows, as files and Python users state them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hgcore._checks import Array, whole
from hgcore._deadline import deadline
from hgcore._errors import HGError, InputError
from hgcore.models._fields import constant_field, degree_in_space, depends_on_time, field, values_at
from hgcore.problems._base import FramedProblem
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._names import variable_names
from hgcore.problems.dynamics._equations import Flow, descent
from hgcore.problems.dynamics._flows import noise_field
from hgcore.problems.dynamics._invariance import require_invariance
from hgcore.problems.dynamics.reversible._landscape import is_reversible
from hgcore.problems.dynamics.reversible._rates import relaxation_rates
from hgcore.problems.dynamics.stationary._routes import UnknownDensity, known_density
from hgcore.problems.posterior._posterior import Posterior
from hgcore.problems.posterior._problem import StationaryProblem
from hgcore.solvers._refinement import Settings

Function = Callable[..., Any]

_TYPICAL = 0.7
# The rates come unasked only where they take tenths of a second. This limit is for the exceptions.
_RATE_SECONDS = 5.0
_NOT_STEADY = "depends on t, so there is no stationary density; give times"


class _Relaxing:
    """A stationary density that a flow relaxes to."""

    _flow: Flow

    def relaxation_rates(self, count: int = 3) -> tuple[Array, float]:
        """The `count` slowest rates at which the density relaxes, and their relative error estimate."""
        rates = relaxation_rates(self._flow, whole(count, "count", 1))
        return rates.values, rates.error

    def _add_rates(self, result: Posterior, settings: Settings) -> None:
        flow = self._flow
        try:
            with deadline(min(settings.budget.remaining, _RATE_SECONDS)):
                if flow.size == 1 or flow.is_linear or (flow.size == 2 and is_reversible(flow)):
                    result.rates, result.rates_error, notes = relaxation_rates(flow, 3)
                else:
                    notes = ["relaxation rates would take seconds; ask the problem's relaxation_rates() for them"]
        except HGError as fault:
            notes = [f"no relaxation rates: {fault}"]
        result.notes += notes


class StationarySDEProblem(_Relaxing, FittedProblem[Posterior]):
    """The density at which dX_j = drift_j(X) dt + noise_j(X) dW_j comes to rest, in Itô's sense.

    Where it is a known exp(-V), `operator()` is H_V: for linear and gradient drifts, in one variable, and for
    Langevin equations at one temperature. Otherwise it is L†L for the Fokker-Planck generator L.

    Args:
        drift: From the vector of variables to their rates.
        noise: One constant, or one per variable, some of which may be zero; or a function like the drift.
        variables: Their names, or their number.
    """

    def __init__(self, drift: Function, noise: Any, variables: Sequence[str] | int) -> None:
        size = whole(len(variables) if isinstance(variables, Sequence) else variables, "variables", 1)
        names = variable_names(variables if isinstance(variables, Sequence) else None, size, "x")
        typical = np.full(size, _TYPICAL)
        kicks = noise_field(noise, typical)
        self._flow = Flow(field(drift, typical, "the drift", size), kicks, None)
        if self._flow.depends_on_time:
            raise InputError(f"the drift or the noise {_NOT_STEADY}")
        if not degree_in_space(kicks) and not values_at(kicks, typical[:, None], 0).any():
            raise InputError("without noise there is no stationary density; give times to follow a start")
        with np.errstate(all="ignore"):
            self._route = known_density(self._flow, names) or UnknownDensity(self._flow, names)
        self.modes = self._route.modes

    @property
    def frames(self) -> tuple[str, ...]:
        return self._route.frames

    def _solve(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        result, framed = self._route.solved(settings)
        self._add_rates(result, settings)
        return result, framed

    def _framed(self, settings: Settings) -> FramedProblem:
        return self._route.framed(settings)


class _StationaryFokkerPlanck(_Relaxing, StationaryProblem):
    def __init__(self, potential: Function, transport: Function | None, names: Sequence[str]) -> None:
        size, typical = len(names), np.full(len(names), _TYPICAL)
        super().__init__(lambda x: potential(x, 0.0), names)
        well = field(potential, typical, "the potential", 1)
        push = None if transport is None else field(transport, typical, "the transport", size)
        if depends_on_time(well):
            raise InputError(f"the potential {_NOT_STEADY}")
        if push is not None:
            require_invariance(well, push, np.zeros(size), names)
        self._flow = Flow(descent(well, push), constant_field(np.full(size, math.sqrt(2)), size), None, well, push)

    def _solve(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        result, framed = super()._solve(settings)
        self._add_rates(result, settings)
        return result, framed


def stationary_sde(drift: Function, noise: Any, names: Sequence[str]) -> StationarySDEProblem:
    return StationarySDEProblem(drift, noise, names)


def stationary_fokker_planck(
    potential: Function, transport: Function | None, names: Sequence[str]
) -> StationaryProblem:
    """exp(-V), with the rates at which the Fokker-Planck equation relaxes to it. The functions take (x, t)."""
    return _StationaryFokkerPlanck(potential, transport, names)
