"""Ensembles under a drift, as Python users state them: ODEs, SDEs and the Fokker-Planck equation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hgcore._checks import Array, brief, finite_array, whole
from hgcore._deadline import deadline
from hgcore._errors import HGError, InputError
from hgcore.models._fields import constant_field, field, values_at
from hgcore.models._gaussian import Gaussian, sized
from hgcore.models._graph import Graph
from hgcore.problems._base import FramedProblem
from hgcore.problems._confinement import require_confinement
from hgcore.problems._names import name_count, variable_names
from hgcore.problems.dynamics._equations import Ensemble, Flow, descent
from hgcore.problems.dynamics._invariance import require_invariance
from hgcore.problems.dynamics._problem import DynamicsProblem
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.problems.dynamics.reversible._rates import relaxation_rates
from hgcore.solvers._refinement import Settings

Function = Callable[..., Any]


def ensemble(initial: object, names: Sequence[str] | None) -> Ensemble:
    if isinstance(initial, list | tuple | np.ndarray | float | int):
        initial = Gaussian(initial, std=0)
    if not isinstance(initial, Gaussian):
        raise InputError(f"initial must be a Gaussian or a point, not {brief(initial)}")
    return Ensemble.of(initial if names is None else sized(initial, name_count(names), "initial"))


def _typical(start: Ensemble) -> Array:
    return np.asarray(start.mean + 1e-3 * np.where(start.std > 0, start.std, 1) * (start.mean == 0))


def _defined(graph: Graph, start: Ensemble, name: str) -> Graph:
    if not np.isfinite(values_at(graph, start.mean[:, None], 0)).all():
        raise InputError(f"{name} is not finite at the mean of the start, {brief(start.mean.tolist())}, and t = 0")
    return graph


def _field(function: Function, start: Ensemble, name: str, count: int | None = None) -> Graph:
    return _defined(field(function, _typical(start), name, count or len(start.mean)), start, name)


def noise_field(noise: Any, typical: Array) -> Graph:
    size = len(typical)
    if callable(noise):
        return field(noise, typical, "the noise", size)
    kicks = finite_array(noise, "noise")
    if kicks.shape not in ((), (size,)) or (kicks < 0).any():
        raise InputError(f"noise must be one number or {size}, none negative, or a function of the variables")
    return constant_field(np.broadcast_to(kicks, size), size)


class ODEProblem(DynamicsProblem):
    """An ensemble under dx/dt = drift(x).

    For circuits the state is the root of the density, and `operator()` is -iH for the Koopman-von Neumann
    Hamiltonian H = (f·p + p·f)/2.

    Args:
        drift: From the vector of variables to their rates. A function of two arguments is also given the time.
        initial: A `Gaussian`, whose `std` may be 0 in some variables; or a point.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        drift: Function,
        initial: Gaussian | Sequence[float],
        times: Any,
        *,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start = ensemble(initial, names)
        super().__init__(Flow(_field(drift, start, "the drift"), None, start), times, names, weights)


class _NoisyProblem(DynamicsProblem):
    @property
    def equation_and_names(self) -> tuple[Flow, list[str]]:
        """What `Lindblad` maps."""
        assert isinstance(self._equation, Flow)
        return self._equation, self._names


class SDEProblem(_NoisyProblem):
    """The density of dX_j = drift_j(X) dt + noise_j(X) dW_j, in Itô's sense.

    Args:
        drift, initial: As for `ODEProblem`.
        noise: One constant, or one per variable, which may be zero; or a function like the drift.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        drift: Function,
        noise: Any,
        initial: Gaussian | Sequence[float],
        times: Any,
        *,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start = ensemble(initial, names)
        kicks = noise_field(noise, _typical(start))
        flow = Flow(_field(drift, start, "the drift"), _defined(kicks, start, "the noise"), start)
        super().__init__(flow, times, names, weights)


class FokkerPlanckProblem(_NoisyProblem):
    """The paper's equation dρ/dt = div(ρ (∇V + G)) + Δρ.

    For circuits its generator is -H_V + K_G when ρ exp(V/2) is square-integrable, which for a Gaussian start needs
    a quadratic V; otherwise it is the plain operator.

    Args:
        potential: The confining V, as a function of the vector of variables, and of the time if it takes two.
        initial: As for `ODEProblem`.
        transport: The field G, with div(exp(-V) G) = 0.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        potential: Function,
        initial: Gaussian | Sequence[float],
        times: Any,
        *,
        transport: Function | None = None,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start = ensemble(initial, names)
        size, well = len(start.mean), _field(potential, start, "the potential", 1)
        push = None if transport is None else _field(transport, start, "the transport")
        noise = constant_field(np.full(size, math.sqrt(2)), size)
        self._flow = Flow(descent(well, push), noise, start, well, push)
        super().__init__(self._flow, times, names, weights)
        require_confinement(lambda points: values_at(well, points, 0)[0], start.mean)
        if push is not None:
            require_invariance(well, push, start.mean, variable_names(names, size, "x"))

    def relaxation_rates(self, count: int = 3) -> tuple[Array, float]:
        """The `count` slowest rates at which the density relaxes, and their relative error estimate."""
        with np.errstate(all="ignore"):
            rates = relaxation_rates(self._flow, whole(count, "count", 1))
        return rates.values, rates.error

    def _solve(self, settings: Settings) -> tuple[Trajectory, Callable[[], FramedProblem]]:
        result, framed = super()._solve(settings)
        if self._flow.depends_on_time:
            return result, framed
        try:
            with deadline(settings.budget.remaining):
                result.rates, result.rates_error, notes = relaxation_rates(self._flow, 3)
            result.notes += notes
        except HGError as fault:
            result.notes.append(f"no relaxation rates: {fault}")
        return result, framed
