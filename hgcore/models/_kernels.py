"""The compiled interpreter of graphs, and the ODE stepper that calls it. Numba's cache sees changes only file by file.

Each instruction runs over a tile of points at once, so that interpreting it costs little beside the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel

Code = tuple[Array, Array, Array, Array, Array]

# An operation's code is its place here.
OPERATIONS = (
    *("input", "sum", "multiply", "divide", "power", "minimum", "maximum", "less", "less_equal", "where"),
    *("abs", "floor", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arctanh", "erf", "erfc", "lgamma"),
)
INPUT, SUM, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, WHERE = range(10)
ABS, FLOOR, SQRT, EXP, EXPM1, LOG, LOG1P, SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN = range(10, 23)
SINH, COSH, TANH, ARCSINH, ARCTANH, ERF, ERFC, LGAMMA = range(23, 31)


@kernel
def _function(operation: int, x: float) -> float:
    if operation == EXPM1:
        return math.expm1(x)
    if operation == LOG1P:
        return math.log1p(x)
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TAN:
        return math.tan(x)
    if operation == ARCSIN:
        return math.asin(x)
    if operation == ARCCOS:
        return math.acos(x)
    if operation == ARCTAN:
        return math.atan(x)
    if operation == SINH:
        return math.sinh(x)
    if operation == COSH:
        return math.cosh(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == ARCSINH:
        return math.asinh(x)
    if operation == ARCTANH:
        return math.atanh(x)
    if operation == ERF:
        return math.erf(x)
    if operation == ERFC:
        return math.erfc(x)
    if operation == LGAMMA:
        return math.lgamma(x)
    if operation == FLOOR:
        return float(np.floor(x))
    return abs(x)


@kernel
def _pair(operation: int, x: float, y: float) -> float:
    if operation == POWER:
        return float(x**y)
    if operation == LESS:
        return 1.0 if x < y else 0.0
    if operation == LESS_EQUAL:
        return 1.0 if x <= y else 0.0
    if math.isnan(x) or math.isnan(y):
        return math.nan
    return min(x, y) if operation == MINIMUM else max(x, y)


@kernel
def execute(code: Code, inputs: int, table: Array) -> None:
    """Fills the table, which has a row per instruction and a column per point. The inputs are its first rows."""
    operations, starts, operands, weights, offsets = code
    # Unsigned indices spare the checks for negative ones, and views of rows would each count a reference.
    width = np.uint64(table.shape[1])
    for row in range(np.uint64(inputs), np.uint64(len(operations))):
        operation, first, last = operations[row], np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])
        if operation == SUM:
            offset = offsets[row]
            for w in range(width):
                table[row, w] = offset
            for k in range(first, last):
                x, weight = np.uint64(operands[k]), weights[k]
                for w in range(width):
                    table[row, w] += weight * table[x, w]
            continue
        x, y = np.uint64(operands[first]), np.uint64(operands[last - np.uint64(1)])
        if operation == MULTIPLY:
            for w in range(width):
                table[row, w] = table[x, w] * table[y, w]
        elif operation == DIVIDE:
            for w in range(width):
                table[row, w] = table[x, w] / table[y, w]
        elif operation == EXP:
            for w in range(width):
                table[row, w] = math.exp(table[x, w])
        elif operation == LOG:
            for w in range(width):
                table[row, w] = math.log(table[x, w])
        elif operation == SQRT:
            for w in range(width):
                table[row, w] = math.sqrt(table[x, w])
        elif operation == WHERE:
            chosen = np.uint64(operands[first + np.uint64(1)])
            for w in range(width):
                table[row, w] = table[chosen, w] if table[x, w] != 0 else table[y, w]
        elif operation < WHERE:
            for w in range(width):
                table[row, w] = _pair(operation, table[x, w], table[y, w])
        else:
            for w in range(width):
                table[row, w] = _function(operation, table[x, w])


@kernel
def evaluate(
    code: Code,
    outputs: Array,
    points: Array,
    span: tuple[int, int],
    table: Array,
    values: Array,
) -> None:
    """Writes the outputs for a span of the points. The last tile repeats the last point."""
    (start, stop), width = span, table.shape[1]
    for first in range(start, stop, width):
        for row in range(len(points)):
            for w in range(width):
                table[row, w] = points[row, min(first + w, stop - 1)]
        execute(code, len(points), table)
        for k in range(np.uint64(len(outputs))):
            source = np.uint64(outputs[k])
            for w in range(np.uint64(min(width, stop - first))):
                values[k, np.uint64(first) + w] = table[source, w]


RUNNING, FINISHED, FAILED, STIFF = range(4)
_EPSILON, _UNDERFLOW = 2.2e-16, 1e-290
# No step is asked to beat this many times the rounding error of its drift.
_NOISE_MARGIN = 16
# A variable that leaves zero like a high power of time has no relative accuracy for this many of the least steps.
_YOUNG_STEPS = 1000
# A point is stiff after so many steps bound by stability, with so many more like them behind it and ahead.
_STIFF_STEPS, _STEPS_BEHIND, _STEPS_AHEAD = 30, 200, 1000
# The rows of a tile's clocks. A switch is known to flip before WALL, and last did at ORIGIN.
_TIME, _PROPOSED, _STEP, _END, _LEAST, _WALL, _SLACK, _ORIGIN, _ERROR, _STIFFNESS, _STEPS = range(11)


class Method(NamedTuple):
    """A Runge-Kutta method, or a Rosenbrock method if it has couplings. Its last stage is the step's result.

    Attributes:
        errors: The stages' weights in the error, and in an estimate of lower order that tempers it.
        order: The power of the step in the error.
        depth: How far below its peak a variable keeps its relative accuracy.
    """

    nodes: Array
    weights: Array
    errors: Array
    couplings: Array
    gammas: Array
    order: float
    depth: float


@kernel
def _rounding(code: Code, inputs: int, table: Array, noise: Array) -> None:
    """Bounds the rounding error of each entry of a filled table, to first order."""
    operations, starts, operands, weights, offsets = code
    width = np.uint64(table.shape[1])
    for row in range(np.uint64(len(operations))):
        for w in range(width):
            noise[row, w] = _EPSILON * (abs(table[row, w]) + abs(offsets[row]))
        if row < inputs:
            continue
        operation, first, last = operations[row], starts[row], starts[row + np.uint64(1)]
        if operation == SUM:
            for k in range(first, last):
                x, weight = np.uint64(operands[k]), abs(weights[k])
                for w in range(width):
                    noise[row, w] += weight * noise[x, w]
            continue
        x, y = np.uint64(operands[first]), np.uint64(operands[last - 1])
        if operation == MULTIPLY:
            for w in range(width):
                noise[row, w] += noise[x, w] * abs(table[y, w]) + noise[y, w] * abs(table[x, w])
        elif operation == DIVIDE:
            for w in range(width):
                noise[row, w] += (noise[x, w] + noise[y, w] * abs(table[row, w])) / abs(table[y, w])
        elif operation == WHERE:
            for w in range(width):
                noise[row, w] = noise[operands[first + 1], w] if table[x, w] != 0 else noise[y, w]
        elif operation in (MINIMUM, MAXIMUM):
            for w in range(width):
                noise[row, w] = noise[x, w] if table[row, w] == table[x, w] else noise[y, w]
        elif operation == EXP:
            for w in range(width):
                noise[row, w] += noise[x, w] * table[row, w]
        elif operation in (POWER, SQRT, LOG):
            for w in range(width):
                size = 1.0 if operation == LOG else abs(table[row, w])
                noise[row, w] += size * noise[x, w] / (abs(table[x, w]) + noise[x, w] + _UNDERFLOW)
        elif operation > WHERE and operation != FLOOR:
            for w in range(width):
                noise[row, w] += abs(_function(operation, table[x, w] + noise[x, w]) - table[row, w])


@kernel
def _factorize(matrices: Array, pivots: Array, w: int) -> None:
    """LU with row exchanges, in place, of one lane's matrix."""
    size = matrices.shape[1]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrices[w, i, k]) > abs(matrices[w, best, k]):
                best = i
        pivots[w, k] = best
        for j in range(k, size):
            matrices[w, k, j], matrices[w, best, j] = matrices[w, best, j], matrices[w, k, j]
        for i in range(k + 1, size):
            factor = matrices[w, i, k] = matrices[w, i, k] / matrices[w, k, k]
            if factor != 0:
                for j in range(k + 1, size):
                    matrices[w, i, j] -= factor * matrices[w, k, j]


@kernel
def _substitute(matrices: Array, pivots: Array, w: int, stages: Array, s: int) -> None:
    size = matrices.shape[1]
    for k in range(size):
        stages[s, k, w], stages[s, pivots[w, k], w] = stages[s, pivots[w, k], w], stages[s, k, w]
        for i in range(k + 1, size):
            stages[s, i, w] -= matrices[w, i, k] * stages[s, k, w]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            stages[s, k, w] -= matrices[w, k, j] * stages[s, j, w]
        stages[s, k, w] /= matrices[w, k, k]


@kernel
def _accumulate(target: Array, weights: Array, row: int, stages: Array) -> None:
    """Adds the stages, weighted by one row of a method's table."""
    for s in range(np.uint64(weights.shape[1])):
        weight = weights[row, s]
        if weight != 0:
            for i in range(np.uint64(stages.shape[1])):
                for w in range(np.uint64(stages.shape[2])):
                    target[i, w] += weight * stages[s, i, w]


@kernel
def _propose(clocks: Array, w: int, target: float) -> None:
    """Chooses a lane's step: it ends on the next output, and halves the way to a switch."""
    time = clocks[_TIME, w]
    least = 4 * _EPSILON * max(abs(time), 1e-6 * abs(target)) * clocks[_SLACK, w]
    step, gap = max(clocks[_PROPOSED, w], least), clocks[_WALL, w] - time
    step = min(step, gap / 2 if gap > 2 * least else gap)
    clocks[_END, w] = min(time + step, target)
    clocks[_STEP, w], clocks[_LEAST, w] = clocks[_END, w] - time, least


@kernel
def _judge(clocks: Array, w: int, is_switching: bool, order: float) -> int:
    """1 to accept a lane's step, 0 to try again, -1 to give up. Sets the next step."""
    step, error, end = clocks[_STEP, w], clocks[_ERROR, w], clocks[_END, w]
    is_least = step <= 2.5 * clocks[_LEAST, w]
    if is_switching and error < math.inf:
        if not is_least:
            clocks[_WALL, w] = end
            return 0
        clocks[_WALL, w], clocks[_SLACK, w], clocks[_ORIGIN, w] = math.inf, 1.0, end
        return 1
    factor = min(max(0.85 * (error + 1e-30) ** (-1 / order), 0.1), 6.0)
    if error > 1:
        clocks[_PROPOSED, w] = step * factor
        return -1 if is_least else 0
    # A step that was cut short says little about the next.
    is_short = step < 0.5 * clocks[_PROPOSED, w]
    clocks[_PROPOSED, w] = max(step * factor, clocks[_PROPOSED, w]) if is_short else step * factor
    if end >= clocks[_WALL, w]:
        # The switch did not flip after all, perhaps because so short a step leaves the variables as they are.
        clocks[_WALL, w], clocks[_SLACK, w] = math.inf, min(4 * clocks[_SLACK, w], 1e6)
    return 1


@kernel
def integrate(
    drift: tuple[Code, Array, int],
    slopes: tuple[Code, Array],
    method: Method,
    limits: tuple[float, float, int, int],
    times: Array,
    queue: Array,
    progress: tuple[Array, Array, Array, Array],
    values: Array,
) -> None:
    """Advances the queued points through the ascending times, each in a lane of a tile with its own step.

    The drift's outputs are the variables' rates, then switches, whose flips are found by bisection; the last few mark
    mere kinks. The slopes are the rates' derivatives in the variables and time. The drift sees time times the sign.
    `progress` holds each point's inputs, time, status and count of steps.
    """
    (code, outputs, kinks), (slope_code, slope_outputs) = drift, slopes
    (tolerance, sign, most_steps, width), (points, reached, status, spent) = limits, progress
    size, inputs, last = values.shape[0], len(points), len(method.nodes) - 1
    is_implicit, lanes = len(method.couplings) > 0, np.uint64(width)
    table, noise = np.zeros((len(code[0]), width)), np.zeros((len(code[0]), width))
    slope_table, switches = np.zeros((len(slope_code[0]), width)), np.zeros((len(outputs), width))
    state, peaks, births = np.zeros((size, width)), np.zeros((size, width)), np.zeros((size, width))
    floors, before, errors = np.zeros((size, width)), np.zeros((size, width)), np.zeros((size, width))
    coarse, ageing, clocks = np.zeros((size, width)), np.zeros((size, width)), np.zeros((_STEPS + 1, width))
    stages, norms = np.zeros((last + 1, size, width)), np.zeros((5, width))
    jumps, has_flipped = len(outputs) - kinks, np.zeros(width, np.bool_)
    matrices, pivots = np.zeros((width if is_implicit else 0, size, size)), np.zeros((width, size), np.int64)
    owners, due, taken, active = np.zeros(width, np.int64) - 1, np.zeros(width, np.int64), 0, 0
    while active or taken < len(queue):
        for w in range(width):
            if owners[w] < 0 and taken < len(queue):
                point = owners[w] = queue[taken]
                taken, active, due[w] = taken + 1, active + 1, 0
                while times[due[w]] <= reached[point]:
                    due[w] += 1
                for row in range(inputs):
                    table[row, w] = points[row, point]
                for i in range(size):
                    state[i, w], peaks[i, w], births[i, w] = points[i, point], 0.0, -math.inf
                clocks[_TIME, w] = clocks[_ORIGIN, w] = reached[point]
                clocks[_PROPOSED, w] = (times[due[w]] - reached[point]) / 64
                clocks[_WALL, w], clocks[_SLACK, w], clocks[_STIFFNESS, w], clocks[_STEPS, w] = math.inf, 1.0, 0.0, 0.0
            if owners[w] >= 0:
                _propose(clocks, w, times[due[w]])

        for s in range(last + 1):
            for i in range(np.uint64(size)):
                for w in range(lanes):
                    before[i, w], table[i, w] = table[i, w], 0.0
            # The increments are summed first, so that the variables are rounded once.
            _accumulate(table, method.weights, s, stages)
            for i in range(np.uint64(size)):
                for w in range(lanes):
                    table[i, w] += state[i, w]
            for w in range(lanes):
                table[size, w] = sign * min(clocks[_TIME, w] + method.nodes[s] * clocks[_STEP, w], clocks[_END, w])
            execute(code, inputs, table)
            for i in range(np.uint64(size)):
                source = np.uint64(outputs[i])
                for w in range(lanes):
                    stages[s, i, w] = sign * clocks[_STEP, w] * table[source, w]
            if s == 0:
                _rounding(code, inputs, table, noise)
                for k in range(len(outputs)):
                    for w in range(lanes):
                        switches[k, w] = table[outputs[k], w]
                for i in range(size):
                    for w in range(lanes):
                        floor = _NOISE_MARGIN * clocks[_STEP, w] * noise[outputs[i], w]
                        floors[i, w] = floor if floor < math.inf else 0.0
                has_flipped.fill(False)
            for k in range(size, jumps):
                for w in range(lanes):
                    has_flipped[w] |= abs(table[outputs[k], w] - switches[k, w]) > 0
            if s == 0 and is_implicit:
                for row in range(inputs):
                    for w in range(lanes):
                        slope_table[row, w] = table[row, w]
                execute(slope_code, inputs, slope_table)
                for w in range(width):
                    for i in range(size if owners[w] >= 0 else 0):
                        for j in range(size + 1):
                            slope = sign * clocks[_STEP, w] * slope_table[slope_outputs[i * (size + 1) + j], w]
                            slope = slope if abs(slope) < math.inf else 0.0
                            if j < size:
                                matrices[w, i, j] = -slope
                            else:
                                ageing[i, w] = sign * clocks[_STEP, w] * slope
                        floors[i, w] /= 1 + abs(matrices[w, i, i])
                        matrices[w, i, i] += 1 / method.gammas[0]
                    if owners[w] >= 0:
                        _factorize(matrices, pivots, w)
            if is_implicit and s < last:
                _accumulate(stages[s], method.couplings, s, stages)
                for w in range(width):
                    if owners[w] >= 0:
                        for i in range(size):
                            stages[s, i, w] += method.gammas[s] * ageing[i, w]
                        _substitute(matrices, pivots, w, stages, s)

        errors.fill(0.0)
        coarse.fill(0.0)
        norms.fill(0.0)
        _accumulate(errors, method.errors, 0, stages)
        _accumulate(coarse, method.errors, 1, stages)
        for i in range(np.uint64(size)):
            for w in range(lanes):
                peaks[i, w] = max(peaks[i, w], abs(state[i, w]))
                births[i, w] = clocks[_TIME, w] if state[i, w] == 0 else births[i, w]
                magnitude = max(abs(state[i, w]), abs(table[i, w]), method.depth * peaks[i, w])
                unit = 1 / (tolerance * magnitude + floors[i, w] + _UNDERFLOW)
                is_young = clocks[_END, w] - births[i, w] <= _YOUNG_STEPS * clocks[_LEAST, w]
                unit = 0.0 if is_young else unit
                # The product with zero makes the error NaN where the result or its rate is not finite.
                norms[0, w] += (errors[i, w] * unit) ** 2 + 0 * table[i, w] + 0 * stages[last, i, w]
                norms[1, w] += (coarse[i, w] * unit) ** 2
                norms[2, w] += ((stages[last, i, w] - stages[last - 1, i, w]) * unit) ** 2
                norms[3, w] += ((table[i, w] - before[i, w]) * unit) ** 2
                norms[4, w] += ((table[outputs[i], w] - switches[i, w]) * clocks[_STEP, w] * unit) ** 2

        for w in range(width):
            point = owners[w]
            if point < 0:
                continue
            error = norms[0, w] / math.sqrt(norms[0, w] + 0.01 * norms[1, w] + _UNDERFLOW)
            clocks[_ERROR, w] = error if norms[0, w] + norms[1, w] < math.inf else math.inf
            is_switching = is_kinked = False
            for k in range(size, len(outputs)):
                if abs(table[outputs[k], w] - switches[k, w]) > 0:
                    # A kink misleads the error estimate, so only a step that Euler's method could take may cross it.
                    is_switching |= k < jumps or norms[4, w] > 1
                    is_kinked = True
            if has_flipped[w] and clocks[_STEP, w] <= _YOUNG_STEPS * clocks[_LEAST, w]:
                is_switching = True  # So near a jump, rounding may put an inner stage alone beyond it.
            elif has_flipped[w] and not is_switching:
                clocks[_ERROR, w] = max(clocks[_ERROR, w], 2**method.order)  # It flipped back: halve the step.
            verdict = _judge(clocks, w, is_switching, method.order)
            if is_kinked and verdict > 0:
                clocks[_WALL, w], clocks[_SLACK, w] = math.inf, 1.0
            clocks[_STEPS, w] += 1
            outcome = FAILED if verdict < 0 or clocks[_STEPS, w] > most_steps else RUNNING
            if verdict > 0:
                time = clocks[_TIME, w] = clocks[_END, w]
                for i in range(size):
                    state[i, w] = table[i, w]
                if time >= times[due[w]]:
                    for i in range(size):
                        values[i, due[w], point] = state[i, w]
                    due[w] += 1
                # The last two stages share their time, so their differences give the step times the fastest rate.
                is_bound = not is_implicit and norms[2, w] > norms[3, w]
                clocks[_STIFFNESS, w] = max(clocks[_STIFFNESS, w] + (1 if is_bound else -1), 0)
                room = min((time - clocks[_ORIGIN, w]) / _STEPS_BEHIND, (times[-1] - time) / _STEPS_AHEAD)
                if due[w] == len(times):
                    outcome = FINISHED
                elif clocks[_STIFFNESS, w] >= _STIFF_STEPS and clocks[_PROPOSED, w] < room:
                    outcome = STIFF
            if outcome != RUNNING:
                status[point], reached[point] = outcome, clocks[_TIME, w]
                spent[point] += clocks[_STEPS, w]
                for i in range(size):
                    points[i, point] = state[i, w]
                owners[w], active = -1, active - 1
