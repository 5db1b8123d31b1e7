"""Matrices on a whole position grid, where a block does not keep to the encoded subspace."""

import math
from collections import defaultdict
from functools import reduce
from typing import TypeAlias

import numpy as np

from hgcore import GridEncoding, Polynomial, hermite_functions
from hgcore.algebra import LinearForm, OneBody, SiteSum
from hgcore_dense._registers import require_entries

# The coefficients of the products q^a p^b, by the exponents a and b, with every q to the left.
_Ordered: TypeAlias = dict[tuple[tuple[int, ...], tuple[int, ...]], complex]


def _positions(points: int) -> np.ndarray:
    return math.sqrt(2 * math.pi / points) * (np.arange(points) - (points - 1) / 2)


def grid_isometry(encoding: GridEncoding) -> np.ndarray:
    basis = encoding.basis
    require_entries(2**encoding.num_qubits * basis.dimension, basis)
    samples = hermite_functions(int(basis.occupations.max()), _positions(encoding.points))
    # Dividing by the Cholesky factor of their overlaps orthonormalizes them in order.
    states = np.linalg.solve(np.linalg.cholesky(samples @ samples.T), samples)
    return np.array([reduce(np.kron, states[row]) for row in basis.occupations]).T


def _changed(exponents: tuple[int, ...], mode: int, step: int) -> tuple[int, ...]:
    return (*exponents[:mode], exponents[mode] + step, *exponents[mode + 1 :])


def _combined(parts: list[tuple[complex, _Ordered]]) -> _Ordered:
    total: _Ordered = defaultdict(complex)
    for scale, terms in parts:
        for key, value in terms.items():
            total[key] += scale * value
    return {key: value for key, value in total.items() if value}


def _linear_times(mode: int, x: complex, y: complex, terms: _Ordered) -> _Ordered:
    """(x q + y p) of one mode times the terms, by p f(q) = f(q) p - i f'(q)."""
    by_q = {(_changed(a, mode, 1), b): value for (a, b), value in terms.items()}
    by_p = {(a, _changed(b, mode, 1)): value for (a, b), value in terms.items()}
    derivative = {(_changed(a, mode, -1), b): a[mode] * value for (a, b), value in terms.items() if a[mode]}
    return _combined([(x, by_q), (y, by_p), (-1j * y, derivative)])


def _translate_times(factor: SiteSum, site: int, terms: _Ordered) -> _Ordered:
    """Without the 1/√2 of each ladder operator."""
    for offsets, sign in ((factor.annihilators, 1j), (factor.creators, -1j)):
        for offset in offsets:
            terms = _linear_times((site + offset) % factor.modes, 1, sign, terms)
    return terms


def _times(factor: LinearForm | OneBody | SiteSum, terms: _Ordered, modes: int) -> _Ordered:
    if isinstance(factor, SiteSum):
        return _combined([(0.5 ** (factor.degree / 2), _translate_times(factor, j, terms)) for j in range(modes)])
    if isinstance(factor, OneBody):
        rows, values = factor.entries(modes)
        lowered = [_linear_times(mode, 1, 1j, terms) for mode in range(modes)]
        return _combined([(values[j] / 2, _linear_times(row, 1, -1j, lowered[j])) for j, row in enumerate(rows)])
    parts = [(factor.constant, terms)]
    for vector, x, y in factor.parts:
        parts += [(entry, _linear_times(j, x, y, terms)) for j, entry in enumerate(vector.entries(modes)) if entry]
    return _combined(parts)


def _symmetric_terms(operator: Polynomial, modes: int) -> _Ordered:
    """The coefficients of (q^a p^b + p^b q^a) / 2, which are taken off from the highest degree down."""
    none = (0,) * modes
    products = []
    for term, value in operator.terms.items():
        product: _Ordered = {(none, none): 1}
        for factor in reversed(term):
            product = _times(factor, product, modes)
        products.append((value, product))
    rest, found = _combined(products), {}
    while rest:
        a, b = key = max(rest, key=lambda key: sum(key[0]) + sum(key[1]))
        found[key] = value = rest.pop(key)
        reverse: _Ordered = {(a, none): 1}
        for mode in np.repeat(np.arange(modes), b).tolist():
            reverse = _linear_times(mode, 0, 1, reverse)
        del reverse[key]
        rest = _combined([(1, rest), (-value / 2, reverse)])
    return found


def grid_matrix(operator: Polynomial, encoding: GridEncoding) -> np.ndarray:
    points, x = encoding.points, _positions(encoding.points)
    # The twist moves the FFT's frequencies, which start at 0, to the centred ones.
    twist = np.exp(1j * math.pi * (points - 1) * np.arange(points) / points)
    fourier = np.fft.fft(np.diag(twist), axis=0, norm="ortho")
    functions: dict[tuple[int, ...], np.ndarray] = {}
    for (a, b), value in _symmetric_terms(operator, encoding.basis.modes).items():
        functions[b] = functions.get(b, 0) + value * reduce(np.kron, [x**power for power in a])
    matrix = np.zeros((2**encoding.num_qubits,) * 2, complex)
    for b, function in functions.items():
        momenta = reduce(np.kron, [fourier.conj().T * x**power @ fourier if power else np.eye(points) for power in b])
        matrix += momenta * np.add.outer(function / 2, function / 2)
    return matrix
