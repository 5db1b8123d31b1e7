"""The compiled loops of the sample paths, which are the columns of an array."""

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def fill_normals(random: np.random.Generator, normals: Array) -> None:
    """NumPy's own numbers, at a third of its cost."""
    for w in range(len(normals)):
        normals[w] = random.standard_normal()


@kernel
def fill_push(length: float, drift: Array, noise: Array, normals: Array, push: Array) -> None:
    """Euler's step. The noise has a column for each path, or one for all."""
    root = np.sqrt(length)
    for j in range(len(push)):
        if noise.shape[1] == 1:
            size = root * noise[j, 0]
            for w in range(push.shape[1]):
                push[j, w] = length * drift[j, w] + size * normals[j, w]
        else:
            for w in range(push.shape[1]):
                push[j, w] = length * drift[j, w] + root * noise[j, w] * normals[j, w]


@kernel
def fill_correction(length: float, before: Array, after: Array, move: Array, moved: Array, correction: Array) -> None:
    """What is still to be damped of Heun's correction. Its other part, a second move, is added to `moved`."""
    for j in range(len(move)):
        for w in range(move.shape[1]):
            correction[j, w] = length / 2 * (after[j, w] - before[j, w]) - move[j, w]
            moved[j, w] += move[j, w]


@kernel
def fill_neighbours(mean: Array, widths: Array, points: Array) -> None:
    """The mean moved forwards along each variable, and then backwards."""
    size = len(mean)
    for j in range(size):
        for w in range(2 * size):
            points[j, w] = mean[j]
        points[j, j], points[j, size + j] = mean[j] + widths[j], mean[j] - widths[j]


@kernel
def fill_slopes(values: Array, widths: Array, slopes: Array) -> None:
    """From the values at those neighbours; 0 where one is not finite."""
    size = len(widths)
    for i in range(size):
        for j in range(size):
            slope = (values[i, j] - values[i, size + j]) / (2 * widths[j])
            slopes[i, j] = slope if abs(slope) < np.inf else 0.0


@kernel
def fill_moments(x: Array, weights: Array, mean: Array, std: Array) -> None:
    """A path without weight need not be finite."""
    total = 0.0
    for w in range(len(weights)):
        total += weights[w]
    for j in range(len(x)):
        first = second = 0.0
        for w in range(len(weights)):
            value = x[j, w]
            first += weights[w] * (value if weights[w] > 0 else 0.0)
        middle = first / total
        for w in range(len(weights)):
            apart = x[j, w] - middle
            second += weights[w] * (apart * apart if weights[w] > 0 else 0.0)
        mean[j], std[j] = middle, np.sqrt(second / total)


@kernel
def mark_within(x: Array, middle: Array, reach: Array, is_within: Array) -> None:
    for w in range(len(is_within)):
        is_within[w] = True
    for j in range(len(x)):
        own, limit = middle[j], reach[j]
        for w in range(len(is_within)):
            is_within[w] &= abs(x[j, w] - own) <= limit


@kernel
def fill_cells(x: Array, middle: Array, unit: Array, shells: Array, farthest: Array, cells: Array) -> None:
    """0 in the core; otherwise by the row of (x - middle) / unit that is largest, its sign, and its shell.

    `shells` gives the shell for each whole number of units. The last one has no end.
    """
    per_side = shells[-1] + 1
    for w in range(len(cells)):
        farthest[w], cells[w] = 0.0, 0
    for j in range(len(x)):
        own, scale = middle[j], 1 / unit[j]
        for w in range(len(cells)):
            z = (x[j, w] - own) * scale
            is_farther = abs(z) > farthest[w]
            cells[w] = (2 * j + (z > 0)) * per_side if is_farther else cells[w]
            farthest[w] = abs(z) if is_farther else farthest[w]
    for w in range(len(cells)):
        shell = shells[np.uint64(min(farthest[w], len(shells) - 1.0))]
        cells[w] = cells[w] + shell if shell else 0


@kernel
def resampled(cells: Array, weights: Array, wanted: Array, least: float, offset: float) -> tuple[Array, Array]:
    """Systematic resampling to about the number that is wanted in each cell: the paths chosen, and their weights."""
    shares, starts, order = np.empty(len(wanted)), np.empty(len(wanted), np.int64), np.empty(len(cells), np.int64)
    for cell in range(len(wanted)):
        shares[cell], starts[cell] = 0.0, 0
    for w in range(len(cells)):
        shares[np.uint64(cells[w])] += weights[w]
        starts[np.uint64(cells[w])] += 1
    before, room = 0, len(cells) + 1
    for cell in range(len(wanted)):
        room += wanted[cell] if starts[cell] else 0
        shares[cell] = max(shares[cell] / wanted[cell], least)
        starts[cell], before = before, before + starts[cell]
    for w in range(len(cells)):
        order[np.uint64(starts[np.uint64(cells[w])])] = w
        starts[np.uint64(cells[w])] += 1
    chosen, copies, count, due = np.empty(room, np.int64), np.empty(room), 0, offset
    for place in range(len(order)):
        path = np.uint64(order[place])
        weight, share = weights[path], shares[np.uint64(cells[path])]
        # A path near its cell's share is left alone, as needless copies only add noise.
        share = weight if (weight > share / 2) & (weight < 2 * share) else share
        due += weight / share
        while count + 1 <= due and count < room:
            chosen[np.uint64(count)], copies[np.uint64(count)] = path, share
            count += 1
    return chosen[:count], copies[:count]
