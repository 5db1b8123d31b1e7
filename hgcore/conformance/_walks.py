"""Checks of the walk, of evolution and phase estimation by it, and of the projector phases that spare T gates."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.linalg import expm

from hgcore._checks import Array
from hgcore.algebra._polynomial import number, p, q
from hgcore.algorithms._evolution import evolve
from hgcore.algorithms._qsvt import qsvt
from hgcore.algorithms._walk import estimate_phase, walk
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._probes import random_state
from hgcore.backends._sparse import SparseVector
from hgcore.conformance._subject import Subject, against, is_wide, landed, own_operator

_OPERATOR = number() + 0.7 * q(0) - 0.4 * p(0)


def _chebyshev(matrix: Array, coefficients: list[float]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * chebval(values, coefficients) @ vectors.conj().T)


def repeated(block: BlockEncoding, start: Array, times: int) -> Array:
    """The registers' amplitudes, with the ancillas at zero, after the block has run so often with no projection."""
    if not is_wide(block):
        state = np.pad(start.astype(complex), (0, 2**block.num_qubits - len(start)))
        for _ in range(times):
            state = np.ravel(block.simulate(state))
        return state[: len(start)]
    width, rows = block.encoding.num_qubits, np.flatnonzero(start)
    places = np.arange(width)[::-1]
    ancillas = block.num_qubits - width
    listed = SparseVector(np.pad((rows >> places[:, None] & 1).astype(bool), ((ancillas, 0), (0, 0))), start[rows])
    for gate, wires in list(block.standard_gates()) * times:
        listed.apply(gate, wires)
    kept = ~listed.bits[:ancillas].any(axis=0)
    end = np.zeros(len(start), complex)
    end[(1 << places) @ listed.bits[ancillas:, kept]] = listed.values[kept]
    return end


def _steps(steps: int, subject: Subject) -> float:
    """T_steps in all three forms."""
    encoding = subject.encoding(1, 2)
    block = subject.block(_OPERATOR, encoding)
    matrix, isometry = own_operator(_OPERATOR, encoding)
    return against(walk(block, steps), _chebyshev(matrix / block.normalization, [0.0] * steps + [1.0]), isometry)


def _powers(subject: Subject) -> float:
    """One step of a sum of blocks, three times over, holds T_3."""
    encoding = subject.encoding(1, 1)
    first = subject.block(number(), encoding)
    block = first + type(first)(subject.block(_OPERATOR - number(), encoding).circuit)
    matrix, isometry = own_operator(_OPERATOR, encoding)
    probe = random_state(len(matrix))
    answer = isometry @ (_chebyshev(matrix / block.normalization, [0, 0, 0, 1]) @ probe)
    return float(np.linalg.norm(repeated(walk(block), isometry @ probe, 3) - answer))


def _evolution(subject: Subject) -> float:
    encoding = subject.encoding(1, 1)
    operator = _OPERATOR + 0.3
    matrix, isometry = own_operator(operator, encoding)
    time = 0.3 / subject.block(operator, encoding).normalization
    block = evolve(operator, encoding, time, 1e-10, subject.circuits_on(encoding), amplify=True)
    return against(block, expm(-1j * time * matrix), isometry)


def _phase_estimation(subject: Subject) -> float:
    """The Fourier transform of the windowed T_k, for k from -4 to 3."""
    encoding = subject.encoding(1, 1)
    block = subject.block(_OPERATOR, encoding)
    matrix, isometry = own_operator(_OPERATOR, encoding)
    probe = random_state(len(matrix))
    terms = [
        np.cos(np.pi * k / 8) / 2 * _chebyshev(matrix / block.normalization, [0.0] * abs(k) + [1.0]) @ probe
        for k in range(-4, 4)
    ]
    answer = np.ravel(np.fft.fft(terms, axis=0, norm="ortho") @ isometry.T)
    end, stray = landed(estimate_phase(block, 3), isometry @ probe, len(answer))
    return float(np.linalg.norm(end - answer)) + stray


def _wide_phases(subject: Subject) -> float:
    encoding = subject.encoding(1, 2)
    block = block_encode(_OPERATOR, encoding, subject.circuits_on(encoding), minimize="t")
    matrix, isometry = own_operator(_OPERATOR, encoding)
    return against(qsvt(block, [0.2, 0, 0.6]), _chebyshev(matrix / block.normalization, [0.2, 0, 0.6]), isometry)


WALK_CHECKS: dict[str, Callable[[Subject], float]] = {
    "walk": partial(_steps, 1),
    "walk of two steps": partial(_steps, 2),
    "walk of three steps": partial(_steps, 3),
    "powers of a walk": _powers,
    "evolution by the walk": _evolution,
    "phase estimation": _phase_estimation,
    "qsvt with few T gates": _wide_phases,
}
