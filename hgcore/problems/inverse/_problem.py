"""Inverse problems and stationary densities, as ground-state problems."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hgcore._checks import Array, whole
from hgcore._errors import InputError
from hgcore.algebra._convexity import convexity_bound
from hgcore.algebra._polynomial import Polynomial, q
from hgcore.algebra._real import RealPolynomial
from hgcore.algebra._vectors import Vector
from hgcore.algebra._witten import witten_hamiltonian
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.hermite._state import HermiteState
from hgcore.models._gaussian import Gaussian, colored, marginal, require_gaussian, sized, upper_factor, whitened
from hgcore.models._model import record
from hgcore.problems._base import STATED_FRAMES, FramedProblem, settings_for
from hgcore.problems._fitted import FittedProblem
from hgcore.problems._names import variable_names
from hgcore.problems.inverse._search import Search
from hgcore.problems.inverse._target import LeastSquares, Target
from hgcore.problems.inverse._track import Track
from hgcore.problems.posterior._data import listed, measurements, pandas_index
from hgcore.problems.posterior._misfit import misfit_notes
from hgcore.problems.posterior._posterior import Posterior
from hgcore.solvers._refinement import Settings, refine

_READ_OUT = 16
_MISFIT_POINTS = 128


class DensityProblem(FittedProblem[Posterior]):
    """A density exp(-V), whose root is the ground state of H_V = 2n + W."""

    frames: tuple[str, ...] = ("auto", "none", "prior", "affine", "polynomial")
    _names: list[str] | None

    @abstractmethod
    def _target(self, everything: bool) -> Target: ...

    def _remarks(self, target: Target, points: Array) -> list[str]:
        """What the user should know of the model and the data, given equally weighted points of the posterior."""
        return list(target.model.notes)

    def _solve(self, settings: Settings) -> tuple[Posterior, Callable[[], FramedProblem]]:
        target = self._target(settings.frame == "none")
        if _is_linear(target, settings):
            posterior, frame = _closed_form(target, settings, self._names)
            # These points have the Gaussian's mean and covariance, so they average χ² exactly.
            spokes = math.sqrt(target.size / 2) * np.hstack([np.eye(target.size), -np.eye(target.size)])
            posterior.notes += self._remarks(target, frame(spokes))
            return posterior, lambda: self._framed(settings)
        search = Search(target, settings)
        refined = refine(search, settings)
        level = refined.level
        track, sample = search.track_of(level), search.samples.get(level) or search.candidates.sampler.survey
        log_integral, noise = sample.log_integral(level.log_density(sample.points))
        curvature = None if track.surrogate else convexity_bound(level.potential, target.size)
        notes = []
        if track.surrogate:
            notes.append(f"the model was replaced by a polynomial of degree {track.surrogate.degree}")
        if len(level.weights) > 1:
            notes.append(
                f"the state mixes the {len(level.weights)} lowest levels, one per mode; their gap is too small "
                "for a quantum ground-state preparation"
            )
        notes += refined.notes(settings.tolerance)
        if level.error > settings.tolerance and (count := len(search.candidates.weighty_modes)) > 1:
            notes.append(f"the density has {count} modes or ridges; a sampler may suit it better")
        levels = (np.arange(_MISFIT_POINTS) + 0.5) / _MISFIT_POINTS
        drawn = np.searchsorted(np.cumsum(sample.weights()), levels).clip(max=sample.points.shape[1] - 1)
        notes += self._remarks(target, sample.points[:, drawn])
        posterior = Posterior(
            source="the Hermite ground state; the evidence by importance sampling",
            error_estimate=level.error,
            tolerance=settings.tolerance,
            cutoff=level.basis.cutoff,
            frame=level.frame.name,
            history=refined.history,
            notes=notes,
            state=level.state,
            log_evidence=log_integral + target.log_constant,
            log_evidence_error=noise,
            energy=level.energy,
            gap=level.gap(),
            # The added term covers the rounding of an energy near zero.
            certificate=math.sqrt(2 * (abs(level.energy) + 1e-13) / curvature) if curvature else None,
            diagnostics=dict(level.signs),
            _frame=level.frame,
            _reduction=target.reduction,
            _names=self._names,
        )
        return posterior, lambda: self._expanded(target, track, level.frame, level.potential)

    def _choose(self, settings: Settings) -> tuple[Target, Track | None, PolynomialFrame, RealPolynomial]:
        target = self._target(settings.frame == "none")
        search = Search(target, settings)
        if _is_linear(target, settings):
            _, frame = _closed_form(target, settings, None)
            return target, None, frame, RealPolynomial.sum(RealPolynomial.variable(j) ** 2 for j in range(target.size))
        if settings.frame in STATED_FRAMES:
            track = search.candidates.track(search.candidates.first())
            return target, track, track.frame, track.potential
        level = refine(search, settings).level if settings.cutoff is None else search.pilot()
        return target, search.track_of(level), level.frame, level.potential

    def _framed(self, settings: Settings) -> FramedProblem:
        return self._expanded(*self._choose(settings))

    def _expanded(
        self, target: Target, track: Track | None, frame: PolynomialFrame, potential: RealPolynomial
    ) -> FramedProblem:
        directions = _directions(target, frame)

        def coordinates() -> dict[str, Polynomial]:
            count, images = min(self.modes, _READ_OUT), frame.images()
            constants, slopes, noise = target.reduction.forms(np.eye(count, self.modes))
            return {
                name: (
                    constants[j] + RealPolynomial.sum(x * float(w) for x, w in zip(images, slopes[j], strict=True))
                ).operator([q(direction) for direction in directions])
                + q(math.sqrt(2) * noise[j])
                for j, name in enumerate((self._names or variable_names(None, count, "u"))[:count])
            }

        notes = []
        if track is not None and track.surrogate:
            notes.append(f"The model was replaced by a polynomial of degree {track.surrogate.degree}.")
        hamiltonian = witten_hamiltonian(potential, directions)
        return FramedProblem(
            modes=self.modes, frame=frame.name, polynomial=hamiltonian, variables=coordinates, notes=notes
        )

    def misfit(self, frame: str | None = None) -> Polynomial:
        """F = V - ‖x‖² in a frame, up to a constant: what the adiabatic path switches on."""
        target, _, chosen, potential = self._choose(settings_for(self, frame=frame))
        excess = potential - RealPolynomial.sum(RealPolynomial.variable(j) ** 2 for j in range(target.size))
        return excess.operator([q(direction) for direction in _directions(target, chosen)])


def _directions(target: Target, frame: PolynomialFrame) -> list[Vector]:
    """The mode of each z, so that a frame's order of the variables does not renumber them."""
    directions = target.reduction.directions()
    return [directions[j] for j in frame.order]


def _is_linear(target: Target, settings: Settings) -> bool:
    return target.has_prior and target.model.linear_outputs is not None and settings.frame not in STATED_FRAMES


def _closed_form(target: Target, settings: Settings, names: list[str] | None) -> tuple[Posterior, PolynomialFrame]:
    """The linear-Gaussian posterior is the vacuum of its own affine frame.

    In the active subspace this is Woodbury's identity. QR on the stacked residuals never squares their
    condition number.
    """
    assert isinstance(target, LeastSquares)
    rows, size = target.model.linear_outputs, target.size
    misfits = whitened(
        target.noise, np.column_stack([target.slopes[rows][:, ::-1], target.data - target.offsets[rows]])
    )
    stacked = np.vstack([misfits, np.column_stack([target.precision_root[:, ::-1], np.zeros(size)])])
    # Heavy rows first keep Householder's method accurate when the weights differ widely.
    full = upper_factor(stacked[np.argsort(-np.abs(stacked[:, :size]).max(axis=1), kind="stable")])
    upper, projected = np.hsplit(full[:size] * np.sign(np.diag(full)[:size, None]), [size])
    root, mean = solve_triangular(upper, np.eye(size)), solve_triangular(upper, projected[:, 0])
    columns = np.linalg.norm(upper, axis=0)
    condition = float(np.linalg.norm(columns[:, None] * root))
    rounding = 4e-16 * (condition * (1 + abs(full[size, size])) + float(np.linalg.norm(columns * mean)))
    frame = PolynomialFrame("affine", np.arange(size), mean[::-1].copy(), math.sqrt(2) * root[::-1, ::-1])
    basis = HermiteBasis(size, settings.cutoff or 0)
    require_states(basis, 32)
    log_integral = frame.log_jacobian + size * math.log(math.pi) / 2 - full[size, size] ** 2 / 2
    posterior = Posterior(
        source="the closed form of a linear Gaussian model",
        error_estimate=rounding,
        tolerance=settings.tolerance,
        cutoff=basis.cutoff,
        frame="affine",
        history=[(basis.cutoff, rounding)],
        notes=["the model is linear, so the posterior is Gaussian and exact up to rounding"],
        state=HermiteState(basis, np.eye(1, basis.dimension)[0]),
        log_evidence=float(log_integral + target.log_constant),
        log_evidence_error=0.0,
        energy=0.0,
        gap=2.0,
        certificate=None,
        diagnostics={"rounding": rounding},
        _frame=frame,
        _reduction=target.reduction,
        _names=names,
    )
    return posterior, frame


def _require_same_order(forward: Callable[[Any], Any], typical: Array, index: list[Any] | None) -> None:
    """Values are paired by position, while pandas users expect them to be paired by label."""
    if index is None:
        return
    with np.errstate(all="ignore"):
        own = pandas_index(forward(typical.copy()))
    if own is not None and own != index and set(own) == set(index):
        raise InputError("the model's values and the data have the same row labels in different orders; sort both")


class InverseProblem(DensityProblem):
    """The posterior of u, given data = forward(u) + noise and a Gaussian prior.

    `forward` is first called with a symbolic u, on which arithmetic, indexing, `v @ u`, `A @ u` and NumPy's
    elementary functions work. Only the directions that it uses are then solved for, however long u is. A
    function that needs numbers is called with numbers. One that is not a polynomial is replaced by one,
    and the error of that is counted.

    Args:
        forward: From the vector of parameters to the predicted data.
        names: Of the parameters; by default `u[0]`, `u[1]`, ...
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        prior: Gaussian,
        noise: Gaussian,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        self._data = measurements(data)
        self._prior = require_gaussian(prior, "prior")
        self.modes = prior.size
        self._noise = marginal(sized(require_gaussian(noise, "noise"), self._data.rows, "the noise"), self._data.kept)
        self._names = None if names is None else variable_names(names, prior.size, "u")
        typical = prior.mean + 1e-3 * prior.std * (prior.mean == 0)
        self._program = record(forward, typical)
        if self._program.outputs not in (1, self._data.rows):
            raise InputError(f"the model returns {self._program.outputs} value(s) for {self._data.rows} of data")
        _require_same_order(forward, typical, pandas_index(data))
        rows = np.arange(self._data.rows) if self._data.kept is None else self._data.kept
        self._program.keep(rows if self._program.outputs > 1 else np.zeros_like(rows))
        self._require_finite(typical)

    def _require_finite(self, typical: Array) -> None:
        """Names the rows whose prediction is undefined whatever the parameters are."""
        undefined, random = np.ones(self._program.outputs, bool), np.random.default_rng(0)
        for width in np.append(0, np.tile([0.3, 1, 3, 10], 50)):
            point = typical + width * colored(self._prior, random.standard_normal((self.modes, 1)))[:, 0]
            undefined &= ~np.isfinite(self._program.at(point))
            if not undefined.any():
                return
        raise InputError(
            f"the model is undefined or infinite at {listed(self._data.label, np.flatnonzero(undefined))}, whatever "
            "the parameters: look there for a logarithm of 0, a division by 0, or a NaN among its inputs"
        )

    def _remarks(self, target: Target, points: Array) -> list[str]:
        weights = np.full(points.shape[1], 1 / points.shape[1])
        misfit = misfit_notes(target.outputs(points), weights, self._data.label)
        return [*super()._remarks(target, points), *self._data.notes, *misfit]

    def _target(self, everything: bool) -> Target:
        return LeastSquares(self._program, self._prior, self._data.values, self._noise, everything)


class StationaryProblem(DensityProblem):
    """The density exp(-V) / Z of any confining potential: the stationary state of its Fokker-Planck equation.

    Args:
        potential: V, as a function of the vector of variables; see `InverseProblem`.
        variables: Their names, or their number.
    """

    frames = ("auto", "none", "affine", "polynomial")

    def __init__(self, potential: Callable[[Any], Any], variables: Sequence[str] | int) -> None:
        self.modes = whole(len(variables) if isinstance(variables, Sequence) else variables, "variables", 1)
        self._names = variable_names(variables if isinstance(variables, Sequence) else None, self.modes, "x")
        self._program = record(potential, np.full(self.modes, 0.5))
        if self._program.outputs != 1:
            raise InputError(f"the potential must return one value, not {self._program.outputs}")

    def _target(self, everything: bool) -> Target:
        return Target(self._program, Gaussian(std=1.0, size=self.modes), everything=True)
