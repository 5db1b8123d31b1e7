"""A field's values for loops that ask hundreds of times, where cutting the points into tiles costs most of the time."""

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.models._fields import values_at
from hgcore.models._graph import Graph, scratch
from hgcore.models._kernels import execute

# A table of more entries leaves the processor's second cache, and is worth tiles and threads.
_MOST_ENTRIES = 1 << 17


def quick_values(graph: Graph, points: Array, time: float) -> Array:
    """The same as `values_at`."""
    rows, count = len(graph), points.shape[1]
    if rows * count > _MOST_ENTRIES:
        return values_at(graph, points, time)
    checkpoint()
    table = scratch(rows, count)
    table[: graph.inputs - 1], table[graph.inputs - 1] = points, time
    execute(graph.code, graph.inputs, table)
    return table.take(graph.outputs, axis=0)
