"""The solver for the lowest levels of a Hermitian operator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._wells import Well
from hgcore.hermite._basis import SelectedBasis
from hgcore.problems.spectrum._expansion import Expansion, Levels, level_sizes
from hgcore.problems.spectrum._framing import FEW_MODES, Landscape, Placed
from hgcore.problems.spectrum._harmonic import HarmonicExpansion
from hgcore.problems.spectrum._selected import SelectedExpansion
from hgcore.problems.spectrum._spectrum import Spectrum, states_in
from hgcore.problems.spectrum._total_degree import TotalDegreeExpansion, least_cutoff
from hgcore.solvers._refinement import Method, Proposal, Settings, refine

# Levels this good tell which wells are deep enough to matter.
_ROUGH = 0.1
# Of levels that have not converged, the last is reported unless its error estimate is this many times the least.
_RELAPSE = 100
# The share of the terms' sizes that their sum may lose.
_ROUNDING = 4 * float(np.finfo(float).eps)


def solve_levels(operator: Polynomial, count: int, modes: int, settings: Settings) -> tuple[Spectrum, Placed]:
    """The levels, and the operator in their frame."""
    method = _Levels(Landscape(operator, modes, settings), count, settings)
    refined = refine(method, settings)
    level, placed = refined.level, method.series[refined.level].placed
    notes = [*level.notes, *refined.notes(settings.tolerance)]
    if missed := method.missed(level):
        notes.append(f"the basis does not reach the well at {_whereabouts(missed[0])}")
    spectrum = Spectrum(
        source=level.source,
        error_estimate=level.error,
        tolerance=settings.tolerance,
        cutoff=level.cutoff,
        frame=placed.frame.name,
        history=refined.history,
        notes=notes,
        eigenvalues=level.values,
        bounds=level.bounds,
        errors=level.errors,
        floor=method.series[level].floor,
        states=states_in(placed.frame, level.states()),
        center=placed.frame.center,
        scale=placed.frame.scale,
    )
    return spectrum, placed


def fit_frame(operator: Polynomial, modes: int, settings: Settings) -> Placed:
    """In the frame that covers the deepest wells, with no solve."""
    landscape = Landscape(operator, modes, settings)
    return landscape.place(landscape.deepest)


def for_circuits(spectrum: Spectrum) -> Spectrum:
    """With the total degree that circuits need. A few states of a selected basis reach far higher than that."""
    states = spectrum.frame_states
    basis, count = states[0].basis, len(states)
    if not isinstance(basis, SelectedBasis):
        return spectrum
    # Leaving out a weight w raises a level by about w times the spread of energies in what is left out.
    tails = (1 - np.cumsum(state.number_distribution())[:-1] for state in states)
    needed = max(int((tail > spectrum.tolerance / 10).sum()) for tail in tails)
    return replace(spectrum, cutoff=max(needed, least_cutoff(basis.modes, count)))


def _whereabouts(well: Well) -> str:
    center, momentum = ([float(f"{x:.4g}") for x in row] for row in (well.frame.center, well.frame.momentum))
    return f"{center} with momentum {momentum}" if any(momentum) else str(center)


@dataclass(eq=False)
class _Series:
    """`wells` are those that the frame was made for."""

    placed: Placed
    wells: list[Well]
    expansion: Expansion
    floor: float
    is_selected: bool
    found: list[Levels] = field(default_factory=list)


class _Levels(Method[Proposal, Levels]):
    """Growing bases in a frame on the deepest well, which widens when other wells prove to hold a level."""

    exhausted = "the levels still move on the largest basis; is the operator bounded below?"

    def __init__(self, landscape: Landscape, count: int, settings: Settings) -> None:
        self._landscape, self._count, self._settings = landscape, count, settings
        self._hurried = settings.cutoff is None and settings.budget.must_start
        self.series: dict[Levels, _Series] = {}
        # The expansion's own proposal, which the loop knows under the frame's name.
        self._pending: Proposal | None = None

    def _start(self, wells: list[Well]) -> _Series:
        landscape, settings = self._landscape, self._settings
        placed, modes = landscape.place(wells), landscape.modes
        floor = landscape.floor(placed.terms)
        if placed.system is not None and settings.cutoff is None:
            return _Series(placed, wells, HarmonicExpansion(placed.system, self._count, floor), floor, False)
        # Selection grows outward from one well, or from the best numbers of bosons on a ring.
        may_select = modes > FEW_MODES and settings.cutoff is None and settings.frame in ("auto", "normal")
        is_selected = may_select and (len(wells) == 1 or (bool(wells) and landscape.ring is not None))
        kind = SelectedExpansion if is_selected else TotalDegreeExpansion
        return _Series(placed, wells, kind(placed.terms, modes, self._count, floor, settings), floor, is_selected)

    def propose(self) -> Iterator[Proposal]:
        deep = self._landscape.deepest
        while True:
            series = self._start(deep)
            for done, self._pending in enumerate(series.expansion.propose()):
                yield replace(self._pending, frame=series.placed.frame.name, series=series)
                if len(series.found) == done:
                    break
                if self._settings.frame != "none" and self._landscape.ring is None:
                    deep = self._landscape.deep(series.found[-1].bounds[-1])
                if len(deep) > len(series.wells) and series.found[-1].errors.max() < _ROUGH:
                    break
            if len(deep) <= len(series.wells):
                return

    def refine(self, proposal: Proposal) -> Levels:
        series = proposal.series
        assert isinstance(series, _Series)
        assert self._pending is not None
        level = series.expansion.refine(self._pending)
        if self._landscape.wells:
            rounding = _ROUNDING * self._landscape.wells[0].magnitude / level_sizes(level.values, series.floor)
            level.errors = np.maximum(level.errors, rounding)
            level.signs["rounding of terms that cancel"] = float(rounding.max())
        series.found.append(level)
        self.series[level] = series
        return level

    def missed(self, level: Levels) -> list[Well]:
        series = self.series[level]
        deep, frame = self._landscape.deep(level.bounds[-1]), series.placed.frame
        if series.is_selected and self._landscape.ring is not None:
            return []
        if series.is_selected or series.placed.system is not None or frame.turn is not None:
            deep = [well for well in deep if well not in series.wells]
        return [well for well in deep if series.is_selected or well.bosons(frame) > level.cutoff + 0.5]

    def check(self, level: Levels) -> dict[str, float]:
        if self._hurried and self._landscape.operator.degree > 2:
            return {"search for other wells, which the time budget cut short": math.inf}
        if self.missed(level):
            return {"weight in wells that the basis misses": math.inf}
        series = self.series[level]
        signs = series.expansion.check(level)
        if wells := self._landscape.wells:
            excess = (level.values[0] - wells[0].energy) / level_sizes(level.values, series.floor)[0]
            signs |= {"excess over the energy of a Gaussian in the deepest well": max(float(excess), 0.0)}
        return signs

    def finalists(self, levels: Sequence[Levels]) -> list[Levels]:
        """The bounds fall as the basis grows, until rounding in the highest states swamps them."""
        found = self.series[levels[-1]].found
        least = min(level.error for level in found)
        if least > _ROUGH or found[-1].error == math.inf:
            return [found[-1]]
        return [next(level for level in reversed(found) if level.error <= _RELAPSE * least)]
