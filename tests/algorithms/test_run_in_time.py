"""`run` and `estimate` on every kind of problem in time, against closed forms and the automatic solver."""

import math

import numpy as np
import pytest

import hgcore as hg


def langevin():
    start = hg.Gaussian([0.8, 0.2], std=[0.5, 0.6])
    return hg.SDEProblem(lambda x: [x[1], -x[0] - 0.3 * x[0] ** 3 - 0.8 * x[1]], [0, 0.9], start, [0.4, 1.5])


def tilted_well(times=(0.3, 5)):
    return hg.FokkerPlanckProblem(lambda x: x[0] ** 4 / 3 - x[0] ** 2 + x[0] / 4, hg.Gaussian(0.7, std=0.4), times)


def spinning(weights=None):
    def transport(x):
        return [0.5 * x[1] * x[2], -0.5 * x[0] * x[2], 0.2 * x[0] * x[1]]

    damping, start = np.array([1, 2, 2.5]), hg.Gaussian([0.6, -0.4, 0.3], std=[0.6, 0.5, 0.4])
    return hg.FokkerPlanckProblem(lambda x: damping @ x**2, start, [0.4], transport=transport, weights=weights)


def means(report):
    rows = [result["estimates"] for result in report["results"]]
    return np.array([[row["quantum"] for row in own if row["quantity"].startswith("mean")] for own in rows])


def assert_solves(problem, **options):
    report, solved = hg.run(problem, **options).to_dict(), problem.solve(1e-4)
    assert (np.abs(means(report) - solved.mean) / solved.std).max() < 1e-3
    return report


@pytest.mark.parametrize("std", [0.3, 1.5])
def test_an_ornstein_uhlenbeck_process_narrow_or_wide(std):
    times = np.array([0.5, 3])
    report = hg.run(hg.SDEProblem(lambda x: [1 - 2 * x[0]], 0.7, hg.Gaussian(1.2, std=std), times)).to_dict()
    assert np.abs(means(report)[:, 0] - (0.5 + 0.7 * np.exp(-2 * times))).max() < 3e-4
    assert any("not those of |ψ|²" in note for note in report["notes"])


@pytest.mark.slow
def test_noise_on_the_velocity_alone_is_read_as_the_density_itself():
    report = assert_solves(langevin())
    last = report["results"][-1]
    # The Hermitian part is at most half of the friction.
    assert last["details"]["construction"] == "lchs" and 0 < last["details"]["shift"] <= 0.4
    assert last["success_amplitude"] == pytest.approx(math.sqrt(last["success_probability"]))
    assert last["success_amplitude"] > 0.1
    assert any(f"exponentially with time, at the rate {last['details']['shift']:.3g}" in x for x in report["notes"])


def test_a_quartic_well_goes_by_the_factors():
    report = assert_solves(tilted_well())
    assert report["results"][-1]["details"]["method"] == "squares"
    assert not any("exponentially" in note for note in report["notes"])


def test_a_transport_costs_no_shift_and_keeps_its_weights():
    problem = spinning(weights=[1, 2, 2.5])
    assert problem.in_frame(cutoff=4).cutoff_weights == (1, 2, 2.5)
    report = assert_solves(problem, encoding="occupation")
    assert "The cutoff is weighted." in report["notes"]
    assert report["results"][0]["details"]["shift"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("make", "cutoff"), [(tilted_well, 0), (spinning, 1)])
def test_the_lowest_cutoffs_run(make, cutoff):
    assert all(result["fidelity"] > 0.999 for result in hg.run(make(), cutoff=cutoff).to_dict()["results"])


def test_a_named_frame_keeps_its_meaning():
    problem = tilted_well(times=[0.2])
    report = hg.run(problem, cutoff=6, frame="none").to_dict()
    matrix = hg.galerkin(problem.operator("none"), hg.HermiteBasis(1, 6)).toarray()
    assert report["results"][0]["details"]["shift"] == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[-1] / 2)


def test_an_ode_is_evolved_as_the_root_of_its_density():
    report = hg.run(hg.ODEProblem(lambda x: [-x[0]], hg.Gaussian(1.0, std=0.5), [0.3]), cutoff=14, error=1e-5).to_dict()
    assert means(report)[0, 0] == pytest.approx(math.exp(-0.3), abs=1e-4)


def test_a_moving_frame_is_a_product_of_steps():
    problem = hg.ODEProblem(lambda x: x * (1 - x), hg.Gaussian(0.1, std=0.01), [3])
    report = assert_solves(problem, frame="moving", cutoff=6, error=1e-4)
    assert report["results"][0]["details"]["construction"] == "skew"


@pytest.mark.slow
def test_the_frame_moves_by_itself_where_no_fixed_one_converges():
    assert_solves(hg.ODEProblem(lambda x: x * (1 - x), hg.Gaussian(0.1, std=0.01), [5]), error=1e-4)


@pytest.mark.slow
def test_a_driven_process_follows_its_closed_form():
    problem = hg.SDEProblem(lambda x, t: [np.cos(t) - x[0]], 1.0, hg.Gaussian(0.0, std=0.6), [2])
    report = hg.run(problem).to_dict()
    assert means(report)[0, 0] == pytest.approx((math.cos(2) + math.sin(2) - math.exp(-2)) / 2, abs=5e-4)
    assert report["results"][0]["details"]["steps"] >= 2


def test_a_hermitian_generator_may_grow():
    problem = hg.PDEProblem(2 - hg.p(0) ** 2, hg.Gaussian(0.3, std=1.0), [0.5])
    [result] = hg.run(problem, cutoff=12).to_dict()["results"]
    assert result["details"]["construction"] == "hermitian" and 1.8 < result["details"]["shift"] <= 2
    assert result["estimates"][0]["quantum"] == pytest.approx(0.3, abs=1e-3)


def test_a_hopeless_amplitude_is_refused_with_its_rate():
    with pytest.raises(hg.TooLargeError, match="exponentially with time, at the rate"):
        hg.run(tilted_well(), cutoff=6, frame="none")


@pytest.mark.slow
def test_estimate_counts_a_general_evolution_and_says_how_it_grows():
    report = hg.estimate(langevin(), cutoff=4).to_dict()
    assert report["algorithm"]["construction"] == "lchs" and "shift" in report["classical_inputs"]
    assert 0 < report["answer"]["success_amplitude"] < 1 / 2
    assert any("exponentially with time" in note for note in report["notes"])


@pytest.mark.slow
def test_estimate_counts_steps_and_many_modes():
    driven = hg.SDEProblem(lambda x, t: [np.cos(t) - x[0]], 1.0, hg.Gaussian(0.0, std=0.6), [1])
    assert hg.estimate(driven, cutoff=3).to_dict()["algorithm"]["steps"] >= 2
    wide = hg.estimate(spinning(), cutoff=2, modes=2**30).to_dict()["algorithm"]
    assert wide["shift"] == pytest.approx(0, abs=1e-9) and wide["qubits"] < 1000


@pytest.mark.slow
def test_a_high_cutoff_runs_on_matrices():
    assert_solves(langevin(), cutoff=40)
