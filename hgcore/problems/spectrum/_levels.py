"""The solver for the lowest levels of a Hermitian operator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from hgcore._budget import Budget, rising_cutoffs
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._modes import ModeTerms, mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._wells import Well, find_wells, rescaled
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.solvers._eigen import Eigenstates, lowest, require_hermitian
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Level, Method, Proposal, Settings, refine

_LAST_CUTOFF = {1: 2000, 2: 300, 3: 100}
# Levels this good tell which wells are deep enough to matter.
_ROUGH = 0.1
# Past this many modes, an operator that is to stay as written is not searched for wells.
_SEARCHED_MODES = 3


def solve_levels(operator: Polynomial, count: int, modes: int, settings: Settings) -> Spectrum:
    method = _Levels(operator, count, modes, _wells(operator, modes, settings), settings)
    refined = refine(method, settings)
    level, notes = refined.level, refined.notes(settings.tolerance)
    if missed := method.missed(level):
        notes.append(f"the basis does not reach the well at {np.round(missed[0].center, 3).tolist()}")
    return Spectrum(
        source="the eigenvalues of the Galerkin matrix",
        error_estimate=level.error,
        tolerance=settings.tolerance,
        cutoff=level.states.basis.cutoff,
        frame=frame_name(level.center, level.scale),
        history=refined.history,
        notes=notes,
        eigenvalues=level.states.values,
        errors=level.errors,
        states=[level.states.state(k) for k in range(count)],
        center=level.center,
        scale=level.scale,
    )


def fit_frame(operator: Polynomial, modes: int, settings: Settings) -> tuple[Array, Array]:
    """The center and scale that cover the deepest wells, with no solve."""
    wells = _wells(operator, modes, settings)
    deepest = _deep(wells, wells[0].energy) if wells else []
    return _covering_frame(deepest, modes, settings)


def _wells(operator: Polynomial, modes: int, settings: Settings) -> list[Well]:
    require_states(HermiteBasis(modes, 2), 100)
    if settings.frame == "none" and modes > _SEARCHED_MODES:
        return []
    return find_wells(operator, modes, settings.budget if settings.cutoff is None else Budget())


@dataclass(eq=False)
class _Series:
    center: Array
    scale: Array
    terms: ModeTerms
    found: list["_Level"] = field(default_factory=list)

    @cached_property
    def jumps(self) -> list[int]:
        """By how many bosons the terms change a state."""
        return sorted({abs(len(left) - len(right)) for left, right in self.terms} - {0}) or [0]


@dataclass(eq=False, kw_only=True)
class _Level(Level):
    center: Array
    scale: Array
    states: Eigenstates
    errors: Array


class _Levels(Method[Proposal, _Level]):
    """Rising cutoffs in a frame on the deepest well, which widens when other wells prove to hold a level."""

    exhausted = "the levels still move at the highest cutoff; is the operator bounded below?"

    def __init__(self, operator: Polynomial, count: int, modes: int, wells: list[Well], settings: Settings) -> None:
        self._operator, self._count, self._modes = operator, count, modes
        self._wells, self._settings = wells, settings
        self._hurried = settings.cutoff is None and settings.budget.must_start

    def _cutoffs(self, step: int) -> Iterator[int]:
        modes, fixed = self._modes, self._settings.cutoff
        least = next(m for m in range(self._count) if HermiteBasis(modes, m).dimension >= self._count)
        if fixed is None:
            first = max(least, 2 if modes > 3 else 6)
            return rising_cutoffs(modes, first, least + _LAST_CUTOFF.get(modes, 60), step)
        if fixed < least:
            raise InputError(f"{self._count} levels need a cutoff of at least {least}, not {fixed}")
        return (m for m in (fixed - 2 * step, fixed - step, fixed) if m >= least)

    def propose(self) -> Iterator[Proposal]:
        if self._settings.cutoff is not None:
            require_states(HermiteBasis(self._modes, self._settings.cutoff), 100 * self._count)
        covered = self._wells[:1]
        while True:
            center, scale = _covering_frame(covered, self._modes, self._settings)
            series = _Series(center, scale, mode_terms(rescaled(self._operator, center, scale), self._modes))
            require_hermitian(series.terms)
            deep = covered
            for done, cutoff in enumerate(self._cutoffs(max(2, series.jumps[0]))):
                memory = HermiteBasis(self._modes, cutoff).dimension * 200 * (self._count + 2)
                yield Proposal(frame=frame_name(center, scale), resolution=cutoff, series=series, memory=memory)
                if len(series.found) == done:
                    break
                if self._settings.frame != "none":
                    deep = _deep(self._wells, series.found[-1].states.values[-1])
                if len(deep) > len(covered) and series.found[-1].errors.max() < _ROUGH:
                    break
            if len(deep) <= len(covered):
                return
            covered = deep

    def refine(self, proposal: Proposal) -> _Level:
        series, cutoff = proposal.series, proposal.resolution
        assert isinstance(series, _Series)
        earlier = [level.states for level in series.found[-2:]]
        accuracy = 1e-7 if cutoff == self._settings.cutoff else min(1e-5, math.sqrt(self._settings.tolerance) / 100)
        matrix = GalerkinMatrix(series.terms, HermiteBasis(self._modes, cutoff))
        states = lowest(matrix, self._count, accuracy, earlier[-1] if earlier else None)
        errors = _errors([*earlier, states]) if cutoff >= series.jumps[-1] else np.full(self._count, math.inf)
        signs = {"change between cutoffs": float(errors.max())}
        series.found.append(_Level(signs=signs, center=series.center, scale=series.scale, states=states, errors=errors))
        return series.found[-1]

    def missed(self, level: _Level) -> list[Well]:
        deep, cutoff = _deep(self._wells, level.states.values[-1]), level.states.basis.cutoff
        return [well for well in deep if well.bosons(level.center, level.scale) > cutoff + 0.5]

    def check(self, level: _Level) -> dict[str, float]:
        if self._hurried and self._operator.degree > 2:
            return {"search for other wells, which the time budget cut short": math.inf}
        return {"weight in wells that the basis misses": math.inf if self.missed(level) else 0.0}

    def finalists(self, levels: Sequence[_Level]) -> list[_Level]:
        """Each eigenvalue is an upper bound that falls with the cutoff."""
        return [levels[-1]]


def frame_name(center: Array, scale: Array) -> str:
    return "affine" if center.any() or (scale != 1).any() else "none"


def _covering_frame(wells: list[Well], modes: int, settings: Settings) -> tuple[Array, Array]:
    """One that holds all the given wells in position and in momentum."""
    if settings.frame == "none" or not wells:
        return np.zeros(modes), np.ones(modes)
    low = np.min([well.center - 4 * well.scale for well in wells], axis=0)
    high = np.max([well.center + 4 * well.scale for well in wells], axis=0)
    return (low + high) / 2, np.sqrt((high - low) / 8 * np.min([well.scale for well in wells], axis=0))


def _deep(wells: list[Well], top: float) -> list[Well]:
    return [well for well in wells if well.energy - well.margin <= top]


def _errors(found: list[Eigenstates]) -> Array:
    """The last change, or what a geometric series of such changes still has to add, if that is more."""
    values = found[-1].values
    sizes = np.maximum(1, np.abs(values))
    changes = [np.abs(after.values - before.values) / sizes for before, after in pairwise(found)]
    if not changes:
        return np.full(len(values), math.inf)
    ratio = np.minimum(changes[-1] / (changes[0] + 1e-11), 0.95)
    return np.asarray(changes[-1] * np.maximum(1, 2 * ratio / (1 - ratio)) + 1e-15)
