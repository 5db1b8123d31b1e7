"""Expectation values in a state, exactly, from its lowered vectors."""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._modes import ModeTerms, position_terms
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis, indexing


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
        self._indexing = indexing(basis)
        self._lowered: dict[Monomial, Array] = {}
        self._moments: dict[int, float] = {}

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
