"""The logical resources of a problem's quantum algorithm, by counting."""

import math
import time
from dataclasses import asdict, replace
from typing import Any

from hgcore._checks import count_text, fraction, one_of
from hgcore._display import Table
from hgcore._errors import InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._vectors import mode_count
from hgcore.algorithms._accuracy import Choice, Chooser, Reference, solve_reference
from hgcore.algorithms._answer import CONFIDENCE, Answer, loading
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._comparison import Circuits, compare
from hgcore.algorithms._counter import Counter
from hgcore.algorithms._general import Linear
from hgcore.algorithms._report import Report
from hgcore.algorithms._task import require_problem, task_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Options, projects
from hgcore.circuits._resources import CONVENTIONS, Resources, count_resources
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import Problem, settings_for

_FRAME_SECONDS = 8.0
# An encoding that is only compared may take this long to count, or this many times as long as the chosen one.
_RIVAL_SECONDS, _RIVAL_RATIO = 5.0, 3
# Where the cutoff misses the tolerance, the other errors add this share of its own: finer ones would be wasted.
_BEYOND_BIAS = 0.25
_TITLES = {
    "algorithm": "one attempt at the state",
    "padded_algorithm": "one attempt, the paper's padding",
    "block": "one block encoding",
    "padded_block": "one block encoding, the paper's padding",
}
_HEADER = ["", "normalization", "queries", "qubits", "Toffolis", "rotations", "T gates"]


def estimate(
    problem: Problem[Any],
    *,
    cutoff: int | None = None,
    frame: str | None = None,
    encoding: str = "symmetric",
    modes: int | None = None,
    error: float = 1e-3,
    synthesis_error: float = 1e-3,
    minimize: str = "t",
    convention: str = "default",
) -> Report:
    """Counts the cost of the problem's answer, of one attempt at its state, and of one query: `hgcore estimate`.

    Print the result for tables; `to_dict()` gives the command's JSON. Its `answer` is the cost of every mean or
    level to the problem's tolerance, and `answer["run"]` has the keywords with which `run` prepares the same state.

    Args:
        cutoff: By default the problem's, or else the smallest that meets its share of the tolerance.
        frame: As for `Problem.solve`; or "solved", the one that the solver chooses when it has no cutoff.
        encoding: The one to count in detail. All that fit are compared; the paper's padding is always symmetric.
        modes: Spread the problem over this many modes, such as 2**40.
        error: Of the state in one attempt. The answer's follows from the tolerance.
        synthesis_error: Of all rotations in one attempt. The answer's follows from the tolerance.
        minimize: "t" for the cheap circuits, or "qubits" for narrow and exact ones.
        convention: How gates become T gates. See `Resources`.
    """
    error, synthesis_error = fraction(error, "error"), fraction(synthesis_error, "the synthesis error")
    Options(minimize)
    one_of(convention, "convention", CONVENTIONS)
    load_encoding(encoding)
    require_problem(problem)
    task = task_of(problem, frame, cutoff, _FRAME_SECONDS)
    own = task.problem.modes
    modes = own if modes is None else mode_count(modes)
    if modes < own:
        raise InputError(f"modes must be at least the problem's {own}")
    with progress("solving classically"):
        reference = solve_reference(problem)
        is_weighted = bool(task.weights and choose_encoding(encoding, task, error, modes)[0].basis.weights)
        chooser = Chooser(problem, frame, reference, is_weighted)
        is_free = cutoff is None and problem.cutoff is None
        choice = chooser.smallest(task) if is_free else chooser.measured(task, frame)
        bias = _bias(chooser, choice)
    task, tolerance = choice.task, settings_for(problem).tolerance
    spent = sum(bias.values()) if bias else tolerance / 2
    allowed = max(tolerance - spent, _BEYOND_BIAS * spent)
    counter = Counter(choice, modes, error, allowed, minimize, convention)
    paper = SymmetricEncoding(HermiteBasis(modes, task.cutoff))
    with progress("counting"):
        began = time.monotonic()
        try:
            chosen = counter.circuits_in(encoding)
        except TooLargeError as fault:
            if not isinstance(choice.kind, Linear):
                raise
            # The evolution is beyond counting, but a query to its generator is not.
            choice = replace(choice, kind=None, reason=str(fault))
            counter = Counter(choice, modes, error, allowed, minimize, convention)
            chosen = counter.circuits_in(encoding)
        seconds = max(_RIVAL_SECONDS, _RIVAL_RATIO * (time.monotonic() - began))
        built = {
            "algorithm": chosen.algorithm,
            "padded_algorithm": _padded(counter, choice, paper),
            "block": chosen.block,
            "padded_block": block_encode(counter.operator, paper, method="padded"),
        }
        circuits = {key: circuit for key, circuit in built.items() if circuit is not None}
        counts = {key: circuit.resources(synthesis_error, convention) for key, circuit in circuits.items()}
        compared, table = compare(
            lambda name: chosen if name == encoding else counter.circuits_within(seconds, name),
            synthesis_error,
            convention,
        )
    formula, notes = counter.explained(circuits)
    inputs, listed = task.classical_inputs(choice.kind.classical_inputs if choice.kind else ())
    notes = [*task.problem.notes, *chosen.notes, *notes, *listed]
    if counter.operator is not task.operator:
        notes.append(f"The problem's {own} modes were placed along dense Walsh vectors; a start is counted unplaced.")
    notes.append(f"The paper's registers take m ceil(log2(N + 1)) = {paper.num_qubits:,} qubits.")

    headline = counts.get("algorithm", counts["block"])
    data = headline.to_dict() | {"source": "counting", "encoding": encoding, "modes": modes, "cutoff": task.cutoff}
    data |= {"degree": counter.operator.degree, "error": error, "minimize": minimize, "classical_inputs": inputs}
    for key, circuit in circuits.items():
        data[key] = counts[key].to_dict() | {"normalization": circuit.normalization} | circuit.details
    rows = [_row(_TITLES[key], circuit, counts[key]) for key, circuit in circuits.items()]
    parts: list[Any] = [Table(f"{modes:,} modes, {task}, {encoding} encoding", _HEADER, rows, notes), headline, table]
    if chosen.answer is None:
        reason = choice.reason or chosen.reason
        data["answer"], remarks = None, [f"The cost of an answer is not counted: {reason}."]
        parts.insert(0, remarks[0])
    else:
        run = {"cutoff": task.cutoff, "frame": choice.frame, "encoding": encoding, "minimize": minimize}
        answer = replace(chosen.answer, run=run | chosen.answer.run)
        data["answer"] = _summary(answer, choice, bias, reference, convention)
        remarks = _remarks(data["answer"], choice, chosen, reference)
        parts.insert(0, _table(data["answer"], remarks))
    data |= compared | {"paper": formula | {"qubits": paper.num_qubits}, "notes": notes + remarks}
    return Report(data, parts)


def _padded(counter: Counter, choice: Choice, paper: SymmetricEncoding) -> BlockEncoding | None:
    """None for a general evolution that the padding's normalization puts beyond counting."""
    try:
        return counter.attempt(paper, method="padded", minimize="qubits")
    except TooLargeError:
        if isinstance(choice.kind, Linear):
            return None
        raise


def _row(title: str, circuit: BlockEncoding, count: Resources) -> list[str]:
    normalization = circuit.details.get("block_normalization", circuit.normalization)
    figures = (circuit.details.get("queries", 1), count.qubits, count.toffoli, count.rotations, count.t_gates)
    return [title, f"{normalization:.5g}", *map(count_text, figures)]


def _bias(chooser: Chooser, choice: Choice) -> dict[str, float] | None:
    """The errors that no circuit can remove; None if they are not known."""
    if not choice.bias + chooser.reference.error < math.inf:
        return None
    surrogate = chooser.surrogate(choice)
    return {"truncation": choice.bias - surrogate, "surrogate": surrogate, "reference": chooser.reference.error}


def _summary(
    answer: Answer, choice: Choice, bias: dict[str, float] | None, reference: Reference, convention: str
) -> dict[str, Any]:
    assert choice.accuracy is not None
    error = None if bias is None else sum(bias.values()) + sum(answer.split.values())
    # Every state has about the same cost, and the last is the least likely to be a simple one.
    states = choice.accuracy.states
    loaded = count_resources(loading(states[-1]), answer.run["error"], convention)
    return asdict(answer) | {
        "cutoff": choice.task.cutoff,
        "error": error,
        "tolerance": reference.tolerance,
        "meets_tolerance": error is not None and error <= reference.tolerance,
        "confidence": CONFIDENCE,
        "vacuum_error": choice.accuracy.vacuum if choice.accuracy.vacuum < math.inf else None,
        "quantities": choice.accuracy.asked,
        "split": (bias or dict.fromkeys(["truncation", "surrogate", "reference"])) | answer.split,
        # In whole seconds, so that two runs print the same.
        "classical": {"seconds_at_most": math.ceil(reference.seconds), "converged": not reference.remark},
        "loading": {"t_gates": loaded.t_gates, "qubits": loaded.qubits, "amplitudes": len(states[-1])},
    }


def _remarks(answer: dict[str, Any], choice: Choice, chosen: Circuits, reference: Reference) -> list[str]:
    assert choice.accuracy is not None and chosen.algorithm is not None
    notes, solved = list(answer["notes"]), choice.accuracy.basis.cutoff
    if solved < answer["cutoff"]:
        notes.append(f"Cutoff {answer['cutoff']} is too large to solve classically, so cutoff {solved} stood for it.")
    if answer["error"] is None:
        notes.append("The truncation error is not known. The other errors take half of the tolerance.")
    elif not answer["meets_tolerance"]:
        notes.append(f"The tolerance is not met: at cutoff {answer['cutoff']} the error is {answer['error']:.2g}.")
    if not projects(chosen.block.encoding):
        notes.append("This encoding does not project on the cutoff. Its error is taken as the cutoff's, not measured.")
    if (unaided := answer["vacuum_error"]) is not None:
        enough = ": the classical frame already holds the answer" if unaided <= (answer["error"] or 0) else ""
        notes.append(f"The vacuum alone, with no circuit, has the error {unaided:.2g}{enough}.")
    seconds = answer["classical"]["seconds_at_most"]
    if reference.remark:
        notes.append(f"The classical solve, in under {seconds} s, {reference.remark}.")
    else:
        notes.append(f"The classical solve wins: it gave the whole answer in under {seconds} s.")
    loaded, attempt = answer["loading"], answer["t_gates"] // max(answer["repetitions"], 1)
    verdict = "fewer" if loaded["t_gates"] < attempt else "no fewer"
    notes.append(
        f"Loading a classical state's {loaded['amplitudes']:,} amplitudes on {loaded['qubits']} qubits takes "
        f"{count_text(loaded['t_gates'])} T gates: {verdict} than the {count_text(attempt)} of a repetition."
    )
    return notes


def _table(answer: dict[str, Any], notes: list[str]) -> Table:
    def size(error: float | None) -> str:
        return "unknown" if error is None else f"{error:.1e}"

    is_spectrum = answer["method"] == "phase estimation"
    what, unit = ("level", "relative") if is_spectrum else ("mean", "in standard deviations")
    title = f"The cost of an answer: {answer['quantities']:,} {what}(s) by {answer['method']}"
    counts = [count_text(answer[key]) for key in ("cutoff", "qubits", "repetitions", "queries", "t_gates")]
    split = ", ".join(f"{name} {size(error)}" for name, error in answer["split"].items())
    options = {name: f"{x:.3g}" if isinstance(x, float) else x for name, x in answer["run"].items() if x is not None}
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    first = [
        f"The error is {unit}, for all at once with {CONFIDENCE:.0%} confidence.",
        f"The tolerance is {answer['tolerance']:g}. The error's parts: {split}.",
        f"The least success amplitude is {answer['success_amplitude']:.3g}.",
    ]
    header = ["error", "cutoff", "qubits", "repetitions", "queries", "T gates"]
    return Table(title, header, [[size(answer["error"]), *counts]], [*first, *notes, f"To run it: {flags}"])
