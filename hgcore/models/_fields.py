"""Functions of the variables and of time, as graphs whose last input is the time."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError, WrongTypeError
from hgcore.algebra._real import RealPolynomial
from hgcore.models._graph import Graph
from hgcore.models._kernels import ABS, DIVIDE, MULTIPLY, SQRT, SUM
from hgcore.models._recording import record
from hgcore.models._structure import polynomials, row_degrees
from hgcore.models._symbolic import Symbolic, variables
from hgcore.models._tape import Tape

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def with_time(function: Any, name: str) -> Callable[[Any, Any], Any]:
    """As a function of (x, t). One with two required arguments takes the time: second, or first if it is named t."""
    if not callable(function):
        raise WrongTypeError(f"{name} must be a function of the vector of variables, not {type(function).__name__}")
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        listed = []
    required = [one.name for one in listed if one.kind in _POSITIONAL and one.default is one.empty]
    if len(required) != 2:
        return lambda x, _: function(x)
    if required[0] in ("t", "time") and required[1] not in ("t", "time"):
        return lambda x, t: function(t, x)
    return lambda x, t: function(x, t)


def field(function: Any, typical: Array, name: str, count: int) -> Graph:
    """The graph of a user's function with `count` values. `typical` is a point where it is defined."""
    timed = with_time(function, name)
    graph = record(lambda inputs: timed(inputs[:-1], inputs[-1]), np.append(typical, 0.5), name)
    found = len(graph.outputs) if isinstance(graph, Graph) else graph.size
    if found != count:
        raise InputError(f"{name} must give {count} value(s), not {found}")
    if not isinstance(graph, Graph):
        raise InputError(f"{graph.notes[0].split(', so it was called')[0]}; use NumPy's functions and np.where")
    if not np.isfinite(graph.weights).all() or not np.isfinite(graph.offsets).all():
        raise InputError(f"{name} has a coefficient that is not finite")
    return graph


def constant_field(values: Array, size: int) -> Graph:
    tape = Tape()
    tape.inputs(size + 1)
    return tape.graph(tape.constants(np.asarray(values, float)))


def values_at(graph: Graph, points: Array, time: float) -> Array:
    """One row per output, at points that are columns."""
    return graph(np.vstack([points, np.full(points.shape[1], time)]))


def degree_in_space(graph: Graph) -> float:
    """0 if it does not depend on the variables, and infinite if it is no polynomial in them."""
    return float(row_degrees(graph, np.arange(graph.inputs) < graph.inputs - 1)[graph.outputs].max(initial=0))


def depends_on_time(graph: Graph) -> bool:
    return bool(row_degrees(graph, np.arange(graph.inputs) == graph.inputs - 1)[graph.outputs].any())


def polynomials_at(graph: Graph, time: float) -> list[RealPolynomial]:
    """Raises `NotPolynomialError` if the degree in space is infinite."""
    found = polynomials(graph, [*map(RealPolynomial.variable, range(graph.inputs - 1)), RealPolynomial.of(time)])
    if not all(math.isfinite(value) for part in found for value in part.terms.values()):
        raise InputError(f"a coefficient is not finite at t = {time:g}")
    return found


def squared(graph: Graph) -> Graph:
    """Of each output, with roots cancelled: (σ √x)² is the polynomial σ² x, which is defined for negative x too."""
    tape = Tape()
    rows = Symbolic(tape, tape.splice(graph, variables(tape, graph.inputs).rows))

    def square(row: int, depth: int = 0) -> Any:
        entries = slice(graph.starts[row], graph.starts[row + 1])
        operation, operands = graph.operations[row], graph.operands[entries]
        if operation == SQRT:
            return rows[operands[0]]
        # A root stands near the top of an expression, and a long product must not be followed down every branch.
        if depth < 6:
            if operation == ABS:
                return square(operands[0], depth + 1)
            if operation == SUM and len(operands) == 1 and not graph.offsets[row]:
                return graph.weights[entries][0] ** 2 * square(operands[0], depth + 1)
            if operation in (MULTIPLY, DIVIDE):
                first, second = (square(operand, depth + 1) for operand in operands)
                return first * second if operation == MULTIPLY else first / second
        return rows[row] * rows[row]

    return tape.graph(np.array([square(row).rows for row in graph.outputs]))


def restricted(graph: Graph, kept: Array) -> Graph:
    """The outputs `kept`, as a function of the variables `kept` and of time. They must depend on no others."""
    tape = Tape()
    inputs = tape.inputs(len(kept) + 1)
    rows = tape.constants(np.zeros(graph.inputs))
    rows[[*kept, -1]] = inputs
    return tape.graph(tape.splice(graph, rows)[graph.outputs[kept]])
