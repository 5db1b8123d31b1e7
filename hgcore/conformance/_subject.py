"""What is under test: a backend and an encoding, and the quickest way to run their circuits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hgcore._checks import Array, brief
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.backends._base import BlockEncoding, Outcome, input_isometry, output_isometry
from hgcore.backends._encode import block_encode
from hgcore.backends._grid import grid_operator
from hgcore.backends._hooks import Backend
from hgcore.backends._probes import FORMS, error_scale, random_state
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.backends._sparse import SparseVector
from hgcore.backends._verify import decomposes
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Encoding, offers, projects, require_encoding
from hgcore.circuits._sums import has_gates
from hgcore.encodings.grid._encoding import GridEncoding
from hgcore.encodings.grid._points import highest_level
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin

EncodingLike: TypeAlias = str | Callable[[HermiteBasis], Encoding]
# Up to this width a gate takes the framework's simulator no longer than it takes to list it.
_STATE_VECTOR_QUBITS = 15
_METHOD_HOOKS = {"padded": "padded_gates", "squares": "stack_gates"}


class NotOfferedError(Exception):
    """The backend or the encoding leaves out something optional."""


@dataclass(frozen=True)
class Subject:
    backend: type[BlockEncoding]
    make: Callable[[HermiteBasis], Encoding]

    @staticmethod
    def of(backend: BackendLike, encoding: EncodingLike = "symmetric") -> "Subject":
        if not isinstance(encoding, str) and not callable(encoding):
            raise InputError(f"encoding must be a name, or a class or function of a basis, not {brief(encoding)}")
        make = load_encoding(encoding) if isinstance(encoding, str) else encoding
        return Subject(load_backend(backend), _small_grid if make is GridEncoding else make)

    def encoding(self, modes: int, cutoff: int, weights: tuple[float, ...] | None = None) -> Encoding:
        """It may refuse a weighted, a huge or a trivial basis. To refuse any other is to fail."""
        basis = HermiteBasis(modes, cutoff, weights)
        try:
            made = self.make(basis)
        except (InputError, TooLargeError) as refusal:
            if weights or modes > 100 or not cutoff:
                raise NotOfferedError(str(refusal)) from None
            raise
        if require_encoding(made).basis != basis:
            raise InputError(f"the encoding was asked for {basis}, and holds {made.basis}")
        return made

    def circuits_on(self, encoding: Encoding) -> Backend:
        """The backend for algorithms. Its `apply` runs wide circuits on sparse states."""
        if self.backend.source == "gates" and not has_gates(encoding):
            raise NotOfferedError("the encoding gives no gates")
        plain = self.backend

        def apply(block: BlockEncoding, state: Any = None) -> Outcome:
            return _sparse_apply(block, state) if is_wide(block) else plain.apply(block, state)

        return Backend(plain.__name__, lambda: type(plain.__name__, (plain,), {"apply": apply}))

    def block(self, operator: Polynomial | complex, encoding: Encoding, method: str = "normal") -> BlockEncoding:
        if method in _METHOD_HOOKS and not offers(encoding, _METHOD_HOOKS[method]):
            raise NotOfferedError(f"the encoding has no method {method!r}")
        return block_encode(operator, encoding, self.circuits_on(encoding), method)


def _small_grid(basis: HermiteBasis) -> Encoding:
    """Fine for one mode, so that its stated error is small; coarse for several, so that all of it can be tried."""
    points = 16 if basis.modes == 1 else 4 if basis.modes < 5 else 2
    while highest_level(points) < basis.cutoff:
        points *= 2
    return GridEncoding(basis, points)


def own_operator(operator: Polynomial, encoding: Encoding) -> tuple[Array, sparse.csc_array]:
    """The matrix that a block applies, and the isometry from its space to the registers."""
    if isinstance(encoding, GridEncoding):
        identity = np.eye(2**encoding.num_qubits)
        return grid_operator(operator, encoding.basis.modes, encoding.points) @ identity, sparse.csc_array(identity)
    if not projects(encoding):
        raise NotOfferedError("the encoding's operator is known only within its discretization error")
    return galerkin(operator, encoding.basis).toarray(), sparse.csc_array(encoding.isometry())


def is_wide(block: BlockEncoding) -> bool:
    return block.source == "gates" and decomposes(type(block)) and block.num_qubits > _STATE_VECTOR_QUBITS


def landed(
    block: BlockEncoding, start: Array, size: int, adjoint: bool = False, controlled: bool = False
) -> tuple[Array, float]:
    """The first `size` amplitudes after a run from the first few, and the norm that is where it must never be.

    That is on the work qubits; and under a control, which starts in |+>, any change while the control is off.
    """
    branches, qubits = 1 + controlled, block.num_qubits
    clean = 2 ** (qubits - block.work_qubits)
    if not is_wide(block):
        before = np.zeros((branches, 2**qubits), complex)
        before[:, : len(start)] = start
        after = block.simulate(before.ravel() / branches**0.5, adjoint=adjoint, controlled=controlled)
        after = np.reshape(after, before.shape) * branches**0.5
        return after[-1, :size], float(np.linalg.norm(after[:, clean:]) + np.linalg.norm(after[:-1] - before[:-1]))
    rows = np.flatnonzero(start)
    given = SparseVector(_bits(rows, controlled + qubits), start[rows])
    state = SparseVector(np.tile(given.bits, branches), np.tile(given.values, branches))
    state.bits[0, len(rows) :] = True
    for gate, wires in block.standard_gates(adjoint=adjoint, controlled=controlled):
        state.apply(gate, wires)
    own, width = state.bits[int(controlled) :], (size - 1).bit_length()
    is_on = state.bits[0] if controlled else np.ones(len(state.values), bool)
    kept = is_on & ~own[: qubits - width].any(axis=0)
    end = np.zeros(2**width, complex)
    end[(1 << np.arange(width)[::-1]) @ own[qubits - width :, kept]] = state.values[kept]
    idle = state.distance(~is_on, given) if controlled else 0.0
    return end[:size], state.norm(own[: block.work_qubits].any(axis=0)) + idle


def _bits(rows: Array, qubits: int) -> Array:
    width = int(rows.max()).bit_length()
    return np.pad((rows >> np.arange(width)[::-1, None] & 1).astype(bool), ((qubits - width, 0), (0, 0)))


def _sparse_apply(block: BlockEncoding, state: Any) -> Outcome:
    outputs, basis = output_isometry(block.circuit), block.circuit.output_encoding.basis
    kept, _ = landed(block, input_isometry(block.circuit) @ block.coefficients(state), outputs.shape[0])
    amplitudes = outputs.conj().T @ kept
    leakage = float(np.linalg.norm(kept - outputs @ amplitudes))
    return Outcome(basis, amplitudes.reshape(-1, basis.dimension), leakage, block.source)


def against(block: BlockEncoding, matrix: Array, isometry: sparse.csc_array) -> float:
    """How far the block, its adjoint and its controlled form are from α B V = V L, on a random state."""
    probe, errors = random_state(len(matrix)), []
    for adjoint, controlled in FORMS.values():
        answer = isometry @ ((matrix.conj().T if adjoint else matrix) @ probe)
        end, stray = landed(block, isometry @ probe, len(answer), adjoint, controlled)
        error = np.linalg.norm(block.normalization * end - answer)
        errors.append(error / error_scale(answer, block.normalization) + stray)
    return float(np.max(errors))
