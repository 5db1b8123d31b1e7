"""The lowest levels on bases that select their own states, one for each symmetry sector."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hgcore._checks import Array
from hgcore._threads import single_blas_thread
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._basis import MAX_CUTOFF, SelectedBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.spectrum._expansion import Expansion, Levels, level_sizes
from hgcore.problems.spectrum._rows import Moves
from hgcore.problems.spectrum._sector import GROWTH, Sector, grown, solve_sector
from hgcore.problems.spectrum._seeds import (
    degree,
    lowest_diagonal,
    mean_field_states,
    nearly_conserving,
    neighbour_steps,
)
from hgcore.problems.spectrum._symmetries import find_symmetries
from hgcore.solvers._refinement import Proposal, Settings

# A level above the last one asked for is out of the way once it lies this many error estimates above it.
_MARGIN = 4
# Levels followed in each sector beyond those that may be among the lowest.
_GUARDS = 2
# The first bases hold this many states for each level, and a few more. All their lower levels are corrected.
_SEEDS_PER_LEVEL = 6
_SPARE_SEEDS = 40
# Rounds of opening neighbouring sectors between two reports.
_WAVES = 12
# The search ends after this many bases that fall ever faster or do not improve on the best: there is then no floor.
_PATIENCE = 6
_SETTLED = 1e-2
# An operator that nearly keeps the boson number is first solved without its drive: this roughly, in so many bases,
# and so many of the states found start the real search.
_ROUGH_TOLERANCE = 1e-3
_ROUGH_BASES = 10
_ROUGH_STATES = 1500
# Quadratic terms below this share of the largest are the rounding of a rotation, and would hide its symmetries.
_ROUNDING = 1e-15


class SelectedExpansion(Expansion):
    """Selected bases with a second-order correction, for a Hermitian operator in a fitted frame.

    Sectors are opened for the states of lowest diagonal entry, for the minima of the mean field, and next to every
    sector that holds a level or lies below the one that led to it. Each is refined until its levels meet the
    tolerance or lie well above the last one asked for. A cutoff in the settings is not used.
    """

    def __init__(self, terms: ModeTerms, modes: int, count: int, floor: float, settings: Settings) -> None:
        self._count, self._settings, self._tolerance = count, settings, settings.tolerance
        # Energies are squared, so they are held in a unit near the coefficients. A power of two rounds nothing.
        largest = max((abs(value) for key, value in terms.items() if any(key)), default=1.0)
        self._unit = 2.0 ** math.frexp(largest)[1]
        self._floor = max(floor / self._unit, 1e-100)
        self._terms = {key: value / self._unit for key, value in _without_rounding(terms).items()}
        self._moves = Moves(self._terms, modes)
        self._symmetries = find_symmetries(self._terms, modes)
        self._steps = neighbour_steps(self._symmetries)
        self._sectors: dict[bytes, Sector] = {}
        # For a sector whose neighbours are not open yet, the energy below which it leads downhill.
        self._unexplored: dict[bytes, float] = {}
        self._top = math.inf
        self._is_unbounded = False
        self._errors: list[float] = []
        self._best: Levels | None = None
        # The lowest bound and the highest degree of each basis so far.
        self._descent: list[tuple[float, int]] = []

    def propose(self) -> Iterator[Proposal]:
        yield Proposal(frame="fitted", resolution=self._seed_count, unit="states", series=self)
        done = 0
        while len(self._errors) > done and not self._is_hopeless():
            done, needy = len(self._errors), [self._sectors[label] for label in self._needy()]
            if not needy and not self._frontier():
                return
            size = sum(len(sector.states) for sector in self._sectors.values())
            size += int((GROWTH - 1) * sum(len(sector.states) for sector in needy))
            memory = max((sector.memory(self._followed(sector)) for sector in needy), default=0)
            memory += sum(2 * GROWTH * sector.vectors.nbytes for sector in self._sectors.values())
            yield Proposal(frame="fitted", resolution=size, unit="states", series=self, memory=memory)

    def refine(self, proposal: Proposal) -> Levels:
        with single_blas_thread():
            if self._sectors:
                self._grow(self._needy())
                for _ in range(1 if self._is_unbounded else _WAVES):
                    self._grow(self._open_neighbours())
            else:
                self._start()
        levels = self._levels()
        self._errors.append(float(levels.errors.max()))
        self._descent.append((levels.bounds[0], levels.cutoff))
        if self._best is None or levels.error <= self._best.error:
            self._best = levels
        elif self._best.error < _SETTLED and self._is_hopeless():
            note = f"larger bases do not settle, and reach down to {levels.bounds[0]:.6g}; these are the well's levels"
            return replace(self._best, notes=[note], checked=False)
        return levels

    @property
    def _seed_count(self) -> int:
        return _SEEDS_PER_LEVEL * self._count + _SPARE_SEEDS

    def _start(self) -> None:
        moves = self._moves
        vacuum = np.zeros((1, moves.modes), np.int32)
        scouts, self._is_unbounded = mean_field_states(self._terms, self._symmetries)
        wanted = self._seed_count if moves.count else self._count
        seeds = [lowest_diagonal(moves, start[None], wanted) for start in (vacuum[0], *scouts)]
        if not moves.count:
            states = moves.distinct(np.vstack(seeds))
            states = states[np.argsort(moves.diagonal(states), kind="stable")[:wanted]]
            self._sectors[b""] = solve_sector(moves, states, wanted, self._allowance)
            return self._update_top()
        states = moves.distinct(np.vstack([*seeds, vacuum, scouts, *self._undriven_states()]))
        scouted = self._symmetries.sectors(np.vstack([vacuum, scouts]))
        for label, members in self._symmetries.sectors(states).items():
            self._sectors[label] = solve_sector(moves, states[members], 3 * self._count + 8, self._allowance)
            self._unexplored[label] = math.inf if label in scouted else -math.inf
        return self._update_top()

    def _undriven_states(self) -> list[Array]:
        """The leading states of the levels that the operator has without its weak changes of the boson number."""
        kept = nearly_conserving(self._terms)
        if not kept:
            return []
        settings = replace(self._settings, tolerance=max(self._tolerance, _ROUGH_TOLERANCE))
        rough = SelectedExpansion(kept, self._moves.modes, self._count + _GUARDS, self._floor, settings)
        for _, proposal in zip(range(_ROUGH_BASES), rough.propose(), strict=False):
            levels = rough.refine(proposal)
            if levels.error <= settings.tolerance or settings.budget.must_start:
                break
        if levels.notes:
            drive = {key: value for key, value in self._terms.items() if key not in kept}
            self._is_unbounded |= degree(drive) < degree(kept)
        states = levels.states()
        share = 1 + _ROUGH_STATES // len(states)
        leading = (state.basis.occupations[np.argsort(-np.abs(state.coefficients))[:share]] for state in states)
        return [rows.astype(np.int32) for rows in leading]

    def _update_top(self) -> None:
        """The last level asked for is certain to lie at or below the top."""
        bounds = np.concatenate([sector.bounds for sector in self._sectors.values()])
        self._top = float(np.sort(bounds)[self._count - 1])

    def _allowance(self, values: Array) -> Array:
        """The absolute error that levels at these energies may keep."""
        sizes = level_sizes(np.minimum(values, self._top), self._floor)
        return np.asarray(np.maximum(self._tolerance * sizes, (values - self._top) / _MARGIN))

    def _contenders(self, sector: Sector) -> int:
        """How many of its levels must be followed, to reach the last that may fall below the top."""
        lows = sector.values - _MARGIN * np.maximum(sector.errors, sector.corrections)
        return int(np.flatnonzero(lows <= self._top).max(initial=-1)) + 1

    def _followed(self, sector: Sector) -> int:
        # The highest levels of a small basis always look doubtful, so there is a limit.
        most = 3 * int(np.count_nonzero(sector.values <= self._top)) + 8
        return min(self._contenders(sector), most, self._count + max(self._count, 8)) + _GUARDS

    def _is_sure(self, sector: Sector) -> bool:
        """Whether its error estimates have a trend behind them, and no level that is not followed can matter."""
        if sector.is_closed and len(sector.values) == len(sector.states):
            return True
        has_guard = sector.values[-1] >= self._top or len(sector.values) >= self._count + _GUARDS
        return bool(has_guard) and (sector.has_trend or sector.is_closed)

    def _needy(self) -> list[bytes]:
        return [label for label, sector in self._sectors.items() if self._is_needy(sector)]

    def _is_needy(self, sector: Sector) -> bool:
        if not self._is_sure(sector):
            return True
        is_rough = (sector.errors > self._allowance(sector.values)) & ~sector.is_exhausted
        return not sector.is_closed and bool(is_rough.any())

    def _grow(self, labels: list[bytes]) -> None:
        for label in labels:
            sector = self._sectors[label]
            self._sectors[label] = grown(self._moves, sector, self._followed(sector), self._allowance)
        self._update_top()

    def _frontier(self) -> list[bytes]:
        """The sectors whose neighbours may hold a level, and are not open yet."""
        slack = 1e-12 * abs(self._top)
        lowest = {label: self._sectors[label].values[0] for label in self._unexplored}
        frontier = [label for label, value in lowest.items() if value < self._unexplored[label] - slack]
        # Of many sectors with one energy, as many as there are levels are enough.
        held = sorted((label for label in self._sectors), key=lambda label: self._sectors[label].values[0])
        frontier += [label for label in held[: self._count] if lowest.get(label, math.inf) <= self._top + slack]
        return list(dict.fromkeys(frontier))

    def _open_neighbours(self) -> list[bytes]:
        """Returns the new sectors that need a larger basis."""
        opened = []
        for label in self._frontier():
            sector = self._sectors[label]
            del self._unexplored[label]
            leading = sector.states[np.argsort(-np.abs(sector.vectors[:, 0]), kind="stable")[:4]]
            near = (leading[:, None] + self._steps).reshape(-1, self._moves.modes)
            near = self._moves.distinct(near[(near >= 0).all(axis=1)])
            for other, members in self._symmetries.sectors(near).items():
                if other not in self._sectors:
                    states = near[members]
                    states = states[np.argsort(self._moves.diagonal(states), kind="stable")[:_SPARE_SEEDS]]
                    self._sectors[other] = solve_sector(self._moves, states, 8, self._allowance)
                    self._unexplored[other] = sector.values[0]
                    opened.append(other)
        return [label for label in opened if self._is_needy(self._sectors[label])]

    def _is_hopeless(self) -> bool:
        if self._is_unbounded:
            return len(self._errors) >= 3
        if max(sector.states.max() for sector in self._sectors.values()) > MAX_CUTOFF // 2:
            return True
        best = int(np.argmin(self._errors))
        was_settled = self._errors[best] < _SETTLED
        # Levels that had settled and now plunge have found the hole, and fewer bases tell.
        patience = _PATIENCE // 2 if was_settled and len(self._errors) - best > _PATIENCE // 2 else _PATIENCE
        lowest, degrees = np.transpose(self._descent[-patience:])
        is_falling = (np.diff(lowest) < 0).all() and (np.diff(lowest, 2) < 0).all() and (np.diff(degrees) > 0).all()
        if len(lowest) == patience and is_falling and degree(self._terms) > 2:
            return True
        return was_settled and len(self._errors) - best > _PATIENCE

    def _levels(self) -> Levels:
        sectors, count = list(self._sectors.values()), self._count
        values = np.concatenate([sector.values for sector in sectors])
        errors = np.concatenate([sector.errors for sector in sectors])
        bounds = np.concatenate([sector.bounds for sector in sectors])
        order = np.argsort(values, kind="stable")[:count]
        best, sizes = values[order], level_sizes(values[order], self._floor)
        # The k-th level lies between the k-th of the lower ends and the k-th of the upper ends, whatever their order.
        guarded = np.maximum(errors, _MARGIN * errors - (_MARGIN - 1) * self._tolerance * sizes[-1])
        lows = np.sort(values - np.where(values > self._top, guarded, errors))[:count]
        own = np.maximum(errors[order], np.sort(values + errors)[:count] - best) / sizes + 1e-14
        crossing = (best - lows) / sizes
        signs = {
            "second-order correction and its trend": float(own.max()),
            "reach of the levels above": float(crossing.max()),
        }
        relative, notes = np.maximum(own, crossing), []
        if self._is_unbounded:
            notes.append("the energy falls without end as bosons are added; the operator is not bounded below")
        if self._is_unbounded or self._frontier() or not all(map(self._is_sure, sectors)):
            signs["chance of levels in sectors not yet searched"] = math.inf
            relative = np.full(count, math.inf)
        owners = [(sector, column) for sector in sectors for column in range(len(sector.values))]
        chosen = [owners[place] for place in order]
        is_corrected = any(sector.corrections.any() for sector, _ in chosen)
        return Levels(
            signs=signs,
            values=self._unit * best,
            bounds=self._unit * np.sort(bounds)[:count],
            errors=relative,
            states=partial(_states, chosen),
            cutoff=max(int(sector.states.sum(axis=1).max()) for sector in {sector for sector, _ in chosen}),
            source="the eigenvalues on selected states" + (", corrected to second order" if is_corrected else ""),
            notes=notes,
        )


def _states(chosen: list[tuple[Sector, int]]) -> list[HermiteState]:
    bases = {sector: SelectedBasis(sector.states) for sector in {sector for sector, _ in chosen}}
    places = {sector: basis.index(sector.states) for sector, basis in bases.items()}
    states = []
    for sector, column in chosen:
        vector = sector.vectors[:, column]
        largest = vector[np.abs(vector).argmax()]
        coefficients = np.empty_like(vector)
        coefficients[places[sector]] = vector * (abs(largest) / largest)
        states.append(HermiteState(bases[sector], coefficients))
    return states


def _without_rounding(terms: ModeTerms) -> ModeTerms:
    quadratic = {key: abs(value) for key, value in terms.items() if len(key[0]) + len(key[1]) == 2}
    least = _ROUNDING * max(quadratic.values(), default=0.0)
    return {
        key: value for key, value in terms.items() if value and (key[0] == key[1] or quadratic.get(key, least) >= least)
    }
