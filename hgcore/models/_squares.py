"""Any V as ‖residuals‖²/2 + rest, by reading its graph as a sum and finding the terms that are weighted squares."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array, diags_array

from hgcore._checks import Array
from hgcore.models._graph import Graph, compacted
from hgcore.models._kernels import ABS, COSH, DIVIDE, EXP, INPUT, MULTIPLY, POWER, SQRT, SUM
from hgcore.models._structure import affine_slopes, sparsity
from hgcore.models._symbolic import Symbolic, symbolic, variables
from hgcore.models._tape import Tape

# Rows are read one by one, at some microseconds each. A larger graph is left as it is.
_MOST_ROWS = 200_000
# A longer product, or a row met under more weights, is not taken apart. This keeps the work linear in the graph.
_MOST_FACTORS, _MOST_WEIGHTS = 16, 8
# The most variables for a dense factorization.
_DENSE = 2000
# Of a matrix scaled to a unit diagonal. Below this, rounding in its entries would show in an answer called exact.
_LEAST_EIGENVALUE = 1e-8

# Rows with their whole powers, in order.
Factors = tuple[tuple[int, int], ...]


class _Term(NamedTuple):
    scale: float
    factors: Factors


@dataclass(frozen=True, eq=False)
class Squares:
    """V with its squares set apart.

    Attributes:
        terms: To the residuals and, last, the rest.
        bases: To each `a` for which a residual is `a` times a factor that is never zero.
    """

    terms: Graph
    bases: Graph


def _times(left: Factors, right: Factors, power: int = 1) -> Factors:
    powers = dict(left)
    for row, own in right:
        powers[row] = powers.get(row, 0) + power * own
    return tuple(sorted(powers.items()))


class _Reading:
    """What is provable of each row, wherever it is defined. Rows that are written alike count as the first of them.

    Attributes:
        products: Each row as a product of rows that are none.
        signs: 1 if it is never negative, -1 if never positive, and otherwise 0.
        is_strict: Whether it has a sign and is never zero.
        has_square: Whether there may be a square among its terms.
    """

    def __init__(self, graph: Graph) -> None:
        self.operations, self.offsets = graph.operations.tolist(), graph.offsets.tolist()
        self.firsts: list[int] = []
        self.parts: list[tuple[tuple[int, float], ...]] = []
        self.products: list[_Term] = []
        self.signs: list[int] = []
        self.is_strict: list[bool] = []
        self.has_square: list[bool] = []
        starts, operands, weights = graph.starts.tolist(), graph.operands.tolist(), graph.weights.tolist()
        seen: dict[object, int] = {}
        for row, operation in enumerate(self.operations):
            entries = range(starts[row], starts[row + 1])
            self.parts.append(parts := tuple((self.firsts[operands[k]], weights[k]) for k in entries))
            self.firsts.append(
                row if operation == INPUT else seen.setdefault((operation, self.offsets[row], parts), row)
            )
            product = self._product(row)
            self.products.append(product or _Term(1.0, ((row, 1),)))
            sign, is_strict, has_square = self._of_atom(row) if product is None else self._of_product(product)
            self.signs.append(sign)
            self.is_strict.append(is_strict)
            self.has_square.append(has_square)

    def _product(self, row: int) -> _Term | None:
        operation, parts = self.operations[row], self.parts[row]
        if operation == SUM and not parts:
            found = _Term(self.offsets[row], ())
        elif operation == SUM and len(parts) == 1 and not self.offsets[row]:
            inner = self.products[parts[0][0]]
            found = _Term(parts[0][1] * inner.scale, inner.factors)
        elif operation in (MULTIPLY, DIVIDE):
            left, right = (self.products[operand] for operand, _ in parts)
            power = 1 if operation == MULTIPLY else -1
            found = _Term(left.scale * right.scale**power, _times(left.factors, right.factors, power))
        else:
            return None
        # A factor that cancels may still be undefined somewhere.
        is_sound = 1e-300 < abs(found.scale) < 1e300 and all(power for _, power in found.factors)
        return found if is_sound and len(found.factors) <= _MOST_FACTORS else None

    def _of_product(self, term: _Term) -> tuple[int, bool, bool]:
        sign = self.sign(term)
        is_strict = bool(sign) and all(self.is_strict[row] for row, _ in term.factors)
        return sign, is_strict, self.has_base(term.factors) or self.inner_sum(term.factors) is not None

    def _of_atom(self, row: int) -> tuple[int, bool, bool]:
        operation, parts, offset = self.operations[row], self.parts[row], self.offsets[row]
        if operation == SUM:
            signs = {self.signs[part] * ((weight > 0) - (weight < 0)) for part, weight in parts}
            if offset:
                signs.add((offset > 0) - (offset < 0))
            sign = signs.pop() if len(signs) == 1 else 0
            is_strict = bool(sign) and (offset != 0 or any(self.is_strict[part] for part, _ in parts))
            return sign, is_strict, any(self.has_square[part] for part, _ in parts)
        if operation in (EXP, COSH):
            return 1, True, False
        if operation in (ABS, SQRT) or (operation == POWER and self.signs[parts[0][0]] > 0):
            return 1, self.is_strict[parts[0][0]], False
        return 0, False, False

    def sign(self, term: _Term) -> int:
        own = (term.scale > 0) - (term.scale < 0)
        return own * math.prod(self.signs[row] for row, power in term.factors if power % 2)

    def has_base(self, factors: Factors) -> bool:
        """Whether a factor that may be zero is squared."""
        return any(power > 1 and not self.is_strict[row] for row, power in factors)

    def inner_sum(self, factors: Factors) -> int | None:
        """A sum of squares among the factors. It has one sign, so that multiplying it out cancels nothing."""
        sums = [row for row, power in factors if power == 1 and self.has_square[row]]
        signed = [row for row in sums if self.signs[row] or len(factors) == 1]
        return min(signed, key=self.is_strict.__getitem__, default=None)


def _terms(reading: _Reading, output: int) -> tuple[list[_Term], list[tuple[int | None, _Term]]]:
    """The squares; and the other terms, each as a row, or None for 1, with its weight."""
    squares, others = list[_Term](), list[tuple[int | None, _Term]]()
    pending: defaultdict[int, defaultdict[Factors, float]] = defaultdict(lambda: defaultdict(float))
    pending[reading.firsts[output]][()] = 1.0
    for row in range(output, -1, -1):
        weights, own = pending.pop(row, dict[Factors, float]()), reading.products[row]
        for factors, scale in weights.items():
            term = _Term(scale * own.scale, _times(factors, own.factors))
            is_open = reading.has_square[row] and len(weights) <= _MOST_WEIGHTS and 0 < abs(term.scale) < 1e300
            if not (is_open and all(power for _, power in term.factors)):
                others.append((row, _Term(scale, factors)))
            elif own.factors == ((row, 1),):
                for part, weight in reading.parts[row]:
                    pending[part][factors] += scale * weight
                if reading.offsets[row]:
                    others.append((None, _Term(scale * reading.offsets[row], factors)))
            elif reading.has_base(own.factors) and reading.sign(term) > 0:
                squares.append(term)
            elif (inner := reading.inner_sum(own.factors)) is not None:
                outer = tuple(factor for factor in own.factors if factor[0] != inner)
                pending[inner][_times(factors, outer)] += term.scale
            else:
                others.append((row, _Term(scale, factors)))
    return squares, others


def _multiplied(start: Any, powers: list[tuple[Symbolic, int]]) -> Any:
    return reduce(lambda x, pair: x * pair[0] ** pair[1] if pair[1] > 0 else x / pair[0] ** -pair[1], powers, start)


def _residual(reading: _Reading, rows: Symbolic, term: _Term) -> Any:
    """Half its square is the term. The root of an exponential halves the exponent, so it overflows later."""
    powers = []
    for row, power in term.factors:
        if half := int(power / 2):
            powers.append((rows[row], half))
        if power % 2:
            root: Any
            if reading.operations[row] == EXP:
                root = np.exp(rows[reading.parts[row][0][0]] / 2)
            else:
                root = np.sqrt(reading.signs[row] * rows[row])
            powers.append((root, 1 if power > 0 else -1))
    return _multiplied(math.sqrt(2 * abs(term.scale)), powers)


def _base(reading: _Reading, term: _Term) -> int | None:
    vanishing = [(row, power) for row, power in term.factors if power > 0 and not reading.is_strict[row]]
    return vanishing[0][0] if len(vanishing) == 1 and vanishing[0][1] == 2 else None


def _with_outputs(graph: Graph, rows: Array) -> Graph:
    return replace(graph, outputs=rows).select(slice(None))


def weighted_squares(potential: Graph) -> Squares | None:
    """For a graph whose one output is V; None if no term is a square."""
    if len(potential) > _MOST_ROWS or not (potential.operations == MULTIPLY).any():
        return None
    reading = _Reading(potential)
    squares, others = _terms(reading, int(potential.outputs[0]))
    if not squares:
        return None
    tape = Tape()
    rows = Symbolic(tape, tape.splice(potential, tape.inputs(potential.inputs)))
    one = symbolic(tape, 1.0)
    outputs = [_residual(reading, rows, term).rows for term in squares]
    left = [
        _multiplied(one if row is None else rows[row], [(rows[k], power) for k, power in weight.factors]).rows
        for row, weight in others
    ]
    scales = np.array([weight.scale for _, weight in others], float)
    rest = tape.sums(np.array([len(left)]), np.array(left, np.int64), scales, np.zeros(1))
    bases = [base for term in squares if (base := _base(reading, term)) is not None]
    return Squares(tape.graph(np.append(outputs, rest)), _with_outputs(potential, np.array(bases, np.int64)))


def _is_definite(matrix: Array) -> bool:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None])[0] > _LEAST_EIGENVALUE)


def completed_square(potential: Graph) -> Graph | None:
    """The residuals and the constant rest of a V that is a definite quadratic, however written; otherwise None."""
    size, products = potential.inputs, np.flatnonzero(potential.operations == MULTIPLY)
    outer = affine_slopes(compacted(potential, np.concatenate([np.arange(size), products])))
    if outer is None or not len(products) or size > _DENSE:
        return None
    sides = _with_outputs(potential, potential.operands[potential.starts[products] + np.arange(2)[:, None]].ravel())
    if (slopes := affine_slopes(sides)) is None:
        return None
    linear, weights = np.split(outer.toarray()[0], [size])
    left, right = slopes[: len(products)], slopes[len(products) :]
    half = (left.T @ diags_array(weights) @ right).toarray()
    if not _is_definite(half + half.T):
        return None
    lower, center = np.linalg.cholesky(half + half.T), np.zeros(size)
    # Newton's second step removes the rounding of the first.
    for _ in range(2):
        first, second = np.split(sides.at(center), 2)
        gradient = linear + left.T @ (weights * second) + right.T @ (weights * first)
        center = center - cho_solve((lower, True), gradient, check_finite=False)
    if not np.isfinite(least := potential.at(center)).all():
        return None
    tape = Tape()
    residuals = lower.T @ (variables(tape, size) - center)
    return tape.graph(np.append(residuals.rows, tape.constants(least)))


def are_held(bases: Graph, is_linear: Array) -> bool:
    """Whether the bases provably determine the marked inputs, whatever the others are.

    Otherwise their Gaussian law may be singular somewhere, as that of x is at y = 0 in x²y² + y².
    """
    size, curved = bases.inputs, np.flatnonzero(bases.operations > SUM)
    slopes = affine_slopes(compacted(bases, np.concatenate([np.arange(size), curved])))
    if slopes is None or not len(bases.outputs):
        return False
    steady = slopes[:, np.flatnonzero(is_linear)]
    varying = csr_array(steady.shape)
    if len(curved):
        varying = abs(slopes[:, size:]) @ sparsity(_with_outputs(bases, curved), is_linear).astype(float)
    pattern, is_open = (steady != 0).astype(float), np.ones(steady.shape[1])
    while True:
        is_usable = varying @ is_open == 0
        is_alone = is_usable & (pattern @ is_open == 1)
        if not is_alone.any():
            break
        is_open[pattern.T @ is_alone > 0] = 0
    if not is_open.any() or is_open.sum() > _DENSE:
        return not is_open.any()
    # Those that no base holds alone must be held together. Neither their units nor the bases' may matter.
    block = steady[np.flatnonzero(is_usable & (pattern @ is_open > 0))][:, np.flatnonzero(is_open)].toarray()
    block /= np.abs(block).max(axis=0, initial=1e-300)
    block /= np.abs(block).max(axis=1, initial=1e-300, keepdims=True)
    return bool(np.isfinite(block).all() and len(block) and np.linalg.matrix_rank(block, rtol=1e-11) == block.shape[1])
