"""What a graph shows without being evaluated: its degree, which inputs are linear, and which outputs they reach."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from hgcore._checks import Array, require_memory
from hgcore.algebra._real import NotPolynomialError, RealPolynomial
from hgcore.models._graph import Graph, compacted
from hgcore.models._kernels import DIVIDE, MULTIPLY, SUM, WHERE
from hgcore.models._link_kernels import follow_links

# A sum of more inputs than this is kept as one linear form, so that its uses do not each list its entries.
_WIDE = 8
# Past this many nonlinear inputs no solver could use the rest, so the search for them stops.
_MOST_NONLINEAR = 200
# So many inputs fit the bits of a word, which shows exactly which of them multiply each other.
_FEW = 64


def row_degrees(graph: Graph, inputs: Array) -> Array:
    """A bound on each row's degree, given those of the inputs; infinite if it is no polynomial in them."""
    degrees = np.zeros(len(graph))
    degrees[: graph.inputs] = inputs
    for step in graph.steps:
        if step.operation == SUM:
            np.maximum.at(degrees[step.rows], graph.owners(step), degrees[graph.operands[step.entries]])
            continue
        found = degrees[graph.arguments(step)]
        if step.operation == MULTIPLY:
            degrees[step.rows] = np.minimum(found.sum(axis=0), np.maximum(found.max(axis=0), 1e300))
        elif step.operation == DIVIDE:
            degrees[step.rows] = np.where(found[1] > 0, math.inf, found[0])
        elif step.operation == WHERE:
            degrees[step.rows] = np.where(found[0] > 0, math.inf, found.max(axis=0))
        else:
            degrees[step.rows] = np.where(found.any(axis=0), math.inf, 0)
    return degrees


def degree(graph: Graph) -> float:
    return float(row_degrees(graph, np.ones(graph.inputs))[graph.outputs].max(initial=0))


def _summed_forwards(graph: Graph, inputs: Array) -> Array:
    """For each row, the number of paths to it from the marked inputs."""
    paths = np.zeros(len(graph))
    paths[: graph.inputs] = inputs
    for step in graph.steps:
        arriving = np.bincount(
            graph.owners(step), paths[graph.operands[step.entries]], step.rows.stop - step.rows.start
        )
        paths[step.rows] = np.minimum(arriving, 1e100)
    return paths


def _summed_backwards(graph: Graph, loads: Array) -> Array:
    """For each input, the loads of all the rows that depend on it."""
    for step in graph.steps[::-1]:
        np.add.at(loads, graph.operands[step.entries], np.minimum(loads[step.rows], 1e100)[graph.owners(step)])
    return loads[: graph.inputs]


def _never_multiplied(graph: Graph, chosen: Array, left: Array, right: Array) -> Array:
    """Some of a few chosen inputs, of which no two meet in a product. The one that excludes fewest is taken first."""
    inputs = np.flatnonzero(chosen)
    bits, sources = np.uint64(1) << np.arange(len(inputs), dtype=np.uint64), np.zeros(len(graph), np.uint64)
    sources[inputs] = bits
    for step in graph.steps:
        np.bitwise_or.at(sources[step.rows], graph.owners(step), sources[graph.operands[step.entries]])
    left, right = sources[left], sources[right]
    partners = np.array([np.bitwise_or.reduce(right[(left & bit) != 0]) for bit in bits], np.uint64)
    meets = (partners[:, None] & bits) != 0
    meets |= meets.T
    taken, is_open = np.zeros_like(chosen), ~meets.diagonal()
    while is_open.any():
        # Of equals the first stays, as a model's amplitude tends to be named first.
        best = np.where(is_open, meets[:, is_open].sum(axis=1), _FEW).argmin()
        taken[inputs[best]], is_open[best] = True, False
        is_open &= ~meets[best]
    return taken


def linear_inputs(graph: Graph, candidates: Array, fixed: Array) -> Array:
    """A large set of the candidate inputs in which all outputs are jointly affine, and the `fixed` ones constant.

    Inputs under a nonlinear function go first. Then, of those that multiply each other, the one that meets most,
    until few are left.
    """
    loads = np.zeros(len(graph))
    loads[graph.outputs[fixed]] = 1
    products = [np.zeros((2, 0), np.int64)]
    for step in graph.steps:
        if step.operation == MULTIPLY:
            products.append(graph.arguments(step))
        elif step.operation != SUM:
            nonlinear = {DIVIDE: slice(1, 2), WHERE: slice(0, 1)}.get(step.operation, slice(None))
            loads[graph.arguments(step)[nonlinear]] = 1
    left, right = np.hstack(products)
    chosen = candidates & (_summed_backwards(graph, loads) == 0)
    for _ in range(_MOST_NONLINEAR):
        if np.count_nonzero(chosen) <= _FEW:
            return _never_multiplied(graph, chosen, left, right)
        paths = _summed_forwards(graph, chosen)
        meeting = (paths[left] > 0) & (paths[right] > 0)
        if not meeting.any():
            return np.asarray(chosen)
        sides = np.concatenate([left[meeting], right[meeting]])
        met = np.bincount(sides, paths[np.roll(sides, len(sides) // 2)], len(graph))
        # Of equals the last goes, as a model's amplitude tends to be named first.
        chosen[len(chosen) - 1 - (_summed_backwards(graph, met) * chosen)[::-1].argmax()] = False
    return np.zeros_like(chosen)


def _traced_back(links: csr_array, rows: Array, stops: Array) -> csr_array:
    """Each of the rows as a combination of the rows marked as stops, by following the links."""
    arrays = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
    ends = np.zeros(len(rows) + 1, np.int64)
    follow_links(*arrays, rows, stops, ends, np.zeros(0, np.int64), np.zeros(0))
    require_memory(40 * int(ends[-1]), "the model's values depend on too many parameters each", "simplify it")
    reached, weights = np.empty(ends[-1], np.int64), np.empty(ends[-1])
    follow_links(*arrays, rows, stops, ends, reached, weights)
    found = csr_array((weights, (np.cumsum(stops) - 1)[reached], ends), shape=(len(rows), np.count_nonzero(stops)))
    found.eliminate_zeros()
    found.sort_indices()
    return found


def sparsity(graph: Graph, marked: Array) -> csr_array:
    """Which of the marked inputs each output depends on."""
    moving = (_summed_forwards(graph, marked) > 0).astype(float)
    links = csr_array((np.ones(len(graph.operands)), graph.operands, graph.starts), shape=(len(graph),) * 2)
    stops = np.append(marked, np.zeros(len(graph) - graph.inputs, bool))
    return csr_array(_traced_back(csr_array(links @ diags_array(moving)), graph.outputs, stops) != 0)


@dataclass(frozen=True)
class LinearFront:
    """A graph as inner(offsets + forms · u). The rows of `mixing · forms` are all the ways in which it sees u."""

    inner: Graph
    offsets: Array
    forms: csr_array
    mixing: csr_array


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
    used = np.unique(_traced_back(links, seen, stops).indices)
    rows = np.flatnonzero(stops)[used]
    offsets = compacted(_with_outputs(graph, rows), np.arange(graph.inputs)).at(np.zeros(graph.inputs))
    forms, mixing = _traced_back(graph.links, rows, is_input), _traced_back(graph.links, seen, stops)[:, used]
    return LinearFront(compacted(graph, rows), offsets, forms, mixing)


def _with_outputs(graph: Graph, rows: Array) -> Graph:
    return Graph(graph.inputs, *graph.code, rows)


def affine_slopes(graph: Graph) -> csr_array | None:
    """The derivatives of the outputs, if the graph is nothing but sums."""
    if (graph.operations[graph.inputs :] != SUM).any():
        return None
    return _traced_back(graph.links, graph.outputs, np.arange(len(graph)) < graph.inputs)


def polynomials(graph: Graph, inputs: Sequence[RealPolynomial]) -> list[RealPolynomial]:
    """The outputs, when each input is a polynomial."""
    degrees = row_degrees(graph, np.array([min(given.degree, 1) for given in inputs]))
    if degrees[graph.outputs].max(initial=0) == math.inf:
        raise NotPolynomialError
    constants = _with_outputs(graph, np.arange(len(graph))).at(np.array([given.constant for given in inputs])).tolist()
    values, starts = list(inputs), graph.starts.tolist()
    operands, weights = graph.operands.tolist(), graph.weights.tolist()
    for row in range(graph.inputs, len(graph)):
        entries, operation = slice(starts[row], starts[row + 1]), graph.operations[row]
        parts = [values[operand] for operand in operands[entries]]
        if not degrees[row]:
            values.append(RealPolynomial.of(constants[row]))
        elif operation == SUM:
            terms = (part * weight for part, weight in zip(parts, weights[entries], strict=True))
            values.append(RealPolynomial.sum([float(graph.offsets[row]), *terms]))
        elif operation == WHERE:
            values.append(parts[1] if parts[0].constant else parts[2])
        else:
            values.append(parts[0] * parts[1] if operation == MULTIPLY else parts[0] / parts[1])
    return [values[row] for row in graph.outputs]
