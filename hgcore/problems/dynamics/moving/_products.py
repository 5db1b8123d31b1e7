"""The tables by which the kernels multiply a series with the drift and the squared noise."""

from collections import defaultdict

import numpy as np

from hgcore._checks import require_memory
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics.moving._coefficients import Coefficients, Monomial, splits
from hgcore.problems.dynamics.moving._ladders import Ladders
from hgcore.problems.dynamics.moving._series_kernels import LOWERING, NODE, TERM, Tables

# An output, and a monomial of raising operators.
_Node = tuple[int, Monomial]
# The fields of a `TERM`.
_Term = tuple[int, int, int, float]


class Products:
    """g_i(x) q for each output. Each coefficient of g_i gives terms that lower the series and then raise it.

    The raising monomials of an output form a tree, in which a child has one more operator than its parent.

    Attributes:
        length: Of the workspace.
        operations: Roughly the multiplications of one evaluation.
    """

    def __init__(self, coefficients: Coefficients, ladders: Ladders) -> None:
        self._ladders, self.length = ladders, ladders.dimension
        # Where the workspace holds the series, lowered by each monomial.
        self._lowered: dict[Monomial, int] = {(): 0}
        self._lowerings: list[tuple[int, int, int, int]] = []
        self.operations = 0
        nodes, terms = self._flattened(self._terms(coefficients))
        # The kernels keep their sums at the end.
        self.length += ladders.dimension
        require_memory(16 * self.length, "the series has too many terms", "use fewer variables")
        self.tables = Tables(
            coefficients.links,
            np.array(self._lowerings, LOWERING),
            np.array(terms, TERM),
            np.array(nodes, NODE),
            ladders.up,
            ladders.factors,
        )

    def _count(self, output: int, raised: Monomial) -> int:
        """The states that stay within the cutoff. The drift is raised once more, and the squared noise twice."""
        order = 1 if output < self._ladders.size else 2
        return self._ladders.count(self._ladders.cutoff - order - len(raised))

    def _reserved(self, count: int) -> int:
        self.length += count
        return self.length - count

    def _place(self, lowered: Monomial) -> int:
        if lowered not in self._lowered:
            source, count = self._place(lowered[:-1]), self._ladders.count(self._ladders.cutoff - len(lowered))
            self._lowered[lowered] = self._reserved(count)
            self._lowerings.append((self._lowered[lowered], source, count, lowered[-1]))
        return self._lowered[lowered]

    def _terms(self, coefficients: Coefficients) -> dict[_Node, list[_Term]]:
        ladders = self._ladders
        terms: dict[_Node, list[_Term]] = {(i, ()): [] for i in range(2 * ladders.size)}
        for (i, one), coefficient in coefficients.places.items():
            checkpoint()
            for raised, lowered, weight in splits(one):
                if count := min(self._count(i, raised), ladders.count(ladders.cutoff - len(lowered))):
                    if (i, raised) not in terms:
                        for r in range(len(raised) + 1):
                            terms.setdefault((i, raised[:r]), [])
                    terms[i, raised].append((self._place(lowered), count, coefficient, weight))
                    self.operations += count
        return terms

    def _flattened(self, terms: dict[_Node, list[_Term]]) -> tuple[list[tuple[int, ...]], list[_Term]]:
        """By degree, so that children follow their parent and stand side by side."""
        ordered = sorted(terms, key=lambda node: (len(node[1]), node))
        children: dict[_Node, list[int]] = defaultdict(list)
        for place, (i, raised) in enumerate(ordered):
            if raised:
                children[i, raised[:-1]].append(place)
        nodes: list[tuple[int, ...]] = []
        listed: list[_Term] = []
        for i, raised in ordered:
            own, count, first_term = children[i, raised], self._count(i, raised), len(listed)
            listed += terms[i, raised]
            family = (own[0], own[-1] + 1) if own else (0, 0)
            nodes.append((self._reserved(count), count, raised[-1] if raised else 0, first_term, len(listed), *family))
            self.operations += self._ladders.size * count
        return nodes, listed
