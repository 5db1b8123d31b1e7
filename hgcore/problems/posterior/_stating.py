"""From parameters and observations to a statement, reduced to the active subspace when the prior is Gaussian."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._gaussian import Gaussian
from hgcore.models._graph import Graph
from hgcore.models._joint import Joint, JointBuilder
from hgcore.models._likelihoods import LIKELIHOODS, WRITTEN_OUT, Observation, whitened_residuals
from hgcore.models._parameters import add_gaussian
from hgcore.models._structure import LinearFront, linear_front
from hgcore.models._symbolic import Symbolic, applied, symbolic
from hgcore.models._tape import Tape
from hgcore.problems.posterior._data import listed
from hgcore.problems.posterior._reduction import inputs_along, reduce, standardized
from hgcore.problems.posterior._statement import Observed, Statement

Model = Callable[[JointBuilder, Symbolic], list[Observation]]

_TRACED = ("model", "spread", "dof")
# A row is called undefined when it is so at this many points of each of these spreads, in units of the prior.
_PROBES, _SPREADS = 48, (0.3, 1.0, 3.0, 10.0)


def _name(names: list[str] | None, parameters: Array | None, coordinate: int) -> str:
    j = coordinate if parameters is None else int(parameters[coordinate])
    if j < 0:
        return f"combination {coordinate + 1} of the parameters"
    return f"u[{j}]" if names is None else names[j]


def _never_finite(joint: Joint, graph: Graph) -> Array:
    undefined, random = np.ones(len(graph.outputs), bool), np.random.default_rng(0)
    for spread, count in [(1e-3, 1), *[(spread, _PROBES // 6) for spread in _SPREADS * 6]]:
        points = spread * random.standard_normal((joint.size, count))
        undefined &= ~np.isfinite(graph(joint.calls.completed(points))).any(axis=1)
        if not undefined.any():
            break
    return np.flatnonzero(undefined)


def _require_possible(builder: JointBuilder, joint: Joint, data: Observation, terms: Any) -> None:
    """Names the rows that have no density whatever the parameters are."""
    if not len(impossible := _never_finite(joint, builder.graph(terms))):
        return
    if len(undefined := _never_finite(joint, builder.graph(data.model))):
        what = "the log likelihood" if data.family == WRITTEN_OUT else "the model"
        raise InputError(
            f"{what} is undefined or infinite at {listed(data.label, undefined)}, whatever "
            "the parameters: look there for a logarithm of 0, a division by 0, or a NaN among its inputs"
        )
    needs = {
        "normal": "its standard deviation must be positive",
        "lognormal": "its model and its std must be positive",
        "student-t": "its std and its dof must be positive",
        "poisson": "its model must be positive, or 0 for a count of 0",
        "binomial": "its model must be a probability, and neither 0 with a success nor 1 with a failure",
    }
    raise InputError(
        f"the data are impossible at {listed(data.label, impossible)}, whatever the parameters: {needs[data.family]}"
    )


def _observed(builder: JointBuilder, data: Observation) -> Observed:
    shape = data.values.shape
    return Observed(
        data.family,
        data.values,
        builder.graph([data.model, np.broadcast_to(data.spread, shape)]),
        data.label,
        data.name,
        None if data.correlated is None else builder.graph(whitened_residuals(data)),
        None if data.dof is None else builder.graph(np.broadcast_to(data.dof, shape)),
        data.abscissa,
        None if data.curve is None else builder.graph(data.curve),
    )


def stated(
    builder: JointBuilder, observations: Sequence[Observation], names: list[str] | None, notes: tuple[str, ...]
) -> Statement:
    """The builder holds the parameters and their priors."""
    sets = [replace(x, model=np.broadcast_to(symbolic(builder.tape, x.model), x.values.shape)) for x in observations]
    with np.errstate(all="ignore"):
        terms = [LIKELIHOODS[data.family](builder, data) for data in sets]
        joint = replace(builder.joint(), names=partial(_name, names, None))
        for data, rows in zip(sets, terms, strict=True):
            _require_possible(builder, joint, data, rows)
        observed = tuple(_observed(builder, data) for data in sets if data.family != WRITTEN_OUT)
    return Statement(joint, joint.size, names, observations=observed, notes=notes)


def _unreduced(prior: Gaussian, model: Model, names: list[str] | None, notes: tuple[str, ...]) -> Statement:
    builder = JointBuilder()
    return stated(builder, model(builder, add_gaussian(builder, "u", prior)), names, notes)


def _traced_parts(data: Observation) -> dict[str, Symbolic]:
    return {key: getattr(data, key) for key in _TRACED if isinstance(getattr(data, key), Symbolic)}


def _through_front(front: LinearFront, observations: list[Observation], inputs: Symbolic) -> list[Observation]:
    """The same observations, on the linear forms through which they see u."""
    values, first, moved = applied(front.inner, inputs), 0, []
    for data in observations:
        parts: dict[str, Any] = {}
        for key, part in _traced_parts(data).items():
            parts[key] = values[first : (first := first + part.size)].reshape(part.shape)
        moved.append(replace(data, **parts))
    return moved


def _recorded(prior: Gaussian, model: Model) -> tuple[Graph | None, list[Observation]]:
    """From u to the observations' traced parts, if a graph gives them. The observations keep only their shapes."""
    builder = JointBuilder()
    observations = model(builder, builder.coordinates(prior.size))
    parts = [part for data in observations for part in _traced_parts(data).values()]
    graph = builder.graph(parts) if parts and not builder.has_calls else None
    # The tape is as large as the graph, so it is let go before the graph is analysed.
    for part in parts:
        part.tape = Tape()
    return graph, [replace(data, curve=None) for data in observations]


def gaussian_statement(prior: Gaussian, model: Model, names: list[str] | None, notes: tuple[str, ...]) -> Statement:
    """`model` gives the observations from the vector of the user's parameters."""
    unreduced = partial(_unreduced, prior, model, names, notes)
    graph, observations = _recorded(prior, model)
    front = None if graph is None else linear_front(graph)
    reduction = reduce(front, prior)
    if reduction is None:
        return unreduced()
    builder, parameters = JointBuilder(), standardized(reduction)
    root = np.diag(reduction.root) if reduction.axes is None else reduction.root
    y = add_gaussian(builder, "y", Gaussian(std=root))
    if reduction.is_mixed:
        assert front is not None
        offsets, slopes = inputs_along(front, reduction)
        observations = _through_front(front, observations, offsets + slopes @ y)
    else:
        u = symbolic(builder.tape, prior.mean)
        u[parameters] = prior.mean[parameters] + prior.std[parameters] * y
        observations = model(builder, u)
    statement = stated(builder, observations, None, notes)
    joint = replace(statement.joint, names=partial(_name, names, parameters))
    return replace(statement, joint=joint, modes=prior.size, names=names, reduction=reduction, unreduced=unreduced)
