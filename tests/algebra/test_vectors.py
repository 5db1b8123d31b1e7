import itertools

import numpy as np
import pytest

import hgcore as hg
from hgcore import Vector

BELL = [("h", 0), ("cx", 0, 1), ("s", 1)]
VECTORS = [
    (Vector.uniform(5, 2.0), np.full(5, 2 / 5**0.5)),
    (Vector.uniform(11), np.full(11, 11**-0.5)),
    (Vector.product([[1, 2j], [0, -1], [3, 1]]), np.kron(np.kron([1, 2j], [0, -1]), [3, 1])),
    (Vector.product([[2, 1]]), np.array([2, 1])),
    (Vector.from_circuit(2, BELL, norm=3.0), 3 * np.array([1, 0, 0, 1j]) / 2**0.5),
    (Vector.from_circuit(1, [("rx", 0, 1.0), ("y", 0)]), np.array([-np.sin(0.5), 1j * np.cos(0.5)])),
    ({3: 1j, 6: -2}, np.array([0, 0, 0, 1j, 0, 0, -2])),
]


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations_with_replacement(VECTORS, 2)))
def test_inner_products_match_the_entries(first, second):
    (u, x), (v, y) = first, second
    size = min(len(x), len(y))
    assert hg.a(u).commutator(hg.adag(v)) == complex(x[:size] @ y[:size])
    assert hg.adag(u).adjoint() == hg.a(x.conj())


def test_the_callers_array_is_neither_kept_nor_changed():
    values = np.array([3.0, 4.0])
    operator = hg.q(values)
    assert values.tolist() == [3, 4]
    values[0] = 0
    assert operator == hg.q([3, 4])


@pytest.mark.parametrize("gate", [("hadamard", 0), ("h", 2), ("cx", 0, 0), ("ry", 0), ("ry", 0, np.nan), "h"])
def test_bad_gates_are_refused(gate):
    with pytest.raises(hg.InputError):
        Vector.from_circuit(2, [gate])
