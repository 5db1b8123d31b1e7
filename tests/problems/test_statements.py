"""What the public constructors hand to the solver."""

import math

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import hgcore as hg
from support.statements import joint_of, on_a_grid, potential

Y = np.array([1.0, 2.5, 0.5, 1.5])


@pytest.mark.parametrize("cast", [lambda x: x, float], ids=["symbolic", "black box"])
def test_unknown_noise(cast):
    # With a variance from an inverse gamma, the data follow a multivariate t.
    data = np.ma.array([*Y, np.nan], mask=[0, 0, 0, 0, 1])
    problem = hg.InverseProblem(
        lambda u: 1.0, data, [stats.invgamma(3, scale=2)], lambda u: np.full(5, cast(u[0])) ** 0.5
    )
    copy = cloudpickle.loads(cloudpickle.dumps(problem))
    assert on_a_grid(copy, 2001)[0] == pytest.approx(stats.multivariate_t(np.ones(4), np.eye(4) * 2 / 3, df=6).pdf(Y))


def test_normal_parts_make_one_gaussian_and_only_used_parameters_stay():
    prior = [stats.norm([0, 1], 2), hg.Gaussian(3, std=1), stats.multivariate_normal([0, 0], [[2, 1], [1, 2]])]
    problem = hg.InverseProblem(lambda u: u[1] * u[4], Y, prior, 0.5, names=list("abcde"))
    joint = joint_of(problem)
    assert (problem.modes, [joint.names(j) for j in range(joint.size)]) == (5, ["b", "e"])
    expected = stats.norm.logpdf(Y, (1 + 2 * 0.3) * 2**0.5 * 0.7, 0.5).sum() + stats.norm.logpdf([0.3, 0.7]).sum()
    assert potential(joint, [[0.3], [0.7]])[0] == pytest.approx(-expected)


def test_the_evidence_of_a_reduced_model_whose_noise_has_a_mean():
    rng = np.random.default_rng(0)
    design, factor = (
        rng.normal(size=(4, 2)) @ rng.normal(size=(2, 30)) / 10,
        np.tril(rng.normal(size=(30, 30)) / 9) + np.eye(30),
    )
    problem = hg.InverseProblem(lambda u: design @ u, Y, hg.Gaussian(0.2, std=factor), hg.Gaussian(0.3, std=1))
    exact = stats.multivariate_normal(design.sum(axis=1) * 0.2 + 0.3, np.eye(4) + design @ factor @ factor.T @ design.T)
    assert joint_of(problem).size == 2
    assert on_a_grid(problem, 301, 3)[0] == pytest.approx(exact.pdf(Y))
    assert problem._statement.unreduced().joint.size == 30


def test_noise_that_uses_a_parameter_keeps_it_active():
    problem = hg.InverseProblem(lambda u: np.sum(u[:20]), Y, hg.Gaussian(std=1, size=40), lambda u: np.exp(u[30]))
    joint = joint_of(problem)
    assert {joint.names(0)[:5], joint.names(1)[:5]} == {"combi", "u[30]"}


@pytest.mark.parametrize("model", [lambda u: u[0] * u[1:], lambda u: u[0] + u[1:]])
def test_many_parameters_by_row_need_no_dense_matrix(model):
    problem = hg.InverseProblem(model, np.ones(20_000), hg.Gaussian(1, std=1, size=20_001), 1)
    assert problem._statement.reduction is None


def beta_potential(x):
    return -math.log(x[0] - 1) - 2 * math.log(3 - x[0]) if 1 < x[0] < 3 else math.inf


@pytest.mark.parametrize("function", [beta_potential, lambda x: -np.log(x[0] - 1) - 2 * np.log(3 - x[0])])
@pytest.mark.parametrize("options", [{"bounds": [(1, 3)]}, {"bounds": [(1, np.inf)], "start": [2]}, {"start": [2.5]}])
def test_the_integral_of_a_bounded_density(function, options):
    problem = hg.StationaryProblem(function, 1, **options)
    evidence, [mean] = on_a_grid(problem)
    assert joint_of(problem).is_normalized
    assert (evidence, mean) == pytest.approx((4 / 3, 1.8), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (1, 3)}, "1 pair"),
        ({"bounds": [(3, 1)]}, "x: its lower bound must be below"),
        ({"bounds": [(1, 3)], "start": [1]}, "strictly between"),
        ({"start": [5]}, "inf at start"),
        ({"start": [2, 2]}, "1 number"),
    ],
)
def test_bad_bounds_are_named(options, cause):
    with pytest.raises(hg.InputError, match=cause):
        hg.StationaryProblem(beta_potential, ["x"], **options)


@pytest.mark.parametrize(
    ("model", "active"),
    [
        (lambda u: u[0] * np.exp(-u[1] * Y) + u[2], 3),
        (lambda u: u[3] * np.sum(u[10:]) + u[0] * Y, 3),
        (lambda u: np.sin(u[0] + u[1]) * u[5] + np.sum(u) * Y, 3),
    ],
)
def test_a_reduction_keeps_all_that_the_model_sees(model, active):
    statement = hg.InverseProblem(model, Y, hg.Gaussian(0.5, std=2, size=30), 1)._statement
    assert statement.joint.size == active
    y, u = np.array([0.3, -0.2, 0.6]), np.full(30, 0.5)
    u[statement.reduction.rows] += statement.reduction.lift @ y
    assert np.allclose(statement.observations[0].predictions.at(y)[:4], model(u))
