"""From a user's function to its graph, or to a black box when it cannot be followed."""

import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import HGError, InputError, TooLargeError, WrongTypeError
from hgcore.models._entries import Entry
from hgcore.models._graph import Graph
from hgcore.models._symbolic import Symbolic, one_by_one, symbolic, unmasked, variables
from hgcore.models._tape import Tape

_BLACK_BOX_INPUTS = 64
# A quick function is timed on many points, and one for which they would take this long on few.
_TRIAL_SECONDS = 0.05
_MANY_TRIALS, _FEW_TRIALS = (67, 71, 73), (3, 5, 7)


class External(ABC):
    """A function that no graph describes: a black box, or the solution of an ODE.

    Attributes:
        size: How many values it gives.
        cost: Roughly the seconds that one more point takes.
        notes: What its user should know.
    """

    size: int
    cost: float
    notes: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """One row per value from one row per argument; points are columns. NaN where it is undefined."""


def _leaves(result: Any) -> list[Any]:
    return [leaf for part in result for leaf in _leaves(part)] if isinstance(result, list | tuple) else [result]


def _numbers(result: Any) -> Array:
    """What a function returned, flattened."""
    values = np.concatenate([np.ravel(unmasked(leaf)) for leaf in _leaves(result)])
    if values.dtype.kind not in "biufO":
        raise InputError(f"the model must return real numbers, not {values.dtype}")
    return values.astype(float)


class BlackBox(External):
    """Any callable. It is given many points at once if that agrees with calling it on each."""

    def __init__(self, function: Callable[[Any], Any], typical: Array, name: str, reason: str) -> None:
        self._function, self._is_vectorized = function, False
        try:
            began = time.perf_counter()
            self.size = len(_numbers(function(typical.copy())))
            once = time.perf_counter() - began
        except HGError:
            raise
        except Exception as fault:
            raise InputError(f"{name} fails on a vector of {len(typical)} parameters: {fault!r}") from fault
        # No count here may equal the number of parameters or of values, or a wrong broadcast could pass.
        counts = _MANY_TRIALS if max(_MANY_TRIALS) * once < _TRIAL_SECONDS else _FEW_TRIALS
        count = next(n for n in counts if n not in (len(typical), self.size))
        trial = _points_near(typical, count, 0.5)
        each, seconds = _timed(self, trial)
        together, faster = _timed(self._together, trial)
        self._is_vectorized = together is not None and np.allclose(together, each, 1e-12, 0, equal_nan=True)
        # In coarse steps, so that the same problem nearly always gets the same effort.
        self.cost = 4.0 ** round(math.log((faster if self._is_vectorized else seconds) / count, 4))
        how = "many points at a time" if self._is_vectorized else "once per point, which is slow"
        self.notes = (f"{name} cannot be followed symbolically ({reason}), so it was called {how}",)

    def _together(self, points: Array) -> Array | None:
        checkpoint()
        try:
            return _numbers(self._function(points.copy())).reshape(self.size, points.shape[1])
        except Exception:
            return None

    def _one(self, point: Array) -> Array:
        checkpoint()
        try:
            return _numbers(self._function(point.copy())).reshape(self.size)
        except Exception:
            # It ran at a typical point, so this one is outside its domain: a solver gave up, say.
            return np.full(self.size, math.nan)

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # One point outside the domain may fail them all.
            if self._is_vectorized and (together := self._together(points)) is not None:
                return together
            return np.array([self._one(point) for point in points.T]).reshape(-1, self.size).T


def _timed(function: Callable[[Array], Any], points: Array) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(points), time.perf_counter() - began


def _points_near(typical: Array, count: int, spread: float) -> Array:
    sizes = np.abs(typical[:, None]) + 1e-3
    return np.asarray(typical[:, None] + sizes * np.random.default_rng(0).normal(0, spread, (len(typical), count)))


def flattened(tape: Tape, result: Any) -> Symbolic:
    return Symbolic(tape, np.concatenate([symbolic(tape, leaf).rows.ravel() for leaf in _leaves(result)]))


def _traced(function: Callable[[Any], Any], size: int, style: str) -> Graph:
    tape = Tape()
    tape.is_opaque = style == "opaque"
    argument: Any = variables(tape, size)
    if style in ("listed", "plain"):
        argument = one_by_one(argument)
    if style == "plain":
        argument = np.array([Entry(traced) for traced in argument], object)
    return tape.graph(flattened(tape, function(argument)).rows)


def _agrees(graph: Graph, function: Callable[[Any], Any], typical: Array) -> bool:
    """A function may treat symbols differently from numbers without failing, so the two are compared."""
    point = _points_near(typical, 1, 0.1)[:, 0]
    try:
        direct = _numbers(function(point.copy()))
    except (ArithmeticError, ValueError):
        return True
    found, finite = graph.at(point), np.isfinite(direct)
    if direct.shape != found.shape:
        return False
    return np.allclose(found[finite], direct[finite], 1e-5, 1e-7 * np.abs(direct[finite]).max(initial=1))


def record(function: Callable[[Any], Any], typical: Array, name: str = "the model") -> Graph | BlackBox:
    """The graph of a function of one vector, with its values flattened. `typical` is an argument where it works."""
    if not callable(function):
        raise WrongTypeError(f"{name} must be a function of the vector of variables, not {type(function).__name__}")
    reasons = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # NumPy and pandas need to see a traced array's entries, and SciPy's sparse matrices must not.
        for style in ("array", "opaque", "listed", "plain"):
            try:
                graph = _traced(function, len(typical), style)
                if _agrees(graph, function, typical):
                    return graph
                reasons.append("it treats symbols and numbers differently")
            except HGError:
                raise
            except Exception as fault:
                reasons.append(f"{fault!s:.80}")
        if len(typical) > _BLACK_BOX_INPUTS:
            raise TooLargeError(
                f"{name} cannot be followed symbolically ({reasons[0]}), so it may have {_BLACK_BOX_INPUTS} "
                f"parameters, not {len(typical):,}; use NumPy's functions and no branches"
            )
        return BlackBox(function, typical, name, reasons[0])
