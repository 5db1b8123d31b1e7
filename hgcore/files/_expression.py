"""Arithmetic expressions. They are parsed here into a tree and never handed to Python."""

import cmath
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from hgcore._checks import brief, nearest
from hgcore._errors import HGError, InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, total
from hgcore.files._text import canonical_name
from hgcore.models._symbolic import Symbolic, symbolic
from hgcore.models._tracing import Traced

MAX_LENGTH = 4_000_000
MAX_NESTING = 60
CONSTANTS: dict[str, Any] = {"pi": np.pi, "π": np.pi}
_UNARY = (
    *("exp", "expm1", "log", "log1p", "log10", "log2", "sqrt", "cbrt", "abs", "sin", "cos", "tan"),
    *("arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"),
)
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    traced = [part for part in (chosen, otherwise) if isinstance(part, Symbolic)]
    if isinstance(condition, Symbolic) or any(isinstance(part, Traced) for part in (condition, chosen, otherwise)):
        return np.where(condition, chosen, otherwise)
    if not traced:
        return np.where(condition, chosen, otherwise)[()]
    # A branch that the data rule out may be undefined there, so it does not enter the graph.
    tape = traced[0].tape
    return Symbolic(tape, np.where(condition, symbolic(tape, chosen).rows, symbolic(tape, otherwise).rows))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UNARY},
    "ln": np.log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": special.erf,
    "lgamma": special.gammaln,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "where": _where,
}
_NAME = r"[^\W\d²³¹⁰-⁹][^\W²³¹⁰-⁹]*"
_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?j?)|({_NAME})|(`[^`]+`)|(\*\*|[<>]=|\S))")
_SYMBOLS = {"^": "**", "−": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="}


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


@dataclass(frozen=True)
class Expression:
    """`kind` is number, name, call, power, sum or product; the last two pair each part with its sign.

    A comparison is a call of its sign, and gives 1 or 0.
    """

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
        if len(sizes := {len(part) for part in parts if getattr(part, "ndim", 0) == 1} - {1}) > 1:
            raise InputError(f"its terms differ in their number of rows: {' and '.join(map(str, sorted(sizes)))}")
        if any(isinstance(part, Symbolic) for part in parts) and any(map(_is_complex, parts)):
            raise InputError("it must be real")
        if self.kind == "call":
            result = _call(self.value, parts)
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


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex | np.ndarray) and np.iscomplexobj(value)


def _call(name: str, arguments: list[Any]) -> Any:
    if any(isinstance(argument, Polynomial) for argument in arguments):
        raise InputError(f"an operator must be a polynomial, so {name} can only take a number")
    if name in ("min", "max", *_COMPARISONS) and any(map(_is_complex, arguments)):
        raise InputError(f"{name} cannot take a complex number")
    if name in _COMPARISONS:
        holds = _COMPARISONS[name](*arguments)
        return holds if isinstance(holds, Symbolic | Traced) else holds.astype(float)
    try:
        return _FUNCTIONS[name](*arguments)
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
        if kind is InputError and self._token and self._token not in "+-**/()`,<=>=":
            hint = "; a name with spaces or signs in it goes in backticks, as `flow rate`"
        return kind(f"{wanted}, but found {found} at line {line}, column {column} of the expression{hint}")

    def whole(self) -> Expression:
        tree = self._comparison()
        if self._token:
            raise self._error("expected an operator (+ - * / ^)")
        return tree

    def _comparison(self) -> Expression:
        left = self._sum()
        if (sign := self._token) not in _COMPARISONS:
            return left
        self._advance()
        right = self._sum()
        if self._token in _COMPARISONS:
            raise self._error("expected one comparison at a time, as in (a < x) * (x < b)")
        return Expression("call", sign, (left, right))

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
        inside = [self._comparison()]
        while kind == 2 and self._token == ",":
            self._advance()
            inside.append(self._comparison())
        if self._token != ")":
            raise self._error("expected ')'")
        self._advance()
        return _called(token, inside) if kind == 2 else inside[0]


def _called(name: str, arguments: list[Expression]) -> Expression:
    if name in ("min", "max"):
        if len(arguments) < 2:
            raise InputError(f"{name} takes two or more arguments, and compares them row by row")
    elif len(arguments) != (count := 3 if name == "where" else 1):
        raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
    return Expression("call", name, tuple(arguments))


def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"an expression is limited to {MAX_LENGTH:,} characters")
    return _Parser(text).whole()
