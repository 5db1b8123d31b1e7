"""Forward differentiation of a graph, into a graph. A derivative that is zero by structure costs nothing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.models._graph import Graph, Step
from hgcore.models._kernels import MULTIPLY, OPERATIONS, SUM, WHERE
from hgcore.models._symbolic import Symbolic, variables
from hgcore.models._tape import Tape

_ZERO = -1
_DIGAMMA_SHIFT = 8


def _digamma(x: Any) -> Any:
    """Reflected to the right of 1/2, shifted upwards, then by its asymptotic series: good to 1e-10."""
    right = np.where(x < 0.5, 1 - x, x)
    far = right + _DIGAMMA_SHIFT
    series = np.log(far) - 0.5 / far - np.polyval([-1 / 240, 1 / 252, -1 / 120, 1 / 12, 0], far**-2)
    value = series - sum(1 / (right + k) for k in range(_DIGAMMA_SHIFT))
    return np.where(x < 0.5, value - math.pi / np.tan(math.pi * x), value)


def _finite(x: Any) -> Any:
    return np.where(np.abs(x) >= math.inf, 0.0, x)


def _share(x: Any, y: Any) -> Any:
    """1 where x < y. A tie counts half, so that smooth functions built of max and abs are right there."""
    return ((x < y) + (x <= y)) / 2


# The partial derivative in each argument, from the value v and the arguments. An infinite one counts as zero, or
# sqrt(u t) at t = 0 and 1 / (1 + exp(800)) would have the slope NaN.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "multiply": (lambda v, x, y: y, lambda v, x, y: x),
    "divide": (lambda v, x, y: 1 / y, lambda v, x, y: -v / y),
    "power": (lambda v, x, y: _finite(y * x ** (y - 1)), lambda v, x, y: np.where(v, v * np.log(x), 0.0)),
    "minimum": (lambda v, x, y: _share(x, y), lambda v, x, y: _share(y, x)),
    "maximum": (lambda v, x, y: _share(y, x), lambda v, x, y: _share(x, y)),
    "less": (),
    "less_equal": (),
    "floor": (),
    "abs": (lambda v, x: np.sign(x),),
    "sqrt": (lambda v, x: np.where(v, 0.5 / v, 0.0),),
    "exp": (lambda v, x: np.where(v >= math.inf, 0.0, v),),
    "expm1": (lambda v, x: _finite(np.exp(x)),),
    "log": (lambda v, x: 1 / x,),
    "log1p": (lambda v, x: 1 / (1 + x),),
    "sin": (lambda v, x: np.cos(x),),
    "cos": (lambda v, x: -np.sin(x),),
    "tan": (lambda v, x: 1 + v * v,),
    "arcsin": (lambda v, x: 1 / np.sqrt(1 - x * x),),
    "arccos": (lambda v, x: -1 / np.sqrt(1 - x * x),),
    "arctan": (lambda v, x: 1 / (1 + x * x),),
    "sinh": (lambda v, x: np.cosh(x),),
    "cosh": (lambda v, x: np.sinh(x),),
    "tanh": (lambda v, x: 1 - v * v,),
    "arcsinh": (lambda v, x: 1 / np.sqrt(1 + x * x),),
    "arctanh": (lambda v, x: 1 / (1 - x * x),),
    "erf": (lambda v, x: 2 / math.sqrt(math.pi) * np.exp(-x * x),),
    "erfc": (lambda v, x: -2 / math.sqrt(math.pi) * np.exp(-x * x),),
    "lgamma": (lambda v, x: _digamma(x),),
}


def _added(tape: Tape, owners: Array, tangents: Array, weights: Array, count: int) -> Array:
    """For each owner and direction, the weighted sum of its tangents that are not zero."""
    directions = tangents.shape[1]
    entry, direction = np.nonzero((tangents != _ZERO) & (weights != 0)[:, None])
    targets = owners[entry] * directions + direction
    order = np.argsort(targets, kind="stable")
    operands, factors = tangents[entry, direction][order], weights[entry][order]
    counts = np.bincount(targets, minlength=count * directions)
    result = np.full(len(counts), _ZERO)
    if len(operands) == np.count_nonzero(counts) and (factors == 1).all():
        result[counts > 0] = operands
    else:
        result[counts > 0] = tape.sums(counts[counts > 0], operands, factors, np.zeros(np.count_nonzero(counts)))
    return result.reshape(count, directions)


def _chained(tape: Tape, graph: Graph, step: Step, values: Array, tangents: Array, zero: Array) -> Array:
    """The chain rule for a step that is not a sum."""
    arguments = graph.arguments(step)
    count = arguments.shape[1]
    if step.operation == WHERE:
        branches = tangents[arguments[1:]]
        row, direction = np.nonzero((branches != _ZERO).any(axis=0))
        result = np.full(branches.shape[1:], _ZERO)
        chosen = np.where(branches == _ZERO, zero, branches)[:, row, direction]
        result[row, direction] = tape.apply(WHERE, values[arguments[0, row]], *chosen)
        return result
    terms = tangents[arguments[: len(_PARTIALS[OPERATIONS[step.operation]])]]
    for term, partial in zip(terms, _PARTIALS[OPERATIONS[step.operation]], strict=True):
        moving = np.flatnonzero((term != _ZERO).any(axis=1))
        if len(moving):
            known = (Symbolic(tape, rows[moving]) for rows in (values[step.rows], *values[arguments]))
            slopes = partial(*known).rows
            row, direction = np.nonzero(term[moving] != _ZERO)
            term[moving[row], direction] = tape.apply(MULTIPLY, slopes[row], term[moving[row], direction])
    flat = terms.reshape(-1, tangents.shape[1])
    return _added(tape, np.tile(np.arange(count), len(terms)), flat, np.ones(len(flat)), count)


def with_derivatives(graph: Graph, inputs: Symbolic, directions: Array) -> tuple[Symbolic, Symbolic]:
    """The outputs, and their derivatives (output, direction).

    `directions` gives each input the number of the direction in which it moves at unit speed, or -1. Inputs that
    share a direction move together.
    """
    tape, count = inputs.tape, int(directions.max(initial=-1)) + 1
    require_memory(
        40 * len(graph) * count, f"the model's derivatives in {count} directions are too many", "simplify it"
    )
    values = tape.splice(graph, inputs.rows)
    zero, one = tape.constants(np.array([0.0, 1.0]))
    tangents = np.full((len(graph), count), _ZERO)
    tangents[np.flatnonzero(directions >= 0), directions[directions >= 0]] = one
    for step in graph.steps:
        moving = tangents[graph.operands[step.entries]]
        if not (moving != _ZERO).any():
            continue
        if step.operation == SUM:
            size = step.rows.stop - step.rows.start
            tangents[step.rows] = _added(tape, graph.owners(step), moving, graph.weights[step.entries], size)
        else:
            tangents[step.rows] = _chained(tape, graph, step, values, tangents, zero)
    slopes = tangents[graph.outputs]
    return Symbolic(tape, values[graph.outputs]), Symbolic(tape, np.where(slopes == _ZERO, zero, slopes))


def jacobian(graph: Graph) -> Graph:
    """Its outputs are the derivatives of the graph's outputs in each input, the inputs varying fastest."""
    tape = Tape()
    return tape.graph(with_derivatives(graph, variables(tape, graph.inputs), np.arange(graph.inputs))[1].rows)
