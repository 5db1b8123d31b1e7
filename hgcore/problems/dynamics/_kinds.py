"""The four kinds of problem in time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, one_of, whole
from hgcore._errors import HGError, InputError
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial, q, total
from hgcore.algebra._scalar import Scalar
from hgcore.hermite._assembly import coefficient_array
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import Discretization, Settings
from hgcore.problems._confinement import require_confinement
from hgcore.problems._gaussian import Gaussian, lower_factor, require_gaussian
from hgcore.problems._program import polynomial_field
from hgcore.problems._rates import relaxation_rates, require_invariance, transport_operator
from hgcore.problems._scaling import rescaled
from hgcore.problems.dynamics._charts import Chart
from hgcore.problems.dynamics._problem import DynamicsProblem
from hgcore.problems.dynamics._runs import Run
from hgcore.problems.dynamics._scouting import escape_time, gaussian_closure, locate, trajectory_moments
from hgcore.problems.dynamics._trajectory import Trajectory, spread

_FACTORS = {"amplitude": (1, 0.75, 1.3), "plain": (0.7, 0.5, 1, 0.35), "weighted": (1, 0.85, 1.2)}


def _fitted(reading: str, center: Array, std: Array, factors: Sequence[float] = (1,)) -> list[Chart]:
    """Charts whose vacuum is a density of that spread, times each factor."""
    width = std * (1 if reading == "plain" else math.sqrt(2))
    return [Chart(reading, center, np.diag(factor * width)) for factor in factors]


def _envelope(means: Array, stds: Array) -> tuple[Array, Array, Array]:
    """The middle of a moving density, a spread that covers it at all times, and its narrowest spread."""
    center = (means.min(axis=0) + means.max(axis=0)) / 2
    return center, np.sqrt(((means - center) ** 2 / 4 + stds**2).max(axis=0)), stds.min(axis=0)


def _as_written(reading: str, size: int) -> list[Chart]:
    return [Chart(reading, np.zeros(size), np.eye(size))]


def _ensemble(initial: object, names: Sequence[str] | None) -> Gaussian:
    start = require_gaussian(initial, "initial")
    return start._sized(len(names), "initial") if names is not None and len(names) else start


class _FlowProblem(DynamicsProblem):
    """A Gaussian ensemble under a polynomial drift and constant noise."""

    def __init__(
        self,
        drift: list[Scalar],
        noise: Array,
        initial: Gaussian,
        times: Any,
        names: Sequence[str] | None,
        weights: Any,
    ) -> None:
        super().__init__(initial.size, times, names, weights)
        self._drift, self._noise, self._initial = drift, noise, initial

    @cached_property
    def _horizon(self) -> float:
        return escape_time(self._drift, self._initial, self._times[-1])

    @cached_property
    def _closure(self) -> tuple[Array, Array]:
        end = min(self._times[-1], self._horizon)
        means, covariances = gaussian_closure(self._drift, self._noise, self._initial, end)
        sound = np.isfinite(spread(covariances)).all(axis=1)
        return means[sound], covariances[sound]

    def _candidates(self, reading: str, frame: str) -> list[Chart]:
        if frame == "none":
            return _as_written(reading, self.modes)
        if frame == "prior":
            return _fitted(reading, self._initial.mean.copy(), self._initial.std)
        means, covariances = self._closure
        center, wide, narrow = _envelope(means, spread(covariances))
        factors = _FACTORS[reading] if self.modes <= 8 else (1,)
        if reading != "weighted":
            charts = _fitted(reading, self._initial.mean.copy(), self._initial.std)
            return (
                _fitted(reading, center, np.sqrt(wide * narrow), factors)
                + charts
                + _fitted(reading, center, wide, factors[:2])
            )
        charts = _fitted(reading, means.mean(axis=0), np.maximum(spread(covariances).mean(axis=0), 0.8 * wide), factors)
        covering = covariances.mean(axis=0) + np.atleast_2d(np.cov(means.T, bias=True)) + 1e-9 * np.diag(wide**2)
        if self.modes > 6 or np.linalg.eigvalsh(covering / np.outer(wide, wide))[0] <= 0:
            return charts
        return charts + [Chart(reading, center, factor * np.linalg.cholesky(2 * covering)) for factor in factors]

    def _start(self, chart: Chart, basis: HermiteBasis) -> tuple[Array, float]:
        return chart.expand_gaussian(self._initial, basis), 0.0

    def _velocity(self, chart: Chart) -> list[Scalar]:
        images = chart.images()
        moved = [Scalar.of(component(images)) for component in self._drift]
        inverse = np.tril(np.linalg.inv(chart.matrix))
        return [Scalar.sum(moved[j] * float(row[j]) for j in np.flatnonzero(row)) for row in inverse]

    def _generator(self, chart: Chart) -> Polynomial:
        positions, slopes = (
            [q(j) for j in range(self.modes)],
            [chart.derivative(j) for j in range(self.modes)],
        )
        kicks = np.linalg.inv(chart.matrix) * self._noise
        diffusion = kicks @ kicks.T / 2
        advection = (
            slope * part.operator(positions) for slope, part in zip(slopes, self._velocity(chart), strict=True)
        )
        return total(diffusion[i, j] * slopes[i] * slopes[j] for i, j in np.argwhere(diffusion)) - total(advection)


class ODEProblem(_FlowProblem):
    """A Gaussian ensemble under dx/dt = drift(x), by its Koopman-von Neumann Hamiltonian H = (f·p + p·f)/2.

    The state is the root of the density, and `operator()` is the generator -iH.

    Args:
        drift: A polynomial function from the vector of variables to their rates.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        drift: Callable[[Any], Any],
        initial: Gaussian,
        times: Any,
        *,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start = _ensemble(initial, names)
        field = polynomial_field(drift, start.size, "the drift", start.size)
        super().__init__(field, np.zeros(start.size), start, times, names, weights)

    def _charts(self, frame: str, best: Callable[[], Run]) -> Iterator[list[Chart]]:
        yield self._candidates("amplitude", frame)

    def _generator(self, chart: Chart) -> Polynomial:
        return -transport_operator(self._velocity(chart))

    @cached_property
    def _trajectories(self) -> tuple[Array, Array]:
        return trajectory_moments(self._drift, self._initial, self._checkpoints)

    def _independent_errors(self, run: Run) -> Array:
        """Only the part of the difference that the quadrature's own error cannot explain."""
        moments, doubt = self._trajectories
        excess = np.abs(np.stack([run.mean, spread(run.covariance)], axis=1) - moments) - doubt - 1e-8 * moments[:, 1:]
        return np.asarray(1.5 * np.nan_to_num(excess / moments[:, 1:], nan=0).clip(0).max(axis=(1, 2)))


class SDEProblem(_FlowProblem):
    """The density of dX = drift(X) dt + noise dW, from a Gaussian.

    Args:
        drift: A polynomial function from the vector of variables to their rates.
        noise: One constant, or one per variable; zero is allowed.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        drift: Callable[[Any], Any],
        noise: Any,
        initial: Gaussian,
        times: Any,
        *,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start, kicks = _ensemble(initial, names), finite_array(noise, "noise")
        if kicks.shape not in ((), (start.size,)) or (kicks < 0).any():
            raise InputError(f"noise must be one number or {start.size}, none negative")
        field = polynomial_field(drift, start.size, "the drift", start.size)
        super().__init__(field, np.broadcast_to(kicks, start.size), start, times, names, weights)

    def _charts(self, frame: str, best: Callable[[], Run]) -> Iterator[list[Chart]]:
        weighted = self._candidates("weighted", frame) if frame != "none" else []
        yield weighted + (
            self._candidates("plain", frame) if frame == "none" or (self.modes <= 4 and frame != "prior") else []
        )


class FokkerPlanckProblem(_FlowProblem):
    """The paper's equation dρ/dt = div(ρ (∇V + G)) + Δρ, from a Gaussian.

    It is evolved by -H_V + K_G when ρ exp(V/2) is square-integrable, which for a Gaussian start needs a
    quadratic V; otherwise by the plain operator.

    Args:
        potential: The confining polynomial V, as a function of the vector of variables.
        transport: The polynomial field G, with div(exp(-V) G) = 0.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        potential: Callable[[Any], Any],
        initial: Gaussian,
        times: Any,
        *,
        transport: Callable[[Any], Any] | None = None,
        names: Sequence[str] | None = None,
        weights: Any = None,
    ) -> None:
        start = _ensemble(initial, names)
        size = start.size
        [self._potential] = polynomial_field(potential, size, "the potential", 1)
        self._transport = (
            [Scalar({})] * size if transport is None else polynomial_field(transport, size, "the transport", size)
        )
        drift = [-self._potential.derivative(j) - g for j, g in enumerate(self._transport)]
        super().__init__(drift, np.full(size, math.sqrt(2)), start, times, names, weights)
        require_confinement(self._potential, start.mean)
        require_invariance(self._potential, self._transport, self._names)

    def _transformed(self) -> list[Chart]:
        """The frame of the stationary Gaussian, if the initial density has a state there."""
        if self._potential.degree != 2:
            return []
        slopes = [self._potential.derivative(j) for j in range(self.modes)]
        hessian = np.array([[slope.derivative(j).constant for j in range(self.modes)] for slope in slopes])
        root = self._initial._color(np.eye(self.modes))
        if np.linalg.eigvalsh(root.T @ hessian @ root)[-1] >= 2 or np.linalg.eigvalsh(hessian)[0] <= 0:
            return []
        center = -np.linalg.solve(hessian, [slope.constant for slope in slopes])
        return [Chart("weighted", center, math.sqrt(2) * lower_factor(np.linalg.inv(np.linalg.cholesky(hessian)).T))]

    def _charts(self, frame: str, best: Callable[[], Run]) -> Iterator[list[Chart]]:
        if frame != "none" and (transformed := self._transformed()):
            yield transformed
        if frame in ("none", "prior") or self.modes <= 4:
            yield self._candidates("plain", frame)
        if frame not in ("none", "prior"):
            yield self._candidates("weighted", frame)

    def relaxation_rates(self, count: int = 3) -> tuple[Array, float]:
        """The `count` slowest rates at which the density relaxes, and their relative error estimate."""
        return relaxation_rates(self._potential, self._transport, self.modes, whole(count, "count", 1))

    def _solve(self, settings: Settings) -> tuple[Trajectory, Callable[[], Discretization]]:
        result, discretization = super()._solve(settings)
        try:
            result.rates, result.rates_error = self.relaxation_rates()
        except HGError as fault:
            result.notes.append(f"no relaxation rates: {fault}")
        return result, discretization


class PDEProblem(DynamicsProblem):
    """du/dt = L u for a polynomial differential operator, with ∂_j = 1j * p(j).

    The tolerance also bounds the relative error of u in the 2-norm.

    Args:
        initial: A `Gaussian`; a function of x, whose first axis is the variables; or a `HermiteState`.
        statistics: "density" takes u as a density, and "amplitude" takes |u|²; a Gaussian start is then that
            density. By default "density" if L and the start are real and the start has one sign.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    _IN_NORM = True

    def __init__(
        self,
        operator: Polynomial,
        initial: Gaussian | Callable[[Array], Any] | HermiteState,
        times: Any,
        *,
        names: Sequence[str] | None = None,
        statistics: str | None = None,
        weights: Any = None,
    ) -> None:
        self._operator = as_polynomial(operator)
        own = (
            initial.size
            if isinstance(initial, Gaussian)
            else initial.basis.modes
            if isinstance(initial, HermiteState)
            else 1
        )
        size = whole(len(names), "the number of variables", 1) if names is not None else max(own, self._operator.modes)
        HermiteBasis(size, 2)._require(1000)
        super().__init__(size, times, names, weights)
        self._initial = initial._sized(size, "initial") if isinstance(initial, Gaussian) else initial
        if isinstance(self._initial, Gaussian):
            positive = True
        elif isinstance(initial, HermiteState) and own != size:
            raise InputError(f"the initial state has {own} modes where {size} are needed")
        elif callable(initial):
            self._center, self._width, positive = locate(self._initial_values, size)
        else:
            raise InputError("initial must be a Gaussian, a function or a HermiteState")
        is_real = not np.iscomplexobj(coefficient_array(mode_terms(self._operator, size)))
        chosen = statistics or ("density" if positive and is_real else "amplitude")
        if one_of(chosen, "statistics", ("density", "amplitude")) == "density" and not is_real:
            raise InputError("a complex operator has no density; use statistics 'amplitude'")
        self._reading = "plain" if chosen == "density" else "amplitude"

    def _initial_values(self, points: Array) -> Array:
        initial = self._initial
        assert not isinstance(initial, Gaussian)
        try:
            with np.errstate(all="ignore"):
                values = initial(points.T) if isinstance(initial, HermiteState) else initial(points)
            return finite_array(np.reshape(values, points.shape[1]), "the initial function", allow_complex=True)
        except (TypeError, ValueError, IndexError) as fault:
            raise InputError(f"the initial function must give one finite number per column of x: {fault}") from None

    def _charts(self, frame: str, best: Callable[[], Run]) -> Iterator[list[Chart]]:
        reading, initial = self._reading, self._initial
        if frame == "none" or (isinstance(initial, HermiteState) and (self.modes > 3 or frame == "prior")):
            yield _as_written(reading, self.modes)
            return
        if isinstance(initial, Gaussian):
            center, std = initial.mean.copy(), initial.std
        else:
            center, std = self._center, self._width * (math.sqrt(2) if reading == "plain" else 1)
        if frame == "prior":
            yield _fitted(reading, center, std)
            return
        yield _fitted(reading, center, std, (1, 1.4, 2, 0.7, 2.8, 4)) + _as_written(reading, self.modes)
        run = best()
        sound = np.isfinite(spread(run.covariance)).all(axis=1)
        if sound.any():
            center, wide, narrow = _envelope(run.mean[sound], spread(run.covariance)[sound])
            yield _fitted(reading, center, np.sqrt(wide * narrow), (1, 1.4, 0.7)) + _fitted(
                reading, center, wide, (1, 1.4)
            )

    def _generator(self, chart: Chart) -> Polynomial:
        return rescaled(self._operator, chart.center, np.diag(chart.matrix))

    def _start(self, chart: Chart, basis: HermiteBasis) -> tuple[Array, float]:
        initial = self._initial
        if isinstance(initial, Gaussian):
            coefficients = chart.expand_gaussian(initial, basis)
            volume = np.log(np.diag(chart.matrix)).sum() - initial._log_normalizer - self.modes * math.log(2) / 2
            return coefficients, abs(
                1 - float(coefficients @ coefficients) / (math.exp(volume) if chart.reading == "plain" else 1)
            )
        if isinstance(initial, HermiteState) and not chart.center.any() and (np.diag(chart.matrix) == 1).all():
            rows = initial.basis.occupations
            kept = rows @ basis._costs <= basis._limit
            coefficients = np.zeros(basis.dimension, initial.coefficients.dtype)
            coefficients[basis.index(rows[kept])] = initial.coefficients[kept]
            return coefficients, float(np.linalg.norm(initial._unit[~kept]))
        return chart.expand(self._initial_values, basis)
