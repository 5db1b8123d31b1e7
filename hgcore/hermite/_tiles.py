"""Assembly with few modes: 64 rows at a time, one shift after another.

A set of rows is a word of bits, so one AND tests a creator on all of them, and a shift's loops have the same
lengths in every row. A state is held as its suffix sums s_j = α_j + ... + α_{N-1}, by which the basis is sorted.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hgcore._checks import Array
from hgcore._threads import kernel

_ROWS = 64
# Indices of this type spare a loop its checks for negative ones.
_unsigned = np.uint64


@kernel
def _list_states(binomials: Array, kept: Array, first: int, count: int, suffixes: Array) -> None:
    """suffixes[w] for the state first + w. The last column stays zero."""
    modes = binomials.shape[1]
    for w in range(count):
        if len(kept) or not w:
            rank, suffix = kept[first + w] if len(kept) else first, len(binomials) - 1
            for j in range(modes):
                while binomials[suffix, j] > rank:
                    suffix -= 1
                rank -= binomials[suffix, j]
                suffixes[w, j] = suffix
        else:
            grown = modes - 1
            while grown and suffixes[w - 1, grown] == suffixes[w - 1, grown - 1]:
                grown -= 1
            for j in range(modes):
                suffixes[w, j] = (suffixes[w - 1, j] + (j == grown)) * (j <= grown)


@kernel
def _choose(needs: tuple[Array, ...], holding: Array, rooms: Array, count: int, chosen: Array, rows: Array) -> None:
    """rows[shift] is the set of rows that can make this shift; `chosen` has a bit for each shift that some can.

    holding[j, k] is the set with at least k bosons in mode j.
    """
    need, skip, need_start, need_shift, need_cost, _ = needs
    least = most = rooms[0]
    for w in range(count):
        least, most = min(least, rooms[w]), max(most, rooms[w])
    node = 0
    while node < len(need):
        able, depth = holding[0, 0], 0
        while able and need[node, depth, 1]:
            able &= holding[need[node, depth, 0], need[node, depth, 1]]
            depth += 1
        if not able:
            node = skip[node, depth - 1]
            continue
        for k in range(need_start[node], need_start[node + 1]):
            if need_cost[k] > most:
                break
            if need_cost[k] > least:
                for w in range(count):
                    able &= ~((need_cost[k] > rooms[w]) << w)
            rows[need_shift[k]] = able
            chosen[need_shift[k] >> 6] |= (able != 0) << (need_shift[k] & 63)
        node += 1


@kernel
def assemble_tiles(
    basis: tuple[Array, Array, Array, float],
    needs: tuple[Array, ...],
    shifts: tuple[Array, ...],
    diagonals: tuple[Array, ...],
    first: int,
    last: int,
    pointers: Array,
    columns: Array,
    values: Array,
    scratch: tuple[Array, ...],
) -> int:
    """As `_kernels.assemble_rows`. The scratch is from `tile_scratch`."""
    binomials, kept, weights, limit = basis
    shift_start, step, _, term_start, suffix_change, changed = shifts
    factor_start, factor, order, _, coefficient = diagonals
    suffixes, held, holding, rooms, chosen, rows, places, falling, sums = scratch
    modes, deepest, zeros = len(weights), holding.shape[1] - 1, 0
    for top in range(first, last, _ROWS):
        count = min(_ROWS, last - top)
        _list_states(binomials, kept, top, count, suffixes)
        for w in range(count):
            rooms[w], places[w] = limit, pointers[top - first + w] if len(columns) else 0
        for j in range(modes):
            for w in range(count):
                held[j, w] = suffixes[w, j] - suffixes[w, j + 1]
                rooms[w] -= weights[j] * held[j, w]
            for k in range(deepest + 1):
                able = 0
                for w in range(count):
                    able |= (held[j, w] >= k) << w
                holding[j, k] = able
        _choose(needs, holding, rooms, count, chosen, rows)
        for word in range(len(chosen)):
            bits, chosen[word] = chosen[word], 0
            while bits:
                shift = _unsigned((word << 6) + trailing_zeros(bits))
                after = shift + _unsigned(1)
                bits &= bits - 1
                able = rows[shift]
                if not len(columns):
                    for w in range(_ROWS):
                        places[w] += (able >> w) & 1
                    continue
                # The diagonal parts are summed for all the rows, which the vector units do faster than for some.
                for w in range(_ROWS):
                    sums[w] = 0
                for term in range(term_start[shift], term_start[after]):
                    if order[term] > suffixes[count - 1, 0]:
                        break
                    for w in range(_ROWS):
                        falling[w] = 1
                    for k in range(factor_start[term], factor_start[term + 1]):
                        mode, offset = _unsigned(factor[k, 0]), factor[k, 1]
                        for w in range(_ROWS):
                            falling[w] *= held[mode, w] - offset
                    weight = coefficient[term]
                    for w in range(_ROWS):
                        sums[w] += weight * falling[w]
                first_move, last_move = _unsigned(shift_start[shift]), _unsigned(shift_start[after])
                first_mode, last_mode = _unsigned(changed[shift, 0]), _unsigned(changed[shift, 1])
                while able:
                    lane = trailing_zeros(able)
                    row = _unsigned(lane)
                    able &= able - 1
                    squared = 1.0
                    for move in range(first_move, last_move):
                        squared *= held[_unsigned(step[move, 0]), row] + step[move, 2]
                    column = top + lane
                    if len(kept):
                        column = kept[column]
                    for at in range(first_mode, last_mode):
                        suffix = suffixes[row, at]
                        column += binomials[_unsigned(suffix + suffix_change[shift, at]), at]
                        column -= binomials[_unsigned(suffix), at]
                    value = sums[row] * math.sqrt(squared)
                    if len(kept):
                        column = _place(kept, column)
                    # A column outside a weighted basis becomes a zero, which the caller removes.
                    if column < 0:
                        column, value = 0, 0
                    place = _unsigned(places[row])
                    columns[place], values[place] = column, value
                    places[row] += 1
                    zeros += value == 0
        for w in range(0 if len(columns) else count):
            pointers[top - first + w + 1] = places[w]
    return zeros


@kernel
def _place(kept: Array, rank: int) -> int:
    low, length = 0, len(kept)
    while length > 1:
        half = length >> 1
        low += half * (kept[_unsigned(low + half)] <= rank)
        length -= half
    return low if kept[low] == rank else -1


def tile_scratch(modes: int, needs: tuple[Array, ...], dtype: np.dtype) -> tuple[Array, ...]:
    """Allocated here, since each kind of allocation in a kernel lengthens its compilation."""
    deepest, shifts = int(needs[0][:, :, 1].max()), len(needs[3])
    return (
        np.zeros((_ROWS, modes + 1), np.int64),
        np.zeros((modes, _ROWS)),
        np.zeros((modes, deepest + 1), np.int64),
        np.zeros(_ROWS),
        np.zeros((shifts + 63) // 64, np.int64),
        np.empty(shifts, np.int64),
        np.zeros(_ROWS, np.int64),
        np.zeros(_ROWS),
        np.zeros(_ROWS, dtype),
    )
