"""Records: JSON objects that hold arrays and numbers that are not finite, and are checked as they are read."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from hgcore._checks import Array, brief
from hgcore._errors import InputError
from hgcore.saved._arrays import COMPRESSIONS, TYPES, pack, unpack

Key = str | int
_NOT_FINITE = ("inf", "-inf", "nan")


def as_json(item: Any) -> Any:
    """Nested dicts, lists, numbers, texts and arrays, in the form that `Record` reads."""
    if isinstance(item, np.ndarray):
        return pack(item)
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, dict):
        return {key: as_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [as_json(part) for part in item]
    if isinstance(item, float) and not math.isfinite(item):
        return str(item)
    return item


class Record:
    """A JSON object or list. Each reader returns a value of its type, or raises an error that names the key."""

    def __init__(self, content: dict[str, Any] | list[Any], place: str) -> None:
        self._entries: dict[Any, Any] = content if isinstance(content, dict) else dict(enumerate(content))
        self._place = place

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def fault(self, key: Key, complaint: str) -> InputError:
        return InputError(f"{self._place}.{key} {complaint}")

    def _get(self, key: Key, types: tuple[type, ...], expected: str) -> Any:
        if key not in self._entries:
            raise self.fault(key, "is missing")
        value = self._entries[key]
        if type(value) not in types:
            raise self.fault(key, f"must be {expected}, not {brief(value)}")
        return value

    def is_null(self, key: Key) -> bool:
        """False for a missing key, so that reading it reports the loss."""
        return key in self._entries and self._entries[key] is None

    def record(self, key: Key) -> "Record":
        return Record(self._get(key, (dict,), "an object"), f"{self._place}.{key}")

    def sequence(self, key: Key, length: int | None = None) -> "Record":
        items = self._get(key, (list,), "a list")
        if length is not None and len(items) != length:
            raise self.fault(key, f"must have {length} entries, not {len(items)}")
        return Record(items, f"{self._place}.{key}")

    def records(self, key: Key, length: int | None = None) -> list["Record"]:
        items = self.sequence(key, length)
        return [items.record(k) for k in items]

    def text(self, key: Key) -> str:
        return str(self._get(key, (str,), "a text"))

    def texts(self, key: Key) -> list[str]:
        items = self.sequence(key)
        return [items.text(k) for k in items]

    def choice(self, key: Key, known: Collection[str]) -> str:
        word = self.text(key)
        if word not in known:
            raise self.fault(key, f"is {brief(word)}, not one of {', '.join(known)}; a later hgcore may know it")
        return word

    def whole(self, key: Key, least: int = 0, most: int = 2**63 - 1) -> int:
        number = int(self._get(key, (int,), "a whole number"))
        if not least <= number <= most:
            raise self.fault(key, f"must lie between {least} and {most}, not {brief(number)}")
        return number

    def number(self, key: Key, *, finite: bool = False) -> float:
        value = self._get(key, (int, float, str), "a number")
        if isinstance(value, str) and value not in _NOT_FINITE:
            raise self.fault(key, f"must be a number, not {brief(value)}")
        if finite and not math.isfinite(float(value)):
            raise self.fault(key, "must be finite")
        return float(value)

    def axes(self, key: Key, most: int) -> int:
        """The number of axes of an array that may have several forms."""
        count = len(self.record(key).sequence("shape"))
        if count > most:
            raise self.fault(key, f"must have at most {most} axes, not {count}")
        return count

    def array(
        self, key: Key, shape: Sequence[int | None], types: Collection[str] = ("float64",), *, finite: bool = True
    ) -> Array:
        """An array of that shape, in which None stands for any length."""
        packed = self.record(key)
        name, lengths = packed.choice("type", TYPES), packed.sequence("shape", len(shape))
        found = [lengths.whole(axis) for axis in lengths]
        expected = [length if wanted is None else wanted for length, wanted in zip(found, shape, strict=True)]
        if name not in types or found != expected:
            raise self.fault(key, f"must be {' or '.join(types)} of shape {expected}, not {name} of shape {found}")
        compression, text = packed.choice("compression", COMPRESSIONS), packed.text("data")
        try:
            values = unpack(name, found, compression, text)
        except ValueError as fault:
            raise self.fault(key, f"cannot be decoded: {fault}") from None
        if finite and not np.isfinite(values).all():
            raise self.fault(key, "holds NaN or infinity")
        return values

    def integers(self, key: Key, shape: Sequence[int | None], least: int, below: int) -> Array:
        values = self.array(key, shape, ("int64",))
        if (values < least).any() or (values >= below).any():
            raise self.fault(key, f"must hold numbers from {least} and below {below}")
        return values

    def flag(self, key: Key) -> bool:
        return bool(self._get(key, (bool,), "true or false"))

    def indices(self, key: Key, count: int, below: int) -> Array:
        """`count` different positions in a list of length `below`."""
        values = self.array(key, (count,), ("int64",))
        if (values < 0).any() or (values >= below).any() or len(np.unique(values)) < count:
            raise self.fault(key, f"must hold different indices below {below}")
        return values
