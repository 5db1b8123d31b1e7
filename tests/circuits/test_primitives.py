import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hgcore._gates import ARITY, ROTATIONS, apply_matrix
from hgcore.algebra._vectors import Vector, as_vector
from hgcore.circuits import Gate
from hgcore.circuits._arithmetic import Increment, LessThan, Transposition
from hgcore.circuits._block import MatchFlip
from hgcore.circuits._preparation import SparseState, VectorState


def columns(block, inputs=None):
    """The block's matrix on zero work qubits, which must come back to zero."""
    size = 2 ** (block.num_qubits - block.work_qubits)
    state = np.eye(2**block.num_qubits, inputs or size).reshape((2,) * block.num_qubits + (-1,))
    for gate, wires in [(block, tuple(range(block.num_qubits)))] if isinstance(block, Gate) else block.gates():
        state = apply_matrix(state, gate.matrix(), wires)
    flat = state.reshape(2**block.num_qubits, -1)
    assert np.allclose(flat[size:], 0)
    return flat[:size]


def permutation(images):
    return np.eye(len(images))[:, list(images)]


def controlled(matrix):
    return np.kron(np.diag([1, 0]), np.eye(len(matrix))) + np.kron(np.diag([0, 1]), matrix)


@pytest.mark.parametrize("kind", ARITY)
def test_controlled_gates_keep_their_phase(kind):
    gate = Gate(kind, 0.7 * (kind in ROTATIONS))
    assert np.allclose(columns(gate.controlled()), controlled(gate.matrix()))
    assert np.allclose(
        columns(gate.controlled().controlled().inverse()), controlled(controlled(gate.matrix())).conj().T
    )


@pytest.mark.parametrize("width", range(8))
def test_match_flip(width):
    pattern = tuple(k % 3 % 2 for k in range(width))
    value = int("".join(map(str, (0, *pattern))), 2)
    assert np.allclose(columns(MatchFlip(pattern)), permutation([k ^ (k >> 1 == value) for k in range(2 << width)]))


@pytest.mark.parametrize("width", [1, 3, 5])
def test_increment(width):
    expected = np.roll(np.eye(2**width), 1, axis=0)
    assert np.allclose(columns(Increment(width)), expected)
    assert np.allclose(columns(Increment(width).controlled()), controlled(expected))


def test_comparison_and_transposition():
    triples = itertools.product(range(8), range(8), range(2))
    assert np.allclose(columns(LessThan(3)), permutation([16 * x + 2 * y + (t ^ (x < y)) for x, y, t in triples]))
    assert np.allclose(columns(Transposition(3, 6, 1)), permutation([0, 6, 2, 3, 4, 5, 1, 7]))


@given(st.sets(st.integers(0, 255), min_size=1, max_size=12), st.booleans())
def test_sparse_states(labels, is_complex):
    values = np.exp(1j * np.arange(len(labels)) + 1j) if is_complex else np.cos(np.arange(len(labels)) + 2)
    expected = np.zeros(256, complex)
    expected[list(labels)] = values = values / np.linalg.norm(values)
    block = SparseState(8, tuple(labels), values)
    assert np.allclose(columns(block, 1)[:, 0], expected)


@pytest.mark.parametrize(
    "vector",
    [
        *(Vector.uniform(count) for count in (1, 2, 7, 13, 22)),
        Vector.product([[1, -1], [2, 1j], [0, 1]]),
        as_vector(np.cos(np.arange(70))),
    ],
)
def test_label_states_and_their_controlled_forms(vector):
    unit, width = vector.unit()[1], vector.length.bit_length()
    block = VectorState(unit, width)
    assert np.allclose(columns(block, 1)[:, 0], np.append(0, unit.entries(2**width - 1)))
    if width < 6:
        assert np.allclose(columns(block.controlled()), controlled(columns(block)))
