"""A traced number that NumPy takes for an ordinary object, for array classes that defer to no other, as PennyLane's."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np


def _forwarded(function: Callable[..., Any], *, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Entry", *others: Any) -> Any:
        # An array then applies the operation entry by entry.
        if not all(isinstance(other, Entry | numbers.Real) for other in others):
            return NotImplemented
        values = [other.traced if isinstance(other, Entry) else other for other in others]
        return Entry(function(*values, self.traced) if is_reflected else function(self.traced, *values))

    return method


class Entry:
    def __init__(self, traced: Any) -> None:
        self.traced = traced

    def __bool__(self) -> bool:
        raise TypeError("it branches on its argument")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # NumPy applies a function to an array of objects by calling each one's method of that name.
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return lambda *others: _forwarded(getattr(np, name))(self, *others)

    __add__, __radd__ = _forwarded(operator.add), _forwarded(operator.add, is_reflected=True)
    __sub__, __rsub__ = _forwarded(operator.sub), _forwarded(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _forwarded(operator.mul), _forwarded(operator.mul, is_reflected=True)
    __truediv__, __rtruediv__ = _forwarded(operator.truediv), _forwarded(operator.truediv, is_reflected=True)
    __pow__, __rpow__ = _forwarded(operator.pow), _forwarded(operator.pow, is_reflected=True)
    __neg__, __pos__, __abs__ = _forwarded(operator.neg), _forwarded(operator.pos), _forwarded(operator.abs)
    __eq__, __ne__ = _forwarded(operator.eq), _forwarded(operator.ne)
    __hash__ = object.__hash__
