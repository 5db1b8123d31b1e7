"""What a block must apply: Galerkin matrices, on all modes or on those that the operator touches."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import Factor, LinearForm, Number, OneBody, SizedOneBody
from hgcore.algebra._polynomial import (
    Polynomial,
    a,
    adag,
    affine,
    factors_of,
    sites_listed,
    substituted,
    total,
    vectors_of,
)
from hgcore.algebra._sites import has_sums
from hgcore.algebra._vectors import ExplicitVector, UniformVector, Vector, explicit
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._operators import OperatorBlock, SquaresBlock
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin

_LISTED_MODES = 4096  # each entry of a vector becomes a mode of the reference matrix
# Kept in the block's own dictionary, so that copies have it and `BlockEncoding` gains no member.
_HAMILTONIAN = "_hamiltonian_of_squares"


def remember_hamiltonian(stack: BlockEncoding, hamiltonian: Polynomial) -> None:
    """Notes what a stack of squares was made from, for `verify` to hold it to."""
    vars(stack)[_HAMILTONIAN] = hamiltonian


def remembered_hamiltonian(stack: BlockEncoding) -> Polynomial | None:
    hamiltonian: Polynomial | None = vars(stack).get(_HAMILTONIAN)
    return hamiltonian


def operators_of(circuit: OperatorBlock | SquaresBlock) -> list[Polynomial]:
    return circuit.operators if isinstance(circuit, SquaresBlock) else [circuit.operator]


def stacked(operators: Sequence[Polynomial], before: HermiteBasis, after: HermiteBasis) -> sparse.csr_array:
    """The operators' matrices from one basis to the other, one under another."""
    is_leading = not (before.weights or after.weights)
    columns = slice(before.dimension) if is_leading else after.index(before.occupations)
    return sparse.csr_array(sparse.vstack([galerkin(row, after)[:, columns] for row in operators]))


def _support(vector: Vector) -> list[int]:
    """The modes on which the vector may be nonzero."""
    count = len(vector.modes) if isinstance(vector, ExplicitVector) else vector.length
    if count > _LISTED_MODES:
        raise TooLargeError(f"a vector of over {_LISTED_MODES} entries is too dense to verify on sparse states")
    return list(vector.modes.tolist() if isinstance(vector, ExplicitVector) else range(count))


def active_modes(operators: Sequence[Polynomial], modes: int, also: Iterable[int] = ()) -> tuple[Array, Array]:
    """Modes to put bosons in, the first and the last included, and all that the operators can reach."""
    seeds = {0, modes - 1, *also}
    for operator in operators:
        if has_sums(operator.terms):
            seeds.update(_support(UniformVector(modes, 1.0)))
        for vector in vectors_of(operator):
            seeds.update(_support(vector))
    bodies = [factor for operator in operators for factor in factors_of(operator) if isinstance(factor, SizedOneBody)]
    if bodies:
        seeds.update(np.random.default_rng(0).integers(modes, size=2).tolist())
    listed = np.array(sorted(seeds))
    reached = listed
    # A one-body factor has degree 2, and may move a boson to a further mode.
    for _ in range(max(operator.degree for operator in operators) // 2):
        moved = [body.columns(reached)[0] for factor in bodies for body in (factor, factor.adjoint())]
        reached = np.unique(np.concatenate([reached, *moved]))
    return listed, reached


def restricted(operator: Polynomial, modes: Array) -> Polynomial:
    """The operator on the listed modes, renumbered from 0."""
    numbers = np.arange(len(modes))

    def image(factor: Factor) -> Polynomial:
        if isinstance(factor, LinearForm):
            parts = [(explicit(numbers, vector.at(modes)), x, y) for vector, x, y in factor.parts]
            return affine(factor.constant, parts)
        assert isinstance(factor, OneBody)
        if factor == Number():
            return Polynomial({(factor,): 1})
        rows, values = factor.columns(modes)
        inside = np.flatnonzero(np.isin(rows, modes)).tolist()
        return total(adag(int(np.searchsorted(modes, rows[j]))) * a(j) * values[j] for j in inside)

    return substituted(sites_listed(operator), image)
