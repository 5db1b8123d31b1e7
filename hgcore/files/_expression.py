"""Arithmetic expressions. They are parsed here into a tree and never handed to Python."""

import cmath
import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import brief, nearest
from hgcore._errors import HGError, InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, total
from hgcore.files._text import canonical_name
from hgcore.models._symbols import FUNCTIONS, Node

MAX_LENGTH = 4_000_000
MAX_NESTING = 60
CONSTANTS: dict[str, Any] = {"pi": np.pi, "π": np.pi}
_FUNCTIONS = {name: name for name in FUNCTIONS} | {
    "ln": "log",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
}
_NAME = r"[^\W\d²³¹⁰-⁹][^\W²³¹⁰-⁹]*"
_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?j?)|({_NAME})|(`[^`]+`)|(\*\*|\S))")
_SYMBOLS = {"^": "**", "−": "-", "×": "*", "·": "*", "⋅": "*"}


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


@dataclass(frozen=True)
class Expression:
    """`kind` is number, name, call, power, sum or product; the last two pair each part with its sign."""

    kind: str
    value: Any
    parts: tuple["Expression", ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.value
        for part in self.parts:
            yield from part.names()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """On numbers, arrays, symbols or operators. Products keep their order."""
        with np.errstate(all="ignore"):
            return self.evaluate(values)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.kind == "number":
            return self.value
        if self.kind == "name":
            if self.value not in values:
                raise InputError(f"unknown name {brief(self.value)}{nearest(self.value, values)}")
            return values[self.value]
        parts = [part.evaluate(values) for part in self.parts]
        if self.kind == "call":
            result = _call(self.value, parts[0])
        elif self.kind == "power":
            if isinstance(parts[1], Polynomial):
                raise InputError("an operator cannot be an exponent")
            result = parts[0] ** parts[1]
        elif self.kind == "sum":
            result = _sum([-part if sign == "-" else part for sign, part in zip(self.value, parts, strict=True)])
        else:
            result = parts[0]
            for sign, part in zip(self.value[1:], parts[1:], strict=True):
                result = (operator.mul if sign == "*" else operator.truediv)(result, part)
        if isinstance(result, np.number) and not cmath.isfinite(result):
            raise InputError("a constant is not finite: a division by zero, an overflow or a root of a negative number")
        return result


def _sum(parts: list[Any]) -> Any:
    if any(isinstance(part, Polynomial) for part in parts):
        return total(parts)
    while len(parts) > 1:
        # In pairs, so that a long sum is a shallow tree.
        parts = [x + y for x, y in zip(parts[::2], parts[1::2], strict=False)] + parts[len(parts) // 2 * 2 :]
    return parts[0]


def _call(name: str, argument: Any) -> Any:
    if isinstance(argument, Polynomial):
        raise InputError(f"an operator must be a polynomial, so {name} can only take a number")
    if isinstance(argument, Node) or getattr(argument, "dtype", None) == np.dtype(object):
        return np.frompyfunc(lambda node: Node(name, node), 1, 1)(argument)
    try:
        return FUNCTIONS[name](argument)
    except TypeError:
        raise InputError(f"{name} cannot take a complex number") from None


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = canonical_name(text).rstrip()
        self._matches = _TOKEN.finditer(self._text)
        self._depth = 0
        self._advance()

    def _advance(self) -> None:
        match = next(self._matches, None)
        self._kind = match.lastindex or 0 if match else 0
        self._token = _SYMBOLS.get(match[self._kind], match[self._kind]) if match else ""
        self._place = match.start(self._kind) if match else len(self._text)

    def _error(self, wanted: str, kind: type[HGError] = InputError) -> HGError:
        line, column = (
            self._text.count("\n", 0, self._place) + 1,
            self._place - self._text.rfind("\n", 0, self._place),
        )
        found = brief(self._token) if self._token else "the end"
        hint = ""
        if kind is InputError and self._token and self._token not in "+-**/()`":
            hint = "; a name with spaces or signs in it goes in backticks, as `flow rate`"
        return kind(f"{wanted}, but found {found} at line {line}, column {column} of the expression{hint}")

    def whole(self) -> Expression:
        tree = self._sum()
        if self._token:
            raise self._error("expected an operator (+ - * / ^)")
        return tree

    def _chain(self, kind: str, signs: str, part: Any) -> Expression:
        used, parts = [signs[0]], [part()]
        while self._token in tuple(signs):
            used.append(self._token)
            self._advance()
            parts.append(part())
        return Expression(kind, "".join(used), tuple(parts)) if len(parts) > 1 else parts[0]

    def _sum(self) -> Expression:
        return self._chain("sum", "+-", lambda: self._chain("product", "*/", self._signed))

    def _signed(self) -> Expression:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(f"nesting is limited to {MAX_NESTING} levels", TooLargeError)
        if (sign := self._token) in ("+", "-"):
            self._advance()
            tree = Expression("sum", sign, (self._signed(),))
        else:
            tree = self._atom()
            if self._token == "**":
                self._advance()
                tree = Expression("power", None, (tree, self._signed()))
        self._depth -= 1
        return tree

    def _atom(self) -> Expression:
        kind, token = self._kind, self._token
        if kind == 3:
            self._advance()
            return Expression("name", token[1:-1].strip())
        if token == "`":
            raise self._error("expected a name between two backticks")
        if kind not in (1, 2) and token != "(":
            raise self._error("expected a number, a name or '('")
        if kind == 1 and not cmath.isfinite(complex(token)):
            raise self._error("expected a number below 1e308")
        self._advance()
        if kind == 1:
            return Expression("number", np.complex128(token) if token.endswith("j") else np.float64(token))
        if kind == 2 and self._token != "(":
            return Expression("name", token)
        if kind == 2:
            if token not in _FUNCTIONS:
                raise InputError(f"unknown function {brief(token)}{nearest(token, _FUNCTIONS)} (a product needs its *)")
            self._advance()
        inside = self._sum()
        if self._token != ")":
            raise self._error("expected ')'")
        self._advance()
        return Expression("call", _FUNCTIONS[token], (inside,)) if kind == 2 else inside


def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"an expression is limited to {MAX_LENGTH:,} characters")
    return _Parser(text).whole()
