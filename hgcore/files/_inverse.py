"""The `inverse` kind of problem file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hgcore._checks import brief
from hgcore._errors import InputError
from hgcore.files._columns import Columns
from hgcore.files._definitions import Definitions
from hgcore.files._expression import parse
from hgcore.files._observations import read_observation, solve_ode
from hgcore.files._priors import Parameter, read_parameter
from hgcore.files._section import Section, checked_names
from hgcore.files._values import SPREADS, Values, Vocabulary
from hgcore.models._gaussian import joined
from hgcore.models._joint import JointBuilder
from hgcore.models._likelihoods import Observation
from hgcore.models._parameters import Hint
from hgcore.models._symbolic import Symbolic
from hgcore.problems.posterior._effects import hints
from hgcore.problems.posterior._elimination import eliminated
from hgcore.problems.posterior._problem import InverseProblem, inverse_problem_of
from hgcore.problems.posterior._statement import Statement
from hgcore.problems.posterior._stating import gaussian_statement, stated

# Longer text than this is not taken for the header of a column.
_LONGEST_HEADER = 200


def _mentioned(sections: list[Section], definitions: Definitions) -> set[str]:
    """All that may be the name of a column."""
    names = set()
    for section in sections:
        for key, text in section.table.items():
            if isinstance(text, str) and key not in ("distribution", "drift"):
                if len(text) < _LONGEST_HEADER:
                    names.add(text)
                try:
                    names.update(parse(text).names())
                except InputError:
                    continue  # A column's name need not be an expression; a bad one is reported where it is used.
    return definitions.reached(names) - definitions.expressions.keys()


@dataclass(frozen=True, eq=False)
class _Model:
    """From the vector of all parameters to the observations. `places` says where each parameter is in it."""

    vocabulary: Vocabulary
    places: dict[str, int | slice]
    observations: list[Section]
    ode: Section | None
    variables: list[str]

    def __call__(self, builder: JointBuilder, u: Symbolic) -> list[Observation]:
        values = Values(self.vocabulary, {name: u[place] for name, place in self.places.items()})
        time = None if self.ode is None else solve_ode(builder, self.ode, self.variables, values)
        is_alone, found = len(self.observations) == 1, []
        for section in self.observations:
            uses_table = any(map(values.columns.has, _mentioned([section], self.vocabulary.definitions)))
            found.append(read_observation(section, values, uses_table, is_alone, time))
        return found


class _Stated(NamedTuple):
    statement: Statement
    parameters: dict[str, Parameter]
    places: dict[str, int | slice]


def _stated(priors: dict[str, Section], model: _Model, hinted: dict[str, Hint]) -> _Stated:
    builder, values = JointBuilder(), Values(model.vocabulary, {})
    parameters, labels, places = dict[str, Parameter](), list[str](), dict[str, int | slice]()
    for name, prior in priors.items():
        parameters[name] = read_parameter(builder, name, prior, values, hinted.get(name))
        values.known[name] = value = parameters[name].value
        places[name] = slice(len(labels), len(labels) + value.size) if value.ndim else len(labels)
        labels += [f"{name}[{k}]" for k in range(value.size)] if value.ndim else [name]

    model, notes = replace(model, places=places), model.vocabulary.columns.notes
    if (whole := joined([parameter.gaussian for parameter in parameters.values()])) is not None:
        return _Stated(gaussian_statement(whole, model, labels, notes), parameters, places)
    u = Symbolic(builder.tape, np.concatenate([parameter.value.rows.ravel() for parameter in parameters.values()]))
    return _Stated(stated(builder, model(builder, u), labels, notes), parameters, places)


def _without_funnels(priors: dict[str, Section], model: _Model) -> Statement:
    """A funnel's neck is infinitely dense. Effects that cannot be integrated exactly get coordinates without one."""
    statement, parameters, places = _stated(priors, model, {})
    if not any(parameter.is_effect for parameter in parameters.values()):
        return statement
    is_exact = eliminated(statement.joint)
    if not (left := [name for name, x in parameters.items() if x.is_effect and not is_exact[places[name]].all()]):
        return statement
    is_logarithm = np.concatenate([np.full(x.value.size, x.is_logarithm) for x in parameters.values()])
    centers, precisions = hints(_stated(priors, model, dict.fromkeys(left, Hint())).statement.joint, is_logarithm)
    hinted = {name: Hint(centers[places[name]], precisions[places[name]]) for name in left}
    return _stated(priors, model, hinted).statement


def inverse_problem(root: Section, folder: Path) -> InverseProblem:
    listed = root.section("parameters", None)
    names = checked_names(list(listed.table), "parameters")
    priors = dict(zip(names, (listed.section(key, None) for key in listed.table), strict=True))
    entries = root["observations"] if isinstance(root["observations"], list) else [root["observations"]]
    observations = [Section(entry, f"observations[{k}]", None) for k, entry in enumerate(entries)]
    if not observations:
        raise InputError("observations must have at least one entry")
    ode = root.section("ode", ("time", "variables", "drift", "initial", "start")) if "ode" in root else None
    variables = [] if ode is None else checked_names(ode["variables"], "ode.variables")
    if clash := priors.keys() & variables:
        raise InputError(f"ode.variables: {brief(min(clash))} is already a parameter")

    definitions = Definitions(root, {*names, *variables})
    sections = [*priors.values(), *observations] + ([] if ode is None else [ode])
    wanted = _mentioned(sections, definitions) - {*names, *variables}
    # A value is never a parameter or a variable, so there such a name is a column.
    wanted |= {
        text
        for entry in observations
        if isinstance(text := entry.table.get("value"), str) and text in (*names, *variables)
    }
    yielding = frozenset(name for name, prior in priors.items() if prior.table.keys() <= {"mean", *SPREADS})
    vocabulary = Vocabulary(Columns(root, folder, wanted), definitions, names + variables, yielding)

    statement = _without_funnels(priors, _Model(vocabulary, {}, observations, ode, variables))
    return inverse_problem_of(replace(statement, notes=(*vocabulary.columns.notes, *vocabulary.notes)))
