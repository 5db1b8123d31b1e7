"""Each prior's density, truncation and evidence, against scipy.stats and adaptive quadrature."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import hgcore as hg
from support.statements import inverse, joint_of, on_a_grid

FAMILIES = {
    "mean = 0.3, std = 2": stats.norm(0.3, 2),
    'distribution = "lognormal", mu = -0.5, sigma = 0.8': stats.lognorm(0.8, scale=np.exp(-0.5)),
    'distribution = "cauchy", scale = 2.5': stats.cauchy(0, 2.5),
    'distribution = "student-t", location = 1, scale = 0.5, dof = 3': stats.t(3, 1, 0.5),
    'distribution = "exponential", rate = 3': stats.expon(scale=1 / 3),
    'distribution = "gamma", shape = 2.5, rate = 4': stats.gamma(2.5, scale=1 / 4),
    'distribution = "inverse-gamma", shape = 3, scale = 2': stats.invgamma(3, scale=2),
    'distribution = "beta", a = 0.7, b = 2': stats.beta(0.7, 2),
}
DATUM = '{ model = "x", value = 0.6, std = 0.4 }'


def reference(distribution, lower=-np.inf, upper=np.inf):
    """The evidence and the mean, given the datum."""
    low, high = max(lower, distribution.support()[0], -6), min(upper, distribution.support()[1], 7)

    def weighted(x, power):
        return x**power * distribution.pdf(x) * np.exp(-(((x - 0.6) / 0.4) ** 2) / 2) / (0.4 * np.sqrt(2 * np.pi))

    edges = [low, *(x for x in (0.5,) if low < x < high), high]
    mass, first = (sum(integrate.quad(weighted, *ends, (k,))[0] for ends in pairwise(edges)) for k in (0, 1))
    return mass / (distribution.cdf(upper) - distribution.cdf(lower)), first / mass


def agrees(problem, expected):
    evidence, [mean] = on_a_grid(problem)
    return (evidence, mean) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.2}, {"upper": 0.9}, {"lower": 0.2, "upper": 0.9}], ids=str)
@pytest.mark.parametrize("keys", FAMILIES)
def test_a_family_with_bounds(write, keys, bounds):
    text = ", ".join([keys, *(f"{key} = {value}" for key, value in bounds.items())])
    problem = inverse(write, f"x = {{ {text} }}", DATUM)
    assert joint_of(problem).is_normalized
    assert agrees(problem, reference(FAMILIES[keys], **bounds))


@pytest.mark.parametrize(
    ("name", "known"), [("uniform", stats.uniform(0.1, 2.9)), ("log-uniform", stats.loguniform(0.1, 3))]
)
def test_a_family_that_needs_bounds(write, name, known):
    assert agrees(inverse(write, f'x = {{ distribution = "{name}", lower = 0.1, upper = 3 }}', DATUM), reference(known))


@pytest.mark.parametrize(
    "frozen",
    [
        stats.halfnorm(0.1, 2),
        stats.truncnorm(-1, 2, loc=0.5, scale=0.3),
        stats.halfcauchy(scale=2.5),
        stats.t(df=4, loc=1),
        stats.uniform(-1, 3),
        stats.loguniform(0.01, 5, scale=2),
        stats.expon(-1, 2),
        stats.truncexpon(2),
        stats.gamma(2, -0.5, 0.7),
        stats.chi2(3),
        stats.invgamma(a=2, scale=3),
        stats.beta(2, 3, -1, 4),
        stats.lognorm(0.5, 0.1, 2),
        stats.laplace(0.5, 2),
        stats.logistic(1, 2),
        stats.halflogistic(),
        stats.weibull_min(1.5, scale=2),
        stats.gumbel_r(1),
        stats.triang(0.5, 0, 1),
        stats.Uniform(a=0, b=2),
        stats.Normal() * 2 + 1,
    ],
    ids=lambda x: getattr(getattr(x, "dist", x), "name", "new"),
)
def test_a_frozen_distribution(frozen):
    assert agrees(hg.InverseProblem(lambda u: u[0], [0.6], [frozen], 0.4), reference(frozen))


@pytest.mark.parametrize(
    "keys",
    [
        'mean = "m", std = "m", lower = 0.2, upper = 3',
        'distribution = "student-t", location = "m", scale = 1, dof = "2 + m", lower = 0',
        'distribution = "gamma", shape = "1 + m", rate = "m", upper = 2',
        'distribution = "beta", a = "1 + m", b = 2, lower = 0.3',
        'distribution = "lognormal", mu = "m", sigma = 1, upper = 2',
    ],
)
def test_a_truncated_prior_that_depends_on_a_parameter_leaves_that_parameter_alone(write, keys):
    problem = inverse(write, f'm = {{ distribution = "uniform", lower = 0.5, upper = 2 }}, x = {{ {keys} }}')
    evidence, means = on_a_grid(problem, 161, 3.5)
    assert (evidence, means[0]) == pytest.approx((1, 1.25), rel=1e-5)


def test_a_bound_that_names_a_parameter_only_restricts(write):
    problem = inverse(write, 'a = { std = 1 }, b = { std = 1, lower = "a" }')
    evidence, means = on_a_grid(problem, 301, 4)
    assert not joint_of(problem).is_normalized
    assert [evidence, *means] == pytest.approx([0.5, -(np.pi**-0.5), np.pi**-0.5], rel=1e-5)


def test_an_argument_out_of_range_has_no_density(write):
    problem = inverse(
        write,
        'm = { distribution = "uniform", lower = -1, upper = 3 }, '
        'x = { distribution = "gamma", shape = "4*m", rate = 1 }',
    )
    assert on_a_grid(problem, 601, 5)[0] == pytest.approx(0.75, abs=0.01)


def test_bounds_by_row(write):
    problem = inverse(write, 'x = { std = 1, lower = "low" }', '{ log_likelihood = "0*low" }', table="low\n-1\n2\n")
    evidence, means = on_a_grid(problem, 301, 4)
    assert [evidence, *means] == pytest.approx([1, *stats.truncnorm([-1, 2], np.inf).mean()], rel=1e-5)


def test_distributions_with_lists_as_arguments():
    for frozen in (stats.truncnorm([0, -np.inf], [np.inf, 1]), stats.gamma([2, 3], scale=2), stats.weibull_min([2, 3])):
        evidence, means = on_a_grid(hg.InverseProblem(lambda u: 0 * u[0], [0], frozen, (2 * np.pi) ** -0.5), 301, 4)
        assert [evidence, *means] == pytest.approx([1, *frozen.mean()], rel=1e-5)


def test_a_vague_prior_starts_at_a_plausible_value(write):
    joint = joint_of(inverse(write, 'x = { distribution = "gamma", shape = 0.001, rate = 0.001 }'))
    assert 0.01 < joint.parameters.at(np.zeros(1))[0] < 100


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ([stats.norm(), stats.poisson(3)], r"prior\[1\]: it is discrete"),
        ([stats.gamma], "frozen with its arguments"),
        ([stats.gamma(-1)], "out of range"),
        ([stats.cauchy(0, -1)], "out of range"),
        ([], "at least one"),
        (3.0, "must be a Gaussian or a frozen"),
    ],
)
def test_a_bad_prior_is_named(prior, cause):
    with pytest.raises(hg.InputError, match=cause):
        hg.InverseProblem(lambda u: u[0], [1], prior, 1)


def test_scipy_stats_is_not_imported():
    code = "import sys, hgcore; hgcore.InverseProblem; assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
