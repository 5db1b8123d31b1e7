"""What a posterior reports, against closed forms and independent quadrature."""

import json
import math

import cloudpickle
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import hgcore as hg
from hgcore.cli import main
from hgcore.problems.posterior._gaussian_rules import exact_rule
from hgcore.saved._arrays import pack

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
T = np.linspace(0, 2, 9)
Y = np.array([2.61, 2.05, 1.83, 1.41, 1.33, 1.02, 0.95, 0.71, 0.68])


def stationary(potential, size=1, **options):
    return hg.StationaryProblem(potential, list("abcd"[:size]), **options).solve()


def assert_marginal(result, name, law, density_error=1e-4):
    spread = np.ptp(law.ppf([0.16, 0.84])) / 2
    assert result.quantile(name, LEVELS[1:-1]) == pytest.approx(law.ppf(LEVELS[1:-1]), abs=1e-3 * spread)
    assert result.to_dict()["quantiles"][name] == pytest.approx(law.ppf(LEVELS[1:-1]), abs=1e-3 * spread)
    x = np.linspace(*law.ppf([1e-3, 0.99]), 200)
    assert result.density(name, x) == pytest.approx(law.pdf(x), abs=density_error * law.pdf(x).max())


def reloaded(result, tmp_path):
    result.save(tmp_path / "result.json")
    return hg.load_result(tmp_path / "result.json")


@pytest.mark.parametrize(
    ("potential", "bounds", "law"),
    [
        (lambda u: u[0] ** 2 / 2, (0, None), stats.halfnorm()),
        (lambda u: u[0] - 2 * np.log(u[0]), (0, None), stats.gamma(3)),
        (lambda u: -np.log(u[0]) - 4 * np.log1p(-u[0]), (0, 1), stats.beta(2, 5)),
        (lambda u: 0 * u[0], (2, 5), stats.uniform(2, 3)),
        (lambda u: 2.5 * np.log1p(u[0] ** 2 / 4), (None, None), stats.t(4)),
    ],
)
def test_marginals_in_one_variable(potential, bounds, law):
    result = stationary(potential, bounds=[bounds])
    assert_marginal(result, "a", law)
    assert not result.density("a", np.clip(np.add(law.support(), [-1e-9, 1e-9]), -1e200, 1e200)).any()
    draws = result.sample(4000, seed=0)[:, 0]
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3
    assert len(np.unique(draws)) > 3990


@pytest.mark.parametrize(("size", "density_error"), [(2, 1e-4), (3, 2e-3)])
def test_marginals_in_several_free_variables(size, density_error):
    # exp(a) is a gamma, and each later variable is normal about 0.7 of the one before. The sine keeps it free.
    def potential(u):
        logs = [u[0], *(u[k] - 0.7 * u[k - 1] for k in range(1, size))]
        return 3 * (np.exp(logs[0]) - logs[0]) + sum(x**2 / 2 + 1e-30 * np.sin(x) for x in logs[1:])

    result = stationary(potential, size)
    assert_marginal(result, "a", stats.loggamma(3, loc=-math.log(3)), density_error)
    first, x = stats.loggamma(3, loc=-math.log(3)), np.linspace(-12, 4, 4001)
    found = result.quantile("b", LEVELS)
    levels = np.trapezoid(first.pdf(x) * stats.norm.cdf(found[:, None] - 0.7 * x), x)
    assert stats.norm.ppf(levels) == pytest.approx(stats.norm.ppf(LEVELS), abs=1e-3)


def test_without_a_variance_there_are_still_quantiles(tmp_path):
    result = hg.StationaryProblem(lambda u: np.log1p(u[0] ** 2), ["a"]).solve(max_seconds=3)
    summary = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert summary["mean"]["a"] is None
    assert summary["std"]["a"] is None
    assert summary["quantiles"]["a"] == pytest.approx(stats.cauchy.ppf([0.05, 0.5, 0.95]), abs=0.01)
    assert "none" in str(result)
    assert math.isnan(result.expectation(lambda u: u[0] ** 2))
    assert result.expectation(lambda u: 1 / (1 + u[0] ** 2)) == pytest.approx(0.5, abs=1e-3)
    assert str(reloaded(result, tmp_path)) == str(result)
    hg.plot(result)


@pytest.mark.parametrize("width", [1e-2, 1e-10])
def test_modes_far_apart(width):
    def potential(u):
        return (u[0] ** 2 - 1) ** 2 / (8 * width**2) - 0.4 * u[0]

    result, left = stationary(potential), 1 / (1 + math.exp(0.8))
    x = np.concatenate([side + width * np.linspace(-9, 9, 20001) for side in (-1, 1)])
    density = np.exp(-potential([x]))
    expected = np.interp([0.05, 0.5, 0.95], (np.cumsum(density) - density / 2) / density.sum(), x)
    assert result.quantile("a", [0.05, 0.5, 0.95]) == pytest.approx(expected, abs=2e-3 * width)
    assert result.expectation(lambda u: u[0] < 0) == pytest.approx(left, abs=1e-4)
    assert (result.sample(4000, seed=0) < 0).mean() == pytest.approx(left, abs=0.025)


@pytest.mark.parametrize("noise", [1e-7, 0.02, 1.0])
def test_an_eliminated_parameter_of_any_width(noise):
    # b = exp(a) + noise, with a normal.
    prior = [stats.norm(0, 0.4), stats.norm(0, 1e6)]
    result = hg.InverseProblem(
        lambda u: [u[1] - np.exp(u[0])], [0.0], prior=prior, noise=hg.Gaussian(std=noise)
    ).solve()
    assert "integrated exactly" in result.source
    if noise < 1e-6:
        assert_marginal(result, "u[1]", stats.lognorm(0.4))
    else:
        a, x = np.linspace(-4, 4, 40001), np.linspace(0, 3, 40)
        weights = stats.norm.pdf(a, 0, 0.4) * (a[1] - a[0])
        levels = stats.norm.cdf(result.quantile(1, LEVELS)[:, None], np.exp(a), noise) @ weights
        assert stats.norm.ppf(levels) == pytest.approx(stats.norm.ppf(LEVELS), abs=1e-3)
        density = stats.norm.pdf(x[:, None], np.exp(a), noise) @ weights
        assert result.density(1, x) == pytest.approx(density, abs=1e-4 * density.max())
    assert result.covariance[0, 1] == pytest.approx(0.16 * math.exp(0.08), rel=1e-3)
    third = math.exp(0.72) + 3 * math.exp(0.08) * noise**2
    assert result.expectation(lambda u: u[1] ** 3) == pytest.approx(third, rel=1e-3)
    errors = (lambda u: (u[:, 1] - np.exp(u[:, 0])) / noise)(result.sample(4000, seed=1))
    assert stats.kstest(errors, "norm").pvalue > 1e-3


def hierarchy(tmp_path, y):
    np.savetxt(tmp_path / "y.csv", y, header="y", comments="")
    (tmp_path / "p.toml").write_text(
        'kind = "inverse"\n[data]\nfile = "y.csv"\n[parameters]\nmu = {distribution = "flat"}\n'
        'tau = {distribution = "uniform", lower = 0, upper = 10}\n'
        'theta = {per_row = true, mean = "mu", std = "tau"}\n[[observations]]\nmodel = "theta"\nvalue = "y"\nstd = 1\n'
    )
    return hg.load_problem(tmp_path / "p.toml").solve()


@pytest.mark.parametrize("count", [6, 40, 600])
def test_a_hierarchy_against_its_closed_form_given_tau(tmp_path, count):
    y = np.random.default_rng(0).normal(3, 2, count)
    result, tau = hierarchy(tmp_path, y), (np.arange(4000) + 0.5) / 400
    total = 1 + tau**2
    logs = -(count - 1) / 2 * np.log(total) - count * y.var() / (2 * total)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means, shared = y.mean() + np.outer(y[:2] - y.mean(), tau**2 / total), 1 / (total * count)
    variance = tau**2 / total + shared
    found = np.array(result.to_dict()["quantiles"][result.names[2]])
    levels = stats.norm.cdf(found[:, None], means[0], np.sqrt(variance)) @ weights
    assert stats.norm.ppf(levels) == pytest.approx(stats.norm.ppf([0.05, 0.5, 0.95]), abs=1e-3)
    product = (means[0] * means[1] + shared) @ weights
    assert result.expectation(lambda u: u[2] * u[3]) == pytest.approx(product, abs=2e-3)
    assert result.covariance[2, 3] == pytest.approx(product - np.prod(means @ weights), abs=1e-3)
    larger = stats.norm.cdf((means[0] - means[1]) / np.sqrt(2 * tau**2 / total)) @ weights
    assert result.expectation(lambda u: u[2] > u[3]) == pytest.approx(larger, abs=1e-3)
    chi_square = (count * y.var() / total**2 + count * variance) @ weights
    assert float(next(note for note in result.notes if "χ²" in note).split()[3]) == pytest.approx(chi_square, rel=2e-3)
    assert result.log_evidence is None
    assert result.state.basis.modes in (1, count + 2)


def test_a_million_parameters_through_one_vector():
    size = 2**20
    v = np.full(size, size**-0.5)
    result = hg.InverseProblem(
        lambda u: [(v @ u) ** 3], [1.0], hg.Gaussian(std=1, size=size), hg.Gaussian(std=1)
    ).solve()
    s = np.linspace(-6, 6, 4001)
    weights = np.exp(-(s**2) / 2 - (s**3 - 1) ** 2 / 2)
    weights /= weights.sum()
    assert result.expectation(lambda u: (v @ u) ** 2) == pytest.approx(s**2 @ weights, rel=2e-3)
    assert result.expectation(lambda u: np.cos(v @ u + u[0] - u[1])) == pytest.approx(
        np.cos(s) @ weights / math.e, abs=1e-3
    )
    assert "1,048,536 more" in str(result)


@pytest.mark.parametrize("cutoff", [None, 20])
def test_any_function_by_either_route(cutoff):
    problem = hg.StationaryProblem(lambda u: u[0] ** 4 / 4 + u[0] ** 2 / 2 - u[0], ["a"])
    result = problem.solve(1e-5, cutoff=cutoff)

    def integral(function, top=9):
        return integrate.quad(lambda x: function(x) * math.exp(-(x**4) / 4 - x**2 / 2 + x), -9, top)[0]

    mass = integral(lambda x: 1)
    assert result.expectation(lambda u: math.sin(u[0])) == pytest.approx(integral(math.sin) / mass, abs=1e-4)
    expected = [integral(lambda x: x**3) / mass, integral(lambda x: 1, 0.3) / mass, 2]
    assert result.expectation(lambda u: [u[0] ** 3, u[0] < 0.3, 2]) == pytest.approx(expected, abs=1e-3)
    median = optimize.brentq(lambda top: integral(lambda x: 1, top) - mass / 2, -2, 2)
    assert result.to_dict()["quantiles"]["a"][1] == pytest.approx(median, abs=2e-4)


def test_any_function_of_a_gaussian():
    result = hg.InverseProblem(lambda u: [u[0] + u[1]], [2.0], hg.Gaussian(std=1, size=2), hg.Gaussian(std=1)).solve()
    assert result.expectation(lambda u: np.exp(u[0])) == pytest.approx(math.e, rel=1e-4)
    assert result.expectation(lambda u: u[0] > u[1] + 1) == pytest.approx(stats.norm.sf(1 / math.sqrt(2)), abs=1e-4)


@pytest.mark.parametrize(("size", "degree"), [(0, 4), (2, 6), (7, 6), (30, 4)])
def test_the_gaussian_rule_is_exact(size, degree):
    nodes, weights = exact_rule(size, degree)
    expected = math.prod(range(1, degree, 2)) * size ** (degree // 2)
    assert weights.sum() == pytest.approx(1)
    assert nodes.sum(axis=0) ** degree @ weights == pytest.approx(expected)


def decay(model=lambda u: u[0] * np.exp(-u[1] * T) + u[2]):
    prior = [stats.norm(2, 1), stats.lognorm(0.5), stats.norm(0, 0.5)]
    return hg.InverseProblem(model, Y, prior=prior, noise=hg.Gaussian(std=0.08)).solve()


def black_box():
    prior = [stats.norm(2, 1), stats.norm(1, 0.3)]
    return hg.InverseProblem(
        lambda u: [u[0] * math.exp(-u[1] * t) for t in T], Y, prior=prior, noise=hg.Gaussian(std=0.1)
    ).solve()


@pytest.mark.parametrize("solve", [decay, black_box])
def test_a_saved_or_pickled_result_is_the_same(tmp_path, solve):
    result, x = solve(), np.linspace(1, 3, 9)
    loaded = reloaded(result, tmp_path)
    for copy in (loaded, reloaded(loaded, tmp_path), cloudpickle.loads(cloudpickle.dumps(result))):
        assert str(copy) == str(result)
        assert copy.density(0, x) == pytest.approx(result.density(0, x), abs=1e-7)
        assert copy.covariance == pytest.approx(result.covariance)
        assert copy.expectation(lambda u: u[0] / u[1]) == pytest.approx(
            result.expectation(lambda u: u[0] / u[1]), rel=1e-4
        )
        assert (abs(copy.sample(4000, seed=0).mean(axis=0) - result.mean) < 0.06 * result.std).all()
        assert np.array_equal(copy.state.coefficients, result.state.coefficients)
        assert len(hg.plot(copy, kind="fit").axes) == 2


@pytest.mark.parametrize(
    ("place", "key"),
    [(("layout",), "owners"), (("layout",), "colours"), (("model", "terms"), "operands"), ((), "owners")],
)
def test_indices_beyond_their_range_are_refused(tmp_path, place, key):
    decay().save(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text())
    part = document["result"]["law"]
    for step in place:
        part = part[step]
    part[key] = pack(np.full(part[key]["shape"], 10**6))
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(hg.InputError, match=place[-1] if place else key):
        hg.load_result(tmp_path / "result.json")


def fitted(tmp_path, y, parameters, observation):
    np.savetxt(tmp_path / "d.csv", np.c_[np.linspace(0, 1, len(y)), y], delimiter=",", header="x,y", comments="")
    head = 'kind = "inverse"\n[data]\nfile = "d.csv"\n[parameters]\na = {mean = 0, std = 5}\n'
    (tmp_path / "p.toml").write_text(f'{head}{parameters}\n[[observations]]\nvalue = "y"\n{observation}\n')
    return hg.load_problem(tmp_path / "p.toml").solve()


@pytest.mark.parametrize(
    ("observation", "law", "outlier"),
    [
        ('distribution = "poisson"\nmodel = "exp(a)"', stats.poisson(0.3), 12),
        ('distribution = "poisson"\nmodel = "exp(a)"', stats.poisson(400), 0),
        ('distribution = "binomial"\nmodel = "1 / (1 + exp(-a))"\ntrials = 20', stats.binom(20, 0.1), 20),
        ('distribution = "student-t"\nmodel = "a"\nstd = 1\ndof = 2', stats.t(2), 1e6),
        ('distribution = "lognormal"\nmodel = "exp(a)"\nstd = 0.5', stats.lognorm(0.5), 100),
    ],
)
def test_the_misfit_of_each_family(tmp_path, observation, law, outlier):
    # At their own quantiles the data have exactly the scatter that is expected.
    y = law.ppf((np.arange(500) + 0.5) / 500)
    notes = fitted(tmp_path, y, "", observation).notes
    assert float(next(note for note in notes if "χ²" in note).split()[3]) == pytest.approx(500, abs=5)
    assert "NOT FIT" not in " ".join(notes)
    y[77] = outlier
    [alarm] = [note for note in fitted(tmp_path, y, "", observation).notes if "NOT FIT" in note]
    assert "79" in alarm.split("deviations:")[1].split("(")[0]


def test_unknown_noise_does_not_hide_an_outlier(tmp_path):
    y = 1 + np.linspace(0, 2, 12) + 0.1 * np.random.default_rng(0).normal(size=12)
    model = 'b = {mean = 0, std = 5}\ns = {distribution = "exponential", rate = 1}', 'model = "a + b * x"\nstd = "s"'
    assert "NOT FIT" not in " ".join(fitted(tmp_path, y, *model).notes)
    y[5] += 3
    result = fitted(tmp_path, y, *model)
    [alarm] = [note for note in result.notes if "NOT FIT" in note]
    assert "7" in alarm.split("deviations:")[1].split("(")[0]
    above, below = hg.plot(result, kind="fit").axes
    x, curve = above.lines[-1].get_data()
    assert curve == pytest.approx(result.mean[0] + result.mean[1] * x, abs=1e-3)
    assert below.get_xlabel() == "x"
    assert main(["solve", str(tmp_path / "p.toml"), "--fit-plot", str(tmp_path / "fit.png")]) == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert hg.plot(result, kind="convergence").axes[0].get_xlabel() == "nodes"


def test_contours_of_a_gaussian_are_its_circles():
    result = stationary(lambda u: (u[0] ** 2 + u[1] ** 2) / 2 + 1e-9 * np.sin(u[0] * u[1]), 2)
    [outline] = hg.plot(result).axes[2].collections[-1].get_paths()
    assert np.hypot(*outline.vertices.T) == pytest.approx(math.sqrt(2 * math.log(2)), rel=0.01)
    with pytest.raises(hg.InputError, match="no fit to draw"):
        hg.plot(result, kind="fit")


def test_a_saved_ode_still_gives_fresh_draws(tmp_path):
    ode = '[ode]\ntime = "x"\nvariables = ["n"]\ndrift = ["-k * n"]\ninitial = [2]'
    rate = 'k = {distribution = "lognormal", mu = 0, sigma = 0.5}'
    result = fitted(tmp_path, Y, f"{rate}\n{ode}", 'model = "n + a"\nstd = 0.1')
    draws = reloaded(result, tmp_path).sample(200, seed=0)
    assert draws == pytest.approx(result.sample(200, seed=0))
    assert len(np.unique(draws[:, 1])) > 195


@pytest.mark.parametrize("shape", [1, 2, 3])
def test_densities_next_to_a_bound_in_two_variables(shape):
    result = stationary(lambda u: np.sum(u - (shape - 1) * np.log(u)), 2, bounds=[(0, None)] * 2)
    for name in "ab":
        assert_marginal(result, name, stats.gamma(shape))
