"""Rows of a regression that vary only by a common factor, such as an unknown noise, replaced by a few.

A rotation of the residuals changes neither their sum of squares nor the law of the eliminated coordinates. So constant
rows times one factor can be replaced by their QR triangle times that factor, and a point costs the same for any data.
"""

from dataclasses import replace

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph, Step
from hgcore.models._kernels import DIVIDE, MULTIPLY, SUM
from hgcore.models._symbolic import variables
from hgcore.models._tape import Tape
from hgcore.problems.posterior._elimination import Layout

_ONE = -1
# Beyond these, the analysis would take longer than it is likely to save.
_MOST_STEPS, _MOST_PRODUCTS = 200, 256
# A group is compressed when that leaves at most one row in so many.
_LEAST_SAVING = 4


class _Multiples:
    """Each row of a graph as a number times a factor. Rows with one factor are multiples of each other everywhere."""

    def __init__(self, graph: Graph, zeros: Array) -> None:
        self._graph, self._products = graph, dict[tuple[int, int, int], int]()
        self.numbers, self.factors = np.ones(len(graph)), np.arange(len(graph))
        self.numbers[zeros] = 0
        for step in graph.steps:
            if step.operation == SUM:
                self._add(step)
            elif step.operation in (MULTIPLY, DIVIDE):
                self._multiply(step)

    def _add(self, step: Step) -> None:
        graph, rows = self._graph, np.arange(step.rows.start, step.rows.stop)
        operands, offsets = graph.operands[step.entries], graph.offsets[rows]
        terms = graph.weights[step.entries] * self.numbers[operands]
        owners, factors = graph.owners(step)[terms != 0], self.factors[operands[terms != 0]]
        common = np.full(len(rows), _ONE)
        common[owners] = factors
        common[offsets != 0] = _ONE
        is_multiple = np.bincount(owners, factors != common[owners], len(rows)) == 0
        totals = offsets + np.bincount(owners, terms[terms != 0], len(rows))
        self.numbers[rows[is_multiple]], self.factors[rows[is_multiple]] = totals[is_multiple], common[is_multiple]

    def _multiply(self, step: Step) -> None:
        left, right = self._graph.arguments(step)
        keys = (self.factors[left] - _ONE) * (len(self._graph) + 1) + self.factors[right] - _ONE
        _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        if len(firsts) > _MOST_PRODUCTS:
            return
        factors = []
        for first in firsts.tolist():
            one, other = int(self.factors[left[first]]), int(self.factors[right[first]])
            if step.operation == MULTIPLY:
                one, other = max(one, other), min(one, other)
            key = step.operation, one, other
            factors.append(one if other == _ONE else self._products.setdefault(key, step.rows.start + first))
        combine = np.multiply if step.operation == MULTIPLY else np.divide
        self.numbers[step.rows] = combine(self.numbers[left], self.numbers[right])
        self.factors[step.rows] = np.array(factors)[which]


def compressed(design: Graph, layout: Layout) -> tuple[Graph, Layout]:
    """The design, for eliminated coordinates of zero, and its layout, with as few rows as can be shown to do."""
    height, is_dense = layout.width + 1, len(layout.linear) == layout.width and (layout.owners >= 0).all()
    if not (layout.width and is_dense) or len(layout.rows) < _LEAST_SAVING * height or len(design.steps) > _MOST_STEPS:
        return design, layout
    with np.errstate(all="ignore"):
        multiples = _Multiples(design, layout.linear)
    entries = design.outputs[:-1].reshape(height, -1)
    numbers, factors = multiples.numbers[entries], multiples.factors[entries]
    common = factors[np.abs(numbers).argmax(axis=0), np.arange(len(layout.rows))]
    is_multiple = (((factors == common) | (numbers == 0)) & np.isfinite(numbers)).all(axis=0) & numbers.any(axis=0)
    groups, counts = np.unique(common[is_multiple], return_counts=True)
    if not len(groups := groups[counts >= _LEAST_SAVING * height]):
        return design, layout
    tape = Tape()
    placed = tape.splice(design, variables(tape, design.inputs).rows)
    parts = [placed[entries[:, ~(is_multiple & np.isin(common, groups))]]]
    for group in groups.tolist():
        own = is_multiple & (common == group)
        table = numbers[:, own]
        largest = np.abs(table).argmax()
        triangle = np.asarray(np.linalg.qr(table.T, mode="r")).T / table.flat[largest]
        parts.append(tape.affine(0.0, (triangle, placed[entries[:, own].flat[largest]])))
    rows = np.hstack(parts)
    fewer = replace(layout, rows=layout.rows[: rows.shape[1]], owners=layout.owners[:, : rows.shape[1]].copy())
    return tape.graph(np.append(rows, placed[design.outputs[-1]])), fewer
