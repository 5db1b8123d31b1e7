"""The symbolic argument with which a user's model is called once, to record what it computes."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import erf

from hgcore._checks import Array
from hgcore._errors import InputError

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in "exp expm1 log log1p log10 log2 sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh tanh "  # noqa: SIM905
    "arcsinh arctanh abs".split()
} | {"erf": erf}
_LISTED = 100_000


class Node:
    """One scalar of the recorded computation. A leaf is a coordinate's index or a linear form's entries."""

    __slots__ = ("arguments", "operation")

    def __init__(self, operation: str, *arguments: Any) -> None:
        self.operation, self.arguments = operation, arguments

    def __neg__(self) -> "Node":
        return Node("multiply", self, as_node(-1.0))

    def __pos__(self) -> "Node":
        return self

    def __abs__(self) -> "Node":
        return Node("abs", self)

    def conjugate(self) -> "Node":
        return self

    def __getattr__(self, name: str) -> Callable[[], "Node"]:
        # NumPy applies its functions to objects by calling the method of the same name.
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda: Node(name, self)

    def _refuse(self, *_: object) -> bool:
        raise TypeError("the model branches on its argument")

    __bool__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if not isinstance(value, numbers.Real):
        raise TypeError(f"expected a real number, not {type(value).__name__}")
    return Node("constant", float(value))


def _node_operator(operation: str, order: int) -> Callable[[Node, Any], Any]:
    def method(self: Node, other: Any) -> Any:
        if getattr(other, "shape", None) == () and not isinstance(other, numbers.Real):
            other = unmasked(other).item()  # a scalar of JAX or autograd
        if not isinstance(other, Node | numbers.Real):
            return NotImplemented
        return Node(operation, *(self, as_node(other))[::order])

    return method


class Symbols:
    """offset + scale · u[indices]. Linear operations keep this form, so its length costs no Python loop."""

    ndim = 1
    # Above a DataFrame's, so that pandas leaves `frame @ u` and `column * u` to us.
    __pandas_priority__ = 5000

    def __init__(self, indices: Array, scale: Any = 1.0, offset: Any = 0.0) -> None:
        self.indices = indices
        self._scale, self._offset = (np.broadcast_to(part, indices.shape) for part in (scale, offset))
        self.size = len(indices)

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        index, scale, offset = self.indices[key], self._scale[key], self._offset[key]
        if np.ndim(index) > 1:
            return self.listed()[key]
        if np.ndim(index):
            return Symbols(index, scale, offset)
        leaf: Any = Node("coordinate", int(index))
        return leaf if scale == 1 and not offset else leaf * scale + offset

    def __iter__(self) -> Iterator[Any]:
        return iter(self.listed())

    def listed(self) -> Array:
        if self.size > _LISTED:
            raise InputError(f"the model uses {self.size:,} parameters one by one; write v @ u or A @ u instead")
        listed = np.empty(self.size, object)
        listed[:] = [self[k] for k in range(self.size)]
        return listed

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # As one opaque object, so that SciPy's sparse matrices defer to `__rmatmul__`.
        if dtype is not None and dtype is not np.dtype(object):
            raise TypeError("the argument is symbolic")
        boxed = np.empty((), object)
        boxed[()] = self
        return boxed

    def __rmatmul__(self, weights: Any) -> Any:
        if isinstance(weights, Symbols) or getattr(weights, "dtype", None) == np.dtype(object):
            return _plain(weights) @ self.listed()
        matrix: Any = weights.tocsr() if hasattr(weights, "tocsr") else np.asarray(unmasked(weights), dtype=float)
        if matrix.shape[-1:] != self.shape:
            raise InputError(
                f"the model multiplies {self.size} parameters by an array of shape {matrix.shape}; "
                "the prior's mean, spread or size sets their number"
            )
        if matrix.ndim > 1 and not hasattr(matrix, "indptr"):
            return np.array([self.__rmatmul__(row) for row in matrix], dtype=object)
        if matrix.ndim > 1:
            spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
            return np.array([matrix.data[span] @ self[matrix.indices[span]] for span in spans], dtype=object)
        form: Any = Node("form", self.indices, matrix * self._scale)
        return form + float(matrix @ self._offset)

    def __matmul__(self, weights: Any) -> Any:
        return self.__rmatmul__(weights.T if hasattr(weights, "T") else np.transpose(_plain(weights)))

    dot = __matmul__

    def sum(self) -> Any:
        return self @ np.ones(self.size)

    def mean(self) -> Any:
        return self.sum() / self.size

    def __neg__(self) -> Any:
        return np.multiply(self, -1.0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and len(inputs) == 2 and not options:
            first = inputs[0] is self
            other = unmasked(inputs[first])
            if ufunc is np.matmul:
                return self @ other if first else self.__rmatmul__(other)
            if np.asarray(other).dtype.kind in "iuf" and np.shape(other) in ((), self.shape):
                sign = -1.0 if ufunc is np.subtract and not first else 1.0
                if ufunc in (np.add, np.subtract):
                    return Symbols(self.indices, sign * self._scale, sign * ufunc(self._offset, other))
                if ufunc is np.multiply or (ufunc is np.divide and first):
                    return Symbols(self.indices, ufunc(self._scale, other), ufunc(self._offset, other))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if not options and function in (np.sum, np.mean) and len(inputs) == 1:
            return getattr(self, function.__name__)()
        if not options and function in (np.dot, np.vdot) and all(np.ndim(_unboxed(x)) for x in inputs):
            return np.matmul(*inputs)
        return function(*map(_plain, inputs), **options)


def _unboxed(value: Any) -> Any:
    return value.indices if isinstance(value, Symbols) else value


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.listed() if isinstance(value, Symbols) else unmasked(value)


def _array_operator(ufunc: np.ufunc, order: int) -> Callable[[Symbols, Any], Any]:
    return lambda self, other: ufunc(*(self, other)[::order])


_OPERATIONS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
for _name, _operation in _OPERATIONS.items():
    for _prefix, _order in (("", 1), ("r", -1)):
        setattr(Node, f"__{_prefix}{_name}__", _node_operator(_operation, _order))
        setattr(Symbols, f"__{_prefix}{_name}__", _array_operator(getattr(np, _operation), _order))


def unmasked(values: Any) -> Any:
    """With NaN for each masked value, so that what lies under a mask is never used."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.where(np.ma.getmaskarray(values), np.nan, values.data)


def output_nodes(result: Any) -> list[Node]:
    """What the model returned, flattened."""
    result = unmasked(_plain(result))
    if hasattr(result, "__array__"):
        result = np.asarray(result).ravel().tolist()
    if isinstance(result, list | tuple):
        return [node for part in result for node in output_nodes(part)]
    return [as_node(result)]
