"""The compiled walks along a graph's links, which evaluate nothing."""

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def depths_in_use(starts: Array, operands: Array, outputs: Array, is_input: Array) -> Array:
    """Each row's longest distance from the inputs, or -1 if no output depends on it."""
    depths = np.full(len(is_input), -1, np.int64)
    for row in outputs:
        depths[row] = 1
    for row in range(len(depths) - 1, -1, -1):
        if is_input[row]:
            depths[row] = 0
        elif depths[row] > 0:
            for k in range(starts[row], starts[row + 1]):
                depths[operands[k]] = 1
    for row in range(len(depths)):
        if depths[row] > 0:
            for k in range(starts[row], starts[row + 1]):
                depths[row] = max(depths[row], depths[operands[k]] + 1)
    return depths


@kernel
def follow_links(
    starts: Array, links: Array, factors: Array, rows: Array, stops: Array, ends: Array, reached: Array, weights: Array
) -> None:
    """Lists the stops that each row reaches, and the summed weights of the paths. With no room, only counts them."""
    size, count = len(stops), 0
    visitor, cursor, load = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size)
    path, order = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for number in range(1, len(rows) + 1):
        root, depth, listed = rows[number - 1], 0, 0
        path[0], cursor[root], load[root] = root, starts[root], 1.0
        # Depth first, so that a row is listed after all that it links to.
        while depth >= 0:
            row = path[depth]
            if stops[row] or cursor[row] == starts[row + 1]:
                order[listed] = row
                depth, listed = depth - 1, listed + 1
                continue
            link = links[cursor[row]]
            cursor[row] += 1
            if visitor[link] != number:
                depth += 1
                path[depth], visitor[link], cursor[link], load[link] = link, number, starts[link], 0.0
        for place in range(listed - 1, -1, -1):
            row = order[place]
            if not stops[row]:
                for k in range(starts[row], starts[row + 1]):
                    load[links[k]] += factors[k] * load[row]
                continue
            if len(reached):
                reached[count], weights[count] = row, load[row]
            count += 1
        ends[number] = count
