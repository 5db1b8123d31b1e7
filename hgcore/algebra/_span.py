"""Orthonormal directions for a set of vectors, and each vector's coordinates along them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.algebra._vectors import ExplicitVector, Vector, dot, explicit, unit_vector

# The rounding of a Gram matrix of unit vectors, of a coordinate, and of what Gram-Schmidt leaves of a dependent column.
_GRAM_ROUNDING = 1e-14
_COORDINATE_ROUNDING = 1e-15
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Span:
    """Orthonormal directions e_k, with b†_k = a†(e_k).

    `directions` is None when they are combinations of structured vectors with no circuit of their own.
    """

    coordinates: dict[Vector, Vector]
    modes: int
    directions: tuple[Vector, ...] | None


def orthonormalize(given: Sequence[Vector]) -> Span:
    """The span of the vectors and their conjugates."""
    vectors = list(dict.fromkeys([*given, *(vector.conjugate() for vector in given)]))
    listed = [vector for vector in vectors if isinstance(vector, ExplicitVector)]
    if len(listed) == len(vectors):
        return _listed_span(listed)
    gram = np.array([[dot(u.conjugate(), v) for v in vectors] for u in vectors])
    if np.abs(gram - np.eye(len(gram))).max() < _GRAM_ROUNDING:
        return Span({v: unit_vector(k) for k, v in enumerate(vectors)}, len(vectors), tuple(vectors))
    values, axes = np.linalg.eigh(gram if gram.imag.any() else gram.real)
    kept = values > _GRAM_ROUNDING * values[-1]
    columns = np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T
    return Span(_by_column(vectors, columns), len(columns), None)


def _by_column(vectors: Sequence[Vector], columns: Array) -> dict[Vector, Vector]:
    cleaned = np.where(np.abs(columns) > _COORDINATE_ROUNDING, columns, 0)
    return {v: explicit(np.arange(len(columns)), cleaned[:, k]) for k, v in enumerate(vectors)}


def _listed_span(vectors: Sequence[ExplicitVector]) -> Span:
    support = np.unique(np.concatenate([np.zeros(0, np.int64), *(vector.modes for vector in vectors)]))
    if len(support) <= len(vectors):
        coordinates: dict[Vector, Vector] = {
            v: ExplicitVector(np.searchsorted(support, v.modes), v.values) for v in vectors
        }
        return Span(coordinates, len(support), tuple(unit_vector(int(mode)) for mode in support))
    require_memory(64 * len(support) * len(vectors), "the operator's vectors are too many", "use fewer")
    columns = np.array([vector.at(support) for vector in vectors]).T
    axes = orthonormal_columns(np.hstack([columns.real, columns.imag]))
    directions = tuple(explicit(support, axis) for axis in axes.T)
    return Span(_by_column(vectors, axes.T @ columns), len(directions), directions)


def orthonormal_columns(columns: Array) -> Array:
    """Gram-Schmidt in the given order, dropping dependent columns. Disjoint supports stay disjoint."""
    axes = np.empty((min(columns.shape), len(columns)))
    count = 0
    for column in columns.T:
        rest = column
        for _ in range(2):  # The second pass removes the rounding of the first.
            rest = rest - (axes[:count] @ rest) @ axes[:count]
        size = np.linalg.norm(rest)
        if count < len(axes) and size > _DEPENDENT * np.linalg.norm(column):
            axes[count] = rest / size
            count += 1
    return axes[:count].T
