"""NumPy's and SciPy's functions, by name, in terms of the few that a graph has. A condition is 1 or 0."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import erfc, gammaln


def _log_sum(x: Any, y: Any) -> Any:
    # One condition for both, as max and abs would each lose the curvature at a tie.
    is_first = x > y
    high, low = np.where(is_first, x, y), np.where(is_first, y, x)
    return high + np.log1p(np.exp(low - high))


def _equal(x: Any, y: Any) -> Any:
    return (x <= y) * (y <= x)


def _truth(x: Any) -> Any:
    return np.where(x, 1.0, 0.0)


def _angle(y: Any, x: Any) -> Any:
    side = np.where(y < 0, -math.pi, math.pi)
    flat = np.arctan(y / np.where(x, x, 1.0)) + np.where(x < 0, side, 0.0)
    return np.where(np.abs(x) < np.abs(y), side / 2 - np.arctan(x / y), flat)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("positive", "conjugate"), np.copy),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: np.where(x, _truth(y), 0.0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: np.where(x, 1.0, _truth(y))),
    **dict.fromkeys(("logical_not", "invert"), lambda x: np.where(x, 0.0, 1.0)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "cbrt": lambda x: np.sign(x) * np.abs(x) ** (1 / 3),
    "sign": lambda x: (x > 0) - (x < 0),
    "heaviside": lambda x, tie: np.where(x, _truth(x > 0), tie),
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": lambda x, y: np.floor(x / y),
    "remainder": lambda x, y: x - y * np.floor(x / y),
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "equal": _equal,
    "not_equal": lambda x, y: 1 - _equal(x, y),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "arccosh": lambda x: np.log(x + np.sqrt(x - 1) * np.sqrt(x + 1)),
    "arctan2": _angle,
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "logaddexp": _log_sum,
    "betaln": lambda x, y: gammaln(x) + gammaln(y) - gammaln(x + y),
    "xlogy": lambda x, y: x * np.log(np.where(np.logical_or(x, y), y, 1.0)),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda x: np.log(x) - np.log1p(-x),
    "log_expit": lambda x: -_log_sum(0.0, -x),
    "ndtr": lambda x: erfc(x * -math.sqrt(0.5)) / 2,
}


def _folded(pair: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """A reduction by halves, so that a long array takes few steps."""

    def fold(x: Any, axis: int | None = None) -> Any:
        rest = np.ravel(x) if axis is None else np.moveaxis(x, axis, 0)
        while (half := len(rest) // 2) > 0:
            rest = np.concatenate([pair(rest[:half], rest[half : 2 * half]), rest[2 * half :]])
        return np.copy(rest[0])

    return fold


def _mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(x, axis, keepdims=keepdims)
    return total / (x.size / total.size)


def _variance(x: Any, axis: Any = None, *, ddof: float = 0) -> Any:
    total = np.sum((x - _mean(x, axis, keepdims=True)) ** 2, axis)
    return total / (x.size / total.size - ddof)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    raised = np.copy(x) if low is None else np.maximum(x, low)
    return raised if high is None else np.minimum(raised, high)


def _difference(x: Any, n: int = 1, axis: int = -1) -> Any:
    along = np.moveaxis(x, axis, 0)
    for _ in range(n):
        along = along[1:] - along[:-1]
    return np.moveaxis(along, 0, axis)


def _norm(x: Any, ord: float | None = None, axis: int | None = None) -> Any:
    if ord is not None and axis is None and x.ndim > 1:
        raise TypeError("it takes the norm of a matrix")
    if ord is None or ord == 2:
        return np.sqrt(np.sum(x * x, axis))
    if math.isinf(ord):
        return np.max(np.abs(x), axis) if ord > 0 else np.min(np.abs(x), axis)
    return np.sum(np.abs(x) ** ord, axis) ** (1 / ord)


def _dot(x: Any, y: Any) -> Any:
    return np.matmul(x, y) if np.ndim(x) and np.ndim(y) else np.multiply(x, y)


# A call with other arguments than these take is followed entry by entry.
ARRAYWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("max", "amax"), _folded(np.maximum)),
    **dict.fromkeys(("min", "amin"), _folded(np.minimum)),
    "prod": _folded(np.multiply),
    "mean": _mean,
    "var": _variance,
    "std": lambda x, axis=None, *, ddof=0: np.sqrt(_variance(x, axis, ddof=ddof)),
    "norm": _norm,
    "dot": _dot,
    "vdot": lambda x, y: _dot(np.ravel(x), np.ravel(y)),
    "inner": lambda x, y: _dot(x, np.transpose(y)),
    "outer": lambda x, y: np.ravel(x)[:, None] * np.ravel(y),
    "append": lambda x, y: np.concatenate([np.ravel(x), np.ravel(y)]),
    "diff": _difference,
    "clip": _clip,
    "polyval": lambda terms, x: reduce(lambda value, term: value * x + term, terms, np.zeros(np.shape(x))),
}
