"""Typed access to the tables of a problem file, with errors that name the key."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from hgcore._checks import brief, finite_array, nearest
from hgcore._errors import HGError, InputError
from hgcore.files._expression import Expression, is_name, parse
from hgcore.files._text import canonical_name


@contextmanager
def at(place: str) -> Iterator[None]:
    """Puts the place in front of any message."""
    try:
        yield
    except HGError as fault:
        raise type(fault)(f"{place}: {fault}") from None


class Section:
    def __init__(self, table: Any, path: str, allowed: Sequence[str] | None) -> None:
        if not isinstance(table, dict):
            raise InputError(f"{path} must be a table of keys, not {brief(table)}")
        self.table: dict[str, Any] = table
        self.prefix = f"{path}." if path else ""
        for key in table:
            if allowed is not None and key not in allowed:
                hint = nearest(key, allowed) or f"; the keys here are {', '.join(allowed)}"
                raise InputError(f"unknown key {brief(self.prefix + key)}{hint}")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def __getitem__(self, key: str) -> Any:
        if key not in self.table:
            raise InputError(f"the key {self.prefix + key!r} is missing")
        return self.table[key]

    def section(self, key: str, allowed: Sequence[str] | None) -> "Section":
        return Section(self[key], self.prefix + key, allowed)

    def text(self, key: str) -> str | None:
        value = self.table.get(key)
        if not isinstance(value, str | None):
            raise InputError(f"{self.prefix + key} must be text in quotes, not {brief(value)}")
        return value

    def texts(self, key: str) -> list[str]:
        value = self[key]
        if not isinstance(value, list) or not value or not all(isinstance(item, str) for item in value):
            raise InputError(f'{self.prefix + key} must be a list of names such as ["t", "y"], not {brief(value)}')
        return value

    def numbers(self, key: str) -> Any:
        value = self[key]
        if _has_flag(value):
            raise InputError(f"{self.prefix + key} must hold numbers, not true or false")
        return finite_array(value, self.prefix + key)

    def expression(self, key: str) -> Expression:
        value = self[key]
        with at(self.prefix + key):
            return _expression(value)

    def expressions(self, key: str, count: int) -> list[Expression]:
        listed = self[key] if isinstance(self[key], list) else [self[key]]
        if len(listed) != count:
            raise InputError(f"{self.prefix + key} must have {count} entries, one per variable, not {len(listed)}")
        expressions = []
        for k, item in enumerate(listed):
            with at(f"{key}[{k}]"):
                expressions.append(_expression(item))
        return expressions


def _has_flag(value: Any) -> bool:
    return any(map(_has_flag, value)) if isinstance(value, list) else isinstance(value, bool)


def _expression(value: Any) -> Expression:
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected an expression in quotes, not {brief(value)}")
    return Expression("number", np.float64(finite_array(value, "the number")))


def checked_names(names: Any, key: str) -> list[str]:
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must list at least one name")
    seen: dict[str, None] = {}
    for name in map(canonical_name, names):
        if not is_name(name) or name in seen:
            reason = "is used twice" if name in seen else "must be letters, digits and _, and start with a letter"
            raise InputError(f"{key}: the name {brief(name)} {reason}")
        seen[name] = None
    return list(seen)
