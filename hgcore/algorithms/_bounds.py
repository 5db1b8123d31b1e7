"""What ground-state preparation needs to know: the energy, the gap and the overlap."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text, positive, real
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, require_modes
from hgcore.algebra._subspace import Subspace, ground_subspace
from hgcore.algebra._vectors import OpaqueError
from hgcore.hermite._basis import HermiteBasis
from hgcore.solvers._eigen import eigenstates

_CHEAP_STATES = 3000  # the largest solve made only to check what the user gave
_SOLVED_STATES = 600_000  # the largest made to find a bound that is missing
_SOLVE_TOLERANCE = 1e-8
_SLACK = 1e-7  # the relative doubt left in a solved level: ten times the solver's tolerance
_OVERLAP_SLACK = 1e-6  # and in a solved overlap


@dataclass(frozen=True)
class Bounds:
    """The ground energy lies from `lowest` to `highest`. The gap and the overlap are lower bounds."""

    lowest: float
    highest: float
    gap: float
    overlap: float
    origin: str

    @property
    def center(self) -> float:
        return (self.lowest + self.highest) / 2


def active_part(operator: Polynomial, basis: HermiteBasis) -> tuple[Polynomial, HermiteBasis, Subspace | None]:
    """The operator on the fewest modes that hold its ground state."""
    require_modes(operator, basis.modes)
    try:
        # A weighted cutoff is not the same in rotated modes.
        subspace = None if basis.weights else ground_subspace(operator)
    except OpaqueError:
        subspace = None
    if subspace is None:
        return operator, basis, None
    return subspace.reduce(operator), HermiteBasis(subspace.modes, basis.cutoff), subspace


def cheap_levels(operator: Polynomial, basis: HermiteBasis, limit: int = _CHEAP_STATES) -> tuple[Array, Array] | None:
    """The two lowest levels and the ground state, if they are within reach."""
    if basis.dimension > limit:
        return None
    try:
        found = eigenstates(operator, basis, min(2, basis.dimension), tolerance=_SOLVE_TOLERANCE)
    except OpaqueError:
        return None
    return found.values, found.vectors[:, 0]


def _energy_interval(energy: Any, gap: float) -> tuple[float, float]:
    """From the two ends, or from one number that is within gap/8 of the ground energy."""
    is_pair = isinstance(energy, tuple | list) and len(energy) == 2
    if is_pair or getattr(energy, "shape", None) == (2,):
        low, high = sorted(real(end, "energy") for end in energy)
        return low, high
    center = real(energy, "energy")
    return center - gap / 8, center + gap / 8


def find_bounds(
    operator: Polynomial,
    basis: HermiteBasis,
    start: Any,
    energy: Any,
    gap: float | None,
    overlap: float | None,
) -> Bounds:
    """The user's bounds, completed by a classical solve and, where that is cheap, checked against it.

    `start` gives the initial state's coefficients when called.
    """
    given = {"energy": energy, "gap": gap, "overlap": overlap}
    missing = [name for name, bound in given.items() if bound is None]
    solved = cheap_levels(operator, basis, _SOLVED_STATES if missing else _CHEAP_STATES)
    if solved is not None:
        values, ground = solved
        slack = _SLACK * max(1.0, float(np.abs(values).max()))
        true_gap = float(values[1] - values[0]) if len(values) > 1 else math.inf
        true_overlap = min(1.0, float(abs(np.vdot(ground, start()))))
        if true_gap < 10 * slack:
            raise InputError("the ground level is degenerate, so there is no gap to filter by")
        if true_overlap < _OVERLAP_SLACK:
            raise InputError("the initial state has no overlap with the ground state; give another as `initial`")
    elif missing:
        raise TooLargeError(
            f"finding the {' and '.join(missing)} takes a classical solve of {count_text(basis.dimension)} states, "
            "or of vectors known only as circuits; give energy, gap and overlap yourself"
        )
    if gap is not None:
        width = positive(gap, "gap")
    elif true_gap < math.inf:
        width = true_gap - slack
    else:
        width = 1.0  # with a single level, any gap holds
    amplitude = true_overlap if overlap is None else positive(overlap, "overlap")
    if energy is None:
        low, high = values[0] - slack, values[0] + slack
    else:
        low, high = _energy_interval(energy, width)
    if amplitude > 1 or high - low > 0.9 * width:
        raise InputError("the overlap must be at most 1, and the energy interval narrower than 0.9 of the gap")
    origin = f"{', '.join(missing)} from a classical solve" if missing else "given"
    if solved is None:
        return Bounds(float(low), float(high), width, amplitude, origin + ", not checked")
    energy_holds = low - slack <= values[0] <= high + slack
    gap_holds = width <= true_gap + slack
    overlap_holds = amplitude <= true_overlap + _OVERLAP_SLACK
    if not (energy_holds and gap_holds and overlap_holds):
        raise InputError(
            f"the bounds do not hold: the ground energy is {values[0]:.6g} (given {low:.6g} to {high:.6g}), the gap "
            f"{true_gap:.6g} (given {width:.6g}) and the overlap {true_overlap:.6g} (given {amplitude:.6g})"
        )
    return Bounds(float(low), float(high), width, amplitude, origin)
