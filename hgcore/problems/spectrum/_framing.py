"""The frame in which an operator's levels are expanded, and the operator's own energy scale."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hgcore._budget import Budget
from hgcore.algebra._modes import ModeTerms, mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._terms import term_degree
from hgcore.frames._phase import PhaseFrame, normal_modes, quadratic_part, squeezing
from hgcore.frames._vacuum import VacuumEnergy
from hgcore.frames._wells import Well, find_wells
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.problems.spectrum._harmonic import Oscillators, oscillators
from hgcore.problems.spectrum._seeds import nearly_conserving
from hgcore.problems.spectrum._total_degree import keeps_number
from hgcore.solvers._eigen import require_hermitian
from hgcore.solvers._refinement import Settings

# Up to this many modes, a basis of all the states up to a total degree is cheap.
FEW_MODES = 3
# Past this many modes, an operator that is to stay as written is not searched for wells.
_SEARCHED_MODES = 32
# A turn makes sparse terms dense and can hide symmetries. It pays if it takes this many bosons out of the vacuum,
# and if the terms of higher degree then expand into at most this many pieces.
_WORTH_A_TURN = 0.03
_MOST_PIECES = 1e6
# Rounds of averaging the Hessian over the Gaussian that the last round gave.
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Placed:
    """An operator in a frame. `system` is its closed form there, if it has one."""

    written: Polynomial
    frame: PhaseFrame
    system: Oscillators | None = None

    @cached_property
    def operator(self) -> Polynomial:
        return self.frame.applied(self.written) if self.system is None else self.system.operator()

    @cached_property
    def terms(self) -> ModeTerms:
        return mode_terms(self.operator, len(self.frame.scale))

    @property
    def vacuum_energy(self) -> float:
        return self.terms.get(((), ()), 0).real


class Landscape:
    """An operator's wells, lowest first, and the frames that hold them."""

    def __init__(self, operator: Polynomial, modes: int, settings: Settings) -> None:
        require_states(HermiteBasis(modes, 2), 100)
        self.operator, self.modes, self._settings = operator, modes, settings
        self.wells: list[Well] = []
        if settings.frame != "none" or modes <= _SEARCHED_MODES:
            self.wells = find_wells(operator, modes, settings.budget if settings.cutoff is None else Budget())

    def deep(self, top: float) -> list[Well]:
        """Those that may hold a level at or below `top`."""
        return [well for well in self.wells if well.energy - well.margin <= top]

    @property
    def deepest(self) -> list[Well]:
        """Those that may hold the lowest level."""
        return self.deep(self.wells[0].energy) if self.wells else []

    def floor(self, terms: ModeTerms) -> float:
        """The smaller of 1 and the quantum of the deepest well; with no well, the largest coefficient stands in."""
        if self.wells:
            return min(1.0, self.wells[0].quantum)
        return min(1.0, max((abs(value) for key, value in terms.items() if key != ((), ())), default=1.0))

    @cached_property
    def ring(self) -> Placed | None:
        """The operator about the origin, if it keeps the number of bosons there. Its wells then form rings."""
        if self.operator.degree <= 2 or (energy := VacuumEnergy(self.operator, self.modes)).is_at_rest:
            return None
        placed = Placed(self.operator, PhaseFrame(*energy.origin()))
        # A weak drive only tilts the ring. In few variables a frame on its wells is cheap, and reaches farther.
        is_tilted = self.modes > FEW_MODES and nearly_conserving(placed.terms)
        return placed if is_tilted or keeps_number(placed.terms) else None

    def place(self, wells: list[Well]) -> Placed:
        """In a frame that holds these wells."""
        frame, cutoff = self._settings.frame, self._settings.cutoff
        if frame == "none" or not wells:
            placed = Placed(self.operator, PhaseFrame.scaled(np.zeros(self.modes), np.ones(self.modes)))
        else:
            placed = self.ring or Placed(self.operator, _covering(wells))
        require_hermitian(placed.terms)
        may_turn = frame == "normal" or (frame == "auto" and cutoff is None)
        if not may_turn or len(wells) != 1 or self.ring:
            return placed
        if self.operator.degree <= 2:
            system = oscillators(placed.terms, placed.frame)
            return placed if system is None else Placed(self.operator, system.frame, system)
        if frame == "normal":
            return _in_normal_modes(placed, 0)
        return _in_normal_modes(placed, _WORTH_A_TURN) if self._pieces() <= _MOST_PIECES else placed

    def _pieces(self) -> int:
        return sum(math.comb(2 * self.modes + degree, degree) for degree in map(term_degree, self.operator.terms))


def _covering(wells: list[Well]) -> PhaseFrame:
    """The frame whose bases reach the ends of all the wells in position and in momentum at the same cutoff."""
    if len(wells) == 1:
        return wells[0].frame
    places = np.array([[well.frame.center, well.frame.momentum] for well in wells])
    reaches = 4 * np.array([[well.frame.scale, 1 / well.frame.scale] for well in wells])
    low, high = (places - reaches).min(axis=0), (places + reaches).max(axis=0)
    (center, momentum), (length, spread) = (low + high) / 2, high - low
    scale = np.sqrt(length / spread)
    # Wells that mirror each other are found only nearly so, and an offset would break their symmetry.
    center[np.abs(center) < 0.05 * scale], momentum[np.abs(momentum) * scale < 0.05] = 0, 0
    return PhaseFrame(center, momentum, scale)


def _in_normal_modes(placed: Placed, least_gain: float) -> Placed:
    """The self-consistent ones: those of the Hessian averaged over their own vacuum, which a soft well has too."""
    modes = len(placed.frame.scale)
    for _ in range(_ROUNDS):
        found = normal_modes(quadratic_part(placed.terms, modes)[1])
        if found is None or squeezing(found[1]) < least_gain:
            break
        turn = found[1] if placed.frame.turn is None else placed.frame.turn @ found[1]
        turned = Placed(placed.written, replace(placed.frame, turn=turn))
        if least_gain and turned.vacuum_energy >= placed.vacuum_energy:
            break
        placed, least_gain = turned, _WORTH_A_TURN / 10
    return placed
