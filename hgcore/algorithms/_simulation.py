"""What a backend can simulate. The quick signs of size come first, so that a refusal does not wait for a count."""

import time
from dataclasses import dataclass, replace
from typing import Any

from hgcore._checks import available_memory, count_text
from hgcore._errors import HGError, TooLargeError
from hgcore.algorithms._accuracy import fine_enough
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._kinds import Kind
from hgcore.algorithms._task import SOLVED_FRAME, require_problem
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._registry import load_backend
from hgcore.circuits._encoding import Encoding, projects
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import Problem, settings_for
from hgcore.problems.posterior._galerkin import MOST_ACTIVE
from hgcore.problems.posterior._solving import DensityProblem, reference_of

_WORK = 5e11  # gates times amplitudes: about ten minutes of lightning.qubit
_GATES = 1_500_000
_BYTES_PER_AMPLITUDE = 320  # a simulator's copies, and the readout's
_DENSE_STATES = 2000
# With more terms, choosing among them takes too many qubits and gates, and counting those takes seconds.
_GATE_TERMS = 1000
# The dense backend multiplies out each term, so its work is the terms times the states.
_DENSE_WORK = 1_200_000
# The search for a cutoff that fits on gates starts no count after this long, nor for more terms than this.
_ADVICE_SECONDS, _ADVICE_TERMS = 1.0, 100
# A fitted frame that mixes more modes has thousands of terms: too many for gates.
_MIXED_MODES = 7
_ESTIMATE = "estimate, which only counts"


@dataclass(frozen=True)
class Simulation:
    """What `run` was asked for."""

    backend: str
    encoding: str
    error: float
    minimize: str
    precision: float | None

    @property
    def _has_gates(self) -> bool:
        return load_backend(self.backend).source == "gates"

    def screen(self, problem: Problem[Any], frame: str | None, cutoff: int | None) -> None:
        """Refuses a given cutoff before a frame is fitted for a density, since that search is long."""
        require_problem(problem)
        cutoff, frame = problem.cutoff if cutoff is None else cutoff, frame or problem.frame
        if cutoff is None or not isinstance(problem, DensityProblem) or frame not in ("auto", "polynomial"):
            return
        reference = reference_of(problem, settings_for(problem, cutoff=cutoff, frame=frame))
        is_polynomial = (reference.degree or 0) > 2 and reference.is_plain
        # Such a frame mixes all the parameters that the model sees; another may leave most modes idle.
        if not is_polynomial or not _MIXED_MODES < reference.size <= MOST_ACTIVE:
            return
        states = HermiteBasis(reference.size, cutoff).dimension
        if self._has_gates or states > _DENSE_STATES:
            raise TooLargeError(
                f"too large to simulate: a frame that is fitted for cutoff {cutoff} mixes {reference.size} modes, with "
                f"{count_text(states)} states. What may fit: the frame '{SOLVED_FRAME}', or {_ESTIMATE}"
            )

    def circuits(self, kind: Kind) -> tuple[list[BlockEncoding], list[str]]:
        """One for each stop, and notes on their encoding."""
        encoding, notes = choose_encoding(self.encoding, kind.task, self.error)
        circuits, excess = self._built(kind, encoding)
        if not excess:
            return circuits, notes
        others = {name: replace(self, backend=name) for name in (self.backend, "dense")}
        largest = {name: other.largest_cutoff(kind) for name, other in others.items()}
        fits = [f"backend {name} with cutoff {cutoff}" for name, cutoff in largest.items() if cutoff > 0]
        advice = ", or ".join([*fits, _ESTIMATE])
        raise TooLargeError(f"too large to simulate: at cutoff {kind.task.cutoff} {excess}. What would fit: {advice}")

    def largest_cutoff(self, kind: Kind) -> int:
        """That was found to fit, up to the task's own; 0 if none was."""
        if self._has_gates and len(kind.task.operator.terms) > _ADVICE_TERMS:
            return 0
        end = time.process_time() + _ADVICE_SECONDS
        for cutoff in range(1, kind.task.cutoff + 1):
            lower = replace(kind, task=replace(kind.task, cutoff=cutoff))
            try:
                encoding, _ = choose_encoding(self.encoding, lower.task, self.error)
                excess = self._built(lower, encoding)[1] if self._has_gates else self._plain_excess(lower, encoding)
            except HGError:
                return cutoff - 1
            if excess:
                return cutoff - 1
            if time.process_time() > end:
                return cutoff
        return kind.task.cutoff

    def _plain_excess(self, kind: Kind, encoding: Encoding) -> str:
        """What is too large even before any circuit is built."""
        terms = len(kind.task.operator.terms)
        if self._has_gates:
            if _BYTES_PER_AMPLITUDE * 2 ** min(encoding.num_qubits, 100) > available_memory():
                return f"the registers alone take {count_text(encoding.num_qubits)} qubits, too many to run gates on"
            return f"the operator's {terms:,} terms take too many qubits and gates" if terms > _GATE_TERMS else ""
        # Blocks that do not project on the cutoff act on all states of the qubits.
        states = encoding.basis.dimension if projects(encoding) else 2**encoding.num_qubits
        if states > _DENSE_STATES or terms * states > _DENSE_WORK:
            return f"the run takes matrices of {count_text(states)} states, from {terms:,} terms"
        return ""

    def _built(self, kind: Kind, encoding: Encoding) -> tuple[list[BlockEncoding], str]:
        """The circuits, or why they are too large."""
        if excess := self._plain_excess(kind, encoding):
            return [], excess
        operator, options = kind.task.operator, {"minimize": self.minimize, "precision": self.precision}
        if self._has_gates and (excess := _excess([block_encode(operator, encoding, self.backend)])):
            return [], f"each query alone takes {excess}"
        circuits = [
            kind.circuit(operator, encoding, stop, error, backend=self.backend, **options)
            for stop, error in zip(kind.stops, fine_enough(kind, encoding.basis, self.error), strict=True)
        ]
        if self._has_gates and (excess := _excess(circuits)):
            return [], f"the run takes {excess}"
        return circuits, ""


def _excess(circuits: list[BlockEncoding]) -> str:
    """Their size, if that is too much to run gate by gate."""
    counts = [circuit.resources() for circuit in circuits]
    qubits, gates = max(count.qubits for count in counts), sum(count.gates for count in counts)
    too_slow = gates > _GATES or gates * 2**qubits > _WORK
    too_wide = _BYTES_PER_AMPLITUDE * 2**qubits > available_memory()
    return f"{qubits} qubits and {count_text(gates)} gates" if too_slow or too_wide else ""
