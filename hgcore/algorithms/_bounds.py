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

_CHEAP_STATES = 3000
_SOLVED_STATES = 600_000


@dataclass(frozen=True)
class Bounds:
    lowest: float
    highest: float
    gap: float
    overlap: float
    origin: str


def active_part(operator: Polynomial, basis: HermiteBasis) -> tuple[Polynomial, HermiteBasis, Subspace | None]:
    """The operator on the fewest modes that hold its ground state."""
    require_modes(operator, basis.modes)
    try:
        subspace = ground_subspace(operator)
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
        found = eigenstates(operator, basis, min(2, basis.dimension), tolerance=1e-8)
    except OpaqueError:
        return None
    return found.values, found.vectors[:, 0]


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
    missing = [name for name, x in (("energy", energy), ("gap", gap), ("overlap", overlap)) if x is None]
    solved = cheap_levels(operator, basis, _SOLVED_STATES if missing else _CHEAP_STATES)
    if solved is not None:
        values, ground = solved
        slack = 1e-7 * max(1.0, float(np.abs(values).max()))
        true_gap = float(values[1] - values[0]) if len(values) > 1 else math.inf
        true_overlap = min(1.0, float(abs(np.vdot(ground, start()))))
        if true_gap < 10 * slack:
            raise InputError("the ground level is degenerate, so there is no gap to filter by")
        if true_overlap < 1e-6:
            raise InputError("the initial state has no overlap with the ground state; give another as `initial`")
    elif missing:
        raise TooLargeError(
            f"finding the {' and '.join(missing)} takes a classical solve of {count_text(basis.dimension)} states, "
            "or of vectors known only as circuits; give energy, gap and overlap yourself"
        )
    width = positive(gap, "gap") if gap is not None else true_gap - slack if true_gap < math.inf else 1.0
    amplitude = true_overlap if overlap is None else positive(overlap, "overlap")
    if energy is None:
        low, high = values[0] - slack, values[0] + slack
    elif (isinstance(energy, tuple | list) and len(energy) == 2) or getattr(energy, "shape", None) == (2,):
        low, high = sorted(real(end, "energy") for end in energy)
    else:
        center = real(energy, "energy")
        low, high = center - width / 8, center + width / 8
    if amplitude > 1 or high - low > 0.9 * width:
        raise InputError("the overlap must be at most 1, and the energy interval narrower than 0.9 of the gap")
    if solved is not None and not (
        low - slack <= values[0] <= high + slack and width <= true_gap + slack and amplitude <= true_overlap + 1e-6
    ):
        raise InputError(
            f"the bounds do not hold: the ground energy is {values[0]:.6g} (given {low:.6g} to {high:.6g}), the gap "
            f"{true_gap:.6g} (given {width:.6g}) and the overlap {true_overlap:.6g} (given {amplitude:.6g})"
        )
    origin = f"{', '.join(missing)} from a classical solve" if missing else "given"
    return Bounds(float(low), float(high), width, amplitude, origin + ", not checked" * (solved is None))
