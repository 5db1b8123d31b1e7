"""A file's expressions as functions of its variables, and as operators."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hgcore._checks import brief, nearest
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, a, adag, as_polynomial, p, q
from hgcore.files._definitions import Definitions, Scope
from hgcore.files._expression import CONSTANTS, Expression
from hgcore.files._section import Section, at

IMAGINARY = {"i": np.complex128(1j), "I": np.complex128(1j)}
TIME = "t"


def _require_known(expressions: list[Expression], definitions: Definitions, known: Collection[str]) -> None:
    if unknown := [name for name in definitions.free_names(expressions) if name not in known]:
        raise InputError(f"unknown name {brief(unknown[0])}{nearest(unknown[0], [*known, *definitions.expressions])}")


def read_function(
    root: Section,
    key: str,
    names: list[str],
    count: int | None = None,
    constants: dict[str, Any] | None = None,
    section: Section | None = None,
) -> Callable[[Any, Any], list[Any]]:
    """A function of x and t, from the key in the `section`, which by default is the root."""
    section, definitions, known = section or root, Definitions(root, names), CONSTANTS | (constants or {})
    expressions = [section.expression(key)] if count is None else section.expressions(key, count)
    with at(place := section.prefix + key):
        _require_known(expressions, definitions, {*names, *known, *([TIME] if "times" in root else [])})

    def function(x: Any, t: Any) -> list[Any]:
        with at(place):
            time = np.float64(t) if isinstance(t, float) else t
            values = known | {TIME: time} | {name: x[j] for j, name in enumerate(names)}
            scope = Scope(definitions, values.__getitem__)
            return [scope(expression) for expression in expressions]

    return function


def read_operator(root: Section, names: list[str], has_time: bool = False) -> Polynomial | Callable[[Any, Any], Any]:
    """A polynomial if it is written as one, and otherwise a function of the positions and the time."""
    others: dict[str, Any] = {}
    for j, name in enumerate(names):
        others |= {f"p_{name}": p(j), f"d_{name}": 1j * p(j)}
    if clash := others.keys() & names:
        raise InputError(f"variables: {brief(min(clash))} is also the momentum or derivative of another variable")
    expression, definitions = root.expression("operator"), Definitions(root, [*names, *others])
    for j, name in enumerate(names):
        # A variable or a definition of such a name keeps its meaning.
        ladders = {f"a_{name}": a(j), f"adag_{name}": adag(j)}
        others |= {key: x for key, x in ladders.items() if key not in names and key not in definitions.expressions}
    values = CONSTANTS | IMAGINARY | others | {name: q(j) for j, name in enumerate(names)}
    with at("operator"):
        _require_known([expression], definitions, {*values, *([TIME] if has_time else [])})
        if _is_polynomial(expression, definitions, {*others, *names}):
            return as_polynomial(Scope(definitions, values.__getitem__)(expression))

    def operator(x: Any, t: Any) -> Any:
        traced = {name: t.lifted(value) for name, value in others.items()} | dict(zip(names, x, strict=True))
        with at("operator"):
            return Scope(definitions, (values | {TIME: t} | traced).__getitem__)(expression)

    return operator


def _is_polynomial(expression: Expression, definitions: Definitions, operators: set[str]) -> bool:
    """Whether it has no time, and no operator in a function, a denominator, an exponent or an odd power."""
    if TIME not in operators and TIME in definitions.free_names([expression]):
        return False
    moving, reached = set(operators), definitions.reached(expression.names())

    def is_fixed(part: Expression) -> bool:
        return moving.isdisjoint(part.names())

    def holds(part: Expression) -> bool:
        if part.kind == "call":
            return is_fixed(part)
        if part.kind == "product" and not all(
            is_fixed(x) for sign, x in zip(part.value, part.parts, strict=True) if sign == "/"
        ):
            return False
        if part.kind == "power" and not is_fixed(part):
            base, exponent = part.parts
            if not is_fixed(exponent):
                return False
            power = Scope(definitions, (CONSTANTS | IMAGINARY).__getitem__)(exponent)
            return bool(not np.imag(power) and np.real(power) >= 0 and np.real(power) % 1 == 0) and holds(base)
        return all(map(holds, part.parts))

    for name, definition in definitions.expressions.items():
        if name in reached and not holds(definition):
            return False
        if not is_fixed(definition):
            moving.add(name)
    return holds(expression)
