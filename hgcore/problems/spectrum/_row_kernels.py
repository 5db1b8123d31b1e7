"""Kernels that make the rows of an operator on a list of states.

A state's key is Σ α_j R_j modulo 2⁶⁴ for fixed random R_j, so a term changes every key by the same amount. Two of
ten million states share a key about once in 10⁵ runs. A table has rows (key, position + 1), and is probed linearly.
The arrays of an operator are described in `_rows.Moves`.
"""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def _slot(table: Array, key: int) -> int:
    """Where the key is, or else where it belongs."""
    mask = len(table) - 1
    slot = (((key ^ (key >> 29)) * 0x2545F4914F6CDD1D) >> 32) & mask
    while table[slot, 1] and table[slot, 0] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def fill_table(keys: Array, table: Array) -> None:
    for position in range(len(keys)):
        slot = _slot(table, keys[position])
        table[slot, 0] = keys[position]
        table[slot, 1] = position + 1


@kernel
def _polynomial(state: Array, first: int, stop: int, shared: Array, skips: Array, values: Array) -> float:
    """The sum of some terms' coefficients, each times its falling factorial of the occupations."""
    total = values[0] * 0
    term = first
    while term < stop:
        if shared[term, 0] >= 0 and state[shared[term, 0]] == 0:
            term = skips[term]
            continue
        factor, previous, repeats = 1.0, -1, 0
        for place in range(shared.shape[1]):
            mode = shared[term, place]
            if mode < 0:
                break
            repeats = repeats + 1 if mode == previous else 0
            factor *= state[mode] - repeats
            previous = mode
        total += factor * values[term]
        term += 1
    return total  # type: ignore[no-any-return]


@kernel
def _shift(state: Array, modes: Array, move: int, step: int) -> float:
    """Raises or lowers the state in place, and returns the square of the amplitude."""
    square = 1.0
    for place in range(modes.shape[1]):
        mode = modes[move, place]
        if mode < 0:
            break
        square *= state[mode] + (step > 0)
        state[mode] += step
    return square


@kernel
def fill_diagonal(states: Array, stop: int, shared: Array, skips: Array, values: Array, diagonal: Array) -> None:
    for row in range(len(states)):
        diagonal[row] = _polynomial(states[row], np.int64(0), stop, shared, skips, values).real  # type: ignore[arg-type]


@kernel
def connect(
    states: Array,
    keys: Array,
    inside: Array,
    moves: tuple[Array, ...],
    part: int,
    parts: int,
    least: Array,
    outside: Array,
    columns: tuple[Array, ...],
    found: tuple[Array, ...],
) -> int:
    """The columns of the operator at `states`, without the diagonal. Returns -1 if `columns` is too short.

    With no `parts`, the rows are the states in the table `inside`. Otherwise they are the other states whose key
    falls in this part, numbered as they are met: their count is returned, and `found` gets the column and move that
    led to each and its diagonal entry. There an entry whose square is below `least` only adds that square to `lost`.
    """
    lowered, raised, steps, blocks, starts, shared, skips, values = moves
    pointers, rows, entries, lost = columns
    origins, ways, diagonal = found
    state = np.empty(states.shape[1], states.dtype)
    up, down = np.int64(1), np.int64(-1)
    used = count = 0
    for column in range(len(states)):
        for mode in range(len(state)):
            state[mode] = states[column, mode]
        for block in range(len(blocks) - 1):
            first = blocks[block]
            if lowered[first, 0] >= 0 and state[lowered[first, 0]] == 0:
                continue
            square = _shift(state, lowered, first, down)  # type: ignore[arg-type]
            for move in range(first, blocks[block + 1] if square else first):
                key = keys[column] + steps[move]
                if parts and (((key >> 40) & 0xFFFFFF) * parts) >> 24 != part:
                    continue
                row = inside[_slot(inside, key), 1] - 1
                if (row < 0) != (parts > 0):
                    continue
                entry = _polynomial(state, starts[move], starts[move + 1], shared, skips, values)
                if entry == 0:
                    continue
                if used == len(rows):
                    return -1
                entry *= math.sqrt(square * _shift(state, raised, move, up))  # type: ignore[arg-type]
                size = entry.real**2 + entry.imag**2
                if parts and size < least[column]:
                    lost[column] += size
                elif parts:
                    slot = _slot(outside, key)
                    if not outside[slot, 1]:
                        origins[count], ways[count] = column, move
                        diagonal[count] = _polynomial(state, starts[0], starts[1], shared, skips, values).real
                        count += 1
                        outside[slot, 0], outside[slot, 1] = key, count
                    row = outside[slot, 1] - 1
                if row >= 0:
                    rows[used], entries[used] = row, entry
                    used += 1
                _shift(state, raised, move, down)  # type: ignore[arg-type]
            _shift(state, lowered, first, up)  # type: ignore[arg-type]
        pointers[column + 1] = used
    return count


@kernel
def weigh(
    residuals: Array, diagonal: Array, levels: Array, needs: Array, weights: Array, norms: Array, depths: Array
) -> None:
    """Divides each residual by the root of its energy denominator, and gives each row its largest weight.

    The denominator is that of the exact two-state problem, so it stays finite at a resonance. `depths` gets how far
    below each level the diagonal of a state that it reaches lies, and `norms` the squared residuals.
    """
    for row in range(len(residuals)):
        weight = 0.0
        for level in range(len(levels)):
            residual = residuals[row, level]
            square = residual.real**2 + residual.imag**2
            gap = diagonal[row] - levels[level]
            inverse = 1 / (abs(gap) / 2 + math.sqrt(gap * gap / 4 + square) + 1e-100)
            residuals[row, level] = residual * math.sqrt(inverse)
            depth = max(-gap, 0.0)
            norms[level] += square
            depths[level] = max(depths[level], depth)
            weight = max(weight, (square * inverse + depth) * needs[level])
        weights[row] = weight
