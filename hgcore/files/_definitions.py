"""`[definitions]`: named numbers and sub-expressions, evaluated only where they are used."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from hgcore._checks import brief
from hgcore._errors import InputError
from hgcore.files._expression import Expression
from hgcore.files._section import Section, at, checked_names


class Definitions:
    """`taken` are the names of the parameters and variables."""

    def __init__(self, root: Section, taken: Collection[str]) -> None:
        self.expressions: dict[str, Expression] = {}
        if "definitions" not in root or not (section := root.section("definitions", None)).table:
            return
        names = checked_names(list(section.table), "definitions")
        waiting = set(names)
        for name, key in zip(names, section.table, strict=True):
            if name in taken:
                raise InputError(f"definitions: {brief(name)} is already a parameter or a variable")
            self.expressions[name] = section.expression(key)
            if early := waiting.intersection(self.expressions[name].names()):
                raise InputError(f"definitions.{key}: it uses {brief(min(early))}, which is not defined before it")
            waiting.remove(name)

    def reached(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their definitions use in turn."""
        found = set(names)
        for name in reversed(self.expressions):
            if name in found:
                found.update(self.expressions[name].names())
        return found

    def free_names(self, expressions: Iterable[Expression]) -> list[str]:
        """What the expressions use, directly or not, that is not defined here."""
        return sorted(self.reached(name for x in expressions for name in x.names()) - self.expressions.keys())


class Scope:
    """Evaluates expressions. `lookup` gives the value of a name that is not a definition."""

    def __init__(self, definitions: Definitions, lookup: Callable[[str], Any]) -> None:
        self._definitions, self._lookup = definitions, lookup
        self._defined: dict[str, Any] = {}

    def __call__(self, expression: Expression, lookup: Callable[[str], Any] | None = None) -> Any:
        """A `lookup` given here serves the expression's own names, and not those inside definitions."""
        needed = self._definitions.reached(expression.names())
        for name, definition in self._definitions.expressions.items():
            if name in needed and name not in self._defined:
                with at(f"definitions.{name}"):
                    self._defined[name] = self._evaluated(definition, self._lookup)
        return self._evaluated(expression, lookup or self._lookup)

    def _evaluated(self, expression: Expression, lookup: Callable[[str], Any]) -> Any:
        names = dict.fromkeys(expression.names())
        return expression({name: self._defined[name] if name in self._defined else lookup(name) for name in names})
