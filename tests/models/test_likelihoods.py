"""Each likelihood with all its constants, against scipy.stats."""

import numpy as np
import pytest
from scipy import special, stats

import hgcore as hg
from support.statements import inverse, joint_of, potential

TABLE = "x,y,k,n\n0.5,1.2,0,4\n1,0.7,3,3\n2,2.9,2,7\n"
X, Y, K, N = np.array([[0.5, 1, 2], [1.2, 0.7, 2.9], [0, 3, 2], [4, 3, 7]])
COVARIANCE = [[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]
COUNTS = 'distribution = "binomial", value = "k", trials = "n"'


def log_likelihood(write, keys, a, table=TABLE):
    problem = inverse(write, 'a = { distribution = "flat" }', f"{{ {keys} }}", table=table)
    return -potential(joint_of(problem), [[a]])[0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('model = "a*x", value = "y", std = "a + x"', lambda a: stats.norm.logpdf(Y, a * X, a + X)),
        ('model = "x", value = "y", precision = "a"', lambda a: stats.norm.logpdf(Y, X, a**-0.5)),
        (
            f'model = "a*x", value = "y", covariance = {COVARIANCE}',
            lambda a: stats.multivariate_normal.logpdf(Y, a * X, COVARIANCE),
        ),
        (
            'distribution = "lognormal", model = "a*x", value = "y", std = "a"',
            lambda a: stats.lognorm.logpdf(Y, a, scale=a * X),
        ),
        (
            'distribution = "student-t", model = "a", value = "y", std = "x", dof = "9*a"',
            lambda a: stats.t.logpdf(Y, 9 * a, a, X),
        ),
        ('distribution = "poisson", model = "a*x", value = "k"', lambda a: stats.poisson.logpmf(K, a * X)),
        (
            'distribution = "poisson", model = "a*(x - 0.5)", value = "k"',
            lambda a: stats.poisson.logpmf(K, a * (X - 0.5)),
        ),
        ('distribution = "poisson", model = "exp(a*x)", value = "k"', lambda a: stats.poisson.logpmf(K, np.exp(a * X))),
        (f'{COUNTS}, model = "a*x"', lambda a: stats.binom.logpmf(K, N, a * X)),
        (f'{COUNTS}, model = "1/(1 + exp(-a*x))"', lambda a: stats.binom.logpmf(K, N, special.expit(a * X))),
        (f'{COUNTS}, model = "exp(a*x)/(1 + exp(a*x))"', lambda a: stats.binom.logpmf(K, N, special.expit(a * X))),
        (
            f'{COUNTS}, model = "exp(a)/(1 + exp(a*x + 1))"',
            lambda a: stats.binom.logpmf(K, N, np.exp(a) / (1 + np.exp(a * X + 1))),
        ),
        (f'{COUNTS}, model = "0.9/(1 + exp(a*x))"', lambda a: stats.binom.logpmf(K, N, 0.9 * special.expit(-a * X))),
        ('distribution = "binomial", model = "a", value = "k > 0"', lambda a: stats.bernoulli.logpmf(K > 0, a)),
        ('log_likelihood = "-abs(y - a) - lgamma(n)"', lambda a: -abs(Y - a) - special.gammaln(N)),
    ],
)
def test_the_density_of_the_data(write, keys, expected):
    assert log_likelihood(write, keys, 0.3) == pytest.approx(np.sum(expected(0.3)), rel=1e-12)


@pytest.mark.parametrize("model", ["1/(1 + exp(-(a*x)))", "exp(a*x)/(exp(a*x) + 1)"])
def test_a_logistic_model_does_not_saturate(write, model):
    exact = np.log(special.comb(N, K)) + K * special.log_expit(900 * X) + (N - K) * special.log_expit(-900 * X)
    assert log_likelihood(write, f'{COUNTS}, model = "{model}"', 900) == pytest.approx(exact.sum())


def test_a_certain_outcome_is_possible(write):
    keys = f'{COUNTS}, model = "min(max(a*x, 0), 1)"'
    assert log_likelihood(write, keys, 5, "x,k,n\n-1,0,4\n1,3,3\n") == 0


@pytest.mark.parametrize(
    "keys",
    [
        'model = "x", value = "y", std = "a"',
        'distribution = "student-t", model = "x", value = "y", std = 1, dof = "a"',
        'distribution = "poisson", model = "a", value = 0',
        'distribution = "binomial", model = "a", value = 0',
        'distribution = "binomial", model = "1 - a", value = 1',
    ],
)
def test_an_argument_out_of_range_has_no_density(write, keys):
    assert log_likelihood(write, keys, -0.5) == -np.inf


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('distribution = "poisson", model = "a", value = "y"', "whole number, 0 or more, but row 2 has 1.2"),
        ('distribution = "binomial", model = "a", value = "k"', "exceed its trials, but row 3 has 3"),
        ('distribution = "binomial", model = "a", value = 0, trials = "x"', "trials must be a whole"),
        ('distribution = "lognormal", model = "a", value = "k", std = 1', "positive, but row 2 has 0"),
        ('distribution = "poisson", model = "a*(x - 1)^2", value = "k"', "impossible at row 3, whatever"),
        ('model = "a", value = "y", std = "a*k"', "impossible at row 2, whatever"),
        ('log_likelihood = "a*log(k)"', "undefined or infinite at row 2, whatever"),
    ],
)
def test_impossible_data_are_named_by_row(write, keys, cause):
    with pytest.raises(hg.InputError, match=cause):
        log_likelihood(write, keys, 0.3)
