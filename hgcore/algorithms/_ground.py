"""Ground states by eigenstate filtering and amplitude amplification, after Lin and Tong."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hgcore._checks import fraction, one_of, whole
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._bounds import find_bounds
from hgcore.algorithms._precision import TooCoarseError, Wish, precision_details
from hgcore.algorithms._qsvt import PEAK, hermitian
from hgcore.algorithms._routes import Route, find_routes
from hgcore.algorithms._states import state_block
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.circuits._phases import EigenstateFilter
from hgcore.circuits._resources import count_resources
from hgcore.circuits._states import RotatedState, from_zeros
from hgcore.circuits._sums import has_gates
from hgcore.circuits._transforms import Amplified, SingularValueTransform

METHODS = ("auto", "normal", "padded", "squares")
NO_SQUARES = "method 'squares' needs a Hamiltonian from posterior_hamiltonian or from a problem's operator()"
_MAX_ROUNDS = 20_001  # each round of amplification is a step of its own, even when only counting
_SIMULATED_QUBITS = 24  # a state vector this wide is still practical
_ACTIVE = ", in the active subspace"
# The filter's formulas need passing < stop < 1.
_MAX_STOP = 0.999
_MAX_PASS_TO_STOP = 0.99
_FAILURE_MARGIN = 0.98  # amplification aims at a little less than the failure allowed
# Shares of the error for the block's precision: the most that a given one may take, and what a chosen one does.
_MAX_BLOCK_SHARE = 0.5
BLOCK_SHARE = 0.1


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
    minimize: str = "qubits",
    precision: float | None = None,
) -> BlockEncoding:
    """A circuit from the all-zero state to the ground state of Π_m H Π_m, when its ancillas end in zero.

    A bound that is not given comes from a classical solve; `details["bounds"]` says which did.

    Args:
        error: The largest distance from the ground state, up to a phase.
        energy: An interval that holds the ground energy, or one number within gap/8 of it.
        gap: A lower bound on the distance to the next level.
        overlap: A lower bound on |<ground|initial>|.
        initial: What `prepare_state` accepts; by default the vacuum. A circuit in the active subspace starts
            from its part there, which is at least as near to the ground state.
        success: The least probability of success. Amplitude amplification is added to reach it.
        method: "auto" takes the fewest T gates among the normal-ordered encoding, the same in the active
            subspace, and the sum of squares. "normal", "squares" and "padded" narrow the choice.
        max_qubits: Considers only circuits of at most this width. By default, with minimize="qubits", those of
            up to 24 qubits if there are any, so that a problem which can be simulated stays so.
        minimize: "qubits", or "t" for a wider circuit with fewer T gates.
        precision: As for `block_encode`. With None it is 0 for "qubits", and for "t" as coarse as `error` allows.
    """
    realize = load_backend(backend)
    registers = require_encoding(encoding)
    hamiltonian = hermitian(operator, "ground-state preparation")
    one_of(method, "method", METHODS)
    error, success = fraction(error, "error"), fraction(success, "success")
    first = None if initial is None else state_block(initial, registers)
    wish = Wish(minimize, precision)
    solve = partial(find_bounds, energy=energy, gap=gap, overlap=overlap)
    plans, refusals = [], []
    for route in find_routes(hamiltonian, registers, first, method, solve, wish):
        try:
            plans.append(_plan(route, registers, wish, error, success))
        except TooCoarseError as refusal:
            refusals.append(refusal)
    if not plans:
        raise refusals[0] if refusals else InputError(NO_SQUARES + ", and an encoding that stacks its factors")
    circuit, details = _cheapest(plans, max_qubits, minimize) if has_gates(registers) else plans[0]
    result = realize(circuit)
    result.details = details
    return result


def _cheapest(plans: list[_Plan], max_qubits: int | None, minimize: str) -> _Plan:
    """The plan with the fewest T gates among those that are narrow enough."""
    narrowest = min(plan.circuit.num_qubits for plan in plans)
    widest: float
    if max_qubits is not None:
        widest = whole(max_qubits, "max_qubits")
    elif minimize == "qubits" and narrowest <= _SIMULATED_QUBITS:
        widest = _SIMULATED_QUBITS
    else:
        widest = math.inf
    if narrowest > widest:
        raise TooLargeError(f"the narrowest circuit has {narrowest} qubits, not {widest}")
    fitting = [plan for plan in plans if plan.circuit.num_qubits <= widest]
    return min(fitting, key=lambda plan: count_resources(plan.circuit).t_gates)


def _plan(route: Route, registers: Encoding, wish: Wish, error: float, success: float) -> _Plan:
    """A block error δ moves each edge by δ, and turns the ground state by an angle whose sine is at most δ over the
    distance from the moved pass edge to the stop edge (Wedin). How often the block is queried does not matter."""
    bounds, (pass_edge, stop_edge) = route.bounds, route.edges
    width = stop_edge - pass_edge
    if route.exact:
        wish = Wish(wish.minimize, 0.0)
    most = math.sin(_MAX_BLOCK_SHARE * min(error, bounds.overlap))
    block = wish.block(route.make, lambda _: width * most / (1 + most), BLOCK_SHARE / _MAX_BLOCK_SHARE)
    turn = math.asin(block.error / (width - block.error))
    overlap = math.sin(math.asin(bounds.overlap) - turn) if turn else bounds.overlap
    edges = pass_edge + block.error, stop_edge - block.error
    circuit, counts = _filtered(block, route.first, *edges, overlap, error - turn, success)
    if route.directions is not None:
        circuit = RotatedState(registers, circuit, route.directions)
    details = {
        "method": route.name + ("" if route.directions is None else _ACTIVE),
        "block_normalization": block.normalization,
        **counts,
        "energy": bounds.center,
        "gap": bounds.gap,
        "overlap": bounds.overlap,
        "bounds": bounds.origin,
        **precision_details(block),
    }
    return _Plan(circuit, details)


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
