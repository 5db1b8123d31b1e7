"""du/dt = L u in the variables that it was written in, for a problem that gives no more than its hooks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._affine import AffineFrame, as_written
from hgcore.hermite._averages import normalized
from hgcore.hermite._basis import HermiteBasis, embedded, require_states
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import HermiteState
from hgcore.problems._hooks import Moments, checked_moments, start_on
from hgcore.problems.dynamics._engine import CHANGE, TAIL
from hgcore.problems.dynamics._snapshots import AffineSnapshot
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.solvers._krylov import VECTORS, propagate
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Level, Method, Proposal, Settings, refine

_LEAK, _MISSED = "residual that leaves the basis", "part of the start that the basis misses"
_LAST_CUTOFF = {1: 1000, 2: 200, 3: 80}
# The residual is integrated over this many steps. More would see a briefer visit to the cutoff, at more cost.
_STEPS = 128
# How far past the basis a start is looked at. The cutoff stays below 171, where a factorial overflows a float.
_FAR_CUTOFF, _FAR_STATES = 150, 20_000
# A coordinate with less spread than this is sharp, and its change is taken in its own units.
_SHARP = 1e-9


@dataclass(frozen=True)
class Equation:
    generator: Polynomial
    modes: int
    times: Sequence[float]
    start: Callable[[HermiteBasis], Array | HermiteState]
    coordinates: dict[str, Polynomial]
    moments: Callable[[HermiteState], Moments | None]


@dataclass(eq=False, kw_only=True)
class _Level(Level):
    """Arrays are over the times. `signs` has the worst of each of `in_time`."""

    states: list[HermiteState]
    mean: Array
    covariance: Array
    in_time: dict[str, Array]

    @property
    def std(self) -> Array:
        return np.asarray(np.sqrt(np.einsum("tjj->tj", self.covariance)))


class _RisingCutoffs(Method[Proposal, _Level]):
    """Checked by Duhamel's formula: the error is the start's, plus the integral of the residual (1 - Π) L u.

    That is a bound when the flow keeps the norm, and otherwise takes errors to grow as the solution does.
    """

    exhausted = "the solution still moves at the highest cutoff; write the problem in variables that fit it"

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self._equation, self._settings = equation, settings
        self._terms = mode_terms(equation.generator, equation.modes)
        self._bytes = 16 * (VECTORS + 10 + 2 * len(equation.times))
        self._accuracy = min(1e-7, max(settings.tolerance / 1000, 1e-13))
        self._previous: _Level | None = None

    def propose(self) -> Iterator[Proposal]:
        modes, fixed = self._equation.modes, self._settings.cutoff
        if fixed is None:
            cutoffs = rising_cutoffs(modes, 2 if modes > 3 else 6, _LAST_CUTOFF.get(modes, 40))
        else:
            cutoffs = (m for m in (fixed - 2, fixed) if m >= 0)
        for cutoff in cutoffs:
            yield Proposal(frame="none", resolution=cutoff, memory=HermiteBasis(modes, cutoff).dimension * self._bytes)

    def _evolved(self, basis: HermiteBasis, times: Sequence[float]) -> Iterator[Array]:
        start = start_on(basis, self._equation.start(basis))
        if not start.any():
            raise ConvergenceError(f"the initial state has no weight up to cutoff {basis.cutoff}")
        for vector in propagate(GalerkinMatrix(self._terms, basis), start, times, self._accuracy):
            if not np.linalg.norm(vector):
                raise ConvergenceError("the solution decays to zero in floating point; add a constant to the generator")
            yield vector

    def refine(self, proposal: Proposal) -> _Level:
        basis = HermiteBasis(self._equation.modes, proposal.resolution)
        require_states(basis, self._bytes)
        states = [HermiteState(basis, vector) for vector in self._evolved(basis, self._equation.times)]
        means, covariances = zip(*_moments(self._equation, states), strict=True)
        tail = [state.number_distribution()[max(basis.cutoff - 1, 1) :].sum() for state in states]
        level = _Level(states=states, mean=np.array(means), covariance=np.array(covariances), in_time={})
        level.in_time = {CHANGE: _change(self._previous, level), TAIL: np.array(tail)}
        level.signs = _worst(level.in_time)
        self._previous = level
        return level

    def check(self, level: _Level) -> dict[str, float]:
        basis = level.states[0].basis
        missed = np.full(len(level.states), self._missed(basis))
        found = {_LEAK: self._leak(basis), _MISSED: missed}
        level.in_time |= found
        return _worst(found)

    def _leak(self, basis: HermiteBasis) -> Array:
        """∫ ‖(1 - Π) L u‖ / ‖u‖ dt up to each time, taking the larger end of each step."""
        times = self._equation.times
        wider = HermiteBasis(basis.modes, basis.cutoff + self._equation.generator.degree)
        require_states(wider, 64)
        matrix = GalerkinMatrix(self._terms, wider)
        steps = np.unique([*np.linspace(0, times[-1], _STEPS + 1), *times])
        images = (matrix @ embedded(normalized(u), basis, wider) for u in self._evolved(basis, steps.tolist()))
        rates = np.array([np.linalg.norm(image[basis.dimension :]) for image in images])
        integral = np.append(0, np.cumsum(np.diff(steps) * np.maximum(rates[1:], rates[:-1])))
        return np.asarray(integral[np.searchsorted(steps, times)])

    def _missed(self, basis: HermiteBasis) -> float:
        """The relative distance of the start from the start on a far larger basis."""
        start = self._equation.start(basis)
        if isinstance(start, HermiteState):
            far = HermiteBasis(basis.modes, max(basis.cutoff, start.basis.cutoff))
        else:
            affordable = (m for m in range(_FAR_CUTOFF + 1) if math.comb(basis.modes + m, m) <= _FAR_STATES)
            far = HermiteBasis(basis.modes, max(basis.cutoff + 4, *affordable))
        require_states(far, 64)
        whole = start_on(far, self._equation.start(far))
        return float(np.linalg.norm(whole - embedded(start_on(basis, start), basis, far)) / np.linalg.norm(whole))

    def finalists(self, levels: Sequence[_Level]) -> list[_Level]:
        """The bases are nested, so the last holds the most."""
        return [levels[-1]]


def _worst(in_time: dict[str, Array]) -> dict[str, float]:
    return {name: float(values.max()) for name, values in in_time.items()}


def _change(before: _Level | None, after: _Level) -> Array:
    """In the solution, relative to its norm, or in a mean or a spread, in standard deviations."""
    if before is None:
        return np.full(len(after.states), math.inf)
    in_norm = [
        np.linalg.norm(new.coefficients - embedded(old.coefficients, old.basis, new.basis))
        / np.linalg.norm(new.coefficients)
        for old, new in zip(before.states, after.states, strict=True)
    ]
    shifts = np.maximum(abs(after.mean - before.mean), abs(after.std - before.std))
    in_moments = (shifts / np.where(after.std < _SHARP, 1, after.std)).max(axis=1)
    return np.asarray(np.nan_to_num(np.maximum(in_norm, in_moments), nan=math.inf, posinf=math.inf))


def _moments(equation: Equation, states: list[HermiteState]) -> list[Moments]:
    operators, basis = equation.coordinates.values(), states[0].basis
    if equation.moments(states[0]) is not None:
        return [checked_moments(equation.moments(state), len(operators)) for state in states]
    wider = HermiteBasis(basis.modes, basis.cutoff + max(operator.degree for operator in operators))
    require_states(wider, 48 * len(operators))
    matrices, found = [galerkin(operator, wider) for operator in operators], []
    for state in states:
        unit = embedded(normalized(state.coefficients), basis, wider)
        images = np.array([matrix @ unit for matrix in matrices])
        mean = (images @ unit.conj()).real
        deviations = images - np.outer(mean, unit)
        found.append((mean, (deviations.conj() @ deviations.T).real))
    return found


def _frame_of(equation: Equation, state: HermiteState) -> AffineFrame | None:
    """The frame in which |ψ|² is the density of the coordinates, if each is a shifted and scaled position."""
    if len(equation.coordinates) != equation.modes or equation.moments(state) is not None:
        return None
    center, scale = [], []
    for j, operator in enumerate(equation.coordinates.values()):
        terms = mode_terms(operator, equation.modes)
        center.append(terms.pop(((), ()), 0j).real)
        slope = terms.pop(((j,), ()), 0j)
        if terms.keys() != {((), (j,))} or slope.imag or slope.real <= 0:
            return None
        scale.append(math.sqrt(2) * slope.real)
    return AffineFrame("amplitude", np.array(center), np.diag(scale))


def solve_in_time(equation: Equation, settings: Settings) -> Trajectory:
    refined = refine(_RisingCutoffs(equation, settings), settings)
    level, times, notes = refined.level, np.array(equation.times), refined.notes(settings.tolerance)
    errors = np.max(list(level.in_time.values()), axis=0)
    if not level.checked:
        errors = np.where(errors <= settings.tolerance, math.inf, errors)
    valid = np.logical_and.accumulate(errors <= settings.tolerance)
    frame, states = _frame_of(equation, level.states[0]), level.states
    if frame is None:
        # A trajectory reads densities from its states, and these would not be the coordinates'.
        [frame], states = as_written("amplitude", len(equation.coordinates)), []
        notes.append("only moments are kept: states and densities need |u|², and one position per coordinate")
    return Trajectory(
        source="the Hermite state, evolved in a fixed frame",
        error_estimate=level.error,
        tolerance=settings.tolerance,
        cutoff=level.states[0].basis.cutoff,
        frame="none",
        history=refined.history,
        notes=notes,
        names=list(equation.coordinates),
        times=times,
        mean=level.mean,
        covariance=level.covariance,
        errors=errors,
        valid_until=float(times[valid].max(initial=0)),
        diagnostics=level.in_time | {"norm": np.array([np.linalg.norm(u.coefficients) for u in level.states])},
        _snapshots=[AffineSnapshot(frame, state) for state in states],
    )
