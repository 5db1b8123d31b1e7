"""The active subspace: the few modes that an operator's vectors span, however long they are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.algebra._factors import Factor, LinearForm, Number
from hgcore.algebra._modes import Expansions
from hgcore.algebra._polynomial import Polynomial, a, adag, affine, squares_of, substituted, total, vectors_of
from hgcore.algebra._vectors import ExplicitVector, OpaqueError, Vector, dot, explicit, unit_vector
from hgcore.algebra._wick import Accumulator, limit_terms, normal_terms

_EQUAL = 1e-11


@dataclass(frozen=True)
class Subspace:
    """Orthonormal directions e_k, with b†_k = a†(e_k).

    `directions` is None when they are combinations of structured vectors with no circuit of their own.
    """

    coordinates: dict[Vector, Vector]
    modes: int
    directions: tuple[Vector, ...] | None

    def reduce(self, operator: Polynomial) -> Polynomial:
        """The operator in the modes b_k. The number operator keeps its form."""

        def image(factor: Factor) -> Polynomial:
            if not isinstance(factor, LinearForm):
                return Polynomial({(factor,): 1})
            up = [self.coordinates[v] for v, _, _ in factor.parts]
            down = [self.coordinates[v.conjugate()].conjugate() for v, _, _ in factor.parts]
            if up == down:
                return affine(factor.constant, [(u, x, y) for u, (_, x, y) in zip(up, factor.parts, strict=True)])
            ladders = zip(up, down, factor.ladders, strict=True)
            return factor.constant + total(c * adag(u) + d * a(w) for u, w, (_, c, d) in ladders)

        return substituted(operator, image)


def span(given: Sequence[Vector]) -> Subspace:
    """The span of the vectors and their conjugates."""
    vectors = list(dict.fromkeys([*given, *(vector.conjugate() for vector in given)]))
    listed = [vector for vector in vectors if isinstance(vector, ExplicitVector)]
    if len(listed) == len(vectors):
        return _listed_span(listed)
    gram = np.array([[dot(u.conjugate(), v) for v in vectors] for u in vectors])
    if np.abs(gram - np.eye(len(gram))).max() < 1e-14:
        return Subspace({v: unit_vector(k) for k, v in enumerate(vectors)}, len(vectors), tuple(vectors))
    values, axes = np.linalg.eigh(gram if gram.imag.any() else gram.real)
    kept = values > 1e-14 * values[-1]
    columns = np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T
    return Subspace(_by_column(vectors, columns), len(columns), None)


def _by_column(vectors: Sequence[Vector], columns: Array) -> dict[Vector, Vector]:
    cleaned = np.where(np.abs(columns) > 1e-15, columns, 0)
    return {v: explicit(np.arange(len(columns)), cleaned[:, k]) for k, v in enumerate(vectors)}


def _listed_span(vectors: Sequence[ExplicitVector]) -> Subspace:
    support = np.unique(np.concatenate([np.zeros(0, np.int64), *(vector.modes for vector in vectors)]))
    if len(support) <= len(vectors):
        coordinates: dict[Vector, Vector] = {
            v: ExplicitVector(np.searchsorted(support, v.modes), v.values) for v in vectors
        }
        return Subspace(coordinates, len(support), tuple(unit_vector(int(mode)) for mode in support))
    require_memory(64 * len(support) * len(vectors), "the operator's vectors are too many", "use fewer")
    columns = np.array([vector.at(support) for vector in vectors]).T
    axes = orthonormal_columns(np.hstack([columns.real, columns.imag]))
    directions = tuple(explicit(support, axis) for axis in axes.T)
    return Subspace(_by_column(vectors, axes.T @ columns), len(directions), directions)


def orthonormal_columns(columns: Array) -> Array:
    """Gram-Schmidt in the given order, dropping dependent columns. Disjoint supports stay disjoint."""
    axes = np.empty((min(columns.shape), len(columns)))
    count = 0
    for column in columns.T:
        rest = column
        for _ in range(2):
            rest = rest - (axes[:count] @ rest) @ axes[:count]
        if count < len(axes) and (size := np.linalg.norm(rest)) > 1e-13 * np.linalg.norm(column):
            axes[count] = rest / size
            count += 1
    return axes[:count].T


def ground_subspace(operator: Polynomial) -> Subspace | None:
    """The subspace that holds the ground state of c·n + W with c > 0: the other modes stay empty."""
    weight = operator.terms.get((Number(),), 0j)
    others = (factor for term in operator.terms if term != (Number(),) for factor in term)
    if weight.real <= 0 or not all(isinstance(factor, LinearForm) for factor in others):
        return None
    vectors = [vector for part in (operator, *squares_of(operator)) for vector in vectors_of(part)]
    return span(vectors or [unit_vector(0)])


def nearly_equal(first: Polynomial, second: Polynomial) -> bool:
    size = max(map(abs, [*first.terms.values(), *second.terms.values()]), default=0.0)
    difference = first - second
    if all(abs(value) <= _EQUAL * size for value in difference.terms.values()):
        return True
    try:
        ordered = normal_terms(difference.terms.items())
        subspace = span([v for left, _, right in ordered for v in left + right])
    except OpaqueError as fault:
        raise OpaqueError(f"the operators cannot be compared: {fault}") from None
    expand = Expansions()
    sums: Accumulator[object] = Accumulator()
    for (left, bodies, right), value in ordered.items():
        creators = expand[tuple(subspace.coordinates[v] for v in left)]
        annihilators = expand[tuple(subspace.coordinates[v.conjugate()].conjugate() for v in right)]
        limit_terms(len(creators) * len(annihilators))
        for up, weight in creators.items():
            sums.add((((up, bodies, down), x) for down, x in annihilators.items()), value * weight)
    return all(abs(value) <= _EQUAL * size for value in sums.result().values())
