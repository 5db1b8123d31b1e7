"""Reference matrices from Kronecker products of one-mode ladder matrices, and operators used throughout."""

import itertools
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import hgcore as hg

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "hgcore" / "examples"
DATA = ROOT / "tests" / "data"
GATE_BACKENDS = ["pennylane", "cirq"]
BACKENDS = ["dense", *GATE_BACKENDS]


class Kronecker:
    """Each mode cut at `levels` states. Products are exact on states far enough below that."""

    def __init__(self, modes, levels):
        single = np.diag(np.sqrt(np.arange(1, levels)), 1)
        self.a = [np.kron(np.kron(np.eye(levels**j), single), np.eye(levels ** (modes - 1 - j))) for j in range(modes)]
        self.q = [(x + x.T) / 2**0.5 for x in self.a]
        self.p = [(x - x.T) / 2**0.5 / 1j for x in self.a]
        self.n = sum(x.T @ x for x in self.a)
        self.one = np.eye(levels**modes)
        self._index = {state: k for k, state in enumerate(itertools.product(range(levels), repeat=modes))}

    def project(self, matrix, basis):
        rows = [self._index[tuple(state)] for state in basis.occupations]
        return matrix[np.ix_(rows, rows)]


def encoding(modes, cutoff):
    return hg.SymmetricEncoding(hg.HermiteBasis(modes, cutoff))


def matrix(operator, modes, cutoff):
    return hg.galerkin(operator, hg.HermiteBasis(modes, cutoff)).toarray()


def chain(modes):
    q = hg.q
    return (
        2 * hg.number()
        + sum(q(j) ** 4 for j in range(modes))
        + sum(q(j) ** 2 * q(j + 1) ** 2 for j in range(modes - 1))
    )


def mild_misfit():
    """F for mild.toml in the prior's frame, where (a, b) = √2 (x, y)."""
    return (0.5 - 2**0.5 * hg.q(0) - 0.4 * hg.q(0) * hg.q(1)) ** 2 / 2


def mild_monomials():
    """Its Hamiltonian, written out by SymPy, with no memory of being a sum of squares."""
    import sympy

    x, y = sympy.symbols("x y")
    f = (0.5 - sympy.sqrt(2) * x - 0.4 * x * y) ** 2 / 2
    w = sum(v * f.diff(v) + f.diff(v) ** 2 / 4 - f.diff(v, 2) / 2 for v in (x, y))
    terms = sympy.Poly(w.expand().evalf(), x, y).terms()
    return 2 * hg.number() + sum(float(c) * hg.q(0) ** i * hg.q(1) ** j for (i, j), c in terms)


def ground_state(operator, basis):
    return np.linalg.eigh(hg.galerkin(operator, basis).toarray())[1][:, 0]


def fidelity(state, vector):
    return abs(np.vdot(getattr(state, "coefficients", state), vector)) ** 2


numbers = st.builds(complex, st.integers(-4, 4), st.integers(-4, 4)).map(lambda z: z / 2)
vectors = st.lists(numbers, min_size=2, max_size=2)
forms = st.tuples(numbers, vectors, vectors)
# A sum of products on two modes; None stands for the number operator.
recipes = st.lists(st.tuples(numbers, st.lists(st.one_of(forms, forms, st.none()), max_size=2)), min_size=1, max_size=2)


def build(recipe):
    total = 0 * hg.number()
    for coefficient, factors in recipe:
        for factor in factors:
            coefficient = coefficient * (
                hg.number() if factor is None else factor[0] + hg.q(factor[1]) + hg.p(factor[2])
            )
        total = total + coefficient
    return total


def build_matrix(recipe, space):
    total = 0 * space.one
    for coefficient, factors in recipe:
        term = coefficient * space.one
        for factor in factors:
            linear = factor and factor[0] * space.one + np.tensordot(factor[1] + factor[2], space.q + space.p, 1)
            term = term @ (space.n if factor is None else linear)
        total = total + term
    return total
