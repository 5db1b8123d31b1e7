"""An initial state as coefficients: on all modes, or its part in the active subspace."""

import math
from functools import cache

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import adag
from hgcore.algebra._vectors import Vector
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._states import EncodedState, FockState
from hgcore.hermite._basis import HermiteBasis, embedded
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import coefficients_in


def start_coefficients(first: EncodedBlock | None, basis: HermiteBasis) -> Array:
    """The coefficients of the state that `first` prepares; without one, the vacuum."""
    if isinstance(first, FockState):
        occupation = np.bincount(np.array(first.bosons, dtype=int), minlength=basis.modes)
        return np.asarray(np.eye(1, basis.dimension, basis.index(occupation))[0])
    if isinstance(first, EncodedState) and first.encoding.basis != basis:
        return embedded(first.coefficients, first.encoding.basis, basis)
    return coefficients_in(basis, getattr(first, "coefficients", None))


def active_coefficients(first: EncodedBlock, directions: tuple[Vector, ...], active: HermiteBasis) -> Array:
    """The part of the state that has bosons along the directions alone, with direction k as mode k of `active`."""
    creators = [galerkin(adag(k), active) for k in range(active.modes)]

    @cache
    def projected(bosons: tuple[int, ...]) -> Array:
        if not bosons:
            return np.asarray(np.eye(1, active.dimension)[0])
        fewer, mode = projected(bosons[:-1]), bosons[-1]
        overlaps = [np.conj(direction.at(np.array([mode]))[0]) for direction in directions]
        raised = sum(overlap * (creator @ fewer) for overlap, creator in zip(overlaps, creators, strict=True))
        return np.asarray(raised / math.sqrt(bosons.count(mode)))

    if isinstance(first, FockState):
        return projected(first.bosons)
    assert isinstance(first, EncodedState)
    basis = first.encoding.basis
    total = np.zeros(active.dimension, complex)
    for row in np.flatnonzero(first.coefficients):
        bosons = np.repeat(np.arange(basis.modes), basis.occupations[row])
        total += first.coefficients[row] * projected(tuple(bosons.tolist()))
    return total
