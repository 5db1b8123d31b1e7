"""One Hermite basis for the whole evolution, as a circuit has: for a given cutoff, a named frame or weights."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, checkpoint
from hgcore._errors import ConvergenceError
from hgcore.algebra._modes import asymmetry, mode_terms
from hgcore.hermite._basis import HermiteBasis, embedded, require_states
from hgcore.hermite._rules import normal_points
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import (
    CHANGE,
    MASS,
    NEGATIVE,
    NORM,
    TAIL,
    Engine,
    Path,
    Schedule,
    moment_distance,
    remaining_change,
    spread,
)
from hgcore.problems.dynamics._equations import Equation, LinearPDE
from hgcore.problems.dynamics._forms import READINGS, Form
from hgcore.problems.dynamics._route import Answer
from hgcore.problems.dynamics._snapshots import AffineSnapshot
from hgcore.solvers._krylov import VECTORS, propagate
from hgcore.solvers._magnus import stepped
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Proposal, Settings

REFERENCE = "check against the automatic solution"
_FIRST_CUTOFF, _LAST_CUTOFF = {1: 10, 2: 6, 3: 4}, {1: 400, 2: 130, 3: 50}
# Frames are compared at the highest cutoff within both of these.
_PILOT_STATES, _PILOT_CUTOFF = 500, 48
# Beyond this many states, an error that is large and falls slowly is given up.
_COSTLY_STATES = 2000
# A reference that is rougher than this, and than the tolerance, can vouch for nothing.
_TRUSTED = 1e-3
_FEWEST_STEPS, _MOST_STEPS = 24, 768


@dataclass(eq=False, kw_only=True)
class GalerkinPath(Path):
    form: Form
    states: dict[int, HermiteState] = field(default_factory=dict)


class GalerkinEngine(Engine[Equation]):
    """In the best of some forms. The `reference` has frames of its own, so it sees what this basis has lost."""

    def __init__(
        self,
        equation: Equation,
        schedule: Schedule,
        settings: Settings,
        forms: Sequence[Form],
        reference: Answer,
        weights: tuple[float, ...] | None,
    ) -> None:
        super().__init__(equation, schedule, settings)
        self._forms, self._reference, self._weights = forms, reference, weights
        self._bytes = 16 * (VECTORS + 10 + 2 * len(schedule.asked))
        self._terms = cache(lambda form, time: mode_terms(form.generator(time), equation.size))
        self._steps = _FEWEST_STEPS
        self._paths: list[GalerkinPath] = []
        self.form = forms[0]

    def _cutoffs(self, last: int) -> list[int]:
        size = self.equation.size
        return list(rising_cutoffs(size, _FIRST_CUTOFF.get(size, 2), last, 2 if size < 8 else 1))

    def _pilot_cutoff(self) -> int:
        size, given = self.equation.size, self.settings.cutoff
        cheap = [m for m in range(_PILOT_CUTOFF + 1) if m <= 2 or math.comb(size + m, m) <= _PILOT_STATES]
        return cheap[-1] if given is None else min(cheap[-1], given)

    def _score(self, form: Form) -> float:
        """Capped errors, so that frames can be ranked on the early times when the late ones are hopeless."""
        path = self._run(form, self._pilot_cutoff())
        # In few variables a frame whose densities are good too is within reach, and is preferred.
        rough = np.minimum(path.readings.get(TAIL, 0) + path.readings.get(NEGATIVE, 0), 0.4)
        errors = np.maximum(np.maximum(path.errors, self._distance(path)), rough if self.equation.size <= 4 else 0)
        return float(np.log(np.clip(np.nan_to_num(errors, nan=10), 1e-300, 10)).mean())

    def choose(self) -> Form:
        scores: dict[Form, float] = {}
        for form in self._forms if len(self._forms) > 1 else ():
            if scores and self.settings.budget.must_start:
                break
            scores[form] = self._score(form)
        self.form = min(scores, key=scores.__getitem__, default=self._forms[0])
        return self.form

    def _choose_steps(self) -> None:
        before = self._run(self.form, self._pilot_cutoff())
        while self._steps < _MOST_STEPS and not self.settings.budget.must_start:
            self._steps *= 2
            after = self._run(self.form, self._pilot_cutoff())
            # At order 4, the error that is left is a fifteenth of the change.
            if not np.nan_to_num(self._apart(after, before), posinf=0).max() > 2 * self.settings.tolerance:
                return
            before = after

    def propose(self) -> Iterator[Proposal]:
        size, given = self.equation.size, self.settings.cutoff
        if not self.choose().is_steady:
            self._choose_steps()
        if given is None:
            cutoffs = self._cutoffs(_LAST_CUTOFF.get(size, 40))
        else:
            cutoffs = [m for m in (given - 4, given - 2, given) if m >= 0]
        for cutoff in cutoffs:
            states = HermiteBasis(size, cutoff, self._weights).dimension
            yield Proposal(frame=self.form.frame, resolution=cutoff, memory=states * self._bytes)
            errors = [path.error for path in self._paths[-2:]]
            is_costly = states > _COSTLY_STATES and len(self._paths) > 2
            if given is None and is_costly and errors[1] >= max(0.02, errors[0] / 1.5):
                return

    def _evolved(self, form: Form, basis: HermiteBasis, vector: Array) -> Iterator[Array]:
        times, accuracy = self.schedule.times, min(1e-7, max(self.settings.tolerance / 1000, 1e-13))
        if form.is_steady:
            yield from propagate(GalerkinMatrix(self._terms(form, 0.0), basis), vector, times, accuracy)
            return
        yield vector
        for first, last in pairwise(times):
            count = math.ceil(self._steps * (last - first) / times[-1] - 1e-9)
            vector = stepped(partial(self._terms, form), basis, vector, (first, last), count, accuracy)
            yield vector

    def _run(self, form: Form, cutoff: int) -> GalerkinPath:
        size, times = self.equation.size, self.schedule.times
        basis = HermiteBasis(size, cutoff, self._weights)
        require_states(basis, self._bytes)
        start, missed = form.start(basis)
        path = GalerkinPath(
            mean=np.full((len(times), size), math.nan),
            covariance=np.full((len(times), size, size), math.nan),
            in_time={"part of the start that the basis misses": np.full(len(times), missed)},
            readings={name: np.full(len(times), math.nan) for name in (MASS, NORM, NEGATIVE, TAIL)},
            snapshot=lambda k: form.snapshot(times[k], path.states[k]),
            cutoff=cutoff,
            frame=form.frame,
            source=f"the Hermite state, evolved in a {'moving' if form.frame == 'moving' else 'fixed'} frame",
            form=form,
        )
        try:
            for k, vector in enumerate(self._evolved(form, basis, start)):
                if not vector.any():
                    break
                self._read(path, k, HermiteState(basis, vector))
        except OutOfTimeError:
            raise
        except ConvergenceError as fault:
            path.notes.append(str(fault))
        path.notes[:0] = [f"the state is the {READINGS[form.reading]}", *form.notes]
        self._add_signs(path)
        return path

    def _read(self, path: GalerkinPath, k: int, state: HermiteState) -> None:
        checkpoint()
        time, readings = self.schedule.times[k], path.readings
        readings[MASS][k], path.mean[k], path.covariance[k] = path.form.moments(time, state)
        readings[NORM][k], readings[NEGATIVE][k] = np.linalg.norm(state.coefficients), 0
        readings[TAIL][k] = state.number_distribution()[max(path.cutoff - 1, 1) :].sum()
        if k in self.schedule.asked:
            path.states[k] = state
            if isinstance(snapshot := path.snapshot(k), AffineSnapshot):
                readings[NEGATIVE][k] = snapshot.frame.negative_mass(state)

    def _add_signs(self, path: GalerkinPath) -> None:
        readings, is_pde = path.readings, isinstance(self.equation, LinearPDE)
        if not is_pde:
            path.in_time["loss of mass"] = abs(readings[MASS] - 1)
        # The low moments of a weighted state can be right long before its density is.
        if path.form.reading == "weighted":
            rough = np.max([readings[name][self.schedule.asked] for name in (NEGATIVE, TAIL)])
            if rough > self.settings.tolerance:
                path.notes.append(f"the densities lag behind the moments (a sign of error is {min(rough, 1):.0e})")
            return
        path.in_time[TAIL] = readings[TAIL]
        if asymmetry({key: 1j * value for key, value in self._terms(path.form, 0.0).items()}) < 1e-11:
            # Weight at level m lies √m standard deviations out, and a unitary flow never damps it.
            path.in_time[TAIL] = np.maximum.accumulate(readings[TAIL]) * max(path.cutoff / 2, 1)
        if not is_pde:
            path.in_time[NEGATIVE] = readings[NEGATIVE]

    def _apart(self, path: GalerkinPath, lower: GalerkinPath) -> Array:
        apart = moment_distance(path.mean, path.std, lower.mean, lower.std)
        for k in path.states.keys() & lower.states.keys() if isinstance(self.equation, LinearPDE) else ():
            mine, other = path.states[k], lower.states[k]
            difference = mine.coefficients - embedded(other.coefficients, other.basis, mine.basis)
            apart[k] = np.maximum(apart[k], np.linalg.norm(difference) / np.linalg.norm(mine.coefficients))
        return apart

    def _change(self, path: GalerkinPath) -> Array:
        """From the last cutoff at least 2 lower, since parity can hide a step of 1."""
        earlier = self._paths[-2:]
        lower = [other for other in earlier if other.cutoff <= path.cutoff - 2]
        if not lower:
            return np.full(len(path.mean), math.inf)
        change = self._apart(path, lower[-1])
        if lower[-1] is not earlier[-1]:
            return np.asarray(np.maximum(change, 2 * self._apart(path, earlier[-1])))
        return remaining_change(change, self._apart(lower[-1], lower[-2]) if len(lower) > 1 else None)

    def evolve(self, proposal: Proposal) -> GalerkinPath:
        path = self._run(self.form, proposal.resolution)
        path.in_time[CHANGE] = self._change(path)
        self._paths.append(path)
        return path

    def _distance(self, path: Path) -> Array:
        count, reference = len(path.mean), self._reference
        return moment_distance(reference.mean[:count], spread(reference.covariance[:count]), path.mean, path.std)

    def _distance_in_norm(self, path: Path, k: int) -> float:
        reference = self._reference
        z = 1.5 * normal_points(self.equation.size, 1009, 0)
        points, volumes = reference.mean[k] + spread(reference.covariance[k]) * z.T, np.exp((z * z).sum(axis=0) / 4.5)
        ours, theirs = path.snapshot(k).solution(points), reference.snapshots[k]().solution(points)
        return math.sqrt(volumes @ abs(ours - theirs) ** 2 / max(volumes @ abs(theirs) ** 2, 1e-300))

    def check_path(self, path: Path) -> dict[str, Array]:
        """Only the part of the difference that the reference's own error cannot explain."""
        assert isinstance(path, GalerkinPath)
        distance, doubt = self._distance(path), self._reference.errors[: len(path.mean)]
        for k in path.states.keys() & self._reference.snapshots.keys() if isinstance(self.equation, LinearPDE) else ():
            distance[k] = max(distance[k], self._distance_in_norm(path, k))
        is_trusted = doubt <= max(self.settings.tolerance, _TRUSTED)
        return {REFERENCE: np.where(is_trusted, 1.5 * np.maximum(distance - doubt, 0), distance + doubt)}
