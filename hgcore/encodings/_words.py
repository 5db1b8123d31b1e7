"""The few numbers that describe a sum's term, looked up by its address."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from hgcore.circuits._block import Builder, Qubits
from hgcore.circuits._lookup import digits, looked_up
from hgcore.circuits._select import phase_action, select


@contextmanager
def term_words(
    c: Builder, address: Qubits, terms: Mapping[int, tuple[complex, Sequence[int]]], widths: Sequence[int]
) -> Iterator[list[list[int]]]:
    """Applies the phase of the term's weight, and gives its numbers on registers of these widths, to be read only."""
    weights = np.ones(max(terms) + 1, complex)
    numbers = np.zeros((len(weights), len(widths)), np.int64)
    for key, (weight, words) in terms.items():
        weights[key], numbers[key] = weight, words
    negative = weights.real < 0
    table = np.hstack([negative[:, None], *map(digits, numbers.T, widths)])
    select(c, address, {key: phase_action(-weights[key] if negative[key] else weights[key]) for key in terms})
    with looked_up(c, address, table) as (sign, *rest):
        c.gate("z", sign)
        free = iter(rest)
        yield [[next(free) for _ in range(width)] for width in widths]
