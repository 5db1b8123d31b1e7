"""The `[parameters]` of an inverse problem."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from hgcore._checks import brief
from hgcore._errors import InputError
from hgcore.files._section import Section, at
from hgcore.files._values import SPREADS, Values, deviations, family_of
from hgcore.models._gaussian import Gaussian, is_correlated, sized
from hgcore.models._joint import JointBuilder
from hgcore.models._parameters import Hint, add_effect, add_gaussian, add_parameter, has_unknown_scale
from hgcore.models._priors import FAMILIES
from hgcore.models._symbolic import Symbolic

_KEYS = {name: tuple(x.name for x in fields(family)) for name, family in FAMILIES.items()} | {
    "normal": ("mean", *SPREADS)
}
_ZERO_BY_DEFAULT = ("mean", "location")


class Parameter(NamedTuple):
    """`gaussian` is its prior, if that has a constant mean and spread. An effect's spread is unknown."""

    value: Symbolic
    gaussian: Gaussian | None = None
    is_effect: bool = False
    is_logarithm: bool = False


def _bound(values: Values, section: Section, key: str, unbounded: float) -> Any:
    return None if section.table.get(key, unbounded) == unbounded else values.vector(section, key)


def _count(values: Values, section: Section, arguments: list[Any]) -> int | None:
    """None for a single parameter without an index."""
    sizes = {len(argument) for argument in arguments if np.ndim(argument)}
    if not isinstance(per_row := section.table.get("per_row", False), bool):
        raise InputError(f"{section.prefix}per_row must be true or false, not {brief(per_row)}")
    if per_row:
        if not values.columns.lines:
            raise InputError(f"{section.prefix}per_row needs a table under [data]")
        sizes.add(len(values.columns.lines))
    if len(sizes) > 1:
        raise InputError(f"{section.prefix[:-1]}: the sizes disagree: {' and '.join(map(str, sorted(sizes)))} entries")
    return sizes.pop() if sizes else None


def read_parameter(builder: JointBuilder, name: str, section: Section, values: Values, hint: Hint | None) -> Parameter:
    """Adds the parameter. With a hint, an effect's coordinate is standardized."""
    family, place = family_of(section, _KEYS, ("lower", "upper", "per_row")), section.prefix[:-1]
    bounds = _bound(values, section, "lower", -math.inf), _bound(values, section, "upper", math.inf)
    if family in ("uniform", "log-uniform") and any(bound is None for bound in bounds):
        raise InputError(f'{place}: a {family} prior needs both lower and upper; "flat" needs neither')
    if family == "log-uniform" and not isinstance(bounds[0], Symbolic) and np.any(bounds[0] <= 0):
        raise InputError(f"{place}: a log-uniform prior needs a positive lower bound")
    kind, arguments = FAMILIES[family], dict[str, Any]()
    spread = values.spread(section) if family == "normal" else None
    for key in (x.name for x in fields(kind)):
        if spread is not None and key == "std":
            arguments[key] = deviations(spread)
        elif key in _ZERO_BY_DEFAULT and key not in section:
            arguments[key] = np.zeros(())
        else:
            arguments[key] = values.vector(section, key) if key in kind.signed else values.positive(section, key)
    count = _count(values, section, [*arguments.values(), *bounds])
    with at(place):
        if isinstance(spread, Gaussian):
            if not isinstance(arguments["mean"], Symbolic) and all(bound is None for bound in bounds):
                prior = Gaussian(arguments["mean"], std=sized(spread, count or 1, "the spread").factor)
                parameters = add_gaussian(builder, name, prior)
                return Parameter(parameters if count else parameters[0], prior)
            if is_correlated(spread):
                raise InputError("with a matrix as its spread, it can have no bounds and no parameter in its mean")
        own = kind(**arguments)
        if not has_unknown_scale(own) or any(bound is not None for bound in bounds):
            return Parameter(add_parameter(builder, name, own, count, bounds))
        value = (
            add_parameter(builder, name, own, count) if hint is None else add_effect(builder, name, own, count, hint)
        )
        return Parameter(value, is_effect=True, is_logarithm=family == "lognormal")
