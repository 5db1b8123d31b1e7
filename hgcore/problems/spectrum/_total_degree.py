"""Levels on bases of rising total degree."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import InputError
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.problems.spectrum._expansion import Expansion, Levels, level_sizes
from hgcore.problems.spectrum._seeds import nearly_conserving
from hgcore.problems.spectrum.functions._eigenpairs import lowest_pairs
from hgcore.solvers._eigen import Eigenstates, lowest
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Proposal, Settings

_LAST_CUTOFF = {1: 2000, 2: 300, 3: 100}


def least_cutoff(modes: int, count: int) -> int:
    """The lowest at which there are that many states."""
    return next(m for m in range(count) if math.comb(modes + m, m) >= count)


def keeps_number(terms: ModeTerms) -> bool:
    return all(len(left) == len(right) for left, right in terms)


class TotalDegreeExpansion(Expansion):
    """Each eigenvalue is an upper bound that falls with the cutoff."""

    def __init__(self, terms: ModeTerms, modes: int, count: int, floor: float, settings: Settings) -> None:
        self._terms, self._modes, self._count, self._floor, self._settings = terms, modes, count, floor, settings
        # By how many bosons the terms change a state.
        self._jumps = sorted({abs(len(left) - len(right)) for left, right in terms} - {0}) or [0]
        self._found: list[Eigenstates] = []
        # For an operator that keeps the number of bosons: the lowest levels and vectors with each number.
        self._sectors: list[tuple[Array, Array]] = []

    def _cutoffs(self) -> Iterator[int]:
        modes, fixed, step = self._modes, self._settings.cutoff, max(2, self._jumps[0])
        least = least_cutoff(modes, self._count)
        if fixed is None:
            first = max(least, 2 if modes > 3 else 6)
            return rising_cutoffs(modes, first, least + _LAST_CUTOFF.get(modes, 60), step)
        if fixed < least:
            raise InputError(f"{self._count} levels need a cutoff of at least {least}, not {fixed}")
        require_states(HermiteBasis(modes, fixed), 100 * self._count)
        return (m for m in (fixed - 2 * step, fixed - step, fixed) if m >= least)

    def propose(self) -> Iterator[Proposal]:
        for cutoff in self._cutoffs():
            memory = HermiteBasis(self._modes, cutoff).dimension * 200 * (self._count + 2)
            yield Proposal(frame="", resolution=cutoff, memory=memory)

    def refine(self, proposal: Proposal) -> Levels:
        cutoff, count, earlier = proposal.resolution, self._count, self._found[-2:]
        accuracy = 1e-7 if cutoff == self._settings.cutoff else min(1e-5, math.sqrt(self._settings.tolerance) / 100)
        basis = HermiteBasis(self._modes, cutoff)
        if keeps_number(self._terms):
            states = self._by_number(basis, accuracy)
        else:
            # Earlier states that hardly touch the new ones would pass for converged, and hide lower levels.
            start = earlier[-1] if earlier and not nearly_conserving(self._terms) else None
            states = lowest(GalerkinMatrix(self._terms, basis), count, accuracy, start)
        self._found = [*earlier, states]
        errors = _errors(self._found, self._floor) if cutoff >= self._jumps[-1] else np.full(count, math.inf)
        return Levels(
            signs={"change between cutoffs": float(errors.max())},
            values=states.values,
            bounds=states.values,
            errors=errors,
            states=lambda: [states.state(k) for k in range(count)],
            cutoff=cutoff,
            source="the eigenvalues of the Galerkin matrix",
        )

    def _by_number(self, basis: HermiteBasis, accuracy: float) -> Eigenstates:
        """Each number of bosons by itself, since no iteration passes from one to another."""
        assembler, modes = Assembler(self._terms, basis), self._modes
        starts = [0, *(math.comb(modes + m, m) for m in range(basis.cutoff + 1))]
        for first, last in pairwise(starts[len(self._sectors) :]):
            checkpoint()
            block = csr_array(assembler.rows(first, last)[:, first:last])
            self._sectors.append(_lowest_of(block, self._count, accuracy))
        levels = [(x, m, k) for m, (values, _) in enumerate(self._sectors) for k, x in enumerate(values)]
        chosen, vectors = sorted(levels)[: self._count], np.zeros((basis.dimension, self._count), assembler.dtype)
        for column, (_, m, k) in enumerate(chosen):
            vector = self._sectors[m][1][:, k]
            largest = vector[np.abs(vector).argmax()]
            vectors[starts[m] : starts[m + 1], column] = vector * (abs(largest) / largest)
        return Eigenstates(basis, np.array([x for x, _, _ in chosen]), vectors, np.zeros(0))


def _lowest_of(block: csr_array, count: int, accuracy: float) -> tuple[Array, Array]:
    diagonal = block.diagonal().real
    order = np.argsort(diagonal, kind="stable")
    couplings = abs(block - diags_array(block.diagonal())).max()
    if not couplings:
        return diagonal[order[:count]], (np.arange(len(order))[:, None] == order[:count]).astype(float)
    # The solver starts from the leading states, so the lowest go first.
    values, vectors = lowest_pairs(block[order][:, order], count, couplings, accuracy)
    return values, vectors[np.argsort(order)]


def _errors(found: list[Eigenstates], floor: float) -> Array:
    """The last change, or what a geometric series of such changes still has to add, if that is more."""
    values = found[-1].values
    changes = [np.abs(after.values - before.values) / level_sizes(values, floor) for before, after in pairwise(found)]
    if not changes:
        return np.full(len(values), math.inf)
    ratio = np.minimum(changes[-1] / (changes[0] + 1e-11), 0.95)
    return np.asarray(changes[-1] * np.maximum(1, 2 * ratio / (1 - ratio)) + 1e-15)
