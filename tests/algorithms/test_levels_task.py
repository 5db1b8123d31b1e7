"""`run` and `estimate` on several levels, against the closed forms of oscillators."""

import math

import numpy as np
import pytest

import hgcore as hg
from hgcore.algorithms._answer import median_runs
from hgcore.algorithms._trials import trial_states

# The levels are k - 0.045; and for two modes k - 0.09, k + 1 times over.
SHIFTED = hg.number() + 0.3 * hg.q(0)
ISOTROPIC = SHIFTED + 0.3 * hg.q(1)


def levels(operator, count, **options):
    return hg.run(hg.SpectrumProblem(operator, count), frame="none", **options).to_dict()


def answer(operator, count, tolerance=1e-3, **options):
    problem = hg.SpectrumProblem(operator, count)
    problem.tolerance = tolerance
    return hg.estimate(problem, frame="none", **options).to_dict()


@pytest.mark.parametrize(("encoding", "shots"), [("symmetric", None), ("sorted", 25), ("grid", None)])
def test_each_level_is_within_its_resolution(encoding, shots):
    found = levels(SHIFTED + 2, 3, cutoff=9, error=1e-3, encoding=encoding, shots=shots, seed=0)
    assert len(found["levels"]) == 3
    for k, level in enumerate(found["levels"]):
        assert abs(level["quantum"] - (k + 1.955)) <= level["resolution"] <= 1e-3
        assert level["overlap"] >= 0.9
    assert "trial states" in found["classical_inputs"]
    assert found["results"][0]["fidelity"] > 0.999


def test_degenerate_levels_come_once_for_each_copy():
    found = levels(ISOTROPIC, 5, cutoff=10)["levels"]
    assert [level["quantum"] for level in found] == pytest.approx(np.array([0, 1, 1, 2, 2]) - 0.09, abs=0.01)
    assert [level["multiplicity"] for level in found] == [1, 2, 2, 3, 3]


@pytest.mark.slow
def test_a_degenerate_ground_level_has_no_state_but_has_its_levels():
    operator = (hg.number() - 1) ** 2 + 0.5 * hg.number()
    problem = hg.SpectrumProblem(operator, 3, variables=2)
    found = hg.run(problem, frame="none", cutoff=3).to_dict()
    assert [level["quantum"] for level in found["levels"]] == pytest.approx([0.5, 0.5, 1], abs=0.01)
    assert not found["results"]
    assert hg.estimate(problem, frame="none", cutoff=3).to_dict()["answer"]["quantities"] == 3


@pytest.mark.slow
def test_run_reads_two_levels_by_gates():
    found = levels(SHIFTED, 2, cutoff=3, error=0.35, backend="pennylane", encoding="occupation")
    assert found["source"] == "gates"
    assert [level["quantum"] for level in found["levels"]] == pytest.approx([-0.045, 0.955], abs=0.15)


def test_trials_of_a_degenerate_level_are_independent_whatever_basis_the_solver_gave():
    basis = hg.HermiteBasis(3, 2)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    trials = trial_states(basis, np.ones(3), np.eye(10)[:, 1:4] @ turn, 1e-9)
    np.testing.assert_allclose([trial.coefficients for trial in trials], np.eye(10)[1:4], atol=1e-12)


def test_the_counted_trial_circuit_prepares_the_trial_by_gates():
    basis, vector = hg.HermiteBasis(2, 2), np.array([0.1, 0.7, 0, -0.7j, 0.1, 0])
    [trial] = trial_states(basis, np.zeros(1), vector[:, None], 0)
    encoding = hg.SymmetricEncoding(basis)
    block = type(hg.block_encode(1, encoding, "cirq"))(trial.block(encoding))
    assert trial.terms == 2
    assert abs(np.vdot(vector, block.normalization * block.apply().amplitudes[0])) ** 2 == pytest.approx(0.98)


def test_a_median_of_three_misses_when_two_do():
    miss = 3 * 0.1**2 * 0.9 + 0.1**3
    assert [median_runs(0.9, failure) for failure in (0.11, 1.01 * miss, 0.99 * miss)] == [1, 3, 5]


def test_estimate_counts_every_copy_to_the_tolerance():
    found = answer(ISOTROPIC, 3, cutoff=6)
    cost = found["answer"]
    assert cost["meets_tolerance"]
    assert cost["quantities"] == 3
    assert cost["repetitions"] >= 9
    assert "trial states" in found["classical_inputs"]
    # No run can resolve 1e-3 with fewer queries.
    assert cost["queries"] / cost["repetitions"] >= 1.5 * math.pi * found["algorithm"]["block_normalization"] / 1e-3
    ran = hg.run(hg.SpectrumProblem(ISOTROPIC, 3), **cost["run"]).to_dict()["levels"]
    assert [level["quantum"] for level in ran] == pytest.approx([-0.09, 0.91, 0.91], abs=1e-3)
