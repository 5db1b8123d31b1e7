"""Ground states by eigenstate filtering and amplitude amplification, after Lin and Tong."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hgcore._checks import Array, fraction, one_of, whole
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, squares_of
from hgcore.algebra._subspace import Subspace
from hgcore.algorithms._bounds import Bounds, active_part, find_bounds
from hgcore.algorithms._qsvt import PEAK, hermitian
from hgcore.algorithms._states import state_block
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, offers, require_encoding
from hgcore.circuits._operators import SquaresBlock, frozen, operator_block
from hgcore.circuits._phases import EigenstateFilter
from hgcore.circuits._resources import count_resources
from hgcore.circuits._states import EncodedState, FockState, RotatedState, from_zeros
from hgcore.circuits._sums import has_gates
from hgcore.circuits._transforms import Amplified, SingularValueTransform
from hgcore.hermite._basis import HermiteBasis, embedded
from hgcore.hermite._state import coefficients_in

METHODS = ("auto", "normal", "padded", "squares")
NO_SQUARES = "method 'squares' needs a Hamiltonian from posterior_hamiltonian or from a problem's operator()"
_MAX_ROUNDS = 20_001  # each round of amplification is a step of its own, even when only counting
_SIMULATED_QUBITS = 24  # a state vector this wide is still practical
_ROTATED_MODES = 64  # past this, an operator with a smaller active subspace is not also tried on all modes
_ACTIVE = ", in the active subspace"
# The filter's formulas need passing < stop < 1.
_MAX_STOP = 0.999
_MAX_PASS_TO_STOP = 0.99
_FAILURE_MARGIN = 0.98  # amplification aims at a little less than the failure allowed


class _Plan(NamedTuple):
    circuit: EncodedBlock
    details: dict[str, Any]


def prepare_ground_state(
    operator: Polynomial,
    encoding: Encoding,
    error: float = 1e-3,
    backend: BackendLike = "dense",
    *,
    energy: float | tuple[float, float] | None = None,
    gap: float | None = None,
    overlap: float | None = None,
    initial: Any = None,
    success: float = 0.5,
    method: str = "auto",
    max_qubits: int | None = None,
) -> BlockEncoding:
    """A circuit from the all-zero state to the ground state of Π_m H Π_m, when its ancillas end in zero.

    A bound that is not given comes from a classical solve; `details["bounds"]` says which did.

    Args:
        error: The largest distance from the ground state, up to a phase.
        energy: An interval that holds the ground energy, or one number within gap/8 of it.
        gap: A lower bound on the distance to the next level.
        overlap: A lower bound on |<ground|initial>|.
        initial: What `prepare_state` accepts; by default the vacuum.
        success: The least probability of success. Amplitude amplification is added to reach it.
        method: "auto" takes the fewest T gates among the normal-ordered encoding, the same in the active
            subspace, and the sum of squares. "normal", "squares" and "padded" narrow the choice.
        max_qubits: Considers only circuits of at most this width. By default, those of up to 24 qubits if
            there are any, so that a problem which can be simulated stays so.
    """
    realize = load_backend(backend)
    registers = require_encoding(encoding)
    hamiltonian = hermitian(operator, "ground-state preparation")
    one_of(method, "method", METHODS)
    error, success = fraction(error, "error"), fraction(success, "success")
    first = None if initial is None else state_block(initial, registers)
    small, basis, subspace = active_part(hamiltonian, registers.reference_basis())
    if first is not None:
        small, basis, subspace = hamiltonian, registers.reference_basis(), None
    bounds = find_bounds(small, basis, lambda: _start(first, basis), energy, gap, overlap)
    plans = []
    for name, block, pass_edge, stop_edge in _encodings(hamiltonian, registers, small, subspace, bounds, method):
        circuit, details = _filtered(block, first, pass_edge, stop_edge, bounds.overlap, error, success)
        if name.endswith(_ACTIVE):
            assert subspace is not None and subspace.directions is not None
            circuit = RotatedState(registers, circuit, subspace.directions)
        plans.append(_Plan(circuit, {"method": name, "block_normalization": block.normalization} | details))
    if not plans:
        raise InputError(NO_SQUARES + ", started from the vacuum")
    circuit, details = _cheapest(plans, max_qubits) if has_gates(registers) else plans[0]
    result = realize(circuit)
    result.details = details | {
        "energy": (bounds.lowest + bounds.highest) / 2,
        "gap": bounds.gap,
        "overlap": bounds.overlap,
        "bounds": bounds.origin,
    }
    return result


def _cheapest(plans: list[_Plan], max_qubits: int | None) -> _Plan:
    """The plan with the fewest T gates among those that are narrow enough."""
    narrowest = min(plan.circuit.num_qubits for plan in plans)
    widest: float
    if max_qubits is not None:
        widest = whole(max_qubits, "max_qubits")
    elif narrowest <= _SIMULATED_QUBITS:
        widest = _SIMULATED_QUBITS
    else:
        widest = math.inf
    if narrowest > widest:
        raise TooLargeError(f"the narrowest circuit has {narrowest} qubits, not {widest}")
    fitting = [plan for plan in plans if plan.circuit.num_qubits <= widest]
    return min(fitting, key=lambda plan: count_resources(plan.circuit).t_gates)


def _start(first: EncodedBlock | None, basis: HermiteBasis) -> Array:
    """The coefficients of the state that `first` prepares; without one, the vacuum."""
    if isinstance(first, FockState):
        occupation = np.bincount(np.array(first.bosons, dtype=int), minlength=basis.modes)
        return np.asarray(np.eye(1, basis.dimension, basis.index(occupation))[0])
    if isinstance(first, EncodedState) and first.encoding.basis != basis:
        return embedded(first.coefficients, first.encoding.basis, basis)
    return coefficients_in(basis, getattr(first, "coefficients", None))


def _encodings(
    hamiltonian: Polynomial,
    registers: Encoding,
    small: Polynomial,
    subspace: Subspace | None,
    bounds: Bounds,
    method: str,
) -> Iterator[tuple[str, EncodedBlock, float, float]]:
    """Blocks whose singular value is below the first edge on the ground state, above the second elsewhere."""
    center, half = (bounds.lowest + bounds.highest) / 2, (bounds.highest - bounds.lowest) / 2
    edges = half, bounds.gap - half
    if method == "padded":
        yield "padded", operator_block(hamiltonian - center, registers, "padded"), *edges
        return
    roots = math.sqrt(max(bounds.highest, 0)), math.sqrt(max(bounds.lowest, 0) + bounds.gap)
    has_squares = method != "normal" and offers(registers, "stack_gates") and registers.basis.cutoff > 0
    if subspace is None or subspace.directions is None or not offers(registers, "rotation_gates"):
        if method != "squares":
            yield "normal", operator_block(hamiltonian - center, registers), *edges
        if has_squares and len(squares_of(hamiltonian)) == registers.basis.modes:
            yield "squares", SquaresBlock(registers, tuple(map(frozen, squares_of(hamiltonian)))), *roots
        return
    # With as many directions as modes, each its own, the active subspace is the whole space.
    same = subspace.modes == registers.basis.modes and small.terms == hamiltonian.terms
    if method != "squares" and (same or registers.basis.modes <= _ROTATED_MODES):
        yield "normal", operator_block(hamiltonian - center, registers), *edges
    narrow = registers.on_basis(HermiteBasis(subspace.modes, registers.basis.cutoff))
    assert narrow is not None
    suffix = "" if same else _ACTIVE
    if method != "squares" and not same:
        yield "normal" + suffix, operator_block(small - center, narrow), *edges
    if has_squares and squares_of(hamiltonian):
        rows = tuple(frozen(subspace.reduce(row)) for row in squares_of(hamiltonian))
        yield "squares" + suffix, SquaresBlock(narrow, rows), *roots


def _filtered(
    block: EncodedBlock,
    first: EncodedBlock | None,
    pass_edge: float,
    stop_edge: float,
    overlap: float,
    error: float,
    success: float,
) -> tuple[EncodedBlock, dict[str, Any]]:
    """The circuit that filters the initial state and amplifies what passes, with its degree and rounds."""
    stop = min(stop_edge / block.normalization, _MAX_STOP)
    passing = min(pass_edge / block.normalization, _MAX_PASS_TO_STOP * stop)
    # The filter must favour the ground state by `contrast`, and does by cosh(half_degree · growth).
    contrast = max(math.sqrt(1 - overlap**2) / (overlap * error), 1.0)
    growth = 2 * math.asinh(math.sqrt((stop**2 - passing**2) / (1 - stop**2)))
    half_degree = max(1, math.ceil(math.acosh(contrast) / growth))
    signal = EigenstateFilter(stop, half_degree, PEAK)
    circuit: EncodedBlock = SingularValueTransform(block.encoding, block, ((1 + 0j, signal),))
    circuit = from_zeros(circuit) if first is None else from_zeros(first, circuit)
    amplitude = overlap * float(signal(np.array([passing]))[0])
    phases = () if amplitude**2 > success else fixed_point_phases(amplitude, success)
    if phases:
        circuit = Amplified(block.encoding, circuit, phases, from_vacuum=True)
    rounds = len(phases) + 1
    return circuit, {"degree": signal.degree, "rounds": rounds, "queries": rounds * signal.degree}


def fixed_point_phases(amplitude: float, success: float) -> tuple[float, ...]:
    """Of Yoder, Low and Chuang: they reach `success` from any amplitude at least this large."""
    reach = math.acosh(1 / math.sqrt(_FAILURE_MARGIN * (1 - success)))
    length = max(3, math.ceil(reach / math.atanh(amplitude)))
    if length % 2 == 0:
        length += 1
    if length > _MAX_ROUNDS:
        raise TooLargeError(f"an amplitude of {amplitude:.1e} needs {length:,} rounds; start nearer the ground state")
    width = math.tanh(reach / length)
    halves = [math.atan2(1, math.tan(2 * math.pi * j / length) * width) for j in range(1, length // 2 + 1)]
    return tuple(-phase for pair in zip(halves[::-1], halves, strict=True) for phase in pair)
