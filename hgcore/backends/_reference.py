"""What a block must apply: Galerkin matrices, on all modes or on those that the operator touches."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import Factor, LinearForm, Number, OneBody, SizedOneBody
from hgcore.algebra._polynomial import Polynomial, a, adag, affine, factors_of, substituted, total, vectors_of
from hgcore.algebra._vectors import ExplicitVector, explicit
from hgcore.circuits._operators import OperatorBlock, SquaresBlock
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin

_LISTED_MODES = 4096


def operators_of(circuit: OperatorBlock | SquaresBlock) -> list[Polynomial]:
    return circuit.operators if isinstance(circuit, SquaresBlock) else [circuit.operator]


def stacked(operators: Sequence[Polynomial], before: HermiteBasis, after: HermiteBasis) -> sparse.csr_array:
    """The operators' matrices from one basis to the other, one under another."""
    return sparse.csr_array(sparse.vstack([galerkin(row, after)[:, : before.dimension] for row in operators]))


def active_modes(operators: Sequence[Polynomial], modes: int) -> tuple[Array, Array]:
    """Modes to put bosons in, the first and the last included, and all that the operators can reach."""
    seeds = {0, modes - 1}
    for vector in (vector for operator in operators for vector in vectors_of(operator)):
        if (len(vector.modes) if isinstance(vector, ExplicitVector) else vector.length) > _LISTED_MODES:
            raise TooLargeError(f"a vector of over {_LISTED_MODES} entries is too dense to verify on sparse states")
        seeds.update(vector.modes.tolist() if isinstance(vector, ExplicitVector) else range(vector.length))
    bodies = [factor for operator in operators for factor in factors_of(operator) if isinstance(factor, SizedOneBody)]
    if bodies:
        seeds.update(np.random.default_rng(0).integers(modes, size=2).tolist())
    reached = listed = np.array(sorted(seeds))
    for _ in range(max(operator.degree for operator in operators) // 2):
        moved = [body.columns(reached)[0] for factor in bodies for body in (factor, factor.adjoint())]
        reached = np.unique(np.concatenate([reached, *moved]))
    return listed, reached


def restricted(operator: Polynomial, modes: Array) -> Polynomial:
    """The operator on the listed modes, renumbered from 0."""
    numbers = np.arange(len(modes))

    def image(factor: Factor) -> Polynomial:
        if isinstance(factor, LinearForm):
            return affine(factor.constant, [(explicit(numbers, v.at(modes)), x, y) for v, x, y in factor.parts])
        assert isinstance(factor, OneBody)
        if factor == Number():
            return Polynomial({(factor,): 1})
        rows, values = factor.columns(modes)
        inside = np.flatnonzero(np.isin(rows, modes)).tolist()
        return total(adag(int(np.searchsorted(modes, rows[j]))) * a(j) * values[j] for j in inside)

    return substituted(operator, image)
