"""The stationary density of an SDE, by each of its routes."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import hgcore as hg
from hgcore import StationarySDEProblem
from hgcore.problems.dynamics.stationary import _checks, _survey
from support.dynamics import flow_of

LINE = np.linspace(-6, 6, 60_001)


def moments_of(potential, x=LINE):
    weights = np.exp(potential.min() - potential)
    mean = x @ weights / weights.sum()
    return mean, np.sqrt((x - mean) ** 2 @ weights / weights.sum())


def assert_right(result, mean, std):
    assert result.converged, result
    assert np.max(np.maximum(abs(result.mean - mean), abs(result.std - std)) / std) <= result.tolerance
    assert result.log_evidence is None


def solved_file(tmp_path, text):
    (tmp_path / "problem.toml").write_text(text)
    return hg.load_problem(tmp_path / "problem.toml").solve()


def test_a_linear_drift_is_exact_in_many_variables():
    skew = np.random.default_rng(0).normal(size=(40, 40))
    matrix = skew - skew.T - 2 * np.eye(40)  # the skew part only turns an isotropic Gaussian
    result = StationarySDEProblem(lambda x: matrix @ (x - np.arange(40)), 3.0, 40).solve(1e-9)
    assert_right(result, np.arange(40), 1.5)
    assert result.rates[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("drift", "noise", "law"),
    [
        (lambda x: 2 * (0.04 - x), lambda x: 0.3 * np.sqrt(x), stats.gamma(0.16 / 0.09, scale=0.09 / 4)),
        (lambda x: 0.5 * (0.04 - x), lambda x: 0.5 * np.sqrt(x), stats.gamma(0.16, scale=0.25)),
        (lambda x: x * (1 - x / 1e6), lambda x: 0.5 * x, stats.gamma(7, scale=1e6 / 8)),
        (lambda x: 1 - 3 * x, lambda x: np.sqrt(x * (1 - x)), stats.beta(2, 4)),
        (lambda x: -2 * x, lambda x: np.sqrt(1 + x**2), stats.t(5, scale=5**-0.5)),
        (lambda x: 3 - x, lambda x: 0.5 * (x - 2), stats.invgamma(9, loc=2, scale=8)),
        (lambda x: np.where(x > 1e-7, -1e-7, 1e-7), 1e-7, stats.laplace(1e-7, 5e-8)),
    ],
    ids=["CIR", "CIR that reaches 0", "logistic", "Wright-Fisher", "Student", "shifted wall", "dry friction"],
)
def test_one_variable_with_any_noise(drift, noise, law):
    result = StationarySDEProblem(drift, noise, ["x"]).solve()
    assert_right(result, law.mean(), law.std())
    assert result.quantile("x", 0.7) == pytest.approx(law.ppf(0.7), abs=0.01 * law.std())


def test_a_variance_that_does_not_exist_is_not_reported():
    result = StationarySDEProblem(lambda x: -0.3 * x, lambda x: np.sqrt(1 + x**2), 1).solve(max_seconds=5)
    assert not result.converged or result.std[0] == np.inf


def test_wells_that_never_exchange_have_boltzmanns_weights():
    result = StationarySDEProblem(lambda x: [x[1] / 2, x[0] - x[0] ** 3 + 0.004 - 0.5 * x[1]], [0, 0.1], 2).solve()
    mean, std = moments_of((LINE**4 / 4 - LINE**2 / 2 - 0.004 * LINE) * 200)
    assert_right(result, [mean, 0], [std, 0.1])
    assert "one temperature" in result.source


@pytest.mark.slow
def test_a_gradient_drift_with_unequal_noises_and_a_sine():
    def drift(x):  # of V = x²/2 + cos(x + 1) + (y - x)²/2
        return [-(2 * x[0] - np.sin(x[0] + 1) - x[1]) / 2, -2 * (x[1] - x[0])]

    result = StationarySDEProblem(drift, [1, 2], ["x", "y"]).solve()
    mean, std = moments_of(LINE**2 / 2 + np.cos(LINE + 1))
    assert_right(result, mean, [std, np.hypot(std, 1)])
    assert "gradient" in result.source


def stirred(slopes, spin):
    """A drift that keeps exp(-V) under a noise of √2, and is no gradient."""

    def drift(x):
        parts = [0, *slopes(x), 0]
        return [spin * (parts[j - 1] - parts[j + 1]) - parts[j] for j in range(1, len(parts) - 1)]

    return drift


def hopf(x):
    growth = 1 - x[0] ** 2 - x[1] ** 2
    return [growth * x[0] - x[1], growth * x[1] + x[0]]


@pytest.fixture(scope="module")
def ring():
    return StationarySDEProblem(hopf, 0.5, ["x", "y"]).solve()


SQUARE = stats.truncnorm(-2, np.inf, 1, 0.5)  # of the ring's radius


def test_a_ring_is_the_null_vector_of_its_generator(ring):
    assert_right(ring, 0, np.sqrt(SQUARE.mean() / 2))
    assert ring.expectation(lambda x: (x[0] ** 2 + x[1] ** 2) ** 2) == pytest.approx(SQUARE.moment(2), rel=1e-3)
    assert stats.kstest((ring.sample(4000, 0) ** 2).sum(axis=1), SQUARE.cdf).pvalue > 1e-3
    x = LINE[::50]
    marginal = SQUARE.pdf(x[:, None] ** 2 + x**2).sum(axis=1) * 0.01 / np.pi
    assert ring.density("y", x) == pytest.approx(marginal, abs=2e-3)
    assert np.interp(ring.quantile("x", 0.8), x, cumulative_trapezoid(marginal, x, initial=0)) == pytest.approx(
        0.8, abs=1e-3
    )


def test_a_null_vector_is_saved_and_plotted(ring, tmp_path):
    ring.save(tmp_path / "ring.json")
    loaded = hg.load_result(tmp_path / "ring.json")
    assert loaded.to_dict() == ring.to_dict()
    assert str(loaded) == str(ring)
    assert "evidence" not in str(ring)
    assert "rates" not in json.loads(json.dumps(ring.to_dict(), allow_nan=False))
    pytest.importorskip("matplotlib")
    assert len(hg.plot(loaded).axes) >= 3


def test_the_ground_state_of_the_operator_has_the_stationary_moments():
    problem = StationarySDEProblem(stirred(lambda x: [x[0] + 0.1 * x[0] ** 3 - 1, x[1]], 0.5), 2**0.5, 2)
    framed, basis = problem.in_frame(cutoff=24), hg.HermiteBasis(2, 24)
    ground = np.linalg.eigh(hg.galerkin(framed.operator(), basis).toarray())[1][:, 0]
    mean, covariance = framed.moments(hg.HermiteState(basis, ground))
    true_mean, true_std = moments_of(LINE**2 / 2 + LINE**4 / 40 - LINE)
    assert [*mean, *np.sqrt(np.diag(covariance))] == pytest.approx([true_mean, 0, true_std, 1], abs=0.01)
    assert "L†L" in framed.notes[0]


@pytest.mark.parametrize("barrier", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_the_weights_of_stirred_wells_are_right_or_not_claimed(barrier):
    drift = stirred(lambda x: [4 * barrier * x[0] * (x[0] ** 2 - 1) + 0.5, 8 * barrier * x[1]], 0.4)
    result = StationarySDEProblem(drift, 2**0.5, 2).solve(max_seconds=30 if barrier < 10 else 4)
    mean, std = moments_of(barrier * (LINE**2 - 1) ** 2 + 0.5 * LINE)
    if barrier < 10 or result.converged:
        assert_right(result, [mean, 0], [std, (8 * barrier) ** -0.5])


@pytest.mark.slow
def test_a_drift_that_is_no_polynomial_in_very_different_units():
    inner, units = stirred(lambda x: [x[0] + 0.7 * np.sin(x[0] + 1), x[1]], 1.0), np.array([1e-6, 1e4])

    def drift(x):
        return [a * b for a, b in zip(units, inner([x[0] / units[0], x[1] / units[1] - 30]), strict=True)]

    mean, std = moments_of(LINE**2 / 2 - 0.7 * np.cos(LINE + 1))
    assert_right(StationarySDEProblem(drift, 2**0.5 * units, 2).solve(), units * [mean, 30], units * [std, 1])


def test_a_weakly_nonlinear_chain():
    drift = stirred(lambda x: [x[j] + 0.05 * x[j] ** 3 - 0.5 for j in range(4)], 0.6)
    result = StationarySDEProblem(drift, 2**0.5, 4).solve()
    mean, std = moments_of(LINE**2 / 2 + LINE**4 / 80 - 0.5 * LINE)
    assert_right(result, mean, std)
    assert result.expectation(lambda x: x[0] * x[2]) == pytest.approx(mean**2, abs=2e-3)
    draws = result.sample(20_000, 0)
    assert [draws.mean(), draws.std()] == pytest.approx([mean, std], abs=0.015)


def test_the_survey_finds_a_cycle_that_no_equilibrium_leads_to():
    def drift(x):
        square = x[0] ** 2 + x[1] ** 2
        growth = -(square - 0.25) * (square - 1) * 4
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    with np.errstate(all="ignore"):
        radii = np.linalg.norm(_survey.survey(flow_of(drift, 0.05, 2)).points, axis=0)
    assert (radii < 0.2).any()
    assert (radii > 0.9).any()


@pytest.mark.slow
def test_the_check_by_paths_sees_wrong_moments_and_wells_that_do_not_mix():
    flow = flow_of(lambda x: [-x[0], -x[1], -x[2]], 2**0.5, 3)
    wells = flow_of(lambda x: [x[0] - x[0] ** 3, -x[1], x[0] - x[2]], 0.1, 3)
    with np.errstate(all="ignore"):
        cloud, zero, one = _survey.survey(flow), np.zeros(3), np.ones(3)
        assert _checks.check_by_paths(flow, cloud, zero, one) == {_checks.PATHS: 0}
        assert _checks.check_by_paths(flow, cloud, zero, 1.06 * one)[_checks.PATHS] > 0.03
        assert _checks.check_by_paths(wells, _survey.survey(wells), zero, one) == {_checks.MIXING: np.inf}


@pytest.mark.parametrize(
    ("drift", "noise", "size", "message"),
    [
        (lambda x: 0 * x, 1, 1, "not damped"),
        (lambda x: [x[1], x[0]], 1, 2, "grows at the rate 1"),
        (lambda x: -x, [1, 0], 2, "noise reaches"),
        (lambda x: -(x**3), 0, 1, "without noise"),
        (lambda x: 0.1 * x, lambda x: 0.3 * x, 1, "no stationary density"),
        (lambda x: -x, lambda x: 0.3 * x, 1, "collects where the noise vanishes"),
        (lambda x: np.sin(x), 1, 1, "spreads without end"),
        (lambda x: x - x**3, lambda x: 0.5 * x, 1, r"each of \(-inf, 0\) and \(0, inf\)"),
        (lambda x: x**3 - x, 0.1, 1, "does not confine"),
        (lambda x, t: np.sin(t) - x, 1, 1, "depends on t"),
        (lambda x: [x[0] ** 3 - x[0] + x[1], -x[1]], 0.1, 2, "off to infinity"),
        (lambda x: [x[1], -x[1] - np.sin(x[0])], [0, 1], 2, "periodic"),
    ],
)
def test_no_stationary_density_is_an_error_that_says_why(drift, noise, size, message):
    with pytest.raises(hg.HGError, match=message):
        StationarySDEProblem(drift, noise, size).solve()


def test_a_fokker_planck_file_without_times_has_rates(tmp_path):
    result = solved_file(tmp_path, 'kind = "fokker-planck"\nvariables = ["x"]\npotential = "1.5*(x - 1)^2"')
    assert result.log_evidence == pytest.approx(np.log(2 * np.pi / 3) / 2)
    assert result.to_dict()["rates"] == pytest.approx([3, 6, 9])
    assert "relaxation rates 3, 6, 9" in str(result)
    result.save(tmp_path / "saved.json")
    assert hg.load_result(tmp_path / "saved.json").to_dict() == result.to_dict()


def test_an_sde_file_without_times_is_its_stationary_density(tmp_path):
    result = solved_file(tmp_path, 'kind = "sde"\nvariables = ["r"]\ndrift = ["2*(1 - r)"]\nnoise = ["sqrt(r)"]')
    assert result.to_dict()["mean"] == {"r": pytest.approx(1, abs=1e-3)}
    assert result.rates == pytest.approx([2, 4, 6], rel=1e-3)
