"""The compiled loop of the elimination."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def orthogonalize(columns: Array, owners: Array, colours: Array, factor: Array) -> None:
    """Modified Gram-Schmidt at many points at once, in place.

    `columns[c, r, p]` holds, at point p, row r of the column of parameter `owners[c, r]`: parameters that share no
    row share a colour c. Columns past the colours are right-hand sides. `factor[j, c]` receives R's entry between
    parameter j and the column of colour c.
    """
    count, rows, width = np.uint64(len(columns)), np.uint64(columns.shape[1]), np.uint64(columns.shape[2])
    for colour in range(np.uint64(len(owners))):
        for later in range(colour, count):
            for row in range(rows):
                if owners[colour, row] >= 0:
                    owner = np.uint64(owners[colour, row])
                    for p in range(width):
                        factor[owner, later, p] += columns[colour, row, p] * columns[later, row, p]
        for parameter in np.flatnonzero(colours == colour):
            for p in range(width):
                for later in range(colour + np.uint64(1), count):
                    factor[parameter, later, p] /= factor[parameter, colour, p]
        for later in range(colour + np.uint64(1), count):
            for row in range(rows):
                if owners[colour, row] >= 0:
                    owner = np.uint64(owners[colour, row])
                    for p in range(width):
                        columns[later, row, p] -= factor[owner, later, p] * columns[colour, row, p]
        for parameter in np.flatnonzero(colours == colour):
            for p in range(width):
                norm = factor[parameter, colour, p] = math.sqrt(factor[parameter, colour, p])
                for later in range(colour + np.uint64(1), count):
                    factor[parameter, later, p] *= norm
