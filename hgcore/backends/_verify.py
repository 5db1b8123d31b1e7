"""Checking a block encoding against the Galerkin matrix. Only a run of its gates verifies it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, brief, positive
from hgcore._display import Table, Tabular
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, total
from hgcore.backends._base import BlockEncoding
from hgcore.backends._discretized import against_galerkin, on_whole_grid
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._probes import (
    error_scale,
    in_subspace,
    isometry_error,
    on_sparse_states,
    on_state_vector,
    random_state,
)
from hgcore.backends._reference import active_modes, operators_of, remembered_hamiltonian, restricted, stacked
from hgcore.backends._sites import SPREAD_NOTE, is_long_ring, on_some_sites, spreads
from hgcore.backends._sparse import MAX_AMPLITUDES
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, offers, sub_basis
from hgcore.circuits._operators import OperatorBlock, PolynomialBlock, SquaresBlock
from hgcore.circuits._sums import has_gates
from hgcore.encodings.grid._encoding import GridEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin

TOLERANCE = 1e-9
_STATE_VECTOR_WORK = 2e9  # gates times amplitudes, past which sparse states are tried instead
_MATRIX_QUBITS = 23  # past this, a backend of matrices is checked on Hermite coefficients, not on the registers
_GRID_MATRIX_QUBITS = 11  # the same for a grid, whose matrices are full and take minutes to complete to a unitary
_UNASKED_WORK = 1e9  # gates times sparse amplitudes, where there is a fallback: more verifies more, but waits longer
_FALLBACK_CUTOFFS = (2, 1)  # 2 is the lowest at which registers are symmetrized
_FALLBACK_PRECISION = 0.02  # finer would catch smaller faults, but in fewer circuits
_FALLBACK_POINTS = 4  # the fewest at which a position is a sum over digits
_LISTED_QUBITS = 16  # up to this width an isometry is checked whole, even where sparse states do not need it
_SPARSE = "decomposed gates on sparse states"


@dataclass(frozen=True)
class Verification(Tabular):
    """The largest errors found, each relative to the size of the right answer.

    It is true when every check that ran has `passed`, and `verified` when those included the gates.

    Attributes:
        errors: For the block, its adjoint and its controlled form, the distance from V L ψ on a random ψ,
            leakage included; and the amplitude left on the work qubits.
        method: How the block was run.
        source: "gates" if its decomposed gates ran, and otherwise "matrices".
        notes: What was not run, and why.
        discretization_error: For an encoding that has one, its bound on ‖V† B V - the Galerkin matrix‖. The check
            "beyond discretization" is what exceeds it. On a grid the other checks are exact: they hold the block to
            the grid's own operator, on a random state of the whole grid.
        block_error: The block's own bound on ‖normalization · block - operator‖, if it was built to a precision.
            The distances in `errors` are what exceeds it.
    """

    errors: dict[str, float]
    method: str
    tolerance: float = TOLERANCE
    source: str = "gates"
    notes: tuple[str, ...] = ()
    discretization_error: float | None = None
    block_error: float = 0.0

    @property
    def error(self) -> float:
        return float(np.max(list(self.errors.values())))

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance

    @property
    def verified(self) -> bool:
        return self.passed and self.source == "gates"

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        rows = [
            [name, f"{error:.1e}", "ok" if error <= self.tolerance else "FAILED"] for name, error in self.errors.items()
        ]
        if not self.passed:
            verdict = "FAILED"
        elif self.verified:
            verdict = "Verified"
        else:
            verdict = "Only matrices were checked"
        notes = list(self.notes)
        if self.discretization_error is not None:
            notes.append(f"The stated discretization error of V† B V is {self.discretization_error:.1e}.")
        if self.block_error:
            notes.append(f"The block states an error of {self.block_error:.1e}; the checks show what exceeds it.")
        return Table(f"{verdict}: {self.method}", ["check", "error", ""], rows, notes)


def verify(block: BlockEncoding, *, tolerance: float = TOLERANCE, sparse: bool | None = None) -> Verification:
    """Runs a block from `block_encode`, its adjoint and its controlled form on a random state.

    A block on a backend of matrices has its matrices checked, and its gates run by hgcore's own simulator. If the
    gates are too many, those of a lower cutoff or a coarser precision run instead, and the result is not `verified`.
    A block that was built to a precision is allowed the error that it states, and no more.

    Args:
        sparse: Whether to run the decomposed gates on sparse states, against the small matrix of the modes
            that the operator touches. By default, when a state vector would be too slow. On a backend of
            matrices, True runs the gates alone and False checks the matrices alone.
    """
    if not isinstance(block, BlockEncoding) or not isinstance(block.circuit, OperatorBlock | SquaresBlock):
        raise InputError("verify takes the result of block_encode")
    if not isinstance(sparse, bool | np.bool_ | None):
        raise InputError(f"sparse must be True, False or None, not {brief(sparse)}")
    limit = positive(tolerance, "tolerance")
    sparse_refused = sparse is not None and not sparse
    if block.source == "gates" or sparse_refused:
        verdict = check_backend(block, sparse)
    elif sparse:
        verdict = Verification(_sparse_run(OwnGates(block.circuit)), _SPARSE)
    else:
        verdict = _matrices_and_gates(block)
    errors = dict(verdict.errors)
    if isinstance(block.circuit, SquaresBlock):
        errors["sum of squares"] = _squares_error(block.circuit, remembered_hamiltonian(block))
    if "isometry" not in errors and not (skew := _listed_isometry_error(block.encoding)) <= limit:
        errors["isometry"] = skew
    if _SPARSE in verdict.method and spreads(block.circuit):
        verdict = replace(verdict, notes=(*verdict.notes, SPREAD_NOTE))
    bound = _stated_error(block.circuit)
    return replace(verdict, errors=errors, tolerance=limit, discretization_error=bound, block_error=block.circuit.error)


def _listed_isometry_error(encoding: Encoding) -> float:
    """Blocks can take V ψ to V L ψ although V is no isometry. A wide one is tried on its first and last modes."""
    if encoding.num_qubits <= _LISTED_QUBITS or not offers(encoding, "strings"):
        return isometry_error(encoding.isometry())
    try:
        bits, columns, amplitudes = encoding.strings(np.unique([0, encoding.basis.modes - 1]), 2**_LISTED_QUBITS)
    except TooLargeError:
        return 0.0
    _, rows = np.unique(np.packbits(bits, axis=1), axis=0, return_inverse=True)
    return isometry_error(csc_array((amplitudes, (rows.ravel(), columns))))


def _stated_error(circuit: EncodedBlock) -> float | None:
    return circuit.encoding.discretization_error(circuit.operator) if isinstance(circuit, OperatorBlock) else None


def _sparse_run(block: BlockEncoding, amplitudes: int = MAX_AMPLITUDES) -> dict[str, float]:
    circuit = block.circuit
    if not isinstance(circuit, OperatorBlock):
        return on_sparse_states(block, amplitudes)
    if is_long_ring(circuit):
        return on_some_sites(block, amplitudes)
    if isinstance(circuit.encoding, GridEncoding):
        return on_whole_grid(block, circuit.operator, amplitudes)
    if (bound := _stated_error(circuit)) is None:
        return on_sparse_states(block, amplitudes)
    if 2**block.num_qubits > amplitudes:
        raise TooLargeError(f"{block.num_qubits} qubits are too many to check within a discretization error")
    return _within_bound(block, circuit.operator, bound)


def _within_bound(block: BlockEncoding, operator: Polynomial, bound: float) -> dict[str, float]:
    """All that can be checked where the operator on the registers is not known."""

    def act(probe: Array) -> Array:
        return np.asarray(block.normalization * block.apply(probe).amplitudes[0])

    return against_galerkin(operator, block.encoding, act, bound + block.circuit.error, block.normalization)


def decomposes(backend: type[BlockEncoding]) -> bool:
    """Whether it offers its gates one by one, as sparse states need."""
    return backend.standard_gates is not BlockEncoding.standard_gates


def check_backend(block: BlockEncoding, sparse: bool | None = None) -> Verification:
    """What the backend itself does with the block, be that gates or matrices."""
    circuit = block.circuit
    assert isinstance(circuit, OperatorBlock | SquaresBlock)
    bound = _stated_error(circuit)
    if block.source == "gates":
        is_listed = decomposes(type(block))
        if sparse and not is_listed:
            raise InputError(f"{type(block).__name__} has no decomposition to run on sparse states")
        wide = block.resources().gates * 2 ** (block.num_qubits + 1) > _STATE_VECTOR_WORK
        if sparse or (sparse is None and wide and is_listed):
            return Verification(_sparse_run(block), _SPARSE, discretization_error=bound)
    if isinstance(circuit, OperatorBlock) and bound is not None:
        return _check_discretized(block, circuit.operator, bound)
    matrix = stacked(operators_of(circuit), circuit.encoding.basis, circuit.output_encoding.basis)
    if block.source == "gates":
        return Verification(on_state_vector(block, matrix), "decomposed gates on a state vector")
    if block.num_qubits > _MATRIX_QUBITS:
        return Verification(in_subspace(block, matrix), "matrices in the encoded subspace", source="matrices")
    return Verification(on_state_vector(block, matrix), "matrices on the registers", source="matrices")


def _check_discretized(block: BlockEncoding, operator: Polynomial, bound: float) -> Verification:
    by_gates = block.source == "gates"
    if isinstance(block.encoding, GridEncoding) and (by_gates or block.num_qubits <= _GRID_MATRIX_QUBITS):
        errors, where = on_whole_grid(block, operator, None), "on the whole grid"
    else:
        errors, where = _within_bound(block, operator, bound), "in the encoded subspace"
    method = f"{'decomposed gates' if by_gates else 'matrices'} {where}"
    return Verification(errors, method, source=block.source, discretization_error=bound)


def check_gates(circuit: EncodedBlock) -> Verification:
    """Runs the gates if that is quick. Otherwise `source` is "none", and `errors` holds what a lower cutoff gave."""
    if not has_gates(circuit.encoding):
        return Verification({}, "nothing", source="none", notes=(f"{type(circuit.encoding).__name__} gives no gates.",))
    try:
        return Verification(_quick_run(circuit), _SPARSE, discretization_error=_stated_error(circuit))
    except TooLargeError as fault:
        reason = f"The gates of this circuit were not run: {fault}."
    for where, lower in _simpler(circuit):
        try:
            errors = _quick_run(lower)
        except TooLargeError:
            continue
        worst = {f"gates {where}": float(np.max(list(errors.values())))}
        notes = reason, f"The gates of the same operator {where} were run."
        return Verification(worst, "a lower cutoff", source="none", notes=notes)
    return Verification({}, "nothing", source="none", notes=(reason,))


def _simpler(circuit: EncodedBlock) -> Iterator[tuple[str, EncodedBlock]]:
    """Circuits of the same structure with fewer amplitudes. Each digit of a sampled weight doubles their number."""
    coarser = ""
    if (
        isinstance(circuit, PolynomialBlock | SquaresBlock)
        and 0 < circuit.options.precision < _FALLBACK_PRECISION
        and circuit.error
    ):
        circuit = replace(circuit, options=replace(circuit.options, precision=_FALLBACK_PRECISION))
        yield f"at precision {_FALLBACK_PRECISION:g}", circuit
        coarser = f" and precision {_FALLBACK_PRECISION:g}"
    for where, lower in _smaller(circuit.encoding):
        yield where + coarser, replace(circuit, encoding=lower)


def _smaller(encoding: Encoding) -> Iterator[tuple[str, Encoding]]:
    """Encodings whose circuits have the same structure at a smaller size."""
    basis = encoding.basis
    if isinstance(encoding, GridEncoding):
        # A grid's gates do not depend on the cutoff.
        if encoding.points > _FALLBACK_POINTS:
            fewer = replace(encoding, basis=HermiteBasis(basis.modes, 1), points=_FALLBACK_POINTS)
            yield f"on {_FALLBACK_POINTS} points", fewer
        return
    for cutoff in _FALLBACK_CUTOFFS:
        lower = cutoff < basis.cutoff and encoding.on_basis(HermiteBasis(basis.modes, cutoff, basis.weights))
        if lower:
            yield f"at cutoff {cutoff}", lower


def _quick_run(circuit: EncodedBlock) -> dict[str, float]:
    block = OwnGates(circuit)
    gates = max(block.resources().gates, 1)
    return _sparse_run(block, min(MAX_AMPLITUDES, int(_UNASKED_WORK / gates)))


def _matrices_and_gates(block: BlockEncoding) -> Verification:
    try:
        matrices = check_backend(block)
    except TooLargeError as fault:
        if not has_gates(block.encoding):
            raise
        try:
            # No few modes stand for a long ring, so its gates are the only check, and worth the wait.
            errors = _sparse_run(OwnGates(block.circuit)) if is_long_ring(block.circuit) else _quick_run(block.circuit)
        except TooLargeError:
            if is_long_ring(block.circuit):
                raise
            raise fault from None
        return Verification(errors, _SPARSE, notes=(f"The backend's matrices were not checked: {fault}.",))
    gates = check_gates(block.circuit)
    if gates.source != "gates":
        return replace(matrices, errors=matrices.errors | gates.errors, notes=gates.notes)
    errors = dict(gates.errors)
    for name, error in matrices.errors.items():
        errors[name] = float(np.maximum(error, errors.get(name, 0)))
    return Verification(errors, f"{gates.method}, and {matrices.method}")


def _squares_error(circuit: SquaresBlock, hamiltonian: Polynomial | None) -> float:
    """How far S†S is from Π_m H Π_m, for the stack S that the block was held to."""
    rows = circuit.operators
    if hamiltonian is None:
        hamiltonian = total(row.adjoint() * row for row in rows)
    _, modes = active_modes([hamiltonian, *rows], circuit.encoding.basis.modes)
    before = sub_basis(circuit.encoding.basis, modes)
    after = sub_basis(circuit.output_encoding.basis, modes)
    stack = stacked([restricted(row, modes) for row in rows], before, after)
    probe = random_state(before.dimension)
    answer = galerkin(restricted(hamiltonian, modes), before) @ probe
    error = np.linalg.norm(stack.conj().T @ (stack @ probe) - answer)
    return float(error) / error_scale(answer, circuit.normalization**2)
