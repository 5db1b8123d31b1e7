"""The lowest levels of an operator with any coefficient functions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from hgcore._budget import Budget, rising_cutoffs
from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._basis import HermiteBasis, embedded, require_states
from hgcore.hermite._state import HermiteState
from hgcore.models._operators import Operator
from hgcore.problems.spectrum._expansion import level_sizes
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.problems.spectrum.functions._axes import Axis, HermiteAxis, Rule
from hgcore.problems.spectrum.functions._eigenpairs import lowest_pairs
from hgcore.problems.spectrum.functions._frames import fit_axes
from hgcore.problems.spectrum.functions._grid import grid_excess
from hgcore.problems.spectrum.functions._landscape import Landscape, Well
from hgcore.problems.spectrum.functions._pieces import split
from hgcore.problems.spectrum.functions._quadrature import galerkin, spread
from hgcore.problems.spectrum.functions._sharpness import sharpness
from hgcore.problems.spectrum.functions._stand_in import stand_in
from hgcore.solvers._refinement import Level, Method, Proposal, Settings, refine

_LAST_CUTOFF = {1: 1500, 2: 110, 3: 60}
# The density of the solver's nodes, by the number of variables. A kink or a jump gains from more.
_DENSITY = {1: 6.0, 2: 1.6}
# Levels past those asked for. One that is still falling fast may yet come below them.
_GUARDS = 2
# In ranges of the levels. A higher ceiling is truer to a wall, and brings more rounding.
_CEILING, _HIGHEST_CEILING = 1e3, 3e6
# What the levels may take that a stand-in polynomial is measured against, when none are given.
_REFERENCE_SECONDS = 10.0


def solve_functions(operator: Operator, count: int, settings: Settings) -> Spectrum:
    with np.errstate(all="ignore"):
        landscape = _survey(operator)
        method = _Quadrature(landscape, count, settings)
        refined = refine(method, settings)
        level = refined.level
        center, scale = _frame(level.axes)
        return Spectrum(
            source="the eigenvalues of the Galerkin matrix, by quadrature",
            error_estimate=level.error,
            tolerance=settings.tolerance,
            cutoff=level.axes[0].cutoff,
            frame="affine" if center.any() or (scale != 1).any() else "none",
            history=refined.history,
            notes=[*method.notes(level), *refined.notes(settings.tolerance)],
            eigenvalues=level.values[:count],
            errors=level.errors,
            floor=min(1.0, landscape.energy_scale),
            states=_states(level.axes, level.vectors[:, :count]),
            center=center,
            scale=scale,
        )


def framed_functions(
    operator: Operator, settings: Settings, result: Spectrum | None, count: int = 1
) -> tuple[Polynomial, Array, Array, list[str]]:
    """A polynomial in z, with x = center + scale · z, that stands for the operator; and notes that give its error.

    It is fitted for the levels of the `result`, or else for the lowest `count`.
    """
    if result is None:
        budget = Budget(min(_REFERENCE_SECONDS, settings.budget.seconds))
        result = solve_functions(operator, count, Settings(settings.tolerance, None, "auto", budget))
    with np.errstate(all="ignore"):
        return stand_in(_survey(operator), result, settings)


def _survey(operator: Operator) -> Landscape:
    if operator.depends_on_time:
        raise InputError("an operator that depends on time has no levels")
    require_states(HermiteBasis(operator.size, 2), 100)
    landscape = Landscape(split(operator), operator.size)
    _require_hermitian(landscape)
    return landscape


def _require_hermitian(landscape: Landscape) -> None:
    """An asymmetry that two rules agree on is the operator's, and not the quadrature's."""
    well, unit = landscape.deepest, landscape.energy_scale
    axes = fit_axes(landscape, 6 if landscape.size <= 3 else 3, well.bottom + well.zero_points.sum())
    rules = (Rule(density * _DENSITY.get(landscape.size, 1.0), 0.3) for density in (1.3, 1.9))
    matrices = (csr_array(galerkin(landscape.pieces, axes, rule, well.point, _CEILING * unit)) for rule in rules)
    first, second = (matrix - matrix.conj().T for matrix in matrices)
    excess = abs(second).max()
    if excess > 1e-9 * unit + 1e-13 * abs(well.bottom) and abs(first - second).max() < 1e-2 * excess:
        raise InputError(
            f"the operator is not Hermitian (it differs from its adjoint by {excess / unit:.1e} of its level "
            "spacing); products keep their order, so write f(x)*p^2 as p*f(x)*p, and f(x)*p as (f(x)*p + p*f(x))/2"
        )


@dataclass(eq=False, kw_only=True)
class _Level(Level):
    """`values` and `vectors` include the guards."""

    axes: list[Axis]
    values: Array
    vectors: Array
    errors: Array
    ceiling: float


class _Quadrature(Method[Proposal, _Level]):
    """Rising cutoffs, each in the frame that suits it and the levels found so far."""

    exhausted = "the highest cutoff was reached; a kink, a jump or a level near a threshold slows convergence"

    def __init__(self, landscape: Landscape, count: int, settings: Settings) -> None:
        self._landscape, self._count, self._settings = landscape, count, settings
        self._floor = min(1.0, landscape.energy_scale)
        self._density = _DENSITY.get(landscape.size, 1.1)
        self._found: list[_Level] = []

    def _cutoffs(self) -> Iterator[int]:
        size, fixed = self._landscape.size, self._settings.cutoff
        least = next(m for m in range(self._count) if HermiteBasis(size, m).dimension >= self._count)
        if fixed is None:
            return rising_cutoffs(size, least + {1: 8, 2: 6}.get(size, 2), least + _LAST_CUTOFF.get(size, 40))
        if fixed < least:
            raise InputError(f"{self._count} levels need a cutoff of at least {least}, not {fixed}")
        require_states(HermiteBasis(size, fixed), 100 * self._count)
        step = 2 * max(1, fixed // 10)
        return (m for m in range(fixed - 3 * step, fixed + 1, step) if m >= least)

    def propose(self) -> Iterator[Proposal]:
        size, frame = self._landscape.size, "none" if self._settings.frame == "none" else "affine"
        for cutoff in self._cutoffs():
            states = HermiteBasis(size, cutoff).dimension
            row = states if size <= 2 else 4 * size * cutoff + 4 * self._count
            yield Proposal(frame=frame, resolution=cutoff, memory=48 * states * row)
            if self._settings.cutoff is None and self._is_settled():
                return

    def _is_settled(self) -> bool:
        """Whether all that is left to refine is a continuum, where two more cutoffs have found no new level."""
        counts = [self._bound(level) for level in self._found[-3:]]
        if len(counts) < 3 or not counts[0] == counts[-1] < self._count:
            return False
        level = self._found[-1]
        is_wide = level.vectors.shape[0] > 400
        if is_settled := is_wide and bool((level.errors[: counts[-1]] <= self._settings.tolerance).all()):
            self.exhausted = "no higher cutoff was tried, since the bound levels have settled"
        return is_settled

    def _bound(self, level: _Level) -> int:
        return int(np.count_nonzero(level.values[: self._count] < self._landscape.threshold(level.values[0])))

    def _top(self) -> float:
        """The energy that the frame has to hold."""
        landscape = self._landscape
        if not self._found:
            return min(landscape.filling(j, self._count ** (1 / landscape.size)) for j in range(landscape.size))
        values = self._found[-1].values
        threshold = landscape.threshold(values[0])
        return float(min(values[self._count - 1], threshold if threshold > landscape.deepest.bottom else math.inf))

    def refine(self, proposal: Proposal) -> _Level:
        landscape, cutoff, count, top = self._landscape, proposal.resolution, self._count, self._top()
        axes = fit_axes(landscape, cutoff, top, self._settings.frame != "none")
        span = max(top - landscape.deepest.bottom, landscape.energy_scale)
        # Functions on a half-line come ever closer to the pole.
        has_pole = any(domain.is_positive for domain in landscape.domains)
        ceiling = span * min(max(_CEILING, cutoff ** (4 if has_pole else 2)), _HIGHEST_CEILING)
        matrix = galerkin(landscape.pieces, axes, Rule(self._density, 0.5), landscape.deepest.point, ceiling)
        matrix = (matrix + matrix.conj().T) / 2
        accuracy = min(1e-5, math.sqrt(self._settings.tolerance) / 100)
        values, vectors = lowest_pairs(matrix, count + _GUARDS, landscape.energy_scale, accuracy)
        sizes = level_sizes(values[:count], self._floor)
        moves = _remaining([*(level.values for level in self._found[-2:]), values], 1e-13 * ceiling)
        errors = (moves[:count] + 1e-17 * ceiling) / sizes + 1e-15
        overtaking = np.max(values[count - 1] - (values - moves)[count:], initial=0.0) / sizes[-1]
        level = _Level(axes=axes, values=values, vectors=vectors, errors=errors, ceiling=ceiling)
        level.signs = {"change between cutoffs": float(errors.max())}
        bound = self._bound(level)
        if bound < count:
            errors[bound:] = level.signs["lack of bound levels"] = math.inf
        elif values[-1] < landscape.threshold(values[0]):
            level.signs["fall of the next levels"] = float(overtaking)
        if self._missed(level):
            errors[:] = level.signs["weight in wells that the basis misses"] = math.inf
        self._found.append(level)
        return level

    def _missed(self, level: _Level) -> list[Well]:
        """The wells, beside the one that the frame is fitted to, whose lowest state the basis does not hold."""
        landscape, (center, scale) = self._landscape, _frame(level.axes)
        wells = landscape.within(level.values[self._count - 1])
        is_line = np.array([domain.is_line for domain in landscape.domains])
        room, missed = 2 * level.axes[0].cutoff + landscape.size, []
        for well in wells if self._settings.frame == "none" else wells[1:]:
            ratios = well.widths / scale
            offsets = np.abs(well.point - center) / scale
            needed = (offsets**2)[is_line].sum() + (4 * offsets * ratios + 4 / ratios**2)[is_line].max(initial=0)
            beyond = [
                well.point[j] > axis.table(Rule(1.0, 0.0), 0).nodes[-1] * 0.7
                for j, axis in enumerate(level.axes)
                if landscape.domains[j].is_positive
            ]
            if needed > room or any(beyond):
                missed.append(well)
        return missed

    def check(self, level: _Level) -> dict[str, float]:
        landscape, count = self._landscape, self._count
        values, vectors = level.values[:count], level.vectors[:, :count]
        sizes, shifts = level_sizes(values, self._floor), np.zeros(count)
        # Other nodes, and a higher ceiling. Each rule errs by about as much, so two may agree by chance.
        finest = 2.9 if landscape.size == 1 else 1.43
        for rule in (Rule(1.19 * self._density, 0.21), Rule(finest * self._density, 0.0)):
            matrix = galerkin(landscape.pieces, level.axes, rule, landscape.deepest.point, 4 * level.ceiling)
            shifts = np.maximum(shifts, 2 * np.abs(np.einsum("ij,ij->j", vectors.conj(), matrix @ vectors) - values))
        signs = {"error of the quadrature": shifts / sizes}
        if self._bound(level) == count and max(level.error, (shifts / sizes).max()) < math.inf:
            falls = sharpness(landscape, level.axes, count, level.ceiling)
            signs["change to a far higher cutoff"] = 1.5 * falls / sizes
            signs["difference from a grid"] = grid_excess(landscape, values) / sizes
        level.errors = np.max([level.errors, *signs.values()], axis=0)
        return {name: float(errors.max()) for name, errors in signs.items()}

    def finalists(self, levels: Sequence[_Level]) -> list[_Level]:
        return [levels[-1]]

    def notes(self, level: _Level) -> list[str]:
        notes = [note for j, domain in enumerate(self._landscape.domains) for note in domain.notes(j)]
        threshold = self._landscape.threshold(level.values[0])
        if threshold < self._landscape.deepest.bottom:
            notes.append("far away the potential falls below its wells, so no level is bound")
        elif (bound := self._bound(level)) < self._count:
            notes.append(
                f"only {bound} of the {self._count} levels were found to be bound; a continuum starts at about "
                f"{threshold:.6g}, and the figures above that are no levels"
            )
        if missed := self._missed(level):
            notes.append(f"the basis does not reach the well at {missed[0].place}")
        return notes


def _remaining(found: list[Array], rounding: float) -> Array:
    """The last change, or what a geometric series of such changes still has to add, if that is more."""
    size = len(found[-1])
    if len(found) < 3:
        return np.full(size, math.inf)
    padded = (np.pad(values, (0, size - len(values)), constant_values=np.inf) for values in found)
    before, last = (np.abs(after - earlier) for earlier, after in pairwise(padded))
    ratio = np.minimum(np.nan_to_num(last / (before + rounding), nan=1.0), 0.95)
    # The frame moves with the cutoff, so two cutoffs may agree by chance. A sudden drop is not taken at its word.
    return np.asarray(
        np.nan_to_num(np.maximum(last * np.maximum(1, 2 * ratio / (1 - ratio)), before / 100), nan=np.inf)
    )


def _frame(axes: list[Axis]) -> tuple[Array, Array]:
    return np.array([axis.center for axis in axes]), np.array([axis.scale for axis in axes])


def _states(axes: list[Axis], vectors: Array) -> list[HermiteState]:
    """Those on a circle or a half-line are projected on Hermite functions, of a higher cutoff where that is cheap."""
    basis = HermiteBasis(len(axes), axes[0].cutoff)
    others = [j for j, axis in enumerate(axes) if not isinstance(axis, HermiteAxis)]
    if others:
        wider = HermiteBasis(basis.modes, basis.cutoff + {1: 100, 2: 30, 3: 10}.get(basis.modes, 0))
        vectors, basis = embedded(vectors, basis, wider), wider
    for j in others:
        overlaps = np.pad(axes[j].in_hermite(basis.cutoff), ((0, 0), (0, basis.cutoff - axes[j].cutoff)))
        vectors = spread(overlaps, (j,), basis) @ vectors
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    vectors = vectors * (np.abs(largest) / largest) / np.linalg.norm(vectors, axis=0)
    return [HermiteState(basis, column) for column in vectors.T]
