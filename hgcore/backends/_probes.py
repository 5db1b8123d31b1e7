"""Running a block, its adjoint and its controlled form on a random state, and measuring how far each lands."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hgcore._checks import Array, count_text
from hgcore._errors import TooLargeError
from hgcore._progress import progress
from hgcore.algebra._polynomial import Polynomial
from hgcore.backends._base import BlockEncoding, input_isometry, output_isometry, require_state_vector
from hgcore.backends._reference import active_modes, operators_of, restricted, stacked
from hgcore.backends._sparse import MAX_AMPLITUDES, SparseVector
from hgcore.circuits._block import binary
from hgcore.circuits._encoding import Encoding, sub_basis
from hgcore.circuits._operators import OperatorBlock, SquaresBlock

# Whether each form is adjoint, and whether it is controlled.
FORMS = {"block": (False, False), "adjoint": (True, False), "controlled": (False, True)}
# Takes a state through the gates of the form that is adjoint or not, and controlled or not.
Runner: TypeAlias = Callable[[SparseVector, bool, bool], None]
_SPARSE_WORK = 4e7  # gates times the strings of labels at the start, which then spread about a hundredfold


def random_state(dimension: int) -> Array:
    """A wrong block agrees with the right one on this state with probability zero."""
    state = np.random.default_rng(dimension).standard_normal(2 * dimension).view(complex)
    return np.asarray(state / np.linalg.norm(state))


def error_scale(answer: Array, normalization: float) -> float:
    """What errors are measured against. Rounding alone is of order 1e-15 times the normalization."""
    return max(float(np.linalg.norm(answer)), 1e-4 * normalization)


def _excess(block: BlockEncoding, distance: Any, answer: Array) -> float:
    """What a distance on a unit state has beyond the block's stated error, relative to the answer."""
    return float(np.maximum(distance - block.circuit.error, 0)) / error_scale(answer, block.normalization)


def _each_form(run: Callable[[bool, bool], tuple[float, float]]) -> dict[str, float]:
    """`run` returns a form's error, and the amplitude that it leaves on the work qubits."""
    errors = {}
    dirt = []
    with progress("verifying", len(FORMS)) as advance:
        for name, form in FORMS.items():
            errors[name], left = run(*form)
            dirt.append(left)
            advance()
    return errors | {"work qubits": float(np.max(dirt))}


def in_subspace(block: BlockEncoding, matrix: Any) -> dict[str, float]:
    """The block alone, on Hermite coefficients."""
    probe = random_state(matrix.shape[1])
    answer = matrix @ probe
    found = block.normalization * block.apply(probe).amplitudes.ravel()
    error = np.linalg.norm(found - np.pad(answer, (0, len(found) - len(answer))))
    return {"block": _excess(block, error, answer)}


def isometry_error(isometry: Any) -> float:
    """How far V†V is from the identity."""
    probe = random_state(isometry.shape[1])
    return float(np.linalg.norm(isometry.conj().T @ (isometry @ probe) - probe))


def _adjoint(matrix: Any) -> Any:
    return matrix.H if isinstance(matrix, LinearOperator) else matrix.conj().T


def on_state_vector(block: BlockEncoding, matrix: Any, states: Any = None) -> dict[str, float]:
    """The matrix acts on the encoded states, or on the columns of `states`."""
    require_state_vector(block.num_qubits + 1)
    inputs = input_isometry(block.circuit) if states is None else states
    outputs = output_isometry(block.circuit)[:, : matrix.shape[0]] if states is None else states

    def run(adjoint: bool, controlled: bool) -> tuple[float, float]:
        before, action, after = (outputs, _adjoint(matrix), inputs) if adjoint else (inputs, matrix, outputs)
        # One row for each value of the control. The block acts on the last, and must leave the other alone.
        branches = 2 if controlled else 1
        probe = random_state(before.shape[1])
        start = np.zeros((branches, 2**block.num_qubits), complex)
        start[:, : before.shape[0]] = before @ probe
        end = block.simulate(start.ravel() / branches**0.5, adjoint=adjoint, controlled=controlled)
        end = np.reshape(end, start.shape) * branches**0.5
        answer = after @ (action @ probe)
        error = np.linalg.norm(block.normalization * end[-1, : len(answer)] - answer)
        idle = np.linalg.norm(end[:-1] - start[:-1])
        clean_states = 2 ** (block.num_qubits - block.work_qubits)
        dirt = np.linalg.norm(end[:, clean_states:])
        return _excess(block, error, answer) + float(idle), float(dirt)

    return _each_form(run)


class Side(Protocol):
    """The states on the last `qubits` wires that a block is tried on."""

    qubits: int

    def probe(self, seeds: Array) -> Array: ...

    def encoded(self, coefficients: Array, qubits: int) -> SparseVector: ...


class _Side:
    """The input or the output of a block: `rows` states of the listed modes, each under its row's number."""

    def __init__(self, encoding: Encoding, modes: Array, limit: float, rows: int = 1, row_qubits: int = 0) -> None:
        self.basis = sub_basis(encoding.basis, modes)
        self.qubits = row_qubits + encoding.num_qubits
        self._modes, self._rows = modes, rows
        registers, self.columns, self._amplitudes = encoding.strings(modes, limit / rows)
        numbers = np.array([binary(row, row_qubits) for row in range(rows)], bool)
        self._bits = np.vstack([np.repeat(numbers.T, len(registers), axis=1), np.tile(registers.T, rows)])

    def probe(self, seeds: Array) -> Array:
        """A random state with bosons in the seeds alone."""
        others = ~np.isin(self._modes, seeds)
        allowed = ~self.basis.occupations[:, others].any(axis=1)
        state = random_state(self._rows * self.basis.dimension) * np.tile(allowed, self._rows)
        return np.asarray(state / np.linalg.norm(state))

    def encoded(self, coefficients: Array, qubits: int) -> SparseVector:
        values = (coefficients.reshape(self._rows, -1)[:, self.columns] * self._amplitudes).ravel()
        nonzero = values != 0
        ancillas = qubits - self.qubits
        return SparseVector(np.pad(self._bits[:, nonzero], ((ancillas, 0), (0, 0))), values[nonzero])


def _under_control(off: SparseVector, on: SparseVector) -> SparseVector:
    control = np.repeat([False, True], [len(off.values), len(on.values)])
    return SparseVector(np.vstack([control, np.hstack([off.bits, on.bits])]), np.append(off.values, on.values))


def on_sparse_states(block: BlockEncoding, amplitudes: int = MAX_AMPLITUDES) -> dict[str, float]:
    """Against the small matrix of the modes that the operator touches. Gives up past that many amplitudes."""
    circuit = block.circuit
    assert isinstance(circuit, OperatorBlock | SquaresBlock)
    operators = operators_of(circuit)
    seeds, modes = active_modes(operators, block.encoding.basis.modes)
    return on_listed_modes(block, operators, seeds, modes, amplitudes)


def on_listed_modes(
    block: BlockEncoding,
    operators: list[Polynomial],
    seeds: Array,
    modes: Array,
    amplitudes: int,
    runner: Runner | None = None,
) -> dict[str, float]:
    """With bosons in the seeds, against these operators on the modes that they reach."""
    circuit, gates = block.circuit, block.resources().gates
    assert isinstance(circuit, OperatorBlock | SquaresBlock)
    limit = min(amplitudes, _SPARSE_WORK / max(gates, 1))
    try:
        outputs = _Side(circuit.output_encoding, modes, limit, len(operators), circuit.row_qubits)
        inputs = _Side(block.encoding, modes, limit)
    except TooLargeError:
        raise TooLargeError(
            f"{circuit.num_qubits} qubits and {count_text(gates)} gates, on {len(modes)} active modes at cutoff "
            f"{block.encoding.basis.cutoff}, are too many to verify; a lower cutoff has the same structure"
        ) from None
    matrix = stacked([restricted(operator, modes) for operator in operators], inputs.basis, outputs.basis)
    return between_sparse_states(block, inputs, outputs, matrix, seeds, amplitudes, runner)


def between_sparse_states(
    block: BlockEncoding,
    inputs: Side,
    outputs: Side,
    matrix: Any,
    seeds: Array,
    amplitudes: int,
    runner: Runner | None = None,
) -> dict[str, float]:
    def run(adjoint: bool, controlled: bool) -> tuple[float, float]:
        before, action, after = (outputs, _adjoint(matrix), inputs) if adjoint else (inputs, matrix, outputs)
        probe = before.probe(seeds)
        answer = action @ probe
        state = before.encoded(probe, block.num_qubits)
        wanted = after.encoded(answer / block.normalization, block.num_qubits)
        nothing = SparseVector(state.bits[:, :0], state.values[:0])
        unchanged = _under_control(off=state, on=nothing)
        if controlled:
            wanted = _under_control(off=nothing, on=wanted)
            state = _under_control(off=state, on=state)
        if runner:
            runner(state, adjoint, controlled)
        else:
            for gate, wires in block.standard_gates(adjoint=adjoint, controlled=controlled):
                state.apply(gate, wires, amplitudes)
        own = state.bits[1:] if controlled else state.bits
        succeeded = ~own[: block.num_qubits - after.qubits].any(axis=0)
        idle = 0.0
        if controlled:
            succeeded &= state.bits[0]
            idle = state.distance(~state.bits[0], unchanged)
        error = _excess(block, state.distance(succeeded, wanted) * block.normalization, answer)
        return error + idle, state.norm(own[: block.work_qubits].any(axis=0))

    return _each_form(run)
