"""The checks. Each runs a backend and returns its distance from the Galerkin matrices."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.linalg import expm

from hgcore._checks import Array
from hgcore.algebra._one_body import hopping, one_body
from hgcore.algebra._polynomial import Polynomial, a, adag, as_polynomial, number, p, product, q, total
from hgcore.algebra._vectors import Vector
from hgcore.algebra._witten import posterior_hamiltonian
from hgcore.algorithms._evolution import evolve
from hgcore.algorithms._qsvt import qsvt
from hgcore.algorithms._readout import Readout
from hgcore.algorithms._states import prepare_state
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._probes import on_state_vector, random_state
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.backends._verify import check_backend, decomposes, verify
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import HermiteState


class NotOfferedError(Exception):
    """The backend leaves out an optional method."""


def _encoding(modes: int, cutoff: int) -> SymmetricEncoding:
    return SymmetricEncoding(HermiteBasis(modes, cutoff))


def _largest(*differences: Array | complex) -> float:
    return float(np.max([np.abs(difference).max() for difference in differences]))


def _against(block: BlockEncoding, matrix: Array) -> float:
    return _largest(np.array(list(on_state_vector(block, matrix).values())))


def _operator(operator: Polynomial | complex, modes: int, cutoff: int, method: str, backend: BackendLike) -> float:
    """The block, its adjoint and its controlled form, with phase, leakage and work qubits."""
    encoding = _encoding(modes, cutoff)
    return _against(block_encode(operator, encoding, backend, method), galerkin(operator, encoding.basis).toarray())


def _random_polynomial(seed: int, modes: int, degrees: tuple[int, ...]) -> Polynomial:
    random = np.random.default_rng(seed)

    def draw(count: int) -> Array:
        return random.standard_normal(2 * count).view(complex)

    return total(product(draw(1)[0] + q(draw(modes)) + p(draw(modes)) for _ in range(k)) for k in degrees)


def _isometry(backend: BackendLike) -> float:
    """V_m has orthonormal columns, and the backend prepares them and their superpositions."""
    encoding = _encoding(2, 3)
    columns = encoding.isometry().toarray()
    probe = random_state(encoding.basis.dimension)
    errors = [columns.T @ columns - np.eye(len(probe))]
    wanted = [(dict(enumerate(row)), columns[:, k]) for k, row in enumerate(encoding.basis.occupations.tolist())]
    for state, column in [*wanted, (probe, columns @ probe)]:
        block = prepare_state(state, encoding, backend)
        found = block.simulate(np.eye(1, 2**block.num_qubits, dtype=complex)[0])
        errors.append(found - np.pad(column, (0, len(found) - len(column))))
    return _largest(*errors)


def _normalization(backend: BackendLike) -> float:
    """It is √m ‖v‖, with m = 3 and ‖v‖ = 5."""
    ladders = [block_encode(ladder([3, 4j]), _encoding(2, 3), backend) for ladder in (a, adag)]
    return _largest(*(block.normalization - 5 * 3**0.5 for block in ladders))


def _qsvt(coefficients: list[float], backend: BackendLike) -> float:
    encoding = _encoding(1, 2)
    operator = number() + 0.7 * q(0) - 0.4 * p(0)
    block = block_encode(operator, encoding, backend)
    values, vectors = np.linalg.eigh(galerkin(operator, encoding.basis).toarray() / block.normalization)
    return _against(qsvt(block, coefficients), vectors * chebval(values, coefficients) @ vectors.conj().T)


def _squares(misfit: Polynomial, modes: int, cutoff: int, backend: BackendLike) -> float:
    """The rectangular stack, in all three forms."""
    block = block_encode(posterior_hamiltonian(misfit), _encoding(modes, cutoff), backend, "squares")
    return check_backend(block, sparse=decomposes(type(block))).error


def _qsvt_of_squares(backend: BackendLike) -> float:
    """An even polynomial of the stack is one of H: T_2(S / α) = 2 H / α² - 1."""
    encoding = _encoding(1, 1)
    hamiltonian = posterior_hamiltonian(0.2 * q(0) ** 3 - 0.5 * q(0))
    block = block_encode(hamiltonian, encoding, backend, "squares")
    scaled = galerkin(hamiltonian, encoding.basis).toarray() / block.normalization**2
    return _against(qsvt(block, [0.1, 0, 0.5]), scaled - 0.4 * np.eye(len(scaled)))


def _evolution(backend: BackendLike) -> float:
    encoding = _encoding(1, 1)
    operator = 2 * number() + 0.7 * q(0) + 0.3
    exact = expm(-0.2j * galerkin(operator, encoding.basis).toarray())
    return _against(evolve(operator, encoding, 0.2, 1e-11, backend), exact)


def _readout(backend: BackendLike) -> float:
    encoding = _encoding(2, 2)
    observable = q([1, 0.5]) + 0.3j * p(1)
    state = HermiteState(encoding.basis, random_state(encoding.basis.dimension))
    readout = Readout(prepare_state(state, encoding, backend))
    probe = state.coefficients
    return _largest(
        readout.expectation(observable).value - np.vdot(probe, galerkin(observable, encoding.basis) @ probe),
        readout.number_distribution().value - state.number_distribution(),
        readout.reduced_matrix(1).value - state.reduced_matrix(1),
    )


def _amplitude_estimation(backend: BackendLike) -> float:
    """On c_0 |0> + c_1 |1>, <q> = √2 c_0 c_1."""
    readout = Readout(prepare_state([0.6, 0.8], _encoding(1, 1), backend))
    return _largest(readout.expectation(q(0), "amplitude", depth=2).value - 0.48 * 2**0.5)


def _wide(backend: BackendLike) -> float:
    if not decomposes(load_backend(backend)):
        raise NotOfferedError("no decomposition for sparse states")
    modes = 2**20
    operator = 2 * number() + q({5: 0.6, modes - 1: 0.8j}) * p({5: 1.0, 70_001: -2.0})
    return verify(block_encode(operator, _encoding(modes, 2), backend), sparse=True).error


_CIRCUIT = Vector.from_circuit(2, [("h", 0), ("cx", 0, 1), ("rx", 1, 0.3), ("t", 0)], norm=2.0)
# The operator, the modes, the cutoff and the method.
_OPERATORS: dict[str, tuple[Polynomial | complex, int, int, str]] = {
    "creation": (adag([1, 2j]), 2, 3, "normal"),
    "annihilation": (a([1, -2j, 0.5]), 3, 2, "normal"),
    "position": (q(0), 1, 4, "normal"),
    "momentum": (p({3: -1.5}), 4, 2, "normal"),
    "number": (number(), 2, 3, "normal"),
    "linear form": (0.5j + q([1, 1j]) - p([0.3, 2]), 2, 2, "normal"),
    "uniform vector": (adag(Vector.uniform(7, 3.0)), 7, 2, "normal"),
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
    "minus one": (-1, 2, 1, "normal"),
    "zero": (as_polynomial(0), 2, 1, "normal"),
    "cutoff zero": (1j * q(0) ** 2, 3, 0, "normal"),
}

CHECKS: dict[str, Callable[[BackendLike], float]] = {
    "isometry": _isometry,
    "ladder normalization": _normalization,
    **{name: partial(_operator, *case) for name, case in _OPERATORS.items()},
    "squares of a cubic factor": partial(_squares, 0.3 * q(0) ** 4 - 0.5 * q(0), 1, 1),
    "squares of coupled factors": partial(_squares, 0.4 * q(0) ** 2 * q(1) - 0.3 * q(1), 2, 1),
    "qsvt of squares": _qsvt_of_squares,
    "qsvt odd": partial(_qsvt, [0, 0.3, 0, -0.5]),
    "qsvt even": partial(_qsvt, [0.2, 0, 1.5]),
    "qsvt mixed": partial(_qsvt, [0.1, -0.4, 0.3]),
    "evolution": _evolution,
    "readout": _readout,
    "amplitude estimation": _amplitude_estimation,
    "sparse states": _wide,
}
