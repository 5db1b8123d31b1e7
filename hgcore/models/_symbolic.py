"""The array that a user's function is called with once, to record what it computes."""

import math
import numbers
from collections.abc import Callable, Iterator
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array, issparse

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._entries import Entry
from hgcore.models._graph import Graph
from hgcore.models._identities import ARRAYWISE, ELEMENTWISE
from hgcore.models._kernels import OPERATIONS
from hgcore.models._tape import Tape

_LISTED = 100_000
_WHOLE_POWERS = 1024


class Symbolic(NDArrayOperatorsMixin):
    """An array of rows of a tape. NumPy's functions and operators append to the tape in place of computing."""

    # Above those of masked arrays and of pandas, so that they leave mixed arithmetic to this class.
    __array_priority__ = 1000
    __pandas_priority__ = 5000
    __hash__ = object.__hash__
    dtype = np.dtype(object)

    def __init__(self, tape: Tape, rows: Array) -> None:
        self.tape, self.rows = tape, np.asarray(rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rows.shape)

    @property
    def ndim(self) -> int:
        return self.rows.ndim

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def T(self) -> "Symbolic":
        return Symbolic(self.tape, self.rows.T)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: Any) -> "Symbolic":
        return Symbolic(self.tape, self.rows[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.rows[key] = symbolic(self.tape, value).rows

    def __iter__(self) -> Iterator["Symbolic"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("it branches on its argument")

    def __float__(self) -> float:
        raise TypeError("it needs its argument as a number")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if dtype is not None and dtype != np.dtype(object):
            raise TypeError("it needs its argument as numbers")
        if self.ndim and not self.tape.is_opaque:
            return one_by_one(self)
        boxed = np.empty((), object)
        boxed[()] = self
        return boxed

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # NumPy applies a function to an array of objects by calling each one's method of that name.
        if name in _ELEMENTWISE and hasattr(np, name):
            return lambda *others: getattr(np, name)(self, *others)
        if name in _METHODS:
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        raise AttributeError(name)

    def reshape(self, *shape: Any, order: Any = "C") -> "Symbolic":
        return Symbolic(self.tape, self.rows.reshape(*shape, order=order))

    def transpose(self, *axes: Any) -> "Symbolic":
        return Symbolic(self.tape, self.rows.transpose(*axes))

    def flatten(self) -> "Symbolic":
        return Symbolic(self.tape, self.rows.flatten())

    def astype(self, dtype: Any) -> "Symbolic":
        return _filled(self, self, dtype)

    def copy(self, order: object = None) -> "Symbolic":
        return Symbolic(self.tape, self.rows.copy())

    __copy__ = __deepcopy__ = copy

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # A scalar's `+=` makes a new object in NumPy too; an array's changes its aliases.
        [target] = options.pop("out", [None])
        if not isinstance(target, Symbolic | None):
            raise TypeError("it stores its argument in an array of numbers")
        name = ufunc.__name__
        rule = _matmul if name == "matmul" else _ELEMENTWISE.get(name)
        if method == "at":
            raise TypeError(f"it changes an array in place with {name}.at")
        if rule and method == "__call__" and not options:
            result = rule(*(operand(self.tape, value) for value in inputs))
        else:
            result = _gathered(self.tape, getattr(ufunc, method)(*_spelled_out(inputs), **options))
        if target is None or not target.ndim:
            return result
        target[...] = result
        return target

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("shape", "ndim", "size"):
            return function(self.rows, *inputs[1:], **options)
        if name in _REARRANGING:
            return Symbolic(self.tape, function(symbolic(self.tape, inputs[0]).rows, *inputs[1:], **options))
        if name in _JOINING:
            parts = [symbolic(self.tape, part).rows for part in inputs[0]]
            return Symbolic(self.tape, function(parts, *inputs[1:], **options))
        if name in _ARRAYWISE and _takes(name, len(inputs), tuple(options)):
            return _ARRAYWISE[name](*(_argument(self.tape, value) for value in inputs), **options)
        return _gathered(self.tape, function(*_spelled_out(inputs), **options))


def variables(tape: Tape, count: int) -> Symbolic:
    return Symbolic(tape, tape.inputs(count))


def applied(graph: Graph, inputs: Symbolic) -> Symbolic:
    """The graph's outputs as a function of whatever the inputs are a function of."""
    return Symbolic(inputs.tape, inputs.tape.splice(graph, inputs.rows)[graph.outputs])


def unmasked(values: Any) -> Any:
    """With NaN for each masked value, so that what lies under a mask is never used."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.where(np.ma.getmaskarray(values), np.nan, values.data)


def operand(tape: Tape, value: Any) -> Any:
    """A `Symbolic`, a sparse matrix, or an array of floats."""
    if isinstance(value, float | int):
        return np.float64(value)
    if isinstance(value, Symbolic) or issparse(value):
        return value
    if isinstance(value, Entry):
        return value.traced
    if isinstance(value, list | tuple) and not all(isinstance(part, numbers.Real) for part in value):
        parts = [operand(tape, part) for part in value]
        if any(isinstance(part, Symbolic) for part in parts):
            return Symbolic(tape, np.array([symbolic(tape, part).rows for part in parts]))
    array = np.asarray(unmasked(value))
    if array.dtype == object and any(isinstance(entry, Symbolic | Entry | np.ndarray) for entry in array.flat):
        rows = np.array([symbolic(tape, entry).rows for entry in array.flat])
        return Symbolic(tape, rows.reshape(array.shape + rows.shape[1:]))
    if array.dtype.kind not in "biufO":
        raise TypeError(f"it computes with {array.dtype}, not real numbers")
    return array.astype(float)


def symbolic(tape: Tape, value: Any) -> Symbolic:
    found = operand(tape, value)
    return found if isinstance(found, Symbolic) else Symbolic(tape, tape.constants(found))


def one_by_one(array: Symbolic) -> Array:
    if array.size > _LISTED:
        raise TypeError(f"it uses {array.size:,} values one by one; write v @ u or A @ u instead")
    listed = np.empty(array.size, object)
    for place, row in enumerate(array.rows.flat):
        listed[place] = Symbolic(array.tape, row)
    return listed.reshape(array.shape)


def _spelled_out(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_spelled_out, value))
    return one_by_one(value) if isinstance(value, Symbolic) else value


def _argument(tape: Tape, value: Any) -> Any:
    """An operand, unless it is a setting such as an axis."""
    is_setting = value is None or isinstance(value, numbers.Integral | tuple | type | np.dtype | str)
    return value if is_setting else operand(tape, value)


@cache
def _takes(name: str, count: int, keywords: tuple[str, ...]) -> bool:
    try:
        signature(_ARRAYWISE[name]).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _gathered(tape: Tape, result: Any) -> Any:
    return operand(tape, result) if isinstance(result, np.ndarray) and result.dtype == object else result


def _tape_of(*values: Any) -> Tape:
    return next(value.tape for value in values if isinstance(value, Symbolic))


def _instruction(name: str) -> Callable[..., Symbolic]:
    def apply(*arguments: Any) -> Symbolic:
        tape = _tape_of(*arguments)
        return Symbolic(tape, tape.apply(OPERATIONS.index(name), *(symbolic(tape, x).rows for x in arguments)))

    return apply


def _combination(*terms: tuple[Any, Any]) -> Symbolic:
    """Σ weight · value, for values that may be numbers."""
    tape = _tape_of(*(value for _, value in terms))
    offset = sum((weight * value for weight, value in terms if not isinstance(value, Symbolic)), 0.0)
    traced = ((weight, value.rows) for weight, value in terms if isinstance(value, Symbolic))
    return Symbolic(tape, tape.affine(offset, *traced))


def _multiply(x: Any, y: Any) -> Symbolic:
    if not isinstance(x, Symbolic):
        return _combination((x, y))
    return _instruction("multiply")(x, y) if isinstance(y, Symbolic) else _combination((y, x))


def _divide(x: Any, y: Any) -> Symbolic:
    return _instruction("divide")(x, y) if isinstance(y, Symbolic) else _combination((1 / y, x))


def _whole_power(base: Symbolic, exponent: int) -> Symbolic:
    if exponent < 0:
        return _divide(np.ones(()), _whole_power(base, -exponent))
    if exponent < 2:
        return base.copy() if exponent else symbolic(base.tape, np.ones(base.shape))
    half = _whole_power(base, exponent // 2)
    square = _multiply(half, half)
    return _multiply(square, base) if exponent % 2 else square


def _power(base: Any, exponent: Any) -> Any:
    """As products or one exponential where it can be: a general power is several times slower, and no polynomial."""
    if isinstance(exponent, Symbolic):
        is_positive = not isinstance(base, Symbolic) and (base > 0).all()
        return np.exp(exponent * np.log(base)) if is_positive else _instruction("power")(base, exponent)
    if not exponent.ndim and exponent == 0.5:
        return np.sqrt(base)
    if not ((exponent % 1 == 0) & (np.abs(exponent) <= _WHOLE_POWERS)).all():
        return _instruction("power")(base, exponent)
    if not exponent.ndim:
        return _whole_power(base, int(exponent))
    rows, exponents = (array.copy() for array in np.broadcast_arrays(base.rows, exponent))
    for value in np.unique(exponents):
        rows[exponents == value] = _whole_power(Symbolic(base.tape, rows[exponents == value]), int(value)).rows
    return Symbolic(base.tape, rows)


def _sum(x: Symbolic, axis: Any = None, *, keepdims: bool = False) -> Symbolic:
    axes = list(range(x.ndim)) if axis is None else np.ravel(axis).tolist()
    kept = x.ndim - len(axes)
    rows = np.moveaxis(x.rows, axes, range(kept, x.ndim))
    count, length = math.prod(rows.shape[:kept]), math.prod(rows.shape[kept:])
    sums = x.tape.sums(np.full(count, length), rows.flatten(), np.ones(rows.size), np.zeros(count))
    shaped = sums.reshape(rows.shape[:kept])
    return Symbolic(x.tape, np.expand_dims(shaped, tuple(axes)) if keepdims else shaped)


def _matmul(left: Any, right: Any) -> Any:
    if not (0 < left.ndim <= 2 and 0 < right.ndim <= 2):
        raise TypeError("it multiplies arrays that are neither vectors nor matrices")
    if left.shape[-1] != right.shape[0]:
        raise InputError(
            f"the model multiplies arrays of shapes {left.shape} and {right.shape}; "
            "the prior's mean, spread or size sets the number of parameters"
        )
    if not isinstance(right, Symbolic):
        return _matmul(right.T, left.T).T
    if isinstance(left, Symbolic):
        return _sum(_multiply(left[..., None] if right.ndim == 2 else left, right), left.ndim - 1)
    matrix, columns = csr_array(left.reshape(-1, left.shape[-1])), right.rows.reshape(len(right), -1)
    counts, zeros = np.diff(matrix.indptr), np.zeros(matrix.shape[0])
    sums = [right.tape.sums(counts, column[matrix.indices], matrix.data.astype(float), zeros) for column in columns.T]
    return Symbolic(right.tape, np.array(sums).T.reshape(left.shape[:-1] + right.shape[1:]))


def _where(condition: Any, chosen: Any, other: Any) -> Symbolic:
    tape = _tape_of(condition, chosen, other)
    if isinstance(condition, Symbolic):
        return _instruction("where")(condition, chosen, other)
    return Symbolic(tape, np.where(condition, symbolic(tape, chosen).rows, symbolic(tape, other).rows))


def _filled(x: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Symbolic:
    if dtype is not None and np.dtype(dtype).kind not in "fO":
        raise TypeError(f"it stores its argument as {np.dtype(dtype)}")
    return symbolic(x.tape, np.zeros(x.shape if shape is None else shape) + fill_value)


def _zeros(x: Any, dtype: Any = None, *, shape: Any = None) -> Symbolic:
    return _filled(x, 0, dtype, shape=shape)


_UNARY = OPERATIONS[OPERATIONS.index("floor") : OPERATIONS.index("lgamma")]
# By the name of NumPy's or SciPy's ufunc.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **{name: _instruction(name) for name in (*_UNARY, "minimum", "maximum", "less", "less_equal")},
    **dict.fromkeys(("absolute", "fabs"), _instruction("abs")),
    **dict.fromkeys(("power", "float_power"), _power),
    "add": lambda x, y: _combination((1.0, x), (1.0, y)),
    "subtract": lambda x, y: _combination((1.0, x), (-1.0, y)),
    "negative": lambda x: _combination((-1.0, x)),
    "multiply": _multiply,
    "divide": _divide,
    "gammaln": _instruction("lgamma"),
}
_ARRAYWISE: dict[str, Callable[..., Any]] = {
    **ARRAYWISE,
    **dict.fromkeys(("zeros_like", "empty_like"), _zeros),
    "ones_like": lambda x, dtype=None, *, shape=None: _filled(x, 1, dtype, shape=shape),
    "full_like": _filled,
    "sum": _sum,
    "where": _where,
}
_REARRANGING = {
    *("reshape", "ravel", "transpose", "squeeze", "copy", "roll", "flip", "tile", "repeat", "take", "real", "resize"),
    *("broadcast_to", "expand_dims", "atleast_1d", "atleast_2d", "moveaxis", "swapaxes", "diagonal", "delete"),
}
_JOINING = {"concatenate", "stack", "hstack", "vstack", "column_stack"}
_METHODS = {
    *("sum", "mean", "var", "std", "max", "min", "dot", "cumsum", "cumprod", "prod", "clip", "conj"),
    *("ravel", "squeeze", "repeat", "take", "swapaxes", "diagonal", "trace"),
}
