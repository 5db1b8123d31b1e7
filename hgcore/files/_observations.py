"""The `[[observations]]` of an inverse problem, and the `[ode]` whose solution they may use."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hgcore._checks import Array, brief, nearest, real
from hgcore._errors import InputError
from hgcore.files._definitions import Scope
from hgcore.files._expression import CONSTANTS, Expression
from hgcore.files._section import Section, at
from hgcore.files._values import SPREADS, Values, deviations, family_of, real_valued
from hgcore.models._gaussian import Gaussian, is_correlated
from hgcore.models._joint import JointBuilder
from hgcore.models._likelihoods import WRITTEN_OUT, Observation
from hgcore.models._ode import ODESolution
from hgcore.models._recording import flattened
from hgcore.models._symbolic import variables
from hgcore.models._tape import Tape

_KEYS = {"normal": SPREADS, "lognormal": SPREADS, "student-t": ("std", "dof"), "poisson": (), "binomial": ("trials",)}
_CURVE_POINTS = 200


def _label(lines: list[int] | None, suffix: str, k: int) -> str:
    return (f"entry {k}" if lines is None else f"row {lines[k]}") + suffix


def _evaluated(values: Values, section: Section, key: str) -> Any:
    expression = section.expression(key)
    with at(section.prefix + key):
        return real_valued(values.scope(expression))


def _arguments(values: Values, section: Section, family: str) -> dict[str, Any]:
    if family == "student-t":
        if (scale := values.positive(section, "std")).ndim > 1:
            raise InputError(f"{section.prefix}std must be a number or a list of numbers")
        return {"spread": scale, "dof": values.positive(section, "dof")}
    if family in ("normal", "lognormal"):
        spread = values.spread(section)
        correlated = spread if isinstance(spread, Gaussian) and is_correlated(spread) else None
        return {"spread": deviations(spread), "correlated": correlated}
    return {"spread": values.numbers(section, "trials")} if "trials" in section else {}


def _with_curve(data: Observation, values: Values, model: Expression, time: tuple[str, Array] | None) -> Observation:
    """With its abscissa, if the model depends on just one column."""
    used = values.vocabulary.definitions.free_names([model])
    columns = [name for name in used if name not in values.known and values.columns.has(name)]
    has_rows = any(np.ndim(values.known[name]) for name in used if name in values.known)
    if time is not None and has_rows and set(columns) <= {time[0]} and time[1].shape == data.values.shape:
        return replace(data, abscissa=time)
    if len(columns) != 1 or len(values.columns.lines) != len(data.values):
        return data
    column = values.columns.column(columns[0], [])
    if has_rows:
        return replace(data, abscissa=(columns[0], column))
    grid = np.linspace(column.min(), column.max(), _CURVE_POINTS)
    curve = Values(values.vocabulary, values.known | {columns[0]: grid}).scope(model)
    return replace(data, abscissa=(columns[0], column), curve=curve)


def read_observation(
    section: Section, values: Values, uses_table: bool, is_alone: bool, time: tuple[str, Array] | None
) -> Observation:
    """`time` is the name and the values of the times of an ODE."""
    place = section.prefix[:-1]
    if WRITTEN_OUT in section:
        if others := [key for key in section.table if key != WRITTEN_OUT]:
            raise InputError(f"{place}: log_likelihood takes the place of all other keys, so remove {brief(others[0])}")
        family, model, value, arguments = WRITTEN_OUT, _evaluated(values, section, WRITTEN_OUT), np.zeros(()), {}
    else:
        family = family_of(section, _KEYS, ("model", "value"))
        model, value = _evaluated(values, section, "model"), values.numbers(section, "value")
        arguments = _arguments(values, section, family)
    sizes = {np.size(part) for part in (model, value, arguments.get("spread", 1), arguments.get("dof", 1))}
    if len(sizes - {1}) > 1:
        raise InputError(f"{place}: its model, value and spread differ in their number of rows")
    from_table = uses_table and max(sizes) == len(values.columns.lines)
    label = partial(
        _label, values.columns.lines if from_table else None, "" if from_table and is_alone else f" of {place}"
    )
    name = section["value"] if isinstance(section.table.get("value"), str) else "data"
    with at(place):
        data = Observation(family, np.broadcast_to(value, max(sizes)).copy(), label, model, name=name, **arguments)
    return data if family == WRITTEN_OUT else _with_curve(data, values, section.expression("model"), time)


def solve_ode(builder: JointBuilder, ode: Section, names: list[str], values: Values) -> tuple[str, Array]:
    """Makes the variables known, at each row's time. Returns the name and the values of the times."""
    times, start = np.atleast_1d(values.numbers(ode, "time")), real(ode.table.get("start", 0), "ode.start")
    clock = ode["time"] if isinstance(ode["time"], str) else "t"
    drift, definitions = ode.expressions("drift", len(names)), values.vocabulary.definitions
    constants = [name for name in definitions.free_names(drift) if name in values.known]
    if lists := [name for name in constants if values.known[name].size > 1]:
        raise InputError(f"ode.drift: {brief(lists[0])} has one value per row, and the drift needs a single one")
    tape = Tape()
    inputs = variables(tape, len(names) + 1 + len(constants))
    known = CONSTANTS | dict.fromkeys(("t", clock), inputs[len(names)])
    known |= dict(zip(names, inputs[: len(names)], strict=True)) | dict(
        zip(constants, inputs[len(names) + 1 :], strict=True)
    )

    def lookup(name: str) -> Any:
        if name not in known:
            hint = nearest(name, [*known, *values.known, *definitions.expressions])
            raise InputError(f"{brief(name)} is not a variable, a parameter, a definition or the time{hint}")
        return known[name]

    scope = Scope(definitions, lookup)
    with at("ode.drift"):
        graph = tape.graph(flattened(tape, [real_valued(scope(expression)) for expression in drift]).rows)
    listed = ode.expressions("initial", len(names))
    with at("ode.initial"):
        initial = [real_valued(values.scope(expression)) for expression in listed]
        if any(value.size != 1 for value in initial):
            raise InputError("each entry must be a single value, not one per row")
    solution = builder.call(
        ODESolution(graph, len(names), times, start), [initial, [values.known[x] for x in constants]]
    )
    values.known |= dict(zip(names, solution.reshape(len(names), -1), strict=True))
    if not values.columns.has("t"):
        values.known.setdefault("t", times)
    return clock, times
