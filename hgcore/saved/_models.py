"""The records of graphs and of ODEs. Their interpreter checks no index, so all are checked here."""

from typing import Any

import numpy as np

from hgcore._errors import InputError
from hgcore.models._graph import Graph, is_sound
from hgcore.models._kernels import OPERATIONS
from hgcore.models._ode import ODESolution
from hgcore.saved._record import Record


def graph_record(graph: Graph) -> dict[str, Any]:
    """Counts and distances repeat from one row of data to the next, so they compress."""
    used, operations = np.unique(graph.operations, return_inverse=True)
    counts = np.diff(graph.starts)
    return {
        "inputs": graph.inputs,
        "names": [OPERATIONS[operation] for operation in used],
        "operations": operations,
        "counts": counts,
        "operands": np.diff(graph.operands, prepend=0),
        "weights": graph.weights,
        "offsets": graph.offsets,
        "outputs": np.diff(graph.outputs, prepend=0),
    }


def read_graph(parent: Record, key: str, inputs: int | None = None, outputs: int | None = None) -> Graph:
    record = parent.record(key)
    names = record.sequence("names")
    known = np.array([OPERATIONS.index(names.choice(k, OPERATIONS)) for k in names], np.uint8)
    operations = known[record.integers("operations", (None,), 0, len(known))]
    operands = np.cumsum(record.array("operands", (None,), ("int64",)))
    graph = Graph(
        record.whole("inputs") if inputs is None else record.whole("inputs", inputs, inputs),
        operations,
        np.append(0, np.cumsum(record.integers("counts", operations.shape, 0, len(operands) + 1))),
        operands,
        record.array("weights", operands.shape, finite=False),
        record.array("offsets", operations.shape, finite=False),
        np.cumsum(record.array("outputs", (outputs,), ("int64",))),
    )
    if not len(graph) or not is_sound(graph) or not _has_steps(graph):
        raise parent.fault(key, "is not a sound graph")
    return graph


def _has_steps(graph: Graph) -> bool:
    """Whether its rows are in the order that its analysis assumes."""
    return all((graph.operands[step.entries] < step.rows.start).all() for step in graph.steps)


def ode_record(ode: ODESolution) -> dict[str, Any]:
    return {
        "kind": "ode",
        "drift": graph_record(ode.drift),
        "times": ode.times,
        "start": ode.start,
        "tolerance": ode.tolerance,
        "most_steps": ode.most_steps,
    }


def read_ode(record: Record) -> ODESolution:
    record.choice("kind", ("ode",))
    drift, times = read_graph(record, "drift"), record.array("times", (None,))
    start, tolerance, steps = record.number("start"), record.number("tolerance"), record.whole("most_steps", 1, 2**31)
    if not len(drift.outputs) or not len(times):
        raise record.fault("drift", "needs a variable and a time")
    try:
        return ODESolution(drift, len(drift.outputs), times, start, tolerance, steps)
    except InputError as fault:
        raise record.fault("drift", f"makes no ODE: {fault}") from None
