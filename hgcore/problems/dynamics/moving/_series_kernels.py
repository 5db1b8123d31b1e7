"""The compiled loops of the series. They share one file because Numba's cache sees changes only file by file.

A problem is data: tables that say which vectors of one workspace to combine. Their indices are unsigned, which spares
the checks for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel

_Index = int | np.uint64


def _record(*indices: str, has_weight: bool = False) -> np.dtype[np.void]:
    fields = [(name, "u8") for name in indices]
    return np.dtype([*fields, ("weight", "f8")] if has_weight else fields)


# numbers[target] += weight · numbers[left] · numbers[right]
LINK = _record("target", "left", "right", has_weight=True)
# The vector at `target` is that at `source`, lowered in one mode.
LOWERING = _record("target", "source", "count", "mode")
# A lowered series, times the weight and numbers[coefficient].
TERM = _record("source", "count", "coefficient", has_weight=True)
# A sum of terms and of raised children. `mode` is that of the raising operator which takes it to its parent.
NODE = _record("start", "count", "mode", "first_term", "last_term", "first_child", "last_child")


class Tables(NamedTuple):
    """The first nodes are the outputs: the drift's, then the squared noise's. The workspace begins with the series.

    Attributes:
        up: The place of each state when it is raised in each mode.
        factors: That mode's occupation there.
    """

    links: Array
    lowerings: Array
    terms: Array
    nodes: Array
    up: Array
    factors: Array


@kernel
def _add(work: Array, target: _Index, source: _Index, count: _Index, weight: float) -> None:
    for w in range(count):
        work[target + w] += weight * work[source + w]


@kernel
def _add_raised(
    up: Array, factors: Array, mode: _Index, work: Array, target: _Index, source: _Index, count: _Index
) -> None:
    for w in range(count):
        work[target + up[mode, w]] += factors[mode, w] * work[source + w]


@kernel
def _clear(work: Array, target: _Index, count: _Index) -> None:
    for w in range(count):
        work[target + w] = 0.0


@kernel
def _add_children(nodes: Array, parent: _Index, numbers: Array, row: _Index, work: Array, target: _Index) -> None:
    """Each child of that node, times its mode's entry in the row of the covariance that begins at `row`."""
    for k in range(nodes[parent].first_child, nodes[parent].last_child):
        _add(work, target, nodes[k].start, nodes[k].count, numbers[row + nodes[k].mode])


@kernel
def multiply(tables: Tables, state: Array, numbers: Array, work: Array) -> None:
    """Fills the nodes, by Horner's rule in the raising operators C k. The drift's outputs still lack their children."""
    links, lowerings, terms, nodes, up, factors = tables
    size, spare = np.uint64(len(up)), np.uint64(len(work) - len(state))
    for w in range(len(state)):
        work[w] = state[w]
    work[0] = 1.0
    for i in range(size):
        numbers[i], work[up[i, 0]] = state[up[i, 0]], 0.0
        for j in range(size):
            pair = up[j, up[i, 0]]
            numbers[size + i * size + j], work[pair] = state[pair], 0.0
    for link in links:
        numbers[link.target] = 0.0
    for link in links:
        numbers[link.target] += link.weight * numbers[link.left] * numbers[link.right]
    for lowering in lowerings:
        target, source, mode = lowering.target, lowering.source, lowering.mode
        for w in range(lowering.count):
            work[target + w] = work[source + up[mode, w]]
    for backwards in range(len(nodes)):
        place = np.uint64(len(nodes) - 1 - backwards)
        node = nodes[place]
        _clear(work, node.start, node.count)
        for k in range(node.first_term, node.last_term):
            term = terms[k]
            _add(work, node.start, term.source, term.count, term.weight * numbers[term.coefficient])
        if place >= size and node.first_child < node.last_child:
            count = nodes[node.first_child].count
            for j in range(size):
                _clear(work, spare, count)
                _add_children(nodes, place, numbers, size + j * size, work, spare)
                _add_raised(up, factors, j, work, node.start, spare, count)


@kernel
def fill_rates(tables: Tables, state: Array, numbers: Array, work: Array, rates: Array) -> None:
    """The equations of `_hierarchy`. `numbers` holds the sources, after room for the mean and the covariance."""
    multiply(tables, state, numbers, work)
    nodes, up, factors = tables.nodes, tables.up, tables.factors
    size, series, spare = np.uint64(len(up)), np.uint64(0), np.uint64(len(work) - len(state))
    # The children, the noise and the frame's spreading all carry a factor k_i k_j, so they are raised together.
    for i in range(size):
        flux, count = nodes[i].start, nodes[size + i].count
        for j in range(i, size):
            _clear(work, spare, count)
            _add_children(nodes, i, numbers, size + j * size, work, spare)
            if i == j:
                _add(work, spare, nodes[size + i].start, count, 0.5)
                share = work[spare] + work[flux + up[i, 0]]
            else:
                _add_children(nodes, j, numbers, size + i * size, work, spare)
                share = work[spare] + work[flux + up[j, 0]] + work[nodes[j].start + up[i, 0]]
            rates[up[j, up[i, 0]]] = 2 * share if i == j else share
            _add(work, spare, series, count, -share)
            _add_raised(up, factors, j, work, flux, spare, count)
    _clear(work, spare, np.uint64(len(state)))
    for i in range(size):
        flux, count = nodes[i].start, nodes[i].count
        velocity = rates[up[i, 0]] = work[flux]
        _add(work, flux, series, count, -velocity)
        _add_raised(up, factors, i, work, spare, flux, count)
    rates[0] = 0.0
    for w in range(np.uint64((len(up) + 1) * (len(up) + 2) // 2), np.uint64(len(state))):
        rates[w] = work[spare + w]


@kernel
def combine_stages(weights: Array, stage: int, length: float, state: Array, stages: Array, trial: Array) -> None:
    """The state at which that stage is evaluated. The increments are summed first, so that it is rounded once."""
    for w in range(len(state)):
        trial[w] = 0.0
    for s in range(stage):
        weight = length * weights[stage, s]
        for w in range(len(state)):
            trial[w] += weight * stages[s, w]
    for w in range(len(state)):
        trial[w] += state[w]


@kernel
def fill_stages(
    tables: Tables,
    numbers: Array,
    work: Array,
    weights: Array,
    length: float,
    state: Array,
    stages: Array,
    trial: Array,
) -> None:
    """All but the first, for sources that stay as they are."""
    for stage in range(1, len(stages)):
        combine_stages(weights, stage, length, state, stages, trial)
        fill_rates(tables, trial, numbers, work, stages[stage])


@kernel
def judge_step(checks: Array, length: float, trial: Array, stages: Array, tolerances: Array) -> tuple[float, float]:
    """Of Dormand and Prince's seven stages: the error over the tolerances, and the step times the fastest rate.

    The latter is Hairer's test: the last two stages are taken at one time, so their difference shows that rate.
    """
    errors = changes = distances = 0.0
    for w in range(len(trial)):
        # The product with zero makes the error NaN where the result is not finite.
        error, distance = 0 * trial[w], 0.0
        for s in range(7):
            error += checks[0, s] * stages[s, w]
            distance += checks[1, s] * stages[s, w]
        errors += (length * error / (tolerances[w] + 1e-13 * abs(trial[w]))) ** 2
        changes += ((stages[6, w] - stages[5, w]) / tolerances[w]) ** 2
        distances += (distance / tolerances[w]) ** 2
    return math.sqrt(errors / len(trial)), math.sqrt(changes / distances)


@kernel
def fill_scales(parents: Array, modes: Array, roots: Array, std: Array, scales: Array) -> None:
    """Each state's scale is its parent's, times the spread and the root of the occupation of the mode that it adds."""
    scales[0] = 1.0
    for w in range(1, len(scales)):
        scales[w] = scales[np.uint64(parents[w])] * std[np.uint64(modes[w])] * roots[w]


@kernel
def follow_spread(state: Array, places: Array, floor: Array, finest: Array, widest: Array, std: Array) -> bool:
    """Fills in the spread that errors are measured in. False if a variance, at these places, is clearly negative."""
    is_sound = True
    for j in range(len(std)):
        variance = state[places[j]]
        is_sound &= variance >= -(floor[j] ** 2)
        widest[j] = max(widest[j], math.sqrt(abs(variance)))
        # The floor serves a start at a point, and then must not hide a spread that decays.
        std[j] = max(math.sqrt(abs(variance)), finest[j] * widest[j] if widest[j] > floor[j] else floor[j])
    return is_sound


@kernel
def fill_tolerances(state: Array, scales: Array, accuracies: Array, shape: tuple[int, int], tolerances: Array) -> float:
    """Returns the largest Hermite coefficient in the span `shape`, before which the state holds the moments."""
    largest = 0.0
    for w in range(len(state)):
        tolerances[w] = accuracies[w] * (scales[w] + (abs(state[w]) if w >= shape[0] else 0.0)) + 1e-290
    for w in range(shape[0], min(shape[1], len(state))):
        if abs(state[w]) > largest * scales[w]:
            largest = abs(state[w]) / scales[w]
    return largest


@kernel
def lower_rows(rows: Array, parents: Array, directions: Array, up: Array, lowered: Array) -> None:
    """Each result is its parent among the rows, lowered along its own direction."""
    for k in range(len(lowered)):
        parent = np.uint64(parents[k])
        for w in range(lowered.shape[1]):
            total = 0.0
            for j in range(len(up)):
                total += directions[k, j] * rows[parent, up[j, w]]
            lowered[k, w] = total
