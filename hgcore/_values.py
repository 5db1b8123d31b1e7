"""Frozen value objects: equal by content, hashed once, and convertible to plain JSON data."""

import dataclasses
import hashlib
from collections.abc import Hashable
from functools import cached_property
from typing import Any, ClassVar, dataclass_transform

import numpy as np

from hgcore._errors import InputError

_CLASSES: dict[str, type["Value"]] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
class Value:
    """Every subclass is a frozen dataclass. Fields hold numbers, text, tuples, arrays and values."""

    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        cls._fields = tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
        _CLASSES.setdefault(cls.__name__, cls)

    def __getstate__(self) -> dict[str, Any]:
        # Without the cached properties: a cached hash is wrong in another process.
        return {name: getattr(self, name) for name in self._fields}

    @cached_property
    def _content(self) -> tuple[Any, ...]:
        return tuple(_hashable(item) for item in self.__getstate__().values())

    @cached_property
    def _hash(self) -> int:
        return hash((type(self).__name__, self._content))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            type(self) is type(other) and self._hash == other._hash and self._content == other._content
        )

    def __deepcopy__(self, memo: object) -> "Value":
        return self


def _hashable(item: Any) -> Any:
    if not isinstance(item, np.ndarray):
        # A user's own encoding need not be hashable.
        return item if isinstance(item, Hashable) else id(item)
    # Adding zero turns -0.0 into 0.0, which is equal but has other bytes.
    return item.shape, hashlib.blake2b((item + 0).tobytes(), digest_size=16).digest()


def to_data(item: Any) -> Any:
    """JSON-ready data from which `from_data` rebuilds an equal value."""
    if isinstance(item, Value):
        return {type(item).__name__: [to_data(field) for field in item.__getstate__().values()]}
    if isinstance(item, np.ndarray):
        return {"array": to_data(item.tolist())}
    if isinstance(item, complex):
        return {"complex": [item.real, item.imag]}
    if isinstance(item, tuple | list):
        return [to_data(part) for part in item]
    return item.item() if isinstance(item, np.generic) else item


def from_data(data: Any) -> Any:
    """Rebuilds a value from `to_data`. Only hgcore's own value classes can be named."""
    if isinstance(data, list):
        return tuple(from_data(part) for part in data)
    if not isinstance(data, dict):
        return data
    builders: dict[str, Any] = {**_CLASSES, "array": lambda *rows: np.array(rows), "complex": complex}
    try:
        [(name, fields)] = data.items()
        return builders[name](*from_data(fields))
    except (KeyError, TypeError, ValueError) as fault:
        raise InputError(f"not a serialized hgcore value: {fault!r}") from None
