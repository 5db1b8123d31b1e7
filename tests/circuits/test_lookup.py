from collections import Counter

import numpy as np
import pytest

from hgcore.backends._sparse import SparseVector
from hgcore.circuits._lookup import Loading, Lookup, cheapest_loading, digits, sampled_loading
from hgcore.circuits._resources import tally


def run(block, values, width):
    """From each value on the first qubits, with amplitude 1."""
    bits = np.zeros((block.num_qubits, len(values)), bool)
    bits[block.work_qubits :][:width] = digits(values, width).T
    state = SparseVector(bits, np.ones(len(values)))
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    return state.bits[block.work_qubits :], state.values


@pytest.mark.parametrize(("rows", "width"), [(1, 2), (2, 1), (5, 3), (64, 1), (100, 4)])
def test_a_lookup_gives_its_table_and_counts_its_gates(rows, width):
    table = np.random.default_rng(rows).random((rows, width)) < 0.5
    block = Lookup(7, table)
    bits, _ = run(block, np.arange(rows), 7)
    assert np.array_equal(bits[7 : 7 + width].T, table)
    for form in (block, block.controlled()):
        kinds = Counter(gate.kind for gate, _ in form.gates())
        assert (tally(form).toffoli, sum(tally(form))) == (kinds["ccx"], kinds.total())


def test_a_lookup_costs_the_root_of_its_size():
    table = np.random.default_rng(0).random((4096, 15)) < 0.5
    assert tally(Lookup(12, table)).toffoli <= 2 * np.sqrt(4096 * 16)


@pytest.mark.parametrize("bits", [None, 0, 1, 4])
def test_the_gates_give_the_realized_weights(bits):
    weights = np.array([[3, 0.1, 0, 1.7, 0.6], [0, 0, 2, 0, 0], [1, 1, 1, 1, 1.0]])
    loading = Loading(weights, bits)
    found, amplitudes = run(loading.block, np.arange(3), 2)
    chances = np.bincount(2 ** np.arange(5)[::-1] @ found[:5], np.abs(amplitudes) ** 2, 24).reshape(3, 8)
    assert np.allclose(chances[:, :5] * weights.sum(axis=1, keepdims=True), loading.realized, atol=1e-12)
    assert not loading.realized[weights == 0].any()


@pytest.mark.parametrize("precision", [0.3, 1e-3, 1e-9, 1e-14])
def test_sampling_keeps_its_precision(precision):
    weights = np.random.default_rng(1).random((3, 37)) ** 8
    loading = sampled_loading(weights, precision)
    if loading is not None or precision > 1e-12:
        assert (np.abs(loading.realized - weights).sum(axis=1) <= precision * weights.sum(axis=1)).all()
        assert loading.bits <= np.log2(1 / precision)


def test_rotations_are_kept_where_they_are_cheaper_or_needed():
    many = np.random.default_rng(2).random((1, 50))
    assert cheapest_loading(many, 1e-6).bits is not None
    assert cheapest_loading(many[:, :2], 1e-9).bits is None
    assert cheapest_loading(many, 0).bits is None
    assert cheapest_loading(many, 1e-30).bits is None
