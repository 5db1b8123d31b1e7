"""The matrix of a linear combination of Hamiltonian simulations."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.linalg import expm

from hgcore import circuits

# The sum takes a diagonalization for each node and step. This much work is about a second.
_WORK = 2e8
_WORK_PER_CALL = 2e3  # of one NumPy operation, however small
_ROUNDING = 1e-14  # for each degree: a polynomial that must be finer than this cannot be evaluated


def linear_matrix(
    block: circuits.LinearEvolution, matrix_of: Callable[[circuits.EncodedBlock], np.ndarray]
) -> np.ndarray:
    """Node by node where that is quick. Otherwise the exponential itself, which the sum is within its error of."""
    parts = []
    for step in block.evolutions:
        assert isinstance(step.block, circuits.NodeHamiltonian)
        damping, *turning = (part.normalization * matrix_of(part) for part in step.block.blocks)
        parts.append((damping, turning[0] if turning else 0 * damping))
    size, nodes = len(parts[0][0]), 2**block.kernel.bits
    work = nodes * len(parts) * (size + 10) ** 3 + block.queries * (nodes * size + _WORK_PER_CALL)
    is_resolved = all(step.signal.tolerance > _ROUNDING * step.signal.degree for step in block.evolutions)
    return _summed(block, parts) if work <= _WORK and is_resolved else _exponential(block, parts)


def _summed(block: circuits.LinearEvolution, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    k, product = block.kernel.nodes, np.eye(len(parts[0][0]))
    for step, (damping, turning) in zip(block.evolutions, parts, strict=True):
        values, vectors = np.linalg.eigh((k[:, None, None] * damping + turning) / step.block.normalization)
        response = np.exp(1j * step.phase) * chebval(values, step.signal.series)
        product = vectors * response[:, None, :] @ vectors.conj().swapaxes(1, 2) @ product
    weights = block.kernel.sizes * np.exp(-1j * k * (1 + block.damping))
    return np.tensordot(weights / block.kernel.total, product, 1)


def _exponential(block: circuits.LinearEvolution, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    product, identity = None, np.eye(len(parts[0][0]))
    for step, duration, (damping, turning) in zip(block.evolutions, block.durations, parts, strict=True):
        # With its share of the constant, no factor overflows.
        exponent = (1j * step.phase - block.damping / len(parts)) * identity - duration * (damping + 1j * turning)
        is_real = np.abs(exponent.imag).max() <= _ROUNDING * np.abs(exponent.real).max()
        factor = expm(exponent.real if is_real else exponent)
        product = factor if product is None else factor @ product
    return np.asarray(product) / block.kernel.total
