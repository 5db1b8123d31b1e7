"""The compiled loops. They share one file because Numba's cache sees changes only file by file.

A state is walked as its runs: the occupied modes in increasing order and their occupations. With
s_j = α_j + ... + α_{N-1}, its rank is Σ_j C(s_j + N - j - 1, N - j). `table[s, j]` holds the partial
sums of those binomials over the modes below j, so a rank costs one step per occupied mode.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def _unrank(table: Array, rank: int, modes: Array, counts: Array) -> int:
    runs, above = 0, table.shape[0] - 1
    for j in range(table.shape[1]):
        suffix = above if j < table.shape[1] - 1 else 0
        while suffix and table[suffix, j + 1] - table[suffix, j] > rank:
            suffix -= 1
        if j and suffix < above:
            modes[runs], counts[runs] = j - 1, above - suffix
            runs += 1
        if not suffix:
            break
        rank -= table[suffix, j + 1] - table[suffix, j]
        above = suffix
    return runs


@kernel
def _state_at(table: Array, kept: Array, row: int, runs: int, modes: Array, counts: Array) -> int:
    """The runs of state `row`, by a constant-time step from the row before unless `runs` is -1."""
    if len(kept) or runs < 0:
        return _unrank(table, kept[row] if len(kept) else row, modes, counts)
    carried, mode = 1, 0
    if runs and modes[runs - 1] == table.shape[1] - 2:
        runs -= 1
        carried += counts[runs]
    if runs:
        mode = modes[runs - 1] + 1
        counts[runs - 1] -= 1
        if not counts[runs - 1]:
            runs -= 1
    modes[runs], counts[runs] = mode, carried
    return runs + 1


@kernel
def _first_from(ordered: Array, least: int) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) >> 1
        if ordered[middle] < least:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _locate(kept: Array, rank: int) -> int:
    place = _first_from(kept, rank)
    return place if place < len(kept) and kept[place] == rank else -1


@kernel
def fill_occupations(table: Array, kept: Array, out: Array) -> None:
    modes, counts, runs = np.empty(len(table), np.int64), np.empty(len(table), np.int64), -1
    for row in range(len(out)):
        runs = _state_at(table, kept, row, runs, modes, counts)
        for run in range(runs):
            out[row, modes[run]] = counts[run]


@kernel
def fill_raising(table: Array, kept: Array, first: int, last: int, up: Array, held: Array) -> None:
    """up[j, i] is the index of state i plus a boson in mode j; held[j, i] is its occupation there."""
    modes, counts, runs = np.empty(len(table), np.int64), np.empty(len(table), np.int64), -1
    for row in range(first, last):
        runs = _state_at(table, kept, row, runs, modes, counts)
        rank = kept[row] if len(kept) else row
        suffix, run = 0, 0
        for k in range(runs):
            suffix += counts[k]
        if suffix == len(table) - 1:
            continue
        for j in range(len(up)):
            rank += table[suffix + 1, j + 1] - table[suffix + 1, j] - table[suffix, j + 1] + table[suffix, j]
            count = counts[run] if run < runs and modes[run] == j else 0
            if count:
                run += 1
            suffix -= count
            target = _locate(kept, rank) if len(kept) else rank
            if target >= 0:
                up[j, row], held[j, row] = target, count + 1


@kernel
def _moved_rank(table: Array, modes: Array, counts: Array, runs: int, suffix: int, moves: Array) -> int:
    """The rank after the moves (mode, ±1), merging them with the runs. `suffix` is the new total degree."""
    below, rank, run = 0, 0, 0
    for k in range(len(moves) + 1):
        mode = moves[k, 0] if k < len(moves) else table.shape[1] - 2
        while run < runs and modes[run] <= mode:
            rank += table[suffix, modes[run] + 1] - table[suffix, below]
            suffix -= counts[run]
            below = modes[run] + 1
            run += 1
        if k < len(moves):
            rank += table[suffix, mode + 1] - table[suffix, below] if below <= mode else 0
            below, suffix = mode + 1, suffix - moves[k, 1]
    return rank


@kernel
def _falling(factor_start: Array, factor: Array, term: int, held: Array) -> float:
    """A diagonal part's value: the falling factorials of its modes' occupations."""
    value = 1.0
    for k in range(factor_start[term], factor_start[term + 1]):
        value *= held[factor[k, 0]] - factor[k, 1]
    return value


@kernel
def _occupied_terms(diagonals: tuple[Array, ...], first: int, last: int, held: Array, occupied: Array) -> Any:
    """The sum of a shift's diagonal parts, without visiting those whose leading mode is empty."""
    factor_start, factor, _, lead, coefficient = diagonals
    value = coefficient[0] * 0
    for run in range(-1, len(occupied)):
        mode = occupied[run] if run >= 0 else -1
        first += _first_from(lead[first:last], mode)
        while first < last and lead[first] == mode:
            value += coefficient[first] * _falling(factor_start, factor, first, held)
            first += 1
    return value


@kernel
def assemble_rows(
    basis: tuple[Array, Array, Array, float],
    needs: tuple[Array, ...],
    shifts: tuple[Array, ...],
    diagonals: tuple[Array, ...],
    first: int,
    last: int,
    pointers: Array,
    columns: Array,
    values: Array,
) -> int:
    """Counts each row's entries into `pointers[1:]` if `columns` is empty; otherwise writes them, and counts the zeros.

    See `_assembly.Assembler` for the tables. Shifts are numbered in the order of the basis, which no
    translation changes, so the columns come out sorted and distinct.
    """
    table, kept, weights, limit = basis
    need, skip, need_start, need_shift, need_cost, first_node = needs
    shift_start, step, degree_change, term_start, _, _ = shifts
    modes, counts, runs = np.empty(len(table), np.int64), np.empty(len(table), np.int64), -1
    held = np.zeros(len(weights), np.int64)
    chosen = np.zeros((len(degree_change) + 63) // 64, np.int64)
    writing, zeros = len(columns) > 0, 0
    for row in range(first, last):
        runs = _state_at(table, kept, row, runs, modes, counts)
        degree, room = 0, limit
        for run in range(runs):
            held[modes[run]] = counts[run]
            degree += counts[run]
            room -= weights[modes[run]] * counts[run]
        # Mark in `chosen`, a bit each, the shifts whose creators this row can supply.
        found, node, ahead = 0, 0, 0
        while node < len(need):
            depth = 0
            while need[node, depth, 1] and held[need[node, depth, 0]] >= need[node, depth, 1]:
                depth += 1
            if need[node, depth, 1]:
                if depth:
                    node = skip[node, depth]
                else:
                    # Past an empty first mode, straight to the next occupied one.
                    while ahead < runs and modes[ahead] <= need[node, 0, 0]:
                        ahead += 1
                    node = first_node[modes[ahead] if ahead < runs else len(weights)]
                continue
            for k in range(need_start[node], need_start[node + 1]):
                if need_cost[k] > room:
                    break
                chosen[need_shift[k] >> 6] |= 1 << (need_shift[k] & 63)
                found += 1
            node += 1
        if not writing:
            pointers[row - first + 1] = found
        place = pointers[row - first]
        for word in range(len(chosen) if writing else 0):
            bits, chosen[word] = chosen[word], 0
            while bits:
                shift = (word << 6) + trailing_zeros(bits)
                bits &= bits - 1
                squared = 1.0
                for k in range(shift_start[shift], shift_start[shift + 1]):
                    squared *= held[step[k, 0]] + step[k, 2]
                moves = step[shift_start[shift] : shift_start[shift + 1]]
                value = _occupied_terms(diagonals, term_start[shift], term_start[shift + 1], held, modes[:runs])
                rank = _moved_rank(table, modes, counts, runs, degree + degree_change[shift], moves)
                column = _locate(kept, rank) if len(kept) else rank
                # A column outside a weighted basis becomes a zero, which the caller removes.
                columns[place] = max(column, 0)
                values[place] = value * math.sqrt(squared) if column >= 0 else 0
                zeros += values[place] == 0
                place += 1
        for run in range(runs):
            held[modes[run]] = 0
    return zeros


@kernel
def _gather_tile(
    raising: tuple[Array, Array, Array],
    monomials: tuple[Array, Array],
    first: int,
    vector: Array,
    index: Array,
    weight: Array,
    lowered: Array,
) -> None:
    """lowered[β, w] = (a^β ψ)[first + w], each monomial β one step on from its parent."""
    (up, held, roots), (parent, last_mode) = raising, monomials
    for w in range(index.shape[1]):
        index[0, w], weight[0, w], lowered[0, w] = first + w, 1.0, vector[first + w]
    for b in range(1, len(index)):
        source, targets, occupations = parent[b], up[last_mode[b]], held[last_mode[b]]
        for w in range(index.shape[1]):
            state = index[source, w]
            target, amplitude = targets[state], weight[source, w] * roots[occupations[state]]
            index[b, w], weight[b, w], lowered[b, w] = target, amplitude, amplitude * vector[target]


@kernel
def _scatter_tile(index: Array, weight: Array, mixed: Array, out: Array) -> None:
    for b in range(len(index)):
        for w in range(index.shape[1]):
            out[index[b, w]] += weight[b, w] * mixed[b, w]


@kernel
def _mix_sparse(block: tuple[Array, Array, Array], lowered: Array, mixed: Array) -> None:
    starts, columns, entries = block
    count, width = lowered.shape
    for b in range(count):
        row, k, stop = mixed[b], starts[b], starts[b + 1]
        for w in range(width):
            row[w] = 0
        while k + 3 < stop and columns[k + 3] < count:
            c0, c1, c2, c3 = entries[k], entries[k + 1], entries[k + 2], entries[k + 3]
            x0, x1 = lowered[columns[k]], lowered[columns[k + 1]]
            x2, x3 = lowered[columns[k + 2]], lowered[columns[k + 3]]
            for w in range(width):
                row[w] += c0 * x0[w] + c1 * x1[w] + c2 * x2[w] + c3 * x3[w]
            k += 4
        while k < stop and columns[k] < count:
            c0, x0 = entries[k], lowered[columns[k]]
            for w in range(width):
                row[w] += c0 * x0[w]
            k += 1


@kernel
def _mix_dense(panels: Array, entries: Array, lowered: Array, mixed: Array) -> None:
    """One GEMM for each panel (first row, last row, columns, offset): the creators of one degree."""
    for k in range(len(panels)):
        first, last, columns, offset = panels[k, 0], panels[k, 1], panels[k, 2], panels[k, 3]
        if last > first:
            panel = entries[offset : offset + (last - first) * columns].reshape((last - first, columns))
            np.dot(panel, lowered[:columns], mixed[first:last])


@kernel
def apply_tiles(
    raising: tuple[Array, Array, Array],
    monomials: tuple[Array, Array],
    block: tuple[Array, Array, Array],
    dense: tuple[Array, Array],
    tiles: Array,
    vector: Array,
    scratch: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    """out += Σ T[γ, β] a†^γ a^β ψ over the tiles (first state, width, monomials that fit, their degree)."""
    for tile in range(len(tiles)):
        first, width, count = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        size, shape = count * width, (count, width)
        index, weight = scratch[0][:size].reshape(shape), scratch[1][:size].reshape(shape)
        lowered, mixed = scratch[2][:size].reshape(shape), scratch[3][:size].reshape(shape)
        _gather_tile(raising, monomials, first, vector, index, weight, lowered)
        if len(dense[1]):
            _mix_dense(dense[0][tiles[tile, 3]], dense[1], lowered, mixed)
        else:
            _mix_sparse(block, lowered, mixed)
        _scatter_tile(index, weight, mixed, out)


@kernel
def evaluate_tile(table: Array, kept: Array, coefficients: Array, ratios: Array, out: Array) -> None:
    """out += Σ_α c_α Π_j ratios[j, α_j], sharing the products of leading runs between states."""
    modes, counts, runs = np.empty(len(table), np.int64), np.empty(len(table), np.int64), -1
    partial = np.ones((len(table) + 1, len(out)))
    for row in range(len(coefficients)):
        runs = _state_at(table, kept, row, runs, modes, counts)
        for run in range(0 if len(kept) else max(runs - 2, 0), runs):
            factor, before, after = ratios[modes[run], counts[run]], partial[run], partial[run + 1]
            for w in range(len(out)):
                after[w] = before[w] * factor[w]
        whole, value = partial[runs], coefficients[row]
        for w in range(len(out)):
            out[w] += value * whole[w]


@kernel
def contract_mode(powers: Array, inner: Array, first: Array, rest: Array, rows: tuple[int, int], out: Array) -> None:
    """out[r, c, x] = Σ_k powers[first_r, first_c, k] inner[rest_r, rest_c, x, k], for symmetric out."""
    degree = powers.shape[2]
    for r in range(rows[0], rows[1]):
        for c in range(r + 1):
            gap = abs(first[r] - first[c])
            if gap < degree:
                left, right = powers[first[r], first[c]], inner[rest[r], rest[c]]
                for x in range(out.shape[2]):
                    value = 0.0
                    for k in range(gap, degree, 2):
                        value += left[k] * right[x, k]
                    out[r, c, x] = value
                    out[c, r, x] = value
