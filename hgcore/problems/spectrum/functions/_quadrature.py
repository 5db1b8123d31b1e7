"""Galerkin matrices on a total-degree basis, by quadrature in the few variables of each piece."""

import math
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems.spectrum.functions._axes import Axis, LaguerreAxis, Rule, Table
from hgcore.problems.spectrum.functions._pieces import Piece

_ADVICE = "ask for fewer levels or a lower cutoff, or write the functions as sums of terms in fewer variables"
# Entries below this share of a piece's largest are the rounding of zeros.
_ROUNDING = 2e-15
# At this density, even nodes carry every wave in a product of two basis functions.
_BAND = 2.2
# The points at which a function of one variable is read, for each unit of a rule's density.
_FINE_POINTS = 20_000


def galerkin(pieces: list[Piece], axes: list[Axis], rule: Rule, point: Array, ceiling: float) -> Array | csr_array:
    """Dense in one and two variables. No potential passes its value at `point` by more than the `ceiling`.

    A wall that rises further changes no low level, but its rounding would swamp them all.
    """
    basis = HermiteBasis(len(axes), axes[0].cutoff)
    order = max(side.count(j) for piece in pieces for side in (piece.left, piece.right) for j in piece.variables)
    tables = [axis.table(rule, order) for axis in axes] if any(not _is_even(one, axes) for one in pieces) else []
    banded = [axis.table(Rule(_BAND, rule.offset), order) for axis in axes]
    blocks: dict[tuple[int, ...], Array] = {}
    for piece in pieces:
        if _is_even(piece, axes):
            nodes = banded[piece.variables[0]].nodes
            block = _block(piece, banded, _filtered(piece, nodes, rule, point, ceiling), basis.cutoff)
        else:
            lines = [tables[j].nodes for j in piece.variables]
            block = _block(piece, tables, _values(piece, lines, point, ceiling), basis.cutoff)
        block[np.abs(block) < _ROUNDING * np.abs(block).max()] = 0
        blocks[piece.variables] = blocks.get(piece.variables, 0) + block
    whole = blocks.pop(tuple(range(basis.modes)), None)
    rest = csr_array((basis.dimension, basis.dimension))
    for variables, block in blocks.items():
        rest = rest + spread(block, variables, basis)
    if whole is not None and (basis.modes <= 2 or np.count_nonzero(whole) > whole.size / 4):
        return np.asarray(whole + rest.toarray())
    return rest if whole is None else csr_array(rest + csr_array(whole))


def _is_even(piece: Piece, axes: list[Axis]) -> bool:
    """Whether it has one variable, whose nodes are evenly spaced."""
    return len(piece.variables) == 1 and not isinstance(axes[piece.variables[0]], LaguerreAxis)


def _filtered(piece: Piece, nodes: Array, rule: Rule, point: Array, ceiling: float) -> Array:
    """The coefficient without the waves that are too short for the nodes, and which no matrix element sees.

    So a kink, a jump or a narrow spike is integrated as well as on a far finer grid, at the cost of the coarse one.
    """
    if not piece.inside:
        return _values(piece, [nodes], point, ceiling)
    count = len(nodes)
    fineness = max(math.ceil(rule.density * _FINE_POINTS / count), math.ceil(4 * rule.density))
    step = (nodes[-1] - nodes[0]) / (count - 1) / fineness
    values = _values(piece, [nodes[0] + step * np.arange(count * fineness)], point, ceiling)
    waves = np.fft.fft(values)[np.fft.fftfreq(count, 1 / count).round().astype(int)]
    smooth = np.fft.ifft(waves) / fineness
    return smooth if np.iscomplexobj(values) else smooth.real


def _values(piece: Piece, lines: list[Array], point: Array, ceiling: float) -> Array:
    """The coefficient, with an axis for each of the piece's variables; of length 1 where it is constant."""
    nodes = [x if j in piece.inside else point[[j]] for j, x in zip(piece.variables, lines, strict=True)]
    shape = [len(x) for x in nodes]
    require_memory(8 * (2 * len(point) + 8) * math.prod(shape), "the quadrature has too many nodes", _ADVICE)
    points = np.repeat(point[:, None], math.prod(shape), axis=1)
    points[list(piece.variables)] = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1))
    values = piece(points).reshape(shape)
    if piece.orders:
        return np.where(np.isfinite(values), values, 0)
    middle = float(np.nan_to_num(piece(point[:, None])[0].real))
    real = np.clip(np.where(np.isnan(values.real), np.inf, values.real), middle - ceiling, middle + ceiling)
    return np.asarray(real + 1j * np.nan_to_num(values.imag) if np.iscomplexobj(values) else real)


def _block(piece: Piece, tables: list[Table], values: Array, cutoff: int) -> Array:
    """On the total-degree basis of the piece's own variables, summed one variable at a time."""
    lefts = [tables[j].derivatives[piece.left.count(j)].conj() for j in piece.variables]
    rights = [tables[j].derivatives[piece.right.count(j)] for j in piece.variables]
    values = values * (-1) ** len(piece.left)
    if len(lefts) == 1:
        checkpoint(2 * lefts[0].size * cutoff)
        return np.asarray((lefts[0] * values) @ rights[0].T)
    basis = HermiteBasis(len(lefts), cutoff)
    require_memory(64 * basis.dimension**2, f"the matrix at cutoff {cutoff} is too large", _ADVICE)
    states = basis.occupations.astype(np.intp)
    if not piece.inside:
        factors = ((left @ right.T)[np.ix_(n, n)] for left, right, n in zip(lefts, rights, states.T, strict=True))
        return np.asarray(math.prod(factors, start=values.item()))
    values = np.broadcast_to(values, [left.shape[1] for left in lefts])
    block = np.empty((len(states), len(states)), np.result_type(values, *lefts))
    last = rights[-1][states[:, -1]]
    partial: dict[tuple[int, ...], Array] = {(): values}
    for head in product(range(cutoff + 1), repeat=len(lefts) - 1):
        if sum(head) > cutoff:
            continue
        checkpoint()
        partial = {key: value for key, value in partial.items() if key == head[: len(key)]}
        for k in range(len(partial) - 1, len(head)):
            summed = np.tensordot(lefts[k][head[k]] * rights[k], partial[head[:k]], (1, k))
            partial[head[: k + 1]] = np.moveaxis(summed, 0, k)
        rows = np.flatnonzero((states[:, :-1] == head).all(axis=1))
        block[rows] = lefts[-1][states[rows, -1]] @ (partial[head][tuple(states[:, :-1].T)] * last).T
    return block


def spread(block: Array, variables: tuple[int, ...], basis: HermiteBasis) -> csr_array:
    """A matrix on some of the variables, times the identity on the others."""
    states, own = basis.occupations, HermiteBasis(len(variables), basis.cutoff)
    places = np.asarray(own.index(states[:, variables]))
    emptied = states.copy()
    emptied[:, variables] = 0
    order = np.lexsort((places, np.asarray(basis.index(emptied))))
    # States that agree in the other variables now stand together, and each run takes a leading block.
    starts = np.flatnonzero(places[order] == 0)
    lengths = np.diff(starts, append=len(order))
    entries = {int(length): np.nonzero(block[:length, :length]) for length in np.unique(lengths)}
    total = sum(len(pair[0]) * np.count_nonzero(lengths == length) for length, pair in entries.items())
    require_memory(100 * int(total) * basis.modes, f"the matrix at cutoff {basis.cutoff} is too large", _ADVICE)
    checkpoint(500 * int(total))
    rows, columns, values = [], [], []
    for length, (i, j) in entries.items():
        first = starts[lengths == length, None]
        rows.append(order[first + i].ravel())
        columns.append(order[first + j].ravel())
        values.append(np.tile(block[i, j], len(first)))
    where = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return csr_array((np.concatenate(values), where), shape=(len(order), len(order)))
