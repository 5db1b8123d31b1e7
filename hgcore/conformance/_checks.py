"""The checks. Each runs a backend on an encoding, and returns its distance from the Galerkin matrices."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy import sparse
from scipy.linalg import expm

from hgcore._checks import Array
from hgcore.algebra._lattice import lattice_sum
from hgcore.algebra._one_body import hopping, one_body
from hgcore.algebra._polynomial import Polynomial, a, adag, as_polynomial, number, p, product, q, total
from hgcore.algebra._vectors import Vector
from hgcore.algebra._witten import posterior_hamiltonian
from hgcore.algorithms._evolution import evolve
from hgcore.algorithms._qsvt import qsvt
from hgcore.algorithms._readout import Readout
from hgcore.algorithms._states import prepare_state, state_block
from hgcore.backends._encode import block_encode
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._probes import random_state
from hgcore.backends._verify import check_backend, decomposes, verify
from hgcore.circuits._encoding import Encoding, Options, offers
from hgcore.circuits._operators import operator_block
from hgcore.circuits._sums import has_gates
from hgcore.conformance._linear import non_normal_evolution
from hgcore.conformance._subject import NotOfferedError, Subject, against, is_wide, landed, own_operator
from hgcore.conformance._walks import WALK_CHECKS
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._state import HermiteState

OWN_GATES = "gates of the encoding"
_WIDE_QUBITS = 1000  # an encoding that needs more for 2^20 modes does not grow as log N


def _largest(*differences: Array | complex) -> float:
    return float(np.max([np.abs(difference).max() for difference in differences]))


def _operator(
    operator: Polynomial | complex, modes: int, cutoff: int, method: str, subject: Subject, weights: Any = None
) -> float:
    """The block, its adjoint and its controlled form, with phase, leakage and work qubits."""
    block = subject.block(operator, subject.encoding(modes, cutoff, weights), method)
    return check_backend(block, sparse=is_wide(block)).error


def _random_polynomial(seed: int, modes: int, degrees: tuple[int, ...]) -> Polynomial:
    random = np.random.default_rng(seed)

    def draw(count: int) -> Array:
        return random.standard_normal(2 * count).view(complex)

    return total(product(draw(1)[0] + q(draw(modes)) + p(draw(modes)) for _ in range(k)) for k in degrees)


def _isometry(subject: Subject) -> float:
    """V has orthonormal columns, and the backend prepares them and their superpositions."""
    encoding = subject.encoding(2, 3)
    columns = sparse.csc_array(encoding.isometry()).toarray()
    probe = random_state(encoding.basis.dimension)
    if columns.shape != (2**encoding.num_qubits, len(probe)):
        return math.inf
    errors = [columns.conj().T @ columns - np.eye(len(probe))]
    wanted = [(dict(enumerate(row)), columns[:, k]) for k, row in enumerate(encoding.basis.occupations.tolist())]
    for state, column in [*wanted, (probe, columns @ probe)]:
        block = subject.backend(state_block(state, encoding))
        found, stray = landed(block, np.ones(1, complex), len(column))
        errors += [found - column, stray]
    return _largest(*errors)


def _own_gates(subject: Subject) -> float:
    """In hgcore's simulator, with the controlled form that the algorithms use. No backend takes part."""
    if not has_gates(subject.encoding(1, 1)):
        raise NotOfferedError("the encoding gives no gates")
    errors = []
    for name in ("creation", "linear form", "cutoff boundary", "random quadratic"):
        operator, modes, cutoff, _ = _OPERATORS[name]
        block = OwnGates(operator_block(as_polynomial(operator), subject.encoding(modes, cutoff)))
        errors.append(check_backend(block, sparse=True).error)
    cheap = operator_block(_TABLED, subject.encoding(2, 2), options=Options("t", 0.2))
    return _largest(*errors, check_backend(OwnGates(cheap), sparse=True).error)


def _cheap(operator: Polynomial, modes: int, cutoff: int, method: str, precision: float, subject: Subject) -> float:
    """With minimize="t": the distance beyond the stated error, which must itself be within the precision."""
    encoding = subject.encoding(modes, cutoff)
    if not offers(encoding, "stack_gates" if method == "squares" else "operator_gates"):
        raise NotOfferedError("the encoding has no circuits of its own to make cheaper")
    block = block_encode(operator, encoding, subject.circuits_on(encoding), method, minimize="t", precision=precision)
    if block.circuit.error > precision * block.normalization:
        return math.inf
    if block.source == "gates" and not decomposes(type(block)):
        raise NotOfferedError("no decomposition for sparse states")
    return check_backend(block, sparse=block.source == "gates").error


def _normalization(subject: Subject) -> float:
    """It is √m ‖v‖, with m = 3 and ‖v‖ = 5."""
    if not isinstance(encoding := subject.encoding(2, 3), SymmetricEncoding):
        raise NotOfferedError("only the symmetric registers promise √m ‖v‖")
    ladders = [subject.block(ladder([3, 4j]), encoding) for ladder in (a, adag)]
    return _largest(*(block.normalization - 5 * 3**0.5 for block in ladders))


def _qsvt(coefficients: list[float], subject: Subject) -> float:
    encoding = subject.encoding(1, 2)
    operator = number() + 0.7 * q(0) - 0.4 * p(0)
    block = subject.block(operator, encoding)
    matrix, isometry = own_operator(operator, encoding)
    values, vectors = np.linalg.eigh(matrix / block.normalization)
    return against(qsvt(block, coefficients), vectors * chebval(values, coefficients) @ vectors.conj().T, isometry)


def _squares(misfit: Polynomial, modes: int, cutoff: int, subject: Subject) -> float:
    """The rectangular stack, in all three forms."""
    block = subject.block(posterior_hamiltonian(misfit), subject.encoding(modes, cutoff), "squares")
    return check_backend(block, sparse=decomposes(type(block))).error


def _qsvt_of_squares(subject: Subject) -> float:
    """An even polynomial of the stack is one of H: T_2(S / α) = 2 H / α² - 1."""
    encoding = subject.encoding(1, 1)
    hamiltonian = posterior_hamiltonian(0.2 * q(0) ** 3 - 0.5 * q(0))
    block = subject.block(hamiltonian, encoding, "squares")
    matrix, isometry = own_operator(hamiltonian, encoding)
    return against(qsvt(block, [0.1, 0, 0.5]), matrix / block.normalization**2 - 0.4 * np.eye(len(matrix)), isometry)


def _evolution(subject: Subject) -> float:
    encoding = subject.encoding(1, 1)
    operator = 2 * number() + 0.7 * q(0) + 0.3
    matrix, isometry = own_operator(operator, encoding)
    # The degree, and so the work, follows the time multiplied by the normalization.
    time = 0.6 / subject.block(operator, encoding).normalization
    block = evolve(operator, encoding, time, 1e-11, subject.circuits_on(encoding))
    return against(block, expm(-1j * time * matrix), isometry)


def _expected(observable: Polynomial, encoding: Encoding, coefficients: Array) -> complex:
    matrix, isometry = own_operator(observable, encoding)
    state = isometry.conj().T @ (encoding.isometry() @ coefficients)
    return complex(np.vdot(state, matrix @ state))


def _readout(subject: Subject) -> float:
    encoding = subject.encoding(2, 2)
    observable = q([1, 0.5]) + 0.3j * p(1)
    state = HermiteState(encoding.basis, random_state(encoding.basis.dimension))
    readout = Readout(prepare_state(state, encoding, subject.circuits_on(encoding)))
    return _largest(
        readout.expectation(observable).value - _expected(observable, encoding, state.coefficients),
        readout.number_distribution().value - state.number_distribution(),
        readout.reduced_matrix(1).value - state.reduced_matrix(1),
    )


def _amplitude_estimation(subject: Subject) -> float:
    encoding, state = subject.encoding(1, 1), np.array([0.6, 0.8])
    readout = Readout(prepare_state(state, encoding, subject.circuits_on(encoding)))
    return _largest(readout.expectation(q(0), "amplitude", depth=2).value - _expected(q(0), encoding, state))


def _wide(subject: Subject) -> float:
    if not decomposes(subject.backend):
        raise NotOfferedError("no decomposition for sparse states")
    modes = 2**20
    encoding = subject.encoding(modes, 2)
    if encoding.num_qubits > _WIDE_QUBITS:
        raise NotOfferedError("the encoding's qubits do not grow as log N")
    if not offers(encoding, "strings"):
        raise NotOfferedError("the encoding does not list its states at N = 2^20")
    operator = 2 * number() + q({5: 0.6, modes - 1: 0.8j}) * p({5: 1.0, 70_001: -2.0})
    return verify(subject.block(operator, encoding), sparse=True).error


_CIRCUIT = Vector.from_circuit(2, [("h", 0), ("cx", 0, 1), ("rx", 1, 0.3), ("t", 0)], norm=2.0)
_TABLED = number() + 0.7 * q(0) * q(1) - 0.4j * p(1) + 0.3 * q(0) ** 2
# The operator, the modes, the cutoff and the method.
_OPERATORS: dict[str, tuple[Polynomial | complex, int, int, str]] = {
    "creation": (adag([1, 2j]), 2, 3, "normal"),
    "annihilation": (a([1, -2j, 0.5]), 3, 2, "normal"),
    "position": (q(0), 1, 4, "normal"),
    "momentum": (p({3: -1.5}), 4, 2, "normal"),
    "number": (number(), 2, 3, "normal"),
    "linear form": (0.5j + q([1, 1j]) - p([0.3, 2]), 2, 2, "normal"),
    "uniform vector": (adag(Vector.uniform(3, 3.0)), 3, 2, "normal"),
    "long uniform vector": (adag(Vector.uniform(7, 3.0)), 7, 1, "normal"),
    "product vector": (a(Vector.product([[1, 2j], [1, -1]])), 5, 1, "normal"),
    "circuit vector": (q(_CIRCUIT) ** 2, 4, 1, "normal"),
    "cutoff boundary": (q(0) ** 2, 1, 2, "normal"),
    "random quadratic": (_random_polynomial(1, 2, (2,)), 2, 2, "normal"),
    "random cubic": (_random_polynomial(2, 1, (3, 2)), 1, 2, "normal"),
    "padded": (_random_polynomial(3, 1, (2,)) + 1j * number(), 1, 1, "padded"),
    "one-body weights": (
        one_body({0: 1.0, 2: -0.5}, 3) + one_body(lambda j: np.exp(1j * j), 3),
        3,
        1,
        "normal",
    ),
    "hopping": (hopping(4, 1 + 2j), 4, 2, "normal"),
    "lattice sum": (lattice_sum(q(0) * q(1) + 1j * adag(0) ** 2 * a(1), 3), 3, 2, "normal"),
    "minus one": (-1, 2, 1, "normal"),
    "zero": (as_polynomial(0), 2, 1, "normal"),
    "cutoff zero": (1j * q(0) ** 2, 3, 0, "normal"),
}

CHECKS: dict[str, Callable[[Subject], float]] = {
    "isometry": _isometry,
    OWN_GATES: _own_gates,
    "ladder normalization": _normalization,
    **{name: partial(_operator, *case) for name, case in _OPERATORS.items()},
    "weighted cutoff": partial(_operator, _random_polynomial(4, 2, (2,)), 2, 3, "normal", weights=(1, 2)),
    "squares of a cubic factor": partial(_squares, 0.3 * q(0) ** 4 - 0.5 * q(0), 1, 1),
    "squares of coupled factors": partial(_squares, 0.4 * q(0) ** 2 * q(1) - 0.3 * q(1), 2, 1),
    "few T gates": partial(_cheap, _random_polynomial(5, 2, (2,)), 2, 2, "normal", 0.0),
    "few T gates at a precision": partial(_cheap, _TABLED, 2, 2, "normal", 0.2),
    "squares at a precision": partial(
        _cheap, posterior_hamiltonian(0.2 * q(0) ** 3 - 0.5 * q(0)), 1, 1, "squares", 0.05
    ),
    "qsvt of squares": _qsvt_of_squares,
    "qsvt odd": partial(_qsvt, [0, 0.3, 0, -0.5]),
    "qsvt even": partial(_qsvt, [0.2, 0, 1.5]),
    "qsvt mixed": partial(_qsvt, [0.1, -0.4, 0.3]),
    "evolution": _evolution,
    "non-normal evolution": non_normal_evolution,
    "readout": _readout,
    "amplitude estimation": _amplitude_estimation,
    **WALK_CHECKS,
    "sparse states": _wide,
}
