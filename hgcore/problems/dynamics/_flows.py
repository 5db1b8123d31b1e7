"""Ensembles under a polynomial drift: ODEs, SDEs and the Fokker-Planck equation."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._budget import Budget
from hgcore._checks import Array, finite_array, whole
from hgcore._deadline import deadline
from hgcore._errors import HGError, InputError
from hgcore.algebra._polynomial import Polynomial, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame, as_written, envelope, fitted
from hgcore.hermite._basis import HermiteBasis
from hgcore.models._gaussian import Gaussian, colored, lower_factor, require_gaussian, sized
from hgcore.models._recording import polynomial_field
from hgcore.problems._base import FramedProblem
from hgcore.problems._confinement import require_confinement
from hgcore.problems._names import name_count
from hgcore.problems._rates import relaxation_rates, require_invariance, transport_operator
from hgcore.problems.dynamics._engine import spread
from hgcore.problems.dynamics._previews import escape_time, gaussian_closure, trajectory_moments
from hgcore.problems.dynamics._problem import DynamicsProblem
from hgcore.problems.dynamics._runs import Evolution
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.solvers._refinement import Settings

_FACTORS = {"amplitude": (1, 0.75, 1.3), "plain": (0.7, 0.5, 1, 0.35), "weighted": (1, 0.85, 1.2)}


def _ensemble(initial: object, names: Sequence[str] | None) -> Gaussian:
    start = require_gaussian(initial, "initial")
    return start if names is None else sized(start, name_count(names), "initial")


class _FlowProblem(DynamicsProblem):
    """A Gaussian ensemble under a polynomial drift and constant noise."""

    def __init__(
        self,
        drift: list[RealPolynomial],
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

    def _closure(self, budget: Budget) -> tuple[Array, Array]:
        end = min(self._times[-1], self._horizon)
        means, covariances = gaussian_closure(self._drift, self._noise, self._initial, end, budget)
        sound = np.isfinite(spread(covariances)).all(axis=1)
        return means[sound], covariances[sound]

    def _candidates(self, reading: str, settings: Settings) -> list[AffineFrame]:
        frame = settings.frame
        if frame == "none":
            return as_written(reading, self.modes)
        if frame == "prior":
            return fitted(reading, self._initial.mean.copy(), self._initial.std)
        means, covariances = self._closure(settings.budget)
        center, wide, narrow = envelope(means, spread(covariances))
        factors = _FACTORS[reading] if self.modes <= 8 else (1,)
        if reading != "weighted":
            charts = fitted(reading, self._initial.mean.copy(), self._initial.std)
            return (
                fitted(reading, center, np.sqrt(wide * narrow), factors)
                + charts
                + fitted(reading, center, wide, factors[:2])
            )
        charts = fitted(reading, means.mean(axis=0), np.maximum(spread(covariances).mean(axis=0), 0.8 * wide), factors)
        covering = covariances.mean(axis=0) + np.atleast_2d(np.cov(means.T, bias=True)) + 1e-9 * np.diag(wide**2)
        if self.modes > 6 or np.linalg.eigvalsh(covering / np.outer(wide, wide))[0] <= 0:
            return charts
        return charts + [AffineFrame(reading, center, factor * np.linalg.cholesky(2 * covering)) for factor in factors]

    def _start(self, chart: AffineFrame, basis: HermiteBasis) -> tuple[Array, float]:
        return chart.expand_gaussian(self._initial, basis), 0.0

    def _velocity(self, chart: AffineFrame) -> list[RealPolynomial]:
        images = chart.images()
        moved = [RealPolynomial.of(component(images)) for component in self._drift]
        inverse = np.tril(np.linalg.inv(chart.matrix))
        return [RealPolynomial.sum(moved[j] * float(row[j]) for j in np.flatnonzero(row)) for row in inverse]

    def _generator(self, chart: AffineFrame) -> Polynomial:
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

    def _charts(self, settings: Settings, best: Callable[[], Evolution]) -> Iterator[list[AffineFrame]]:
        yield self._candidates("amplitude", settings)

    def _generator(self, chart: AffineFrame) -> Polynomial:
        return -transport_operator(self._velocity(chart))

    @cached_property
    def _trajectories(self) -> tuple[Array, Array]:
        return trajectory_moments(self._drift, self._initial, self._checkpoints)

    def _independent_errors(self, run: Evolution) -> Array:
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

    def _charts(self, settings: Settings, best: Callable[[], Evolution]) -> Iterator[list[AffineFrame]]:
        charts = self._candidates("weighted", settings) if settings.frame != "none" else []
        if settings.frame == "none" or (self.modes <= 4 and settings.frame != "prior"):
            charts += self._candidates("plain", settings)
        yield charts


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
            [RealPolynomial({})] * size
            if transport is None
            else polynomial_field(transport, size, "the transport", size)
        )
        drift = [-self._potential.derivative(j) - g for j, g in enumerate(self._transport)]
        super().__init__(drift, np.full(size, math.sqrt(2)), start, times, names, weights)
        require_confinement(self._potential, start.mean)
        require_invariance(self._potential, self._transport, self._names)

    def _transformed(self) -> list[AffineFrame]:
        """The frame of the stationary Gaussian, if the initial density has a state there."""
        if self._potential.degree != 2:
            return []
        slopes = [self._potential.derivative(j) for j in range(self.modes)]
        hessian = np.array([[slope.derivative(j).constant for j in range(self.modes)] for slope in slopes])
        root = colored(self._initial, np.eye(self.modes))
        if np.linalg.eigvalsh(root.T @ hessian @ root)[-1] >= 2 or np.linalg.eigvalsh(hessian)[0] <= 0:
            return []
        center = -np.linalg.solve(hessian, [slope.constant for slope in slopes])
        return [
            AffineFrame("weighted", center, math.sqrt(2) * lower_factor(np.linalg.inv(np.linalg.cholesky(hessian)).T))
        ]

    def _charts(self, settings: Settings, best: Callable[[], Evolution]) -> Iterator[list[AffineFrame]]:
        frame = settings.frame
        if frame != "none" and (transformed := self._transformed()):
            yield transformed
        if frame in ("none", "prior") or self.modes <= 4:
            yield self._candidates("plain", settings)
        if frame not in ("none", "prior"):
            yield self._candidates("weighted", settings)

    def relaxation_rates(self, count: int = 3) -> tuple[Array, float]:
        """The `count` slowest rates at which the density relaxes, and their relative error estimate."""
        return relaxation_rates(self._potential, self._transport, self.modes, whole(count, "count", 1))

    def _solve(self, settings: Settings) -> tuple[Trajectory, Callable[[], FramedProblem]]:
        result, framed = super()._solve(settings)
        try:
            with deadline(settings.budget.remaining):
                result.rates, result.rates_error = self.relaxation_rates()
        except HGError as fault:
            result.notes.append(f"no relaxation rates: {fault}")
        return result, framed
