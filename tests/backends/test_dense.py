"""The dense backend's own methods refuse wrong input with hgcore's errors."""

import numpy as np
import pytest

import hgcore as hg
from support.operators import encoding


@pytest.fixture
def block():
    return hg.block_encode(hg.q(0), encoding(1, 1), "dense")


@pytest.mark.parametrize("state", [None, "abcd", {0: 1}, object(), 1.0, [[1], [0, 0]], np.ones(8), [None] * 4])
def test_simulate_refuses_what_is_no_state_vector(block, state):
    with pytest.raises(hg.InputError, match="4 finite amplitudes"):
        block.simulate(state)


@pytest.mark.parametrize("option", ["adjoint", "controlled"])
def test_simulate_refuses_an_option_that_is_no_flag(block, option):
    with pytest.raises(hg.InputError, match=option):
        block.simulate([1, 0, 0, 0], **{option: "no"})


def test_simulate_takes_a_list(block):
    assert np.allclose(block.normalization * block.simulate([1, 0, 0, 0])[:2], [0, 2**-0.5])


@pytest.mark.parametrize("wires", [None, 2, np.array(2), [0]])
def test_operation_refuses_what_is_not_its_wires(block, wires):
    with pytest.raises(hg.InputError, match="2 wires"):
        block.operation(wires)
