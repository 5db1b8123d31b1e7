"""Products of commuting linear forms, multiplied out into monomials of the modes."""

from typing import TypeAlias

import numpy as np

from hgcore.algebra._vectors import ExplicitVector, Vector, explicit
from hgcore.algebra._wick import limit_terms

# The modes of a product, sorted, each as often as it occurs.
Monomial: TypeAlias = tuple[int, ...]


def multiply_out(first: dict[Monomial, complex], second: dict[Monomial, complex]) -> dict[Monomial, complex]:
    limit_terms(len(first) * len(second))
    product: dict[Monomial, complex] = {}
    for left, x in first.items():
        for right, y in second.items():
            key = tuple(sorted(left + right))
            product[key] = product.get(key, 0) + x * y
    return product


class Expansions(dict[tuple[Vector, ...], dict[Monomial, complex]]):
    """Products of commuting ladder operators, multiplied out on first use."""

    def __missing__(self, vectors: tuple[Vector, ...]) -> dict[Monomial, complex]:
        if not vectors:
            return {(): 1}
        last = vectors[-1]
        if not isinstance(last, ExplicitVector):
            limit_terms(last.length)
            last = explicit(np.arange(last.length), last.entries(last.length))
        linear: dict[Monomial, complex] = {
            (mode,): x for mode, x in zip(last.modes.tolist(), last.values.tolist(), strict=True)
        }
        self[vectors] = multiply_out(self[vectors[:-1]], linear)
        return self[vectors]
