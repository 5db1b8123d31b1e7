"""The levels of a quadratic operator, in closed form from its normal modes."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore.algebra._modes import ModeTerms
from hgcore.algebra._polynomial import Polynomial, a, adag, total
from hgcore.frames._phase import PhaseFrame, commutators, normal_modes, quadratic_part
from hgcore.hermite._basis import HermiteBasis, SelectedBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.spectrum._expansion import Expansion, Levels, level_sizes
from hgcore.solvers._refinement import Proposal

_EPS = float(np.finfo(float).eps)
# Up to this many coefficients in all, the states are on a total-degree basis, which matrices and circuits accept.
_MOST_COEFFICIENTS = 10**6


@dataclass(frozen=True, eq=False)
class Oscillators:
    """ground + Σ ω_k a†_k a_k in a frame. Each frequency is good to its `doubts`."""

    frame: PhaseFrame
    ground: float
    frequencies: Array
    doubts: Array

    def operator(self) -> Polynomial:
        return total([self.ground, *(omega * adag(k) * a(k) for k, omega in enumerate(self.frequencies.tolist()))])


def oscillators(terms: ModeTerms, frame: PhaseFrame) -> Oscillators | None:
    """From the terms in a frame that is near the minimum and not turned. None if there is no single minimum."""
    modes = len(frame.scale)
    gradient, hessian = quadratic_part(terms, modes)
    if (found := normal_modes(hessian)) is None:
        return None
    frequencies, turn = found
    shift = -turn @ (gradient @ turn / np.tile(frequencies, 2))
    center, momentum = frame.center + frame.scale * shift[:modes], frame.momentum + shift[modes:] / frame.scale
    ground = terms.get(((), ()), 0).real + gradient @ shift / 2 + (frequencies.sum() / 2 - np.trace(hessian) / 4)
    # What the turn fails to do, found afresh, and what rounding in the coefficients could do.
    doubts = np.abs(turn.T @ hessian @ turn - np.diag(np.tile(frequencies, 2))).sum(axis=0)
    doubts += np.tile(frequencies, 2) * np.abs(turn.T @ commutators(modes) @ turn - commutators(modes)).sum(axis=0)
    doubts += _EPS * (np.abs(turn) * (np.abs(hessian) @ np.abs(turn))).sum(axis=0)
    doubts = doubts[:modes] + doubts[modes:]
    diagonal = np.diag(hessian)
    if (np.abs(hessian - np.diag(diagonal)) > 4 * _EPS * np.sqrt(np.outer(diagonal, diagonal))).any():
        return Oscillators(PhaseFrame(center, momentum, frame.scale, turn), ground, frequencies, doubts)
    stiffness, mobility = diagonal[:modes], diagonal[modes:]
    own = np.sqrt(stiffness) * np.sqrt(mobility)
    scaled = PhaseFrame(center, momentum, frame.scale * (mobility / stiffness) ** 0.25)
    return Oscillators(scaled, ground, own, 4 * _EPS * own)


def _lowest_occupations(frequencies: Array, count: int) -> Array:
    """Best first. A state's successors raise its last mode, or move its last boson to the next dearer mode."""
    require_memory(8 * count * (len(frequencies) + 50), f"{count:,} levels are too many to list", "ask for fewer")
    order = np.argsort(frequencies, kind="stable")
    costs, rows = frequencies[order].tolist(), np.zeros((count, len(order)), np.int64)
    waiting = [(costs[0], 0, 0.0, 0)]  # The energy, the state that is raised, its energy, and the mode.
    for row in range(1, count):
        checkpoint()
        energy, parent, below, mode = heapq.heappop(waiting)
        rows[row] = rows[parent]
        rows[row, order[mode]] += 1
        heapq.heappush(waiting, (energy + costs[mode], row, energy, mode))
        if mode + 1 < len(costs):
            heapq.heappush(waiting, (below + costs[mode + 1], parent, below, mode + 1))
    return rows[np.argsort(rows @ frequencies, kind="stable")]


class HarmonicExpansion(Expansion):
    """Each eigenstate is one state of the basis."""

    def __init__(self, system: Oscillators, count: int, floor: float) -> None:
        self._system, self._floor = system, floor
        self._rows = _lowest_occupations(system.frequencies, count)

    def propose(self) -> Iterator[Proposal]:
        yield Proposal(frame="", resolution=int(self._rows.sum(axis=1).max()))

    def refine(self, proposal: Proposal) -> Levels:
        values = self._system.ground + self._rows @ self._system.frequencies
        errors = (self._rows + 0.5) @ self._system.doubts / level_sizes(values, self._floor)
        return Levels(
            signs={"rounding in the normal modes": float(errors.max())},
            values=values,
            bounds=values,
            errors=errors,
            states=lambda: self._states(proposal.resolution),
            cutoff=proposal.resolution,
            source="the normal modes, in closed form",
        )

    def _states(self, cutoff: int) -> list[HermiteState]:
        count, modes = self._rows.shape
        if count * math.comb(modes + cutoff, cutoff) > _MOST_COEFFICIENTS:
            return [HermiteState(SelectedBasis(row[None]), [1.0]) for row in self._rows]
        basis = HermiteBasis(modes, cutoff)
        return [HermiteState(basis, np.eye(1, basis.dimension, place)[0]) for place in basis.index(self._rows)]
