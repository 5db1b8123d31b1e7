"""The parities and boson numbers that an operator's terms conserve, and the sectors that they label."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._modes import ModeTerms


@dataclass(frozen=True, eq=False)
class Symmetries:
    """Each row w of `parities` conserves w·α mod 2, and each row of `numbers` conserves w·α itself."""

    parities: Array
    numbers: Array

    def labels(self, occupations: Array) -> Array:
        """One row for each state. No term joins two states whose rows differ."""
        rows = occupations.astype(float)
        return np.hstack([rows @ self.parities.T % 2, rows @ self.numbers.T]).astype(np.int64)

    def sectors(self, occupations: Array) -> dict[bytes, Array]:
        """The positions of the states of each sector, under a key that is the same in every call."""
        found: dict[bytes, list[int]] = {}
        for position, label in enumerate(self.labels(occupations)):
            found.setdefault(label.tobytes(), []).append(position)
        return {label: np.array(positions) for label, positions in found.items()}


def find_symmetries(terms: ModeTerms, modes: int) -> Symmetries:
    """The null spaces, over GF(2) and over the integers, of the changes that the terms make to the occupations."""
    changes = set()
    for (raised, lowered), value in terms.items():
        if value and raised != lowered:
            change = Counter(raised)
            change.subtract(lowered)
            changes.add(tuple(sorted((mode, step) for mode, step in change.items() if step)))
    ordered = sorted(changes, key=lambda change: (len(change), change))
    return Symmetries(_null_space(ordered, modes, binary=True), _null_space(ordered, modes, binary=False))


def _null_space(changes: Iterable[tuple[tuple[int, int], ...]], modes: int, binary: bool) -> Array:
    """Exact elimination: each change that the rows so far do not conserve costs one of them."""
    rows = np.eye(modes, dtype=object)
    for change in changes:
        if not len(rows):
            break
        products = sum(rows[:, mode] * step for mode, step in change)
        products = np.asarray(products % 2 if binary else products)
        broken = np.flatnonzero(products)
        if not len(broken):
            continue
        checkpoint()
        pivot = broken[np.argmin(abs(products[broken]))]
        for other in broken[broken != pivot]:
            row = rows[other] * products[pivot] - rows[pivot] * products[other]
            rows[other] = row % 2 if binary else row // math.gcd(*row)
        rows = np.delete(rows, pivot, axis=0)
    # Labels are summed in floating point, so a number with larger weights is left unused.
    usable = [row if row.sum() >= 0 else -row for row in rows if abs(row).max() < 2**24]
    return np.array(usable, np.int64).reshape(-1, modes)
