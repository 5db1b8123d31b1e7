"""What the keys of an inverse problem stand for: numbers, columns, or traced functions of the parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hgcore._checks import brief, one_of
from hgcore._errors import InputError
from hgcore.files._columns import Columns
from hgcore.files._definitions import Definitions, Scope
from hgcore.files._section import Section, at
from hgcore.models._gaussian import Gaussian, with_density
from hgcore.models._symbolic import Symbolic

SPREADS = ("std", "covariance", "precision")


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The names of a file.

    Attributes:
        unknowns: The parameters, and the variables of an ODE.
        yielding: The parameters with nothing but a mean and a spread. In such keys a column hides them, as in
            `x = { mean = "x", std = 1 }`.
    """

    columns: Columns
    definitions: Definitions
    unknowns: list[str]
    yielding: frozenset[str]
    notes: dict[str, None] = field(default_factory=dict)


class Values:
    """`known` holds the unknowns that have a value so far. It may also replace a column."""

    def __init__(self, vocabulary: Vocabulary, known: dict[str, Any]) -> None:
        self.vocabulary, self.columns, self.known = vocabulary, vocabulary.columns, known
        self.scope = Scope(vocabulary.definitions, self._lookup)

    def _lookup(self, name: str) -> Any:
        if name in self.known:
            return self.known[name]
        if name in self.vocabulary.unknowns:
            raise InputError(f"{brief(name)} is not known yet here: only the parameters listed earlier may be used")
        return self.columns.column(name, [*self.vocabulary.unknowns, *self.vocabulary.definitions.expressions])

    def _means_column(self, name: str, key: str) -> bool:
        if name in self.vocabulary.definitions.expressions or not self.columns.has(name):
            return False
        if name not in self.known or key in ("value", "trials", "time"):
            return True
        if name in self.vocabulary.yielding and key in ("mean", *SPREADS):
            self.vocabulary.notes[f"in {key}, {brief(name)} is the column and not the parameter of that name"] = None
            return True
        return False

    def get(self, section: Section, key: str) -> Any:
        """A key that is a number, a list, a column's name as it is written, or an expression."""
        if not isinstance(text := section[key], str):
            return np.asarray(section.numbers(key))

        def lookup(name: str) -> Any:
            return self.columns.column(name, []) if self._means_column(name, key) else self._lookup(name)

        if self._means_column(text, key):
            with at(section.prefix + key):
                return np.asarray(self.columns.column(text, []))
        expression = section.expression(key)
        with at(section.prefix + key):
            values = real_valued(self.scope(expression, lookup))
            if not isinstance(values, Symbolic) and not np.isfinite(values).all():
                place = self.columns.place(int(np.isfinite(values).argmin()), values.size)
                raise InputError(
                    f"{brief(text)} is not finite in {place}: look for a division by zero, "
                    "an overflow, or a logarithm or root out of range"
                )
            return values

    def vector(self, section: Section, key: str) -> Any:
        """One value, or one per row."""
        values = self.get(section, key)
        if values.ndim > 1 or not values.size:
            raise InputError(f"{section.prefix + key} must be a number or a list of numbers")
        return values

    def numbers(self, section: Section, key: str) -> Any:
        if isinstance(values := self.vector(section, key), Symbolic):
            raise InputError(f"{section.prefix + key} cannot depend on parameters")
        return values

    def positive(self, section: Section, key: str) -> Any:
        values = self.get(section, key) if key in SPREADS else self.vector(section, key)
        if isinstance(values, Symbolic) or values.ndim > 1 or (values > 0).all():
            return values
        rule, k = f"{section.prefix[:-1]}: {key} must be positive", int((values <= 0).argmax())
        if not values.ndim:
            raise InputError(f"{rule}, not {values:g}")
        place = self.columns.place(k, values.size) if isinstance(section[key], str) else f"entry {k}"
        raise InputError(f"{rule}, but {place} has {values[k]:g}")

    def spread(self, section: Section) -> Gaussian | Symbolic:
        """A centred Gaussian, or the standard deviations if they depend on parameters."""
        given = [key for key in SPREADS if key in section]
        if len(given) != 1:
            raise InputError(f"{section.prefix[:-1]} needs exactly one of std, covariance and precision")
        [key] = given
        values = self.positive(section, key)
        if not isinstance(values, Symbolic):
            with at(section.prefix[:-1]):
                return with_density(Gaussian(**{key: values}))
        if key == "std":
            return values
        std: Symbolic = values**0.5 if key == "covariance" else 1 / values**0.5
        return std


def real_valued(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return value
    if np.iscomplexobj(value):
        raise InputError("it must be real")
    return np.asarray(value, float)


def deviations(spread: Gaussian | Symbolic) -> Any:
    """The standard deviations, with the shape that they were given in."""
    return spread if isinstance(spread, Symbolic) else spread.std.reshape(spread.shape)


def family_of(section: Section, keys: dict[str, tuple[str, ...]], common: tuple[str, ...]) -> str:
    """Its `distribution`, whose `keys` are the only ones that it may have beside the `common` ones."""
    family = one_of(section.table.get("distribution", "normal"), f"{section.prefix}distribution", keys)
    allowed = (*keys[family], *common, "distribution")
    for key in section.table:
        if key not in allowed and any(key in others for others in keys.values()):
            own = ", ".join(keys[family] or common)
            raise InputError(f"{section.prefix + key} does not belong to a {family} distribution, which takes {own}")
    Section(section.table, section.prefix[:-1], allowed)
    return family
