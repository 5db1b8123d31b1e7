"""A graph under construction. Every method takes and returns arrays of row numbers, of any shape."""

from typing import Any, NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.models._graph import Graph, compacted
from hgcore.models._kernels import INPUT, SUM

MAX_OPERANDS = 60_000_000


class _Rows(NamedTuple):
    operation: int
    counts: Array
    operands: Array
    weights: Array
    offsets: Array


class Tape:
    def __init__(self) -> None:
        self._chunks: list[_Rows] = []
        self._size = self._operands = 0
        # Whether a traced array shows NumPy one opaque object, as SciPy's sparse matrices need, or its entries.
        self.is_opaque = False

    def _append(self, rows: _Rows) -> Array:
        first, self._size = self._size, self._size + len(rows.counts)
        self._operands += len(rows.operands)
        if max(self._operands, self._size) > MAX_OPERANDS:
            raise TooLargeError(f"a model is limited to {MAX_OPERANDS:,} operations, counting each row of its data")
        self._chunks.append(rows)
        return np.arange(first, self._size)

    def _scalar(self, operation: int, operands: Any, weights: list[float], offset: float) -> Array:
        arrays = np.array([len(weights)]), np.array(operands, np.int64), np.array(weights), np.array([offset])
        return self._append(_Rows(operation, *arrays)).reshape(())

    def inputs(self, count: int) -> Array:
        return self._append(
            _Rows(INPUT, np.zeros(count, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(count))
        )

    def sums(self, counts: Array, operands: Array, weights: Array, offsets: Array) -> Array:
        """Row k adds its offset to the next `counts[k]` weighted operands."""
        return self._append(_Rows(SUM, counts, operands, weights, offsets))

    def constants(self, values: Array) -> Array:
        return self.affine(values)

    def affine(self, offset: Any, *terms: tuple[Any, Array]) -> Array:
        """offset + Σ weight · rows, element by element, for terms (weight, rows) that broadcast."""
        # A loop in Python comes here once for each number.
        if isinstance(offset, float) and all(isinstance(weight, float) and not np.ndim(rows) for weight, rows in terms):
            return self._scalar(SUM, [rows for _, rows in terms], [weight for weight, _ in terms], offset)
        shape = np.broadcast(offset, *(part for term in terms for part in term)).shape
        offsets = np.full(shape, offset, float).ravel()
        operands, weights = np.empty((*shape, len(terms)), np.int64), np.empty((*shape, len(terms)))
        for place, (weight, rows) in enumerate(terms):
            weights[..., place], operands[..., place] = weight, rows
        return self.sums(np.full(len(offsets), len(terms)), operands.ravel(), weights.ravel(), offsets).reshape(shape)

    def apply(self, operation: int, *arguments: Array) -> Array:
        shape = np.broadcast(*arguments).shape
        if not shape:
            return self._scalar(operation, arguments, [1.0] * len(arguments), 0.0)
        operands = np.empty((*shape, len(arguments)), np.int64)
        for place, rows in enumerate(arguments):
            operands[..., place] = rows
        count = operands.size // len(arguments)
        chunk = _Rows(
            operation, np.full(count, len(arguments)), operands.ravel(), np.ones(operands.size), np.zeros(count)
        )
        return self._append(chunk).reshape(shape)

    def splice(self, graph: Graph, inputs: Array) -> Array:
        """Records a graph's instructions on the given inputs, and returns the row that each of its rows became."""
        placed = np.concatenate([inputs, np.arange(self._size, self._size + len(graph) - graph.inputs)])
        counts, operands = np.diff(graph.starts), placed[graph.operands]
        for operation, rows, entries in graph.steps:
            self._append(_Rows(operation, counts[rows], operands[entries], graph.weights[entries], graph.offsets[rows]))
        return placed

    def graph(self, outputs: Array, inputs: Array | None = None) -> Graph:
        """The function from the inputs to these rows; by default from all inputs, in the order of their creation."""
        kinds, counts, operands, weights, offsets = zip(*self._chunks, strict=True)
        operations = np.repeat(np.array(kinds, np.uint8), [len(part) for part in counts])
        starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))]).astype(np.int64)
        arrays = np.concatenate(operands).astype(np.int64), np.concatenate(weights), np.concatenate(offsets)
        whole = Graph(0, operations, starts, *arrays, outputs.ravel())
        return compacted(whole, np.flatnonzero(operations == INPUT) if inputs is None else inputs)
