"""The saved form of a law by quadrature: its nodes and frames, and the model or what the nodes need of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.models._joint import Calls, Joint
from hgcore.models._ode import ODESolution
from hgcore.problems.posterior._elimination import Conditional, Layout
from hgcore.problems.posterior._mixture import Component, Mixture
from hgcore.problems.posterior._moments import Moments, Nodes
from hgcore.problems.posterior._quadrature_law import QuadratureLaw
from hgcore.problems.posterior._reduction import Reduction
from hgcore.problems.posterior._solution import Solution
from hgcore.problems.posterior._target import Target
from hgcore.saved._models import graph_record, ode_record, read_graph, read_ode
from hgcore.saved._parts import read_triangular_frame, triangular_frame_record
from hgcore.saved._record import Record

_LOOKUP_SECONDS = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class _StoredTarget(Target):
    """A model that could not be saved. It knows the eliminated coordinates' law at its nodes, and nothing else."""

    nodes: Array
    factors: Array

    @cached_property
    def cost(self) -> float:
        return _LOOKUP_SECONDS

    @cached_property
    def _places(self) -> dict[bytes, int]:
        return {point.tobytes(): k for k, point in enumerate(self.nodes.T)}

    def eliminate(self, points: Array) -> tuple[Array, Conditional]:
        places = [self._places[point.tobytes()] for point in points.T]
        return np.full(len(places), math.nan), Conditional(self.layout, self.factors[:, :, places])


def _nodes_record(nodes: Nodes) -> dict[str, Any]:
    return {"points": nodes.points, "log_volumes": nodes.log_volumes, "potential": nodes.potential}


def _read_nodes(parent: Record, key: str, size: int) -> Nodes:
    record = parent.record(key)
    points = record.array("points", (size, None))
    nodes = Nodes(
        points, *(record.array(name, points.shape[1:], finite=False) for name in ("log_volumes", "potential"))
    )
    if not abs(nodes.log_weights.max(initial=-math.inf)) < 1e300:
        raise parent.fault(key, "has no weight")
    return nodes


def _model_record(target: Target, nodes: Array) -> dict[str, Any]:
    calls = target.joint.calls
    odes = [function for function in calls.functions if isinstance(function, ODESolution)]
    if len(odes) == len(calls.functions) and not isinstance(target, _StoredTarget):
        graphs = {"terms": graph_record(target.joint.terms), "arguments": graph_record(calls.arguments)}
        return {"kind": "graph", **graphs, "calls": [ode_record(ode) for ode in odes]}
    factors = np.zeros((0, 1, nodes.shape[1]))
    if target.layout.width:
        [factors] = target.in_chunks(lambda points: (target.eliminate(points)[1].factor,), nodes)
    return {"kind": "stored", "factors": factors}


def quadrature_record(law: QuadratureLaw) -> dict[str, Any]:
    solution, layout = law.solution, law.target.layout
    kept = solution.cloud.weights > 0
    rule, cloud = solution.rule[solution.rule.weights > 0], solution.cloud[kept]
    return {
        "is_true": law.is_true,
        "mean": solution.moments.mean,
        "variance": solution.moments.variance,
        "log_mass": solution.moments.log_mass,
        "parameters": graph_record(law.target.joint.parameters),
        "layout": {key: getattr(layout, key) for key in ("linear", "rows", "colours", "owners", "partners")},
        "model": _model_record(law.target, np.hstack([rule.points, cloud.points])),
        "components": [
            {"frame": triangular_frame_record(part.frame), "log_mass": part.log_mass}
            for part in solution.mixture.components
        ],
        "rule": _nodes_record(rule),
        "cloud": _nodes_record(cloud),
        "owners": solution.owners[kept],
        "source": solution.source,
    }


def _read_layout(record: Record, size: int, residuals: int) -> Layout:
    count = len(record.array("linear", (None,), ("int64",)))
    linear, rows = record.indices("linear", count, below=size), record.integers("rows", (None,), 0, residuals)
    owners = record.integers("owners", (None, len(rows)), -1, count)
    colours = record.integers("colours", (count,), 0, len(owners))
    if len(np.unique(colours)) != len(owners):
        raise record.fault("colours", f"must use all {len(owners)} colours")
    return Layout(linear, rows, colours, owners, record.integers("partners", (count, len(owners)), -1, count))


def _joint(terms: Graph, parameters: Graph, calls: Calls) -> Joint:
    """What is left out matters only to solving."""
    unknown = np.zeros(parameters.inputs, bool)
    return Joint(terms, parameters, calls, str, unknown, unknown, is_least_squares=False, is_normalized=False)


def _read_target(record: Record, parameters: Graph) -> Target:
    model, size = record.record("model"), parameters.inputs
    odes = [read_ode(call) for call in model.records("calls")]
    counts = tuple(ode.drift.inputs - 1 for ode in odes)
    calls = Calls(read_graph(model, "arguments", size, sum(counts)), tuple(odes), counts)
    terms = read_graph(model, "terms", size + sum(ode.size for ode in odes))
    if not len(terms.outputs):
        raise model.fault("terms", "has no outputs")
    return Target(_joint(terms, parameters, calls), _read_layout(record.record("layout"), size, len(terms.outputs) - 1))


def read_quadrature(record: Record, reduction: Reduction | None) -> QuadratureLaw:
    mean = record.array("mean", (None if reduction is None else reduction.size,), finite=False)
    variance = record.array("variance", mean.shape, finite=False)
    if not len(mean) or (variance < 0).any():
        raise record.fault("variance", "must have entries, none of them negative")
    parameters, model = read_graph(record, "parameters", len(mean), len(mean)), record.record("model")
    is_stored = model.choice("kind", ("graph", "stored")) == "stored"
    if is_stored:
        joint = _joint(parameters, parameters, Calls(replace(parameters, outputs=np.zeros(0, np.int64)), (), ()))
        target = Target(joint, _read_layout(record.record("layout"), len(mean), 2**62))
    else:
        target = _read_target(record, parameters)
    rule, cloud = (_read_nodes(record, key, target.size) for key in ("rule", "cloud"))
    if is_stored:
        nodes, layout = np.hstack([rule.points, cloud.points]), target.layout
        factors = model.array("factors", (len(layout.linear), layout.width + 1, nodes.shape[1]), finite=False)
        target = _StoredTarget(joint=target.joint, layout=layout, nodes=nodes, factors=factors)
    components = tuple(
        Component(read_triangular_frame(part.record("frame"), target.size), part.number("log_mass"))
        for part in record.records("components")
    )
    owners = record.integers("owners", cloud.potential.shape, 0, len(components) if target.size else 1)
    solution = Solution(
        target=target,
        mixture=Mixture(components),
        moments=Moments(record.number("log_mass"), mean, variance),
        rule=rule,
        cloud=cloud,
        owners=owners,
        error=math.nan,
        signs={},
        history=[],
        source=record.text("source"),
        notes=[],
    )
    return QuadratureLaw(solution, reduction, record.flag("is_true") and not is_stored)
