"""Checking a block encoding against the Galerkin matrix, by running it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text, positive
from hgcore._display import Table, Tabular
from hgcore._errors import InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._factors import Factor, LinearForm, Number, OneBody, SizedOneBody
from hgcore.algebra._polynomial import Polynomial, a, adag, affine, total
from hgcore.algebra._vectors import ExplicitVector, explicit
from hgcore.backends._base import BlockEncoding, require_state_vector
from hgcore.backends._sparse import SparseVector
from hgcore.circuits._operators import OperatorBlock
from hgcore.encodings._symmetric import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin

TOLERANCE = 1e-9
FORMS = {"block": (False, False), "adjoint": (True, False), "controlled": (False, True)}
_STATE_VECTOR_WORK = 2e9  # gates times amplitudes
_SPARSE_WORK = 4e9
_LISTED_MODES = 4096


@dataclass(frozen=True)
class Verification(Tabular):
    """The largest errors found, each relative to the size of the right answer.

    Attributes:
        errors: For the block, its adjoint and its controlled form, the distance from V L ψ on a random ψ,
            leakage included; and the amplitude left on the work qubits.
        method: How the block was run.
    """

    errors: dict[str, float]
    method: str
    tolerance: float = TOLERANCE

    @property
    def error(self) -> float:
        return float(np.max(list(self.errors.values())))

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        rows = [[name, f"{x:.1e}", "ok" if x <= self.tolerance else "FAILED"] for name, x in self.errors.items()]
        return Table(f"{'Verified' if self else 'FAILED'}: {self.method}", ["check", "error", ""], rows)


def verify(block: BlockEncoding, *, tolerance: float = TOLERANCE, sparse: bool | None = None) -> Verification:
    """Runs a block from `block_encode`, its adjoint and its controlled form on a random state.

    Args:
        sparse: Whether to run the backend's decomposed gates on sparse states, against the small matrix of
            the modes that the operator touches. By default, when a state vector would be too slow.
    """
    if not isinstance(block, BlockEncoding) or not isinstance(block.circuit, OperatorBlock):
        raise InputError("verify takes the result of block_encode")
    operator, limit = block.circuit.operator, positive(tolerance, "tolerance")
    has_gates = type(block).standard_gates is not BlockEncoding.standard_gates
    if sparse and not has_gates:
        raise InputError(f"{type(block).__name__} has no decomposition to run on sparse states")
    gates = block.resources().gates if block.source == "gates" else 100
    wide = gates * 2 ** min(block.num_qubits + 1, 99) > _STATE_VECTOR_WORK
    if sparse or (sparse is None and wide and has_gates):
        return Verification(_on_sparse_states(block, operator, gates), "decomposed gates on sparse states", limit)
    matrix = galerkin(operator, block.encoding.basis)
    if wide and block.source == "matrices":
        probe = random_state(matrix.shape[0])
        found = block.normalization * block.apply(probe).amplitudes[0]
        error = np.linalg.norm(found - matrix @ probe) / _size(matrix @ probe, block)
        return Verification({"block": float(error)}, "matrices in the encoded subspace", limit)
    method = "decomposed gates on a state vector" if block.source == "gates" else "matrices on the registers"
    return Verification(on_state_vector(block, matrix), method, limit)


def random_state(dimension: int) -> Array:
    """A wrong block agrees with the right one on this state with probability zero."""
    state = np.random.default_rng(dimension).standard_normal(2 * dimension).view(complex)
    return np.asarray(state / np.linalg.norm(state))


def _size(answer: Array, block: BlockEncoding) -> float:
    """What errors are measured against. Rounding alone is of order 1e-15 times the normalization."""
    return max(float(np.linalg.norm(answer)), 1e-4 * block.normalization)


def _each_form(run: Callable[[bool, bool], tuple[float, float]]) -> dict[str, float]:
    errors, dirt = {}, []
    with progress("verifying", len(FORMS)) as advance:
        for name, form in FORMS.items():
            errors[name], left = run(*form)
            dirt.append(left)
            advance()
    return errors | {"work qubits": float(np.max(dirt))}


def on_state_vector(block: BlockEncoding, matrix: Any) -> dict[str, float]:
    require_state_vector(block.num_qubits + 1)
    isometry, probe = block.encoding.isometry(), random_state(matrix.shape[0])
    size, encoded = isometry.shape[0], isometry @ probe

    def run(adjoint: bool, controlled: bool) -> tuple[float, float]:
        branches = 1 + controlled
        start = np.zeros((branches, 2**block.num_qubits), complex)
        start[:, :size] = encoded
        end = block.simulate(start.ravel() / branches**0.5, adjoint=adjoint, controlled=controlled)
        end = np.reshape(end, start.shape) * branches**0.5
        answer = isometry @ ((matrix.conj().T if adjoint else matrix) @ probe)
        error = np.linalg.norm(block.normalization * end[-1, :size] - answer) / _size(answer, block)
        idle = np.linalg.norm(end[:-1] - start[:-1])
        return float(error + idle), float(np.linalg.norm(end[:, end.shape[1] >> block.work_qubits :]))

    return _each_form(run)


def _active_modes(operator: Polynomial, modes: int) -> tuple[Array, Array]:
    """Modes to put bosons in, the first and the last included, and all that the operator can reach."""
    seeds = {0, modes - 1}
    for vector in operator._vectors:
        if (len(vector.modes) if isinstance(vector, ExplicitVector) else vector.length) > _LISTED_MODES:
            raise TooLargeError(f"a vector of over {_LISTED_MODES} entries is too dense to verify on sparse states")
        seeds.update(vector.modes.tolist() if isinstance(vector, ExplicitVector) else range(vector.length))
    bodies = [factor for factor in operator._factors if isinstance(factor, SizedOneBody)]
    if bodies:
        seeds.update(np.random.default_rng(0).integers(modes, size=2).tolist())
    reached = listed = np.array(sorted(seeds))
    for _ in range(operator.degree // 2):
        moved = [body._columns(reached)[0] for factor in bodies for body in (factor, factor._adjoint())]
        reached = np.unique(np.concatenate([reached, *moved]))
    return listed, reached


def _restricted(operator: Polynomial, modes: Array) -> Polynomial:
    """The operator on the listed modes, renumbered from 0."""
    numbers = np.arange(len(modes))

    def image(factor: Factor) -> Polynomial:
        if isinstance(factor, LinearForm):
            return affine(factor.constant, [(explicit(numbers, v._at(modes)), x, y) for v, x, y in factor.parts])
        assert isinstance(factor, OneBody)
        if factor == Number():
            return Polynomial({(factor,): 1})
        rows, values = factor._columns(modes)
        inside = np.flatnonzero(np.isin(rows, modes)).tolist()
        return total(adag(int(np.searchsorted(modes, rows[j]))) * a(j) * values[j] for j in inside)

    return operator._substituted(image)


def _on_sparse_states(block: BlockEncoding, operator: Polynomial, gates: int) -> dict[str, float]:
    basis, width = block.encoding.basis, block.encoding.register_qubits
    seeds, modes = _active_modes(operator, basis.modes)
    if gates * 100 * (len(modes) + 1) ** basis.cutoff > _SPARSE_WORK:
        raise TooLargeError(
            f"{block.num_qubits} qubits and {count_text(gates)} gates, on {len(modes)} active modes at cutoff "
            f"{basis.cutoff}, are too many to verify; a lower cutoff has the same structure"
        )
    small = SymmetricEncoding(HermiteBasis(len(modes), basis.cutoff))
    matrix = galerkin(_restricted(operator, modes), small.basis)
    probe = random_state(matrix.shape[0]) * ~small.basis.occupations[:, ~np.isin(modes, seeds)].any(axis=1)
    probe /= np.linalg.norm(probe)
    labels, columns, amplitudes = small._strings
    spelled = np.append(0, modes + 1)[labels][:, :, None] >> np.arange(width)[::-1] & 1
    ancillas = block.num_qubits - block.encoding.num_qubits

    def encoded(*branches: Array) -> SparseVector:
        """One branch, or one for each value of a control."""
        values = np.concatenate([amplitudes * branch[columns] for branch in branches])
        bits = np.pad(np.tile(spelled.reshape(len(labels), -1).T, len(branches)), ((ancillas, 0), (0, 0)))
        if len(branches) == 2:
            bits = np.vstack([np.repeat([0, 1], len(labels)), bits])
        return SparseVector(bits[:, values != 0], values[values != 0])

    def run(adjoint: bool, controlled: bool) -> tuple[float, float]:
        state, answer = encoded(*[probe] * (1 + controlled)), (matrix.conj().T if adjoint else matrix) @ probe
        for gate, wires in block.standard_gates(adjoint=adjoint, controlled=controlled):
            state.apply(gate, wires)
        own = state.bits[int(controlled) :]
        wanted = encoded(*[probe] * controlled, answer / block.normalization)
        error = state.distance(~own[:ancillas].any(axis=0), wanted) * block.normalization / _size(answer, block)
        return error, state.norm(own[: block.work_qubits].any(axis=0))

    return _each_form(run)
