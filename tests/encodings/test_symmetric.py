import numpy as np
import pytest

import hgcore as hg
from support.operators import encoding


def test_the_papers_examples():
    registers = encoding(4, 3)
    isometry = registers.isometry().toarray()
    for occupation, strings in (
        ([2, 0, 0, 1], ["114", "141", "411"]),
        ([1, 0, 0, 1], ["140", "104", "410", "401", "014", "041"]),
    ):
        expected = np.zeros(512)
        expected[[int(string, 8) for string in strings]] = len(strings) ** -0.5
        assert np.allclose(isometry[:, registers.basis.index(occupation)], expected)


@pytest.mark.parametrize(("modes", "cutoff", "qubits"), [(1, 3, 3), (3, 2, 4), (4, 2, 6), (5, 0, 0)])
def test_it_is_an_isometry_that_keeps_the_vacuum(modes, cutoff, qubits):
    registers = encoding(modes, cutoff)
    isometry = registers.isometry().toarray()
    assert isinstance(registers, hg.Encoding)
    assert isometry.shape == (2**qubits, registers.basis.dimension)
    assert np.allclose(isometry.T @ isometry, np.eye(registers.basis.dimension))
    assert isometry[0, 0] == 1


def test_appending_an_empty_register_is_not_the_larger_encoding():
    small, large = (encoding(1, cutoff).isometry().toarray()[:, 1] for cutoff in (2, 3))
    assert np.kron(small, [1, 0]) @ large == pytest.approx(0.816, abs=1e-3)


def test_huge_sizes_are_counted_not_listed():
    assert encoding(2**40, 16).num_qubits == 16 * 41
    with pytest.raises(hg.TooLargeError):
        encoding(2**40, 16).isometry()
