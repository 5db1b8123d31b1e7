"""The lowest levels of a Hermitian operator."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hgcore._checks import Array, whole
from hgcore._display import Table
from hgcore._errors import ConvergenceError, InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial, q
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import Discretization, Problem, Result, Settings, variable_names
from hgcore.problems._scaling import Well, find_wells, rescaled
from hgcore.solvers._budget import rising_cutoffs
from hgcore.solvers._eigen import Eigenstates, lowest, require_hermitian
from hgcore.solvers._matrices import GalerkinMatrix

_LAST_CUTOFF = {1: 2000, 2: 300, 3: 100}


@dataclass(eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """The lowest levels. Each is an upper bound on the exact one.

    Attributes:
        states: The eigenstates, as functions of z with x = center + scale · z.
        errors: The error estimate of each level, relative to max(1, |value|).
    """

    eigenvalues: Array
    errors: Array
    states: list[HermiteState]
    center: Array
    scale: Array

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"eigenvalues": self.eigenvalues.tolist()}

    def _table(self) -> Table:
        rows = [[str(k), f"{x:.12g}", f"{self.errors[k]:.0e}"] for k, x in enumerate(self.eigenvalues)]
        return Table("Spectrum", ["level", "eigenvalue", "error estimate"], rows, self._verdict())


class SpectrumProblem(Problem[Spectrum]):
    """The lowest `levels` eigenvalues of a Hermitian operator.

    The automatic frame shifts and scales each variable to lower the vacuum energy, and widens to cover
    every well that is deep enough to hold one of the levels.

    Args:
        variables: Their names or their number; by default as many as the operator uses.
    """

    _FRAMES = ("auto", "none", "affine")

    def __init__(self, operator: Polynomial, levels: int = 1, variables: Sequence[str] | int | None = None) -> None:
        self._operator, self._levels = as_polynomial(operator), whole(levels, "levels", 1)
        count = max(self._operator.modes, 1) if variables is None else variables
        self._modes = whole(len(count) if isinstance(count, Sequence) else count, "variables", 1)
        self._names = variable_names(count, self._modes, "x") if isinstance(count, Sequence) else None
        self._operator._require_modes(self._modes)

    @property
    def modes(self) -> int:
        return self._modes

    def _in_frame(self, center: Array, scale: Array) -> Discretization:
        def coordinates() -> dict[str, Polynomial]:
            names = variable_names(self._names, self.modes, "x")
            return {name: center[j] + scale[j] * q(j) for j, name in enumerate(names)}

        name = "affine" if center.any() or (scale != 1).any() else "none"
        return Discretization(rescaled(self._operator, center, scale), self.modes, name, "ground", coordinates)

    def _frame(self, wells: list[Well], settings: Settings) -> tuple[Array, Array]:
        """One that holds all the given wells in position and in momentum."""
        if settings.frame == "none" or not wells:
            return np.zeros(self.modes), np.ones(self.modes)
        low, high = (
            pick([w.center + side * 4 * w.scale for w in wells], axis=0) for pick, side in ((np.min, -1), (np.max, 1))
        )
        return (low + high) / 2, np.sqrt((high - low) / 8 * np.min([well.scale for well in wells], axis=0))

    def _wells(self, settings: Settings) -> list[Well]:
        HermiteBasis(self.modes, 2)._require(100)
        return find_wells(self._operator, self.modes) if settings.frame != "none" or self.modes <= 3 else []

    def _discretize(self, settings: Settings) -> Discretization:
        if settings.frame == "none":
            return Discretization(
                self._operator,
                self.modes,
                "none",
                "ground",
                lambda: self._in_frame(*self._frame([], settings)).coordinates(),
            )
        wells = self._wells(settings)
        return self._in_frame(*self._frame(_deep(wells, wells[0].energy if wells else 0), settings))

    def _solve(self, settings: Settings) -> tuple[Spectrum, Callable[[], Discretization]]:
        wells = self._wells(settings)
        covered = wells[:1]
        while True:
            center, scale = self._frame(covered, settings)
            for result in self._climb(center, scale, settings):
                deep = _deep(wells, result.eigenvalues[-1])
                missed = [well for well in deep if well.bosons(center, scale) > result.cutoff + 0.5]
                if result.converged and not missed and settings.cutoff is None:
                    break
                if len(deep) > len(covered) and settings.frame != "none" and result.error_estimate < 0.1:
                    break
            if len(deep) <= len(covered) or settings.frame == "none":
                break
            covered = deep
        if missed:
            result.error_estimate = math.inf
            result.notes.append(f"the basis does not reach the well at {np.round(missed[0].center, 3).tolist()}")
        return result, lambda: self._in_frame(center, scale)

    def _climb(self, center: Array, scale: Array, settings: Settings) -> Iterator[Spectrum]:
        """Results at rising cutoffs; at a fixed cutoff, only that one."""
        framed, fixed = self._in_frame(center, scale), settings.cutoff
        if fixed is not None:
            HermiteBasis(self.modes, fixed)._require(100 * self._levels)
        terms = mode_terms(framed.operator, self.modes)
        require_hermitian(terms)
        jumps = sorted({abs(len(left) - len(right)) for left, right in terms} - {0}) or [0]
        step = max(2, jumps[0])
        least = next(m for m in range(self._levels) if HermiteBasis(self.modes, m).dimension >= self._levels)
        if fixed is not None and fixed < least:
            raise InputError(f"{self._levels} levels need a cutoff of at least {least}, not {fixed}")
        cutoffs = (
            rising_cutoffs(
                self.modes,
                max(least, 2 if self.modes > 3 else 6),
                least + _LAST_CUTOFF.get(self.modes, 60),
                step,
            )
            if fixed is None
            else (m for m in (fixed - 2 * step, fixed - step, fixed) if m >= least)
        )
        found: list[Eigenstates] = []
        history: list[tuple[int, float]] = []
        result = None
        with progress("solving") as advance:
            for cutoff in cutoffs:
                basis, budget = (
                    HermiteBasis(self.modes, cutoff),
                    settings.budget if found and fixed is None else None,
                )
                try:
                    if budget:
                        budget.check()
                        if basis.dimension * 200 * (self._levels + 2) > budget.memory:
                            raise TooLargeError(f"cutoff {cutoff} would pass the memory budget")
                    accuracy = 1e-7 if cutoff == fixed else min(1e-5, math.sqrt(settings.tolerance) / 100)
                    levels = lowest(
                        GalerkinMatrix(terms, basis),
                        self._levels,
                        accuracy,
                        found[-1] if found else None,
                        budget,
                    )
                except (ConvergenceError, TooLargeError) as fault:
                    if result is None or fixed is not None:
                        raise
                    result.notes.append(str(fault))
                    return
                found = [*found[-2:], levels]
                errors = _errors(found) if cutoff >= jumps[-1] else np.full(self._levels, math.inf)
                if errors.max() < math.inf:
                    history.append((cutoff, float(errors.max())))
                result = Spectrum(
                    error_estimate=float(errors.max()),
                    tolerance=settings.tolerance,
                    cutoff=cutoff,
                    frame=framed.frame,
                    history=history,
                    eigenvalues=levels.values,
                    errors=errors,
                    states=[levels.state(k) for k in range(self._levels)],
                    center=center,
                    scale=scale,
                )
                advance(note=f"cutoff {cutoff}")
                if fixed in (None, cutoff):
                    yield result
        if result is not None and fixed is None:
            result.notes.append("the levels still move at the highest cutoff; is the operator bounded below?")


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
