"""The matrix of each kind of block, in the encoded subspace or on a whole grid. No circuit is built or run."""

import math
from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy import sparse

from hgcore import BackendError, Encoding, GridEncoding, HermiteBasis, Polynomial, Vector, circuits
from hgcore.algebra import LinearForm, OneBody, SiteSum
from hgcore_dense._grid import grid_isometry, grid_matrix
from hgcore_dense._linear import linear_matrix
from hgcore_dense._phases import phase_table
from hgcore_dense._registers import annihilators, require_entries


def _ladder(vector: Vector, basis: HermiteBasis) -> sparse.csr_array:
    """a(v); its transpose is a†(v)."""
    weights = vector.entries(basis.modes)
    zero = sparse.csr_array((basis.dimension,) * 2)
    return sum((weights[j] * annihilators(basis)[j] for j in np.flatnonzero(weights)), zero)


def _translate(factor: SiteSum, site: int, basis: HermiteBasis) -> sparse.csr_array:
    lower = annihilators(basis)
    matrix = sparse.eye_array(basis.dimension, format="csr")
    for offset in factor.annihilators:
        matrix = lower[(site + offset) % factor.modes] @ matrix
    for offset in factor.creators:
        matrix = lower[(site + offset) % factor.modes].T @ matrix
    return matrix


def _factor(factor: LinearForm | OneBody | SiteSum, basis: HermiteBasis) -> sparse.csr_array:
    if isinstance(factor, SiteSum):
        return sum(_translate(factor, site, basis) for site in range(factor.modes))
    if isinstance(factor, OneBody):
        rows, values = factor.entries(basis.modes)
        lower = annihilators(basis)
        return sum(values[j] * (lower[row].T @ lower[j]) for j, row in enumerate(rows))
    matrix = factor.constant * sparse.eye_array(basis.dimension, format="csr")
    for vector, create, annihilate in factor.ladders:
        lowering = _ladder(vector, basis)
        matrix = matrix + create * lowering.T + annihilate * lowering
    return matrix


def _unordered_degree(operator: Polynomial) -> int:
    """A sum over sites annihilates before it creates, so it needs no higher cutoff."""
    others = {term: 1 for term in operator.terms if not any(isinstance(factor, SiteSum) for factor in term)}
    return Polynomial(others).degree


def _evaluate(operator: Polynomial, basis: HermiteBasis, after: HermiteBasis) -> np.ndarray:
    """Boundary-safe evaluation: the factors in their given order at a higher cutoff, from the states of
    `basis` to those of `after`. It shares nothing with normal ordering."""
    require_entries(after.dimension * basis.dimension, basis)
    first, last = (int(side.occupations.sum(axis=1).max()) for side in (basis, after))
    # The most bosons on a path that starts in one basis and ends in the other.
    larger = HermiteBasis(basis.modes, max(first, last, (first + last + _unordered_degree(operator)) // 2))
    require_entries(larger.dimension * basis.dimension, basis)
    start = sparse.eye_array(larger.dimension, format="csr")[:, larger.index(basis.occupations)]
    distinct = {factor for term in operator.terms for factor in term}
    factors = {factor: _factor(factor, larger) for factor in distinct}
    total = sparse.csr_array((larger.dimension, basis.dimension), dtype=complex)
    for term, value in operator.terms.items():
        columns = value * start
        for factor in reversed(term):
            columns = factors[factor] @ columns
        total = total + columns
    return np.asarray(total[larger.index(after.occupations)].toarray())


def _dimension(encoding: Encoding) -> int:
    """Of the space that the matrices act on."""
    return 2**encoding.num_qubits if isinstance(encoding, GridEncoding) else encoding.basis.dimension


def _placed(state: np.ndarray, encoding: Encoding) -> np.ndarray:
    """From Hermite coefficients to that space."""
    return grid_isometry(encoding) @ state if isinstance(encoding, GridEncoding) else state


def _lifted(matrix: np.ndarray, encoding: Encoding) -> np.ndarray:
    """The same for a real matrix, which is zero outside the encoded subspace."""
    return _placed(_placed(matrix, encoding).T, encoding).T


def _from_vacuum(state: np.ndarray) -> np.ndarray:
    return np.outer(state, np.eye(1, len(state)))


def block_matrix(block: circuits.EncodedBlock) -> np.ndarray:
    """The block with its flags at zero: one square matrix under another for each value of the outputs."""
    basis = block.encoding.basis
    require_entries(2**block.outputs * _dimension(block.encoding) ** 2, basis)
    return _matrix(block, basis)


@singledispatch
def _matrix(block: circuits.EncodedBlock, basis: HermiteBasis) -> np.ndarray:
    raise BackendError(f"the dense backend has no formula for {block.name}")


@_matrix.register
def _operator(block: circuits.OperatorBlock, basis: HermiteBasis) -> np.ndarray:
    if isinstance(block.encoding, GridEncoding):
        return grid_matrix(block.operator, block.encoding) / block.normalization
    return _evaluate(block.operator, basis, basis) / block.normalization


@_matrix.register
def _squares(block: circuits.SquaresBlock, basis: HermiteBasis) -> np.ndarray:
    after = block.output_encoding.basis
    return np.vstack([_evaluate(row, basis, after) for row in block.operators]) / block.normalization


@_matrix.register
def _transform(block: circuits.SingularValueTransform, basis: HermiteBasis) -> np.ndarray:
    matrix = block_matrix(block.block)
    if len(block.parts) == 2:
        values, vectors = np.linalg.eigh(matrix)
        return np.asarray(vectors * block.response(values) @ vectors.conj().T)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    # An even polynomial returns to the input's singular vectors.
    outgoing = left if block.queries % 2 else right.conj().T
    return np.asarray(outgoing * block.response(values) @ right)


@_matrix.register
def _amplified(block: circuits.Amplified, basis: HermiteBasis) -> np.ndarray:
    matrix = block_matrix(block.block)
    left, values, right = np.linalg.svd(matrix[:, :1] if block.from_vacuum else matrix, full_matrices=False)
    result = np.asarray(left * block.response(values) @ right)
    return _from_vacuum(result[:, 0]) if block.from_vacuum else result


def _of_hermitian(function: Callable[[np.ndarray], np.ndarray], block: circuits.EncodedBlock) -> np.ndarray:
    values, vectors = np.linalg.eigh(block_matrix(block))
    return np.asarray(vectors * function(np.clip(values, -1, 1)) @ vectors.conj().T)


@_matrix.register
def _walk(block: circuits.Walk, basis: HermiteBasis) -> np.ndarray:
    return _of_hermitian(lambda x: np.cos(block.length * np.arccos(x)), block.block)


@_matrix.register
def _walk_evolution(block: circuits.WalkEvolution, basis: HermiteBasis) -> np.ndarray:
    return _of_hermitian(block.response, block.block)


@_matrix.register
def _phase_estimation(block: circuits.PhaseEstimation, basis: HermiteBasis) -> np.ndarray:
    values, vectors = np.linalg.eigh(block_matrix(block.block))
    return np.asarray((vectors * phase_table(block, values)[:, None]).reshape(-1, len(values)) @ vectors.conj().T)


@_matrix.register
def _linear(block: circuits.LinearEvolution, basis: HermiteBasis) -> np.ndarray:
    return linear_matrix(block, block_matrix)


@_matrix.register
def _product(block: circuits.BlockProduct, basis: HermiteBasis) -> np.ndarray:
    matrix = np.eye(_dimension(block.encoding))
    for factor in block.blocks:
        matrix = block_matrix(factor) @ matrix
    return matrix


@_matrix.register
def _sum(block: circuits.BlockSum, basis: HermiteBasis) -> np.ndarray:
    pairs = zip(block.weights, block.blocks, strict=True)
    return np.asarray(sum(weight * x.normalization * block_matrix(x) for weight, x in pairs) / block.normalization)


@_matrix.register
def _adjoint(block: circuits.BlockAdjoint, basis: HermiteBasis) -> np.ndarray:
    return block_matrix(block.block).conj().T


@_matrix.register
def _fock(block: circuits.FockState, basis: HermiteBasis) -> np.ndarray:
    occupation = np.bincount(np.array(block.bosons, dtype=int), minlength=basis.modes)
    return _from_vacuum(_placed(np.eye(1, basis.dimension, basis.index(occupation))[0], block.encoding))


@_matrix.register
def _state(block: circuits.EncodedState, basis: HermiteBasis) -> np.ndarray:
    return _from_vacuum(_placed(block.coefficients, block.encoding))


@_matrix.register
def _rotated(block: circuits.RotatedState, basis: HermiteBasis) -> np.ndarray:
    creators = [_ladder(direction, basis).T for direction in block.directions]
    state = np.zeros(basis.dimension, complex)
    unrotated = block_matrix(block.block)[:, 0]
    for occupation, value in zip(block.block.encoding.basis.occupations, unrotated, strict=True):
        column = value * np.eye(1, basis.dimension)[0]
        for creator, count in zip(creators, occupation, strict=True):
            for k in range(count):
                column = creator @ column / math.sqrt(k + 1)
        state += column
    return _from_vacuum(state)


@_matrix.register
def _hadamard(block: circuits.HadamardTestBlock, basis: HermiteBasis) -> np.ndarray:
    matrix = block_matrix(block.block) * (-1j if block.imaginary else 1)
    outcomes = [0, 1] if block.outcome is None else [block.outcome]
    return np.vstack([(np.eye(len(matrix)) + (-1) ** outcome * matrix) / 2 for outcome in outcomes])


@_matrix.register
def _counter(block: circuits.BosonCounter, basis: HermiteBasis) -> np.ndarray:
    counts = sum(lower.T @ lower for lower in annihilators(basis)).diagonal().round()
    some = [_lifted(np.diag((counts == count).astype(float)), block.encoding) for count in range(1, 2**block.outputs)]
    # What lies outside the encoded subspace leaves the counter at zero.
    return np.vstack([np.eye(_dimension(block.encoding)) - sum(some), *some])


@_matrix.register
def _unit(block: circuits.MatrixUnit, basis: HermiteBasis) -> np.ndarray:
    """The paper's (A†)^l P_0 A^k / √(k! l!)."""
    lower = [annihilators(basis)[mode] for mode in block.modes]

    def lowering(counts: tuple[int, ...]) -> sparse.csr_array:
        matrix = sparse.eye_array(basis.dimension, format="csr")
        for operator, count in zip(lower, counts, strict=True):
            for k in range(count):
                matrix = operator @ matrix / math.sqrt(k + 1)
        return matrix

    occupied = basis.occupations[:, block.modes].any(axis=1)
    empty = sparse.diags_array(np.where(occupied, 0.0, 1.0))
    return _lifted((lowering(block.target).T @ empty @ lowering(block.source)).toarray(), block.encoding)
