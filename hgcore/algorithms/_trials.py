"""Trial states for phase estimation: the few largest coefficients of each Galerkin eigenvector."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import polar, qr

from hgcore._checks import Array
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding
from hgcore.circuits._states import FockState
from hgcore.circuits._sums import BlockSum
from hgcore.hermite._basis import HermiteBasis

# The weight that a trial keeps. The first makes a median safe; the others serve where that leaves two trials alike.
_KEPT = (0.9, 0.99, 1.0)
# The least singular value of a degenerate level's trials within its eigenspace.
_INDEPENDENT = 0.5
_DIGITS = 8  # coefficients that agree to so many are taken in the order of the basis


@dataclass(frozen=True, eq=False)
class Trial:
    """A state of norm 1 with its `weight` on one level, of which `multiplicity` copies were found."""

    basis: HermiteBasis
    coefficients: Array
    weight: float
    multiplicity: int

    @property
    def terms(self) -> int:
        return int(np.count_nonzero(self.coefficients))

    def block(self, encoding: Encoding) -> EncodedBlock:
        """From all zeros, as a sum of Fock states. It succeeds with the amplitude 1 / normalization."""
        present, modes = np.flatnonzero(self.coefficients), np.arange(self.basis.modes)
        states = [FockState(encoding, tuple(np.repeat(modes, row).tolist())) for row in self.basis.occupations[present]]
        if len(states) == 1:
            return states[0]
        return BlockSum(encoding, tuple(states), tuple(map(complex, self.coefficients[present])))


def groups(values: Array, width: float) -> list[slice]:
    """The runs of sorted levels that lie within `width` of their lowest."""
    found, first = [], 0
    while first < len(values):
        found.append(slice(first, int(np.searchsorted(values, values[first] + width, side="right"))))
        first = found[-1].stop
    return found


def trial_states(basis: HermiteBasis, values: Array, vectors: Array, width: float) -> list[Trial]:
    """One for each level. Those of a degenerate one have independent parts in its eigenspace, so each copy counts."""
    trials = []
    for group in groups(values, width):
        space = _localized(vectors[:, group])
        for kept in _KEPT:
            states = np.column_stack([_largest(vector, kept) for vector in space.T])
            overlaps = space.conj().T @ states
            if np.linalg.svd(overlaps, compute_uv=False)[-1] >= _INDEPENDENT:
                break
        weights = np.minimum(np.linalg.norm(overlaps, axis=0) ** 2, 1).tolist()
        trials += [Trial(basis, state, weight, len(weights)) for state, weight in zip(states.T, weights, strict=True)]
    return trials


def _localized(space: Array) -> Array:
    """The orthonormal basis of an eigenspace that is nearest to Fock states, in place of the solver's arbitrary one."""
    pivots = np.sort(qr(space.conj().T, mode="r", pivoting=True)[1][: space.shape[1]])
    return np.asarray(space @ polar(space[pivots].conj().T)[0])


def _largest(vector: Array, kept: float) -> Array:
    order = np.argsort(-np.abs(vector).round(_DIGITS), kind="stable")
    chosen = order[: int(np.searchsorted(np.cumsum(np.abs(vector[order]) ** 2), kept)) + 1]
    state = np.zeros_like(vector)
    state[chosen] = vector[chosen]
    return state / math.hypot(*np.abs(state[chosen]))
