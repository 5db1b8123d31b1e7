"""`linear_front` of models/_structure.py, on copies of the rows that its tracing overwrites."""

import numpy as np
from scipy.sparse import csr_array

from hgcore.models._graph import Graph, compacted
from hgcore.models._kernels import SUM
from hgcore.models._structure import _WIDE, LinearFront, _traced_back, _with_outputs


def linear_front(graph: Graph) -> LinearFront:
    is_input = np.arange(len(graph)) < graph.inputs
    is_affine = np.ones(len(graph), bool)
    for step in graph.steps:
        is_affine[step.rows] = step.operation == SUM
        if step.operation == SUM:
            np.logical_and.at(is_affine[step.rows], graph.owners(step), is_affine[graph.operands[step.entries]])
    counts = np.diff(graph.starts)
    is_seen = np.zeros(len(graph), bool)
    is_seen[graph.outputs] = is_seen[graph.operands[np.repeat(~is_affine, counts)]] = True
    stops = is_input | (is_affine & (counts > _WIDE))
    # Weights may cancel or be zero, but a row that is linked to must still be given a value.
    links = csr_array((np.ones(len(graph.operands)), graph.operands, graph.starts), shape=(len(graph),) * 2)
    seen = np.flatnonzero(is_seen & is_affine)
    used = np.unique(_traced_back(links, seen.copy(), stops).indices)
    rows = np.flatnonzero(stops)[used]
    offsets = compacted(_with_outputs(graph, rows), np.arange(graph.inputs)).at(np.zeros(graph.inputs))
    forms, mixing = (
        _traced_back(graph.links, rows.copy(), is_input),
        _traced_back(graph.links, seen.copy(), stops)[:, used],
    )
    return LinearFront(compacted(graph, rows), offsets, forms, mixing)
