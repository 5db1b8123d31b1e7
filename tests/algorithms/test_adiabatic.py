import numpy as np
import pytest

import hgcore as hg
from support.operators import EXAMPLES, encoding, fidelity, ground_state, mild_monomials


def test_the_path_reaches_the_mild_posterior_at_cutoff_12():
    registers = encoding(2, 12)
    circuit = hg.prepare_adiabatic(hg.load_problem(EXAMPLES / "mild.toml").misfit("prior"), registers, 1e-3)
    outcome = circuit.apply()
    assert circuit.details["schedule"] == "from a classical simulation"
    assert outcome.probability > 0.999
    assert fidelity(outcome.state, ground_state(mild_monomials(), registers.basis)) > 1 - 1e-6


def test_the_gap_of_a_linear_problem_is_its_precision():
    path = hg.simulate_adiabatic((hg.q(0) - 0.5) ** 2 / 2, hg.HermiteBasis(1, 24))
    assert np.allclose(path.gaps, 2 + path.tau)
    assert path.state.expectation(hg.q(0)).real == pytest.approx(1 / 6, abs=2e-3)


def test_gates_follow_the_classical_simulation():
    misfit, registers = 0.5 * (hg.q(0) - 1) ** 2, encoding(1, 1)
    outcome = hg.prepare_adiabatic(misfit, registers, 1e-2, "pennylane", time=1.0, steps=3).apply()
    path = hg.simulate_adiabatic(misfit, registers.basis, time=1.0, steps=3)
    assert np.linalg.norm(outcome.amplitudes[0] - path.state.coefficients) < 1e-3
