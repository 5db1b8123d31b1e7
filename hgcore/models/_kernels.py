"""The compiled interpreter of graphs. One file, because Numba's cache sees changes only file by file.

Each instruction runs over a tile of points at once, so that interpreting it costs little beside the arithmetic.
"""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._threads import kernel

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
def execute(code: tuple[Array, Array, Array, Array, Array], inputs: int, table: Array) -> None:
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
    code: tuple[Array, Array, Array, Array, Array],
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
