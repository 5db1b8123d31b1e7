"""Per-row effects that cannot be eliminated, against nested one-dimensional quadrature."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, cauchy, norm, poisson, t

import hgcore as hg
from hgcore.frames._triangular import FUNNELS
from hgcore.frames._triangular_fit import fit_funnel

TRIALS = np.array([31, 58, 12, 44, 70, 25, 39, 18, 52, 27])
COUNTS = np.array([9, 25, 2, 11, 33, 5, 17, 7, 12, 10])
PROBLEM = """
kind = "inverse"
[data]
file = "counts.csv"
[parameters]
mu = { mean = 0, std = 2 }
tau = { mean = 0, std = 0.5, lower = 0 }
effect = { mean = "mu", std = "tau", per_row = true }
[[observations]]
distribution = "binomial"
trials = "n"
model = "1 / (1 + exp(-effect))"
value = "k"
"""


def problem(folder, rows):
    (folder / "counts.csv").write_text("n,k\n" + "".join(f"{TRIALS[j]},{COUNTS[j]}\n" for j in range(rows)))
    (folder / "counts.toml").write_text(PROBLEM)
    return hg.load_problem(folder / "counts.toml")


def nested(rows):
    """The means and standard deviations of mu, tau and the first effect, and the log evidence."""
    mu, tau, z = np.linspace(-4, 3, 141)[:, None], 0.025 * np.arange(0.5, 100), np.linspace(-6, 6, 121)
    effect, volumes = mu[..., None] + tau[:, None] * z, 0.1 * norm.pdf(z)
    terms = [binom.pmf(COUNTS[j], TRIALS[j], expit(effect)) * volumes for j in range(rows)]
    others = np.prod([term.sum(axis=2) for term in terms[1:]], axis=0)
    weights = (0.05 * norm.pdf(mu, 0, 2) * 0.025 * 2 * norm.pdf(tau, 0, 0.5) * others)[..., None] * terms[0]
    values = np.array(np.broadcast_arrays(mu[..., None], tau[:, None], effect)).reshape(3, -1)
    mean, square = (values**power @ weights.ravel() / weights.sum() for power in (1, 2))
    return mean, np.sqrt(square - mean**2), np.log(weights.sum())


@pytest.mark.parametrize("rows", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_binomial_effects_of_unknown_spread(tmp_path, rows):
    result, (mean, std, log_evidence) = problem(tmp_path, rows).solve(0.02), nested(rows)
    assert result.converged
    assert (abs(result.mean[:3] - mean) < 0.02 * std).all()
    assert result.std[:3] == pytest.approx(std, rel=0.02)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.04)
    assert not any("modes" in note or "improper" in note for note in result.notes)
    result.save(tmp_path / "saved.json")
    assert hg.load_result(tmp_path / "saved.json").to_dict() == result.to_dict()


@pytest.mark.parametrize("exposure", [1, 3000])
@pytest.mark.parametrize(
    ("prior", "law", "rate"),
    [
        ('mean = 0.2, std = "tau"', norm, "exp(effect)"),
        ('distribution = "lognormal", mu = 0.2, sigma = "tau"', norm, "effect"),
        ('distribution = "student-t", location = 0.2, scale = "tau", dof = 5', t(5), "exp(effect)"),
        ('distribution = "cauchy", location = 0.2, scale = "tau"', cauchy, "exp(effect)"),
    ],
)
def test_an_effect_that_the_prior_or_the_data_confine(tmp_path, prior, law, rate, exposure):
    (tmp_path / "one.toml").write_text(
        f'kind = "inverse"\n[parameters]\ntau = {{ distribution = "gamma", shape = 3, rate = 4 }}\n'
        f'effect = {{ {prior} }}\n[[observations]]\ndistribution = "poisson"\n'
        f'model = "{exposure} * {rate}"\nvalue = {3 * exposure}\n'
    )
    result = hg.load_problem(tmp_path / "one.toml").solve(3e-3)
    tau, log_rate = 0.01 * np.arange(0.5, 600)[:, None], 0.004 * np.arange(-1500, 1000)
    weights = 32 * tau * np.exp(-4 * tau) * law.pdf((log_rate - 0.2) / tau) * 0.01 * 0.004
    weights *= poisson.pmf(3 * exposure, exposure * np.exp(log_rate))
    effect = np.exp(log_rate) if rate == "effect" else log_rate
    means = [np.sum(weights * values) / weights.sum() for values in (tau, effect)]
    assert result.converged
    assert (abs(result.mean - means) < 3e-3 * result.std).all()
    assert result.log_evidence == pytest.approx(np.log(weights.sum()), abs=6e-3)


def test_with_no_time_to_fit_a_frame_the_result_says_so(tmp_path):
    result = problem(tmp_path, 10).solve(0.02, max_seconds=0.01)
    assert not result.converged
    assert result.frame == "affine"
    assert result.diagnostics["survey of the tails, which the time budget cut short"] == np.inf


def test_a_funnel_in_many_variables_is_led_by_its_scale():
    z = np.random.default_rng(0).standard_normal((12, 6000))
    log_scale = 0.4 * z[5]
    points = np.where(np.arange(12)[:, None] == 5, z, np.exp(log_scale) * z)
    frame, loss = fit_funnel(points, np.full(6000, 1 / 6000))
    assert frame.order[0] == 5
    assert frame.stages[-1].richness == FUNNELS[0]
    # The true density's own loss, which a Gaussian misses by 11 · 0.4² = 1.8.
    assert loss == pytest.approx(np.mean((z * z).sum(axis=0) / 2 + 11 * log_scale), abs=0.05)


def test_a_descent_that_stalls_on_a_kink_is_not_called_a_mode():
    random = np.random.default_rng(3)
    design = np.vstack([np.ones(21), random.normal(size=(2, 21))])
    data = np.array([1.0, 2, -1]) @ design + random.laplace(size=21)
    result = hg.StationaryProblem(lambda u: np.sum(abs(data - u @ design)), ["a", "b", "c"]).solve(0.02)
    assert result.converged
    assert not any("modes" in note for note in result.notes)
