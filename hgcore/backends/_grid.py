"""What a block on a position grid must apply, on the whole grid. It shares nothing with the circuits.

The operator's symbol r, with L = Σ r_ab (q^a p^b + p^b q^a) / 2, is found from its normal order by way of its Weyl
symbol, and the momenta are applied by FFT.
"""

import math
from collections import defaultdict
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial

_Powers: TypeAlias = tuple[tuple[int, int], ...]  # of q and of p, for each mode
_Symbol: TypeAlias = dict[_Powers, complex]


@cache
def _weyl_of_ladders(creators: int, annihilators: int) -> dict[tuple[int, int], complex]:
    """Of a†^i a^j on one mode, which is Σ_k (-1/2)^k k! C(i, k) C(j, k) z*^(i-k) z^(j-k) with z = (q + ip) / √2."""
    symbol: defaultdict[tuple[int, int], complex] = defaultdict(complex)
    for k in range(min(creators, annihilators) + 1):
        i, j = creators - k, annihilators - k
        scale = (-0.5) ** k * math.perm(creators, k) * math.comb(annihilators, k) * 0.5 ** ((i + j) / 2)
        for b in range(i + j + 1):
            ways = sum((-1) ** s * math.comb(i, s) * math.comb(j, b - s) for s in range(b + 1))
            if ways:
                symbol[i + j - b, b] += scale * ways * 1j ** (b % 4)
    return symbol


def _weyl_symbol(operator: Polynomial, modes: int) -> _Symbol:
    symbol: defaultdict[_Powers, complex] = defaultdict(complex)
    for (left, right), value in mode_terms(operator, modes).items():
        checkpoint()
        pieces: list[tuple[_Powers, complex]] = [((), value)]
        for mode in range(modes):
            own = _weyl_of_ladders(left.count(mode), right.count(mode)).items()
            pieces = [((*powers, pair), x * y) for powers, x in pieces for pair, y in own]
        for powers, x in pieces:
            symbol[powers] += x
    return symbol


def _contracted(symbol: _Symbol) -> _Symbol:
    """D = Σ_j ∂/∂q_j ∂/∂p_j of it."""
    result: defaultdict[_Powers, complex] = defaultdict(complex)
    for powers, value in symbol.items():
        for mode, (a, b) in enumerate(powers):
            if a and b:
                result[(*powers[:mode], (a - 1, b - 1), *powers[mode + 1 :])] += a * b * value
    return result


def _symmetric_symbol(operator: Polynomial, modes: int) -> _Symbol:
    """The Weyl symbol is cos(D / 2) of this one, so the secant's series gives it."""
    symbol: defaultdict[_Powers, complex] = defaultdict(complex)
    rest = _weyl_symbol(operator, modes)
    secant = [1.0]
    while rest:
        for powers, value in rest.items():
            symbol[powers] += secant[-1] * value
        rest = _contracted(_contracted(rest))
        secant.append(-sum((-0.25) ** k / math.factorial(2 * k) * x for k, x in enumerate(secant[::-1], start=1)))
    return symbol


def grid_operator(operator: Polynomial, modes: int, points: int) -> LinearOperator:
    """On the points^modes values of a wave function, mode 0 the slowest."""
    shape, centre = (points,) * modes, (points - 1) / 2
    steps = np.meshgrid(*[np.arange(points)] * modes, indexing="ij", sparse=True)
    x = [math.sqrt(2 * math.pi / points) * (step - centre) for step in steps]
    # It shifts the FFT's frequencies, which start at 0, to the centred ones.
    twist = np.exp(2j * math.pi * centre * sum(steps) / points)
    by_momenta: defaultdict[tuple[int, ...], list[tuple[tuple[int, ...], complex]]] = defaultdict(list)
    for powers, value in _symmetric_symbol(operator, modes).items():
        of_q, of_p = zip(*powers, strict=True)
        by_momenta[of_p].append((of_q, value))

    def monomial(exponents: tuple[int, ...]) -> Array:
        return np.asarray(math.prod(axis**power for axis, power in zip(x, exponents, strict=True)))

    def act(vector: Array, adjoint: bool = False) -> Array:
        state = twist * vector.reshape(shape)
        result = np.zeros(shape, complex)
        for of_p, terms in by_momenta.items():
            checkpoint()
            left = sum((value.conjugate() if adjoint else value) * monomial(of_q) for of_q, value in terms)
            right = monomial(of_p)
            result += left * np.fft.ifftn(right * np.fft.fftn(state)) + np.fft.ifftn(right * np.fft.fftn(left * state))
        return np.asarray(result / (2 * twist)).ravel()

    return LinearOperator((points**modes,) * 2, act, lambda vector: act(vector, True), dtype=complex)
