"""What a cutoff allows: its Galerkin answer against the converged classical one, and the smallest that suffices."""

import copy
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text
from hgcore._deadline import deadline
from hgcore._errors import ConvergenceError, InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._bounds import active_part
from hgcore.algorithms._dispatch import kind_of
from hgcore.algorithms._kinds import Kind, Unitary
from hgcore.algorithms._task import SOLVED_FRAME, Task, task_of
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import CHOSEN, FramedProblem, Problem, settings_for
from hgcore.problems._hooks import checked_moments
from hgcore.problems.posterior._solving import DensityProblem
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.solvers._eigen import eigenstates

# Shares of the tolerance: the converged answer's own error, and that together with truncation and surrogate.
_REFERENCE_SHARE = 0.2
_BIAS_SHARE = 0.5
# Limits on the converged solve, on one Galerkin solve, and on the search for a cutoff.
_REFERENCE_SECONDS, _GALERKIN_SECONDS, _SEARCH_SECONDS = 8.0, 40.0, 8.0
_SOLVED_STATES, _SEARCHED_STATES, _LAST_CUTOFF = 60_000, 20_000, 256
# With more parameters, a frame that is fitted for one cutoff is slow to find, and can have thousands of terms.
_REFITTED_MODES = 2
_BEYOND = 8  # at a cutoff this much higher, what error is left is put down to the surrogate
_DIRECTIONS, _NUDGE = 64, 1e-7  # of the differences that find how a mean depends on the state
# What a run's circuit may add to a mean, of the tolerance; and the most that it may move a state that has decayed.
_MEAN_SHARE, _COARSEST = 0.1, 0.1
_LEAST_SHARE, _LEAST_NORM = 1e-12, 1e-100  # past these, rounding and underflow decide
_FAILURES = (ConvergenceError, TooLargeError)


@dataclass(frozen=True)
class Reference:
    """The converged classical answer. `result` is None if the solve failed, and `remark` says what went wrong."""

    result: Any
    tolerance: float
    seconds: float
    remark: str = ""
    is_of_density: bool = False

    @property
    def error(self) -> float:
        return math.inf if self.result is None else float(self.result.error_estimate)


def solve_reference(problem: Problem[Any]) -> Reference:
    """Timed at the problem's tolerance, and then refined if its own error would take much of that."""
    tolerance, free = settings_for(problem).tolerance, copy.copy(problem)
    free.cutoff = None
    frame, began = "auto" if "auto" in problem.frames else None, time.monotonic()
    try:
        result = free.solve(tolerance, frame=frame, max_seconds=_REFERENCE_SECONDS)
    except (*_FAILURES, InputError) as fault:
        return Reference(
            None, tolerance, time.monotonic() - began, f"failed: {fault}", isinstance(problem, DensityProblem)
        )
    seconds = time.monotonic() - began
    if not result.converged:
        return Reference(result, tolerance, seconds, f"did not converge (error {result.error_estimate:.1e})")
    if result.error_estimate > _REFERENCE_SHARE * tolerance:
        with suppress(*_FAILURES):
            finer = free.solve(_REFERENCE_SHARE * tolerance, frame=frame, max_seconds=_REFERENCE_SECONDS / 2)
            result = min(result, finer, key=lambda solved: solved.error_estimate)
    return Reference(result, tolerance, seconds)


@dataclass(frozen=True)
class Mean:
    """A mean at one stop. A state at an angle ε from the answer moves it by at most 2 · spread · ε + reach · ε².

    Attributes:
        observable: Without its constant. None if the mean is a ratio of overlaps with the state.
        unit: The standard deviation.
        offset: The size of the observable's mean. With the observable's norm it bounds the reach.
    """

    stop: int
    observable: Polynomial | None
    unit: float
    spread: float
    offset: float


@dataclass(frozen=True)
class Level:
    """A level, and the vacuum's weight in its eigenstate."""

    value: float
    unit: float
    weight: float


@dataclass(frozen=True)
class Accuracy:
    """A Galerkin answer. `bias` is its largest error in the tolerance's units: infinite if it is not known.

    Attributes:
        asked: How many means or levels the problem has. Some of a posterior's may have no observable.
        states: At each stop, or of each level.
        vacuum: The error of means that are read from the vacuum, with no circuit.
    """

    bias: float
    wanted: list[Mean] | list[Level]
    asked: int
    states: list[Array]
    basis: HermiteBasis
    vacuum: float = math.inf


def measure(kind: Kind, reference: Reference, weights: tuple[float, ...] | None, limit: int) -> Accuracy:
    """At the task's cutoff, or if that has over `limit` states at the highest that does not."""
    task, problem = kind.task, kind.task.problem
    is_spectrum = isinstance(reference.result, Spectrum)
    if reference.result is None:
        is_spectrum = kind.stops == [None] and not reference.is_of_density
    operator, modes, coordinates = task.operator, problem.modes, {}
    if is_spectrum and problem.levels == 1:
        operator, active, _ = active_part(operator, HermiteBasis(modes, task.cutoff))
        modes = active.modes
    elif not is_spectrum:
        if modes > limit and kind.stops != [None]:
            raise TooLargeError(f"{count_text(modes)} modes are too many to solve for")
        coordinates = problem.coordinates()
        if kind.stops == [None] and isinstance(problem, FramedProblem) and problem.statistics is None:
            modes = max(1, operator.modes, *(x.modes for x in coordinates.values()))
    falling = (HermiteBasis(modes, m, weights) for m in range(task.cutoff, min(task.cutoff, 1) - 1, -1))
    basis = next((lower for lower in falling if lower.dimension <= limit), None)
    if basis is None:
        raise TooLargeError(f"even cutoff 1 has over {limit:,} states")
    with deadline(_GALERKIN_SECONDS), np.errstate(all="ignore"):
        if is_spectrum:
            return _of_levels(operator, basis, problem.levels, reference)
        found = _of_means(kind, basis, coordinates, reference)
    # Levels only fall as the cutoff rises, but a mean may go either way.
    return found if basis.cutoff == task.cutoff else replace(found, bias=math.inf)


def _of_levels(operator: Polynomial, basis: HermiteBasis, count: int, reference: Reference) -> Accuracy:
    if basis.dimension < count:
        raise TooLargeError(f"cutoff {basis.cutoff} has fewer states than the {count} levels")
    found = eigenstates(operator, basis, count, tolerance=min(1e-3, 0.1 * math.sqrt(reference.tolerance)))
    result, bias = reference.result, math.inf
    units = np.maximum(1.0, np.abs(found.values))
    if result is not None and len(result.eigenvalues) == count:
        units = np.maximum(result.floor, np.abs(result.eigenvalues))
        bias = float((np.abs(found.values - result.eigenvalues) / units).max())
    figures = zip(found.values.tolist(), units.tolist(), (np.abs(found.vectors[0]) ** 2).tolist(), strict=True)
    levels = [Level(*level) for level in figures]
    return Accuracy(bias, levels, count, list(found.vectors.T), basis)


def _of_means(kind: Kind, basis: HermiteBasis, coordinates: dict[str, Polynomial], reference: Reference) -> Accuracy:
    problem, result, count = kind.task.problem, reference.result, len(coordinates)
    states, means, errors, unaided = kind.states(basis), [], [], []
    are_ratios = problem.moments(HermiteState(basis, states[0])) is not None
    for stop, state in enumerate(states):
        if kind.task.moves:
            problem = kind.task.at(kind.stops[stop])
            coordinates = problem.coordinates()
        if kind.task.moves or not stop:
            constants = np.array([x.terms.get((), 0j).real for x in coordinates.values()])
            observables = [x - constant for x, constant in zip(coordinates.values(), constants.tolist(), strict=True)]
            matrices = [] if are_ratios else [galerkin(x, basis) for x in observables]
        unit = state / np.linalg.norm(state)
        if are_ratios:
            values, spreads = _ratios(problem, basis, unit, count)
        else:
            images = np.array([matrix @ unit for matrix in matrices])
            values = constants + (images @ unit.conj()).real
            spreads = np.linalg.norm(images - np.outer(values - constants, unit), axis=1)
        stds, missed = spreads, np.full(count, math.inf)
        if result is not None:
            exact, stds = (np.atleast_2d(x)[stop, :count] for x in (result.mean, result.std))
            missed = np.abs(values - exact) / stds
            if matrices:
                unaided.append(np.abs(constants + [matrix[0, 0].real for matrix in matrices] - exact) / stds)
        is_known = np.isfinite(stds) & (stds > 0)
        errors.append(np.where(is_known & np.isfinite(missed), missed, math.inf))
        for j, std in enumerate(np.where(is_known, stds, spreads).tolist()):
            if not (0 < std < math.inf and math.isfinite(spreads[j])):
                raise ConvergenceError(f"{list(coordinates)[j]} has no standard deviation to measure its error in")
            offset = 0.0 if are_ratios else abs(float(values[j] - constants[j]))
            means.append(Mean(stop, None if are_ratios else observables[j], std, float(spreads[j]), offset))
    asked = len(means) if result is None else max(len(means), np.size(result.mean))
    return Accuracy(float(np.max(errors)), means, asked, states, basis, float(np.max(unaided or math.inf)))


def fine_enough(kind: Kind, basis: HermiteBasis, error: float) -> list[float]:
    """`error` at each stop, or less where the answer is small or its means are sensitive.

    A circuit's error is relative to its start. A mean that is a ratio of overlaps may move by far more than that.
    """
    problem = kind.task.problem
    start = kind.start(basis)
    if start is None or (isinstance(kind, Unitary) and problem.moments(_unit(basis, start)) is None):
        return [error] * len(kind.stops)
    errors, tolerance = [], settings_for(problem).tolerance
    for stop, state in zip(kind.stops, kind.states(basis), strict=True):
        if (norm := float(np.linalg.norm(state))) < _LEAST_NORM:
            raise TooLargeError(f"at t = {stop:g} the solution has fallen to {norm:.1e} of its start")
        problem, share = kind.task.at(stop), 1.0
        with np.errstate(all="ignore"):
            if (moments := problem.moments(_unit(basis, state))) is not None:
                count = len(problem.coordinates())
                variances = np.diag(checked_moments(moments, count)[1])
                shares = np.sqrt(np.abs(variances)) / _ratios(problem, basis, state / norm, count)[1]
                share = _MEAN_SHARE * tolerance * shares[shares > 0].min(initial=math.inf)
        errors.append(min(error, norm * min(max(share, _LEAST_SHARE), _COARSEST)))
    return errors


def _unit(basis: HermiteBasis, state: Array) -> HermiteState:
    return HermiteState(basis, state / np.linalg.norm(state))


def _ratios(problem: Problem[Any], basis: HermiteBasis, state: Array, count: int) -> tuple[Array, Array]:
    """Means from the `moments` hook, and the norms of their gradients; in a large basis, from random directions."""

    def means(coefficients: Array) -> Array:
        return checked_moments(problem.moments(HermiteState(basis, coefficients)), count)[0]

    draws = np.random.default_rng(0).standard_normal((len(state), min(len(state), _DIRECTIONS)))
    directions, values = np.linalg.qr(draws)[0].T, means(state)
    share = len(directions) / len(state)
    if np.iscomplexobj(state):
        directions = np.vstack([directions, 1j * directions])
    slopes = np.array([means(state + _NUDGE * direction) - values for direction in directions]) / _NUDGE
    return values, np.linalg.norm(slopes, axis=0) / math.sqrt(share)


@dataclass(frozen=True)
class Choice:
    """A task, the `frame` that gives it again at its cutoff, and its accuracy or why that is unknown."""

    task: Task
    frame: str | None
    kind: Kind | None
    accuracy: Accuracy | None = None
    reason: str = ""

    @property
    def bias(self) -> float:
        return math.inf if self.accuracy is None else self.accuracy.bias


@dataclass(frozen=True)
class Chooser:
    """Measures cutoffs of one problem. `is_weighted` says whether the encoding uses the problem's weights."""

    problem: Problem[Any]
    frame: str | None
    reference: Reference
    is_weighted: bool

    def measured(self, task: Task, frame: str | None, limit: int = _SOLVED_STATES) -> Choice:
        kind = kind_of(task)
        try:
            accuracy = measure(kind, self.reference, task.weights if self.is_weighted else None, limit)
        except _FAILURES as fault:
            return Choice(task, frame, kind, reason=str(fault))
        return Choice(task, frame, kind, accuracy)

    def smallest(self, solvers: Task) -> Choice:
        """By doubling and bisection, in the frame that each cutoff gets. Failing that, the best that was tried."""
        is_automatic = (self.frame or self.problem.frame) == "auto"
        keeps_frame = is_automatic and isinstance(self.problem, DensityProblem) and self.problem.modes > _REFITTED_MODES
        frame = SOLVED_FRAME if keeps_frame else self.frame
        allowed = max(_BIAS_SHARE * self.reference.tolerance - self.reference.error, self.reference.error)
        end, tried = time.monotonic() + _SEARCH_SECONDS, dict[int, Choice]()

        def suffices(cutoff: int) -> bool:
            if cutoff not in tried:
                try:
                    task = solvers.at_cutoff(cutoff) if frame == SOLVED_FRAME else task_of(self.problem, frame, cutoff)
                except _FAILURES:
                    return False
                tried[cutoff] = self.measured(task, frame, _SEARCHED_STATES)
            return tried[cutoff].bias <= allowed

        last = min(max(2 * solvers.cutoff, 16), _LAST_CUTOFF)
        if frame == SOLVED_FRAME and solvers.has_surrogate:
            last = max(solvers.cutoff, 2)  # the surrogate was fitted to be about as good as this cutoff
        low, high = 0, 2
        while allowed < math.inf and not suffices(high) and high < last and time.monotonic() < end:
            if high in tried and (found := tried[high].accuracy) is not None and found.basis.cutoff < high:
                break
            low, high = high, min(2 * high, last)
        if high in tried and suffices(high):
            while high - low > 1 and time.monotonic() < end:
                middle = (low + high) // 2
                low, high = (low, middle) if suffices(middle) else (middle, high)
            # An error that alternates with the cutoff's parity hides a lower one from the bisection.
            while high > 2 and time.monotonic() < end and suffices(high - 2):
                high -= 2
            return _noted(tried[high])
        own = self.measured(solvers, SOLVED_FRAME if is_automatic else self.frame)
        known = [choice for choice in [*tried.values(), *([own] if is_automatic else [])] if choice.bias < math.inf]
        if not known:
            return own
        least = min(choice.bias for choice in known)
        good = (choice for choice in known if choice.bias <= max(allowed, least / _BIAS_SHARE))
        return _noted(min(good, key=lambda choice: choice.task.cutoff))

    def surrogate(self, choice: Choice) -> float:
        """The part of the bias that a higher cutoff does not remove."""
        if not choice.task.has_surrogate:
            return 0.0
        higher = self.measured(choice.task.at_cutoff(choice.task.cutoff + _BEYOND), choice.frame, _SEARCHED_STATES)
        return min(choice.bias, higher.bias) if higher.bias < math.inf else 0.0


def _noted(choice: Choice) -> Choice:
    task = choice.task.at_cutoff(choice.task.cutoff)
    assert isinstance(task.problem, FramedProblem)
    task = replace(task, problem=replace(task.problem, notes=[*task.problem.notes, f"{CHOSEN}."]))
    return replace(choice, task=task, kind=choice.kind and replace(choice.kind, task=task))
