"""Expectation values in a state, exactly, from its lowered vectors."""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._modes import ModeTerms, position_terms
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis, indexing, mode_codes
from hgcore.hermite._indexing import Indexing


def normalized(coefficients: Array) -> Array:
    norm = np.linalg.norm(coefficients)
    if not norm:
        raise InputError("the zero function has no statistics")
    return np.asarray(coefficients / norm)


class Averages:
    """Keeps the lowered vectors, so that many averages in one state share them."""

    def __init__(self, basis: HermiteBasis, coefficients: Array) -> None:
        self.basis = basis
        self.unit = normalized(coefficients)
        self._lowered: dict[Monomial, Array] = {}
        self._moments: dict[int, float] = {}

    @cached_property
    def _indexing(self) -> Indexing:
        return indexing(self.basis)

    def _lower(self, modes: Monomial) -> Array:
        """a^β ψ for the normalized state, cut to the states that it can reach."""
        if not modes:
            return self.unit
        if modes not in self._lowered:
            up, held, roots = self._indexing.raising
            count = self._indexing.reach(len(modes))
            self._lowered[modes] = self._lower(modes[:-1])[up[modes[-1], :count]] * roots[held[modes[-1], :count]]
        return self._lowered[modes]

    def of_terms(self, terms: ModeTerms) -> complex:
        total = 0j
        for key, value in terms.items():
            left, right = map(self._lower, key)
            count = min(len(left), len(right))
            total += value * np.vdot(left[:count], right[:count])
        return complex(total)

    def of_function(self, function: RealPolynomial) -> float:
        for key in function.terms.keys() - self._moments.keys():
            self._moments[key] = self.of_terms(position_terms(RealPolynomial({key: 1.0}), self.basis.cutoff)).real
        return math.fsum(value * self._moments[key] for key, value in function.terms.items())

    @cached_property
    def position_moments(self) -> tuple[Array, Array]:
        """The mean and covariance of all the coordinates."""
        modes, unit = self.basis.modes, self.unit
        if not self.basis.cutoff:
            return np.zeros(modes), np.eye(modes) / 2
        up, held, roots = self._indexing.raising
        lowered = unit[up] * roots[held]
        twice = self._indexing.reach(2)
        mean = math.sqrt(2) * (lowered @ unit[: up.shape[1]].conj()).real
        pairs = [lowered[:, up[j, :twice]] @ (roots[held[j, :twice]] * unit[:twice].conj()) for j in range(modes)]
        second_moments = (np.array(pairs) + lowered.conj() @ lowered.T).real + np.eye(modes) / 2
        return mean, second_moments - np.outer(mean, mean)


class SelectedAverages(Averages):
    """On listed states, whose lowered states need not be listed. They are matched by their keys."""

    def __init__(self, basis: HermiteBasis, coefficients: Array) -> None:
        super().__init__(basis, coefficients)
        self._codes = mode_codes(basis.modes)
        self._keys = basis.occupations @ self._codes
        self._sparse: dict[Monomial, tuple[Array, Array]] = {(): (np.arange(basis.dimension), self.unit)}

    def _lower_listed(self, modes: Monomial) -> tuple[Array, Array]:
        """The states that a^β does not annihilate, and the coefficients of their images."""
        if modes not in self._sparse:
            rows, values = self._lower_listed(modes[:-1])
            held = self.basis.occupations[rows, modes[-1]] - modes[:-1].count(modes[-1])
            self._sparse[modes] = rows[held > 0], values[held > 0] * np.sqrt(held[held > 0])
        return self._sparse[modes]

    def of_terms(self, terms: ModeTerms) -> complex:
        total = 0j
        for (left, right), value in terms.items():
            (rows, bra), (columns, ket) = self._lower_listed(left), self._lower_listed(right)
            ends = self._keys[rows] - self._codes[list(left)].sum()
            starts = self._keys[columns] - self._codes[list(right)].sum()
            _, first, second = np.intersect1d(ends, starts, assume_unique=True, return_indices=True)
            total += value * np.vdot(bra[first], ket[second])
        return complex(total)

    @cached_property
    def position_moments(self) -> tuple[Array, Array]:
        modes = range(self.basis.modes)
        mean = np.array([self.of_terms({((), (j,)): math.sqrt(2)}).real for j in modes])
        pairs = [[self.of_terms({((), (j, k)): 1, ((j,), (k,)): 1}).real for j in modes] for k in modes]
        return mean, np.array(pairs) + np.eye(len(mean)) / 2 - np.outer(mean, mean)
