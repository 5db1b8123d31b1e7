"""Definitions, hierarchies and ODEs in problem files."""

import numpy as np
import pytest
from scipy import stats

import hgcore as hg
from support.statements import NO_DATA, inverse, joint_of, on_a_grid, potential

TABLE = "t,y,s,remark\n2,0.5,0.1,late\n0,2.1,0.2,\n1,1.0,0.1,ok\n1,1.1,0.3,again\n"
T, Y, S = np.array([[2, 0, 1, 1], [0.5, 2.1, 1, 1.1], [0.1, 0.2, 0.1, 0.3]])
FLAT = 'a = { distribution = "flat" }, k = { distribution = "flat" }'
ODE = '[ode]\ntime = "t"\nvariables = ["y"]\ndrift = ["-rate*y*t"]\ninitial = ["a"]\n[definitions]\nrate = "2*k"\n'


def test_definitions_are_evaluated_only_where_they_are_used(write):
    more = '[definitions]\ntwo = 2\nunused = "remark + 1"\nfall = "exp(-k*t)"\ncurve = "two*a*fall"\nwidth = "s/two"'
    problem = inverse(write, FLAT, '{ model = "curve", value = "y", std = "width" }', more, TABLE)
    expected = stats.norm.logpdf(Y, 2.2 * np.exp(-0.7 * T), S / 2).sum()
    assert potential(joint_of(problem), [[1.1], [0.7]])[0] == pytest.approx(-expected)
    [observed] = problem._statement.observations
    assert observed.abscissa[0] == "t"
    curve = observed.curve.at(np.array([1.1, 0.7]))
    assert np.allclose(curve, 2.2 * np.exp(-0.7 * np.linspace(0, 2, len(curve))))


def test_definitions_in_other_kinds(write):
    text = (
        'kind = "spectrum"\nvariables = ["x"]\noperator = "kinetic + w^2*x^2"\n[definitions]\nw = 3\nkinetic = "p_x^2"'
    )
    assert hg.load_problem(write("p.toml", text)).operator("none") == hg.p(0) ** 2 + 9 * hg.q(0) ** 2
    text = 'kind = "fokker-planck"\nvariables = ["x"]\npotential = "r^2/2"\n[definitions]\nr = "x - 1"'
    evidence, [mean] = on_a_grid(hg.load_problem(write("p.toml", text)))
    assert (evidence, mean) == pytest.approx((np.sqrt(2 * np.pi), 1))


def test_an_ode_is_solved_at_each_rows_time(write):
    problem = inverse(write, FLAT, '{ model = "y", value = "y", std = "s" }', ODE, TABLE)
    expected = stats.norm.logpdf(Y, 2 * np.exp(-0.4 * T**2), S).sum()
    assert potential(joint_of(problem), [[2], [0.4]])[0] == pytest.approx(-expected, abs=1e-5)


def test_t_is_the_time_whatever_its_column_is_called(write):
    ode, table = ODE.replace('"t"', '"day"'), TABLE.replace("t,y", "day,y")
    problem = inverse(write, FLAT, '{ model = "y + t", value = "y", std = "s" }', ode, table)
    expected = stats.norm.logpdf(Y, 2 * np.exp(-0.4 * T**2) + T, S).sum()
    assert potential(joint_of(problem), [[2], [0.4]])[0] == pytest.approx(-expected, abs=1e-4)


def test_a_hierarchy_has_a_parameter_per_row(write):
    parameters = 'm = { std = 2 }, theta = { mean = "m", std = 0.5, per_row = true }'
    posterior = inverse(write, parameters, '{ model = "theta", value = "y", std = "s" }', table=TABLE).solve()
    assert posterior.names == ["m", "theta[0]", "theta[1]", "theta[2]", "theta[3]"]
    assert posterior.log_evidence == pytest.approx(stats.multivariate_normal.logpdf(Y, cov=4 + np.diag(0.25 + S**2)))


def test_a_column_hides_only_a_plain_gaussian_parameter_in_a_mean_or_spread(write):
    observation = '{ model = "t", value = "y", std = "s" }'
    plain = inverse(write, 't = { mean = "t", std = 1 }, s = { std = 1 }', observation, table=TABLE).solve()
    assert np.allclose(plain.mean[:4], (T + Y / S**2) / (1 + 1 / S**2))
    assert "'s' is the column" in " ".join(plain.notes)
    joint = joint_of(inverse(write, 's = { distribution = "flat" }', observation, table=TABLE))
    assert potential(joint, [[3]])[0] == pytest.approx(-stats.norm.logpdf(Y, T, 3).sum())


def test_a_branch_that_the_data_rule_out_may_be_undefined(write):
    observation = '{ model = "where(t > 0, a*log(t), b)", value = "y", std = 1 }'
    posterior = inverse(write, "a = { std = 1 }, b = { std = 1 }", observation, table=TABLE).solve()
    assert np.allclose(posterior.mean, [0.5 * np.log(2) / (1 + np.log(2) ** 2), 1.05])


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ('a = { mean = "b", std = 1 }, b = { std = 1 }', r"a\.mean: 'b' is not known yet"),
        ('a = { distribution = "gama" }', "did you mean 'gamma'"),
        ('a = { distribution = "cauchy", std = 1 }', "std does not belong to a cauchy.*location, scale"),
        ('a = { distribution = "gamma", shape = 1 }', r"a\.rate' is missing"),
        ('a = { distribution = "cauchy", scale = -1 }', "scale must be positive, not -1"),
        ('a = { distribution = "exponential", rate = "t" }', "rate must be positive, but row 3 has 0"),
        ('a = { distribution = "uniform", lower = 0 }', "both lower and upper"),
        ('a = { distribution = "log-uniform", lower = 0, upper = 1 }', "positive lower"),
        ("a = { std = 1, lower = 2, upper = 1 }", "must be below"),
        ('a = { distribution = "exponential", rate = 1, upper = -1 }', "must be below"),
        ("a = { std = 1, lower = 100 }", "no weight"),
        ("a = { std = [1, 2], per_row = true }", "sizes disagree"),
        ("a = { std = 1, per_row = 3 }", "per_row"),
        ("a = { covariance = [[2, 1], [1, 2]], lower = 0 }", "no bounds"),
    ],
)
def test_a_bad_prior_is_named(write, parameters, cause):
    with pytest.raises(hg.InputError, match=cause):
        inverse(write, parameters, '{ model = "a", value = "y", std = 1 }', table=TABLE)


@pytest.mark.parametrize(
    ("observation", "more", "cause"),
    [
        ('{ log_likelihood = "a", std = 1 }', "", "remove 'std'"),
        ('{ distribution = "poisson", model = "a", value = 1, std = 1 }', "", "does not belong to a poisson"),
        ('{ model = "a", value = "k", std = 1 }', "", "cannot depend on parameters"),
        ('{ model = "a*1j", value = 1, std = 1 }', "", "must be real"),
        ('{ model = "a*t", value = [1, 2], std = 1 }', "", "number of rows"),
        (NO_DATA, '[definitions]\nb = "c"\nc = 1', "not defined before it"),
        (NO_DATA, "[definitions]\na = 1", "already a parameter"),
        (NO_DATA, ODE.replace("y*t", "y*s"), "drift: 's' is not a variable"),
        (NO_DATA, ODE.replace('["a"]', '["s"]'), "initial: each entry must be a single"),
        (NO_DATA, ODE.replace('["y"]', '["k"]'), "already a parameter"),
    ],
)
def test_a_bad_model_is_named(write, observation, more, cause):
    with pytest.raises(hg.InputError, match=cause):
        inverse(write, FLAT, observation, more, TABLE)
