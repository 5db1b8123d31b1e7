"""The same algorithm counted in every encoding that fits the problem."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from hgcore._checks import count_text
from hgcore._display import Table
from hgcore._errors import HGError
from hgcore.algorithms._answer import UNLISTED, Answer
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._catalog import BUILT_IN, encoding_names

_HEADER = ["encoding", "qubits", "T gates a query", "normalization", "queries", "an attempt", "the answer", "method"]
_MEASURES = ("the T gates of the answer", "the T gates of one attempt", "T gates times normalization")


@dataclass(frozen=True)
class Circuits:
    """A problem in one encoding: a query to its operator, one attempt at its state, and its answer.

    `reason` says why an answer could not be counted in this encoding.
    """

    block: BlockEncoding
    algorithm: BlockEncoding | None
    notes: list[str]
    answer: Answer | None = None
    reason: str = ""


@dataclass(frozen=True)
class _Cost:
    """`qubits`, `queries` and `t_gates` are one attempt's; without one, `qubits` are a query's."""

    qubits: int
    register_qubits: int
    query_t_gates: int
    normalization: float
    queries: int | None
    t_gates: int | None
    answer_t_gates: int | None
    answer_qubits: int | None
    method: str | None
    notes: list[str]

    @staticmethod
    def of(circuits: Circuits, synthesis_error: float, convention: str) -> "_Cost":
        block, algorithm = circuits.block, circuits.algorithm
        query = block.resources(synthesis_error, convention)
        whole = None if algorithm is None else algorithm.resources(synthesis_error, convention)
        details = {} if algorithm is None else algorithm.details
        return _Cost(
            qubits=(whole or query).qubits,
            register_qubits=block.encoding.num_qubits,
            query_t_gates=query.t_gates,
            normalization=block.normalization,
            queries=details.get("queries"),
            t_gates=None if whole is None else whole.t_gates,
            answer_t_gates=None if circuits.answer is None else circuits.answer.t_gates,
            answer_qubits=None if circuits.answer is None else circuits.answer.qubits,
            method=details.get("method"),
            notes=circuits.notes + ([UNLISTED] if circuits.answer and UNLISTED in circuits.answer.notes else []),
        )

    @property
    def price(self) -> tuple[int, float]:
        """The first of `_MEASURES` that is known, and its value. Queries grow in number with the normalization."""
        prices = (self.answer_t_gates, self.t_gates, self.query_t_gates * self.normalization)
        return next((rank, price) for rank, price in enumerate(prices) if price is not None)

    def cells(self) -> list[str]:
        whole = [
            "-" if count is None else count_text(count) for count in (self.queries, self.t_gates, self.answer_t_gates)
        ]
        query = [count_text(self.query_t_gates), f"{self.normalization:.5g}"]
        return [count_text(self.qubits), *query, *whole, self.method or "-"]


def compare(
    circuits_in: Callable[[str], Circuits], synthesis_error: float, convention: str
) -> tuple[dict[str, Any], Table]:
    """The keys `encodings` and `cheapest`, and their table. `circuits_in` raises where an encoding does not fit."""
    costs: dict[str, _Cost] = {}
    data: dict[str, Any] = {}
    notes = []
    for name in encoding_names():
        try:
            costs[name] = cost = _Cost.of(circuits_in(name), synthesis_error, convention)
        except Exception as fault:
            # A broken plugin takes no other encoding down.
            if name in BUILT_IN and not isinstance(fault, HGError):
                raise
            reason = str(fault) if isinstance(fault, HGError) else repr(fault)
            data[name] = {"fits": False, "reason": reason}
            notes.append(f"{name} does not fit: {reason}.")
            continue
        data[name] = {"fits": True} | asdict(cost)
        notes += [f"For {name}: {note}" for note in cost.notes]
    cheapest = min(costs, key=lambda name: costs[name].price)
    measure = _MEASURES[costs[cheapest].price[0]]
    notes.insert(0, f"The cheapest is {cheapest}, by {measure}.")
    if any(cost.method not in (None, "normal") for cost in costs.values()):
        notes.append("A query here is to the whole operator. A method other than normal queries a cheaper block.")
    rows = [[name, *cost.cells()] for name, cost in costs.items()]
    return {"encodings": data, "cheapest": cheapest}, Table("The encodings at equal accuracy", _HEADER, rows, notes)
