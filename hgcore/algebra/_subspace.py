"""The active subspace: the few modes that an operator's vectors span, however long they are."""

from collections.abc import Sequence

from hgcore.algebra._factors import Factor, LinearForm, Number
from hgcore.algebra._polynomial import Polynomial, a, adag, affine, squares_of, substituted, total, vectors_of
from hgcore.algebra._span import Span, orthonormalize
from hgcore.algebra._vectors import Vector, unit_vector


class Subspace(Span):
    """A span in whose modes an operator can be rewritten."""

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
    found = orthonormalize(given)
    return Subspace(found.coordinates, found.modes, found.directions)


def ground_subspace(operator: Polynomial) -> Subspace | None:
    """The subspace that holds the ground state of c·n + W with c > 0: the other modes stay empty."""
    weight = operator.terms.get((Number(),), 0j)
    others = (factor for term in operator.terms if term != (Number(),) for factor in term)
    if weight.real <= 0 or not all(isinstance(factor, LinearForm) for factor in others):
        return None
    vectors = [vector for part in (operator, *squares_of(operator)) for vector in vectors_of(part)]
    return span(vectors or [unit_vector(0)])
