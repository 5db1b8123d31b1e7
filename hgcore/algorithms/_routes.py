"""The blocks by which a ground state can be filtered: normal-ordered or stacked, on all modes or the active ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._factors import Number
from hgcore.algebra._polynomial import Polynomial, squares_of
from hgcore.algebra._subspace import Subspace
from hgcore.algebra._vectors import OpaqueError, Vector
from hgcore.algorithms._bounds import Bounds, active_part
from hgcore.algorithms._precision import Wish
from hgcore.algorithms._states import state_block
from hgcore.algorithms._warm import active_coefficients, start_coefficients
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, Options, offers
from hgcore.circuits._operators import SquaresBlock, frozen, operator_block
from hgcore.circuits._squares import squares_block
from hgcore.hermite._basis import HermiteBasis, require_states

_ROTATED_MODES = 64  # past this, an operator with a smaller active subspace is not also tried on all modes
_NO_OVERLAP = 1e-12  # a smaller amplitude is rounding error


class Route(NamedTuple):
    """A block to filter by, and the state to start from, which is on the block's registers.

    If `exact`, its bounds hold only for a block without error.
    """

    name: str
    make: Callable[[Options], EncodedBlock]
    bounds: Bounds
    first: EncodedBlock | None
    directions: tuple[Vector, ...] | None = None
    exact: bool = False

    @property
    def edges(self) -> tuple[float, float]:
        """The block's singular value is below the first on the ground state, and above the second elsewhere."""
        lowest, highest, gap = self.bounds.lowest, self.bounds.highest, self.bounds.gap
        if self.name == "squares":
            return math.sqrt(max(highest, 0)), math.sqrt(max(lowest, 0) + gap)
        half = (highest - lowest) / 2
        return half, gap - half


def find_routes(
    hamiltonian: Polynomial,
    registers: Encoding,
    first: EncodedBlock | None,
    method: str,
    solve: Callable[..., Bounds],
    wish: Wish,
) -> list[Route]:
    """On all modes, and in the active subspace where the encoding can rotate that into place."""
    whole_basis = registers.reference_basis()
    small, basis, subspace = active_part(hamiltonian, whole_basis)
    rotates = (
        subspace is not None
        and subspace.directions is not None
        and method != "padded"
        and offers(registers, "rotation_gates")
        # With as many directions as modes, each its own, the active subspace is the whole space.
        and not (subspace.modes == whole_basis.modes and small.terms == hamiltonian.terms)
    )
    tries_whole = not rotates or whole_basis.modes <= _ROTATED_MODES
    if first is None:
        # From the vacuum the idle modes stay empty, so the active ones' gap serves on all modes too.
        bounds = solve(small, basis, lambda: start_coefficients(None, basis))
        routes = _on_all_modes(hamiltonian, registers, None, method, bounds, not rotates) if tries_whole else []
        if subspace is not None and subspace.modes < whole_basis.modes and not wish.is_exact:
            routes = [safe for route in routes for safe in _beside_idle_modes(route, hamiltonian)]
        return routes + (_in_subspace(hamiltonian, registers, subspace, None, method, bounds) if rotates else [])

    def warm_whole() -> list[Route]:
        bounds = solve(hamiltonian, whole_basis, lambda: start_coefficients(first, whole_basis))
        return _on_all_modes(hamiltonian, registers, first, method, bounds, stacks=True)

    def warm_active() -> list[Route]:
        assert subspace is not None and subspace.directions is not None
        start = _active_start(first, registers, subspace.directions)
        bounds = solve(small, basis, lambda: start_coefficients(start, basis))
        return _in_subspace(hamiltonian, registers, subspace, start, method, bounds)

    # The idle modes have a gap and a size of their own, so either may be refused where the other holds.
    routes, refusals = [], []
    for find in (warm_whole, warm_active) if rotates else (warm_whole,):
        try:
            routes += find()
        except (InputError, TooLargeError) as refusal:
            refusals.append(refusal)
    if refusals and not routes:
        raise refusals[-1]
    return routes


def _beside_idle_modes(route: Route, hamiltonian: Polynomial) -> list[Route]:
    """A block's error may excite an idle mode. So either the block is exact, or the filter stops that level too."""
    idle_gap, bounds = hamiltonian.terms[(Number(),)].real, route.bounds
    if idle_gap >= bounds.gap:
        return [route]
    routes = [route._replace(exact=True)]
    if bounds.highest - bounds.lowest < idle_gap / 2:
        routes.append(route._replace(bounds=replace(bounds, gap=idle_gap)))
    return routes


def _narrowed(registers: Encoding, modes: int) -> Encoding:
    narrow = registers.on_basis(HermiteBasis(modes, registers.basis.cutoff))
    assert narrow is not None
    return narrow


def _active_start(first: EncodedBlock, registers: Encoding, directions: tuple[Vector, ...]) -> EncodedBlock:
    """The ground state lies in the active subspace, so nothing is lost with the rest of the start."""
    narrow = _narrowed(registers, len(directions))
    require_states(narrow.basis, 100)
    part = active_coefficients(first, directions, narrow.basis)
    if (norm := np.linalg.norm(part)) < _NO_OVERLAP:
        raise InputError("the initial state has no overlap with the ground state; give another as `initial`")
    present = np.flatnonzero(np.abs(part) > _NO_OVERLAP * norm)
    if len(present) == 1:
        return state_block(dict(enumerate(narrow.basis.occupations[present[0]].tolist())), narrow)
    return state_block(part / norm, narrow)


def _stacks(hamiltonian: Polynomial, registers: Encoding, method: str) -> bool:
    has_factors = bool(squares_of(hamiltonian)) and registers.basis.cutoff > 0
    return method in ("auto", "squares") and has_factors and offers(registers, "stack_gates")


def _on_all_modes(
    hamiltonian: Polynomial, registers: Encoding, first: EncodedBlock | None, method: str, bounds: Bounds, stacks: bool
) -> list[Route]:
    routes = []
    if method != "squares":
        name = "padded" if method == "padded" else "normal"
        routes.append(Route(name, partial(operator_block, hamiltonian - bounds.center, registers, name), bounds, first))
    if stacks and _stacks(hamiltonian, registers, method):
        # Past these limits the idle directions cannot be listed, or would each add a row.
        with suppress(TooLargeError, OpaqueError):
            rows = squares_block(hamiltonian, registers).rows
            routes.append(Route("squares", partial(SquaresBlock, registers, rows), bounds, first))
    return routes


def _in_subspace(
    hamiltonian: Polynomial,
    registers: Encoding,
    subspace: Subspace | None,
    first: EncodedBlock | None,
    method: str,
    bounds: Bounds,
) -> list[Route]:
    assert subspace is not None
    narrow = _narrowed(registers, subspace.modes)
    makers: dict[str, Callable[[Options], EncodedBlock]] = {}
    if method != "squares":
        makers["normal"] = partial(operator_block, subspace.reduce(hamiltonian) - bounds.center, narrow, "normal")
    if _stacks(hamiltonian, registers, method):
        rows = tuple(frozen(subspace.reduce(row)) for row in squares_of(hamiltonian))
        makers["squares"] = partial(SquaresBlock, narrow, rows)
    return [Route(name, make, bounds, first, subspace.directions) for name, make in makers.items()]
