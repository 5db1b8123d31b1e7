"""A function of a vector as a list of scalar instructions: data that can be evaluated, analysed and saved."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore._threads import in_threads, spans
from hgcore.models._kernels import EXP, INPUT, OPERATIONS, POWER, SUM, WHERE, evaluate
from hgcore.models._link_kernels import depths_in_use

# A tile's table should fit the processor's second cache, but a tile too narrow spends its time interpreting.
_TABLE_ENTRIES = 1 << 18
_NARROWEST, _WIDEST = 16, 64
# Seconds per point. They size the work, so they are constants: a measured speed would make results vary.
_ARITHMETIC_SECONDS, _FUNCTION_SECONDS = 4e-10, 6e-9
_THREAD_SECONDS = 5e-4
_KEPT_ENTRIES = 1 << 22

_threads = threading.local()


def scratch(rows: int, width: int) -> Array:
    """A table that the thread uses again: fresh memory costs more to touch than most models cost to evaluate."""
    if rows * width > _KEPT_ENTRIES:
        return np.empty((rows, width))
    if len(getattr(_threads, "table", ())) < rows * width:
        _threads.table = np.empty(rows * width)
    return np.asarray(_threads.table[: rows * width].reshape(rows, width))


class Step(NamedTuple):
    """Consecutive instructions of one operation, none of which uses another."""

    operation: int
    rows: slice
    entries: slice


@dataclass(frozen=True, eq=False)
class Graph:
    """Row r applies `operations[r]` to the earlier rows `operands[starts[r]:starts[r + 1]]`.

    The inputs are the first rows. A sum is `offsets[r] + Σ weights[k] · operand k`, so a constant is a sum of nothing.
    """

    inputs: int
    operations: Array
    starts: Array
    operands: Array
    weights: Array
    offsets: Array
    outputs: Array

    def __len__(self) -> int:
        return len(self.operations)

    @property
    def code(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.operations, self.starts, self.operands, self.weights, self.offsets

    @cached_property
    def cost(self) -> float:
        """Roughly the seconds that one more point takes."""
        functions = np.count_nonzero((self.operations >= EXP) | (self.operations == POWER))
        return float(_ARITHMETIC_SECONDS * (len(self) + len(self.operands)) + _FUNCTION_SECONDS * functions)

    def __call__(self, points: Array) -> Array:
        """One row per output from one row per input; points are columns. NaN where the function is undefined."""
        count = points.shape[1]
        fitting = min(max(_TABLE_ENTRIES // max(len(self), 1), _NARROWEST), _WIDEST)
        width = max(1, min(count, fitting // 8 * 8))
        require_memory(8 * (2 * len(self) * width + len(self.outputs) * count), "the model is too large", "simplify it")
        columns, values = np.require(points, float, ["C", "W"]), np.empty((len(self.outputs), count))
        if len(columns) != self.inputs:
            raise AssertionError(f"the graph takes {self.inputs} inputs, not {len(columns)}")

        def run(span: tuple[int, int]) -> None:
            evaluate(self.code, self.outputs, columns, span, scratch(len(self), width), values)

        checkpoint()
        in_threads(run, spans(0, count, max(width, int(_THREAD_SECONDS / max(self.cost, _ARITHMETIC_SECONDS)))))
        return values

    def at(self, point: Array) -> Array:
        return self(point[:, None])[:, 0]

    @cached_property
    def steps(self) -> list[Step]:
        """The rows after the inputs, in runs that array operations can follow."""
        depths = depths_in_use(self.starts, self.operands, np.arange(len(self)), self.operations == INPUT)
        keys = depths * len(OPERATIONS) + self.operations
        edges = [*(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(self)]
        return [
            Step(
                int(self.operations[first]), slice(first, last), slice(int(self.starts[first]), int(self.starts[last]))
            )
            for first, last in pairwise(edges if self.inputs else [0, *edges])
            if first < last
        ]

    def arguments(self, step: Step) -> Array:
        """The operands of a step that is not a sum, one row for each place."""
        return self.operands[step.entries].reshape(step.rows.stop - step.rows.start, -1).T

    def owners(self, step: Step) -> Array:
        """Which of the step's rows each of its operands belongs to."""
        counts = np.diff(self.starts[step.rows.start : step.rows.stop + 1])
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def links(self) -> csr_array:
        """The weight of each row's operands, as a square matrix."""
        return csr_array((self.weights, self.operands, self.starts), shape=(len(self), len(self)), copy=True)

    def select(self, outputs: Array | slice) -> "Graph":
        """With these of its outputs only, and without the rows that the others needed."""
        return compacted(replace(self, outputs=self.outputs[outputs]), np.arange(self.inputs))


def compacted(graph: Graph, inputs: Array) -> Graph:
    """The graph as a function of these rows: its unused rows dropped, and the others sorted into steps."""
    is_input = np.zeros(len(graph), bool)
    is_input[inputs] = True
    depths = depths_in_use(graph.starts, graph.operands, graph.outputs.astype(np.int64), is_input)
    inner = np.flatnonzero(depths > 0)
    if (graph.operations[inner] == INPUT).any():
        raise AssertionError("an output depends on an input that the graph is not given")
    inner = inner[np.argsort(depths[inner] * len(OPERATIONS) + graph.operations[inner], kind="stable")]
    kept = np.concatenate([inputs, inner])
    renumbered = np.zeros(len(graph), np.int64)
    renumbered[kept] = np.arange(len(kept))
    counts = np.diff(graph.starts)[kept] * ~is_input[kept]
    starts = np.concatenate([[0], np.cumsum(counts)])
    entries = np.repeat(graph.starts[kept] - starts[:-1], counts) + np.arange(starts[-1])
    operations = np.where(is_input, INPUT, graph.operations)[kept].astype(np.uint8)
    operands, offsets = renumbered[graph.operands[entries]], np.where(is_input, 0.0, graph.offsets)[kept]
    return Graph(len(inputs), operations, starts, operands, graph.weights[entries], offsets, renumbered[graph.outputs])


def is_sound(graph: Graph) -> bool:
    """Whether the interpreter, which checks no index, may run a graph that was read from a file."""
    parts, kinds = (*graph.code, graph.outputs), (np.uint8, np.int64, np.int64, float, float, np.int64)
    if any(part.ndim != 1 or part.dtype != kind for part, kind in zip(parts, kinds, strict=True)):
        return False
    size, counts, operations = len(graph), np.diff(graph.starts), graph.operations
    if not 0 <= graph.inputs <= size or len(graph.starts) != size + 1 or len(graph.offsets) != size:
        return False
    if graph.starts[0] or (graph.starts[1:] < graph.starts[:-1]).any():
        return False
    if not len(graph.operands) == len(graph.weights) == graph.starts[-1]:
        return False
    arities = np.select([operations == INPUT, operations < WHERE, operations == WHERE], [0, 2, 3], 1)
    return bool(
        ((operations == INPUT) == (np.arange(size) < graph.inputs)).all()
        and (operations < len(OPERATIONS)).all()
        and ((counts == arities) | (operations == SUM)).all()
        and ((graph.operands >= 0) & (graph.operands < np.repeat(np.arange(size), counts))).all()
        and ((graph.outputs >= 0) & (graph.outputs < size)).all()
    )
