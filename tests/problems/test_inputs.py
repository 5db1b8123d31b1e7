"""Data and models as Python users write them."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import hgcore as hg
from support.posteriors import quadrature, worst_error

T, Y = np.array([0.5, 1, 2, 3, 4.5]), np.array([1.4, 1.9, 3.2, 3.9, 5.6])
PRIOR, NOISE = hg.Gaussian([0, 0], std=10), hg.Gaussian(std=0.1)
FRAME = pd.DataFrame({"one": 1.0, "t": T, "y": Y}, index=list("abcde"))


def line(kept=slice(None), noise=0.01 * np.eye(5)):  # noqa: B008
    design, precision = np.column_stack([T**0, T])[kept], np.linalg.inv(noise[kept][:, kept])
    covariance = np.linalg.inv(design.T @ precision @ design + np.eye(2) / 100)
    return covariance @ design.T @ precision @ Y[kept], np.sqrt(np.diag(covariance))


def fit(model, data=Y, prior=PRIOR, noise=NOISE):
    return hg.InverseProblem(model, data, prior, noise).solve()


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("noise", [0.01 * np.eye(5), 0.01 * np.eye(5) + 0.004])
@pytest.mark.parametrize("hidden", [-999, np.nan])
def test_masked_data_are_left_out_and_named(noise, hidden):
    mask = np.arange(5) == 2
    data, t = (np.ma.array(np.where(mask, hidden, values), mask=mask) for values in (Y, T))
    for times in (T, t):
        result = fit(lambda u, times=times: u[0] + u[1] * times, data, noise=hg.Gaussian(covariance=noise))
        assert worst_error(result, *line(~mask, noise)) < 1e-9
        assert "masked: data[2]" in notes(result)


@pytest.mark.parametrize(
    "times", [np.ma.masked_equal(T, 3), np.where(T == 3, np.nan, T), pd.Series(T).where(T != 3)], ids=type
)
@pytest.mark.parametrize("cast", [lambda x: x, float], ids=["symbolic", "per point"])
def test_a_missing_input_of_the_model_is_named_by_its_row(times, cast):
    with pytest.raises(hg.InputError, match=r"at data\[3\], whatever"):
        fit(lambda u: u[0] + cast(u[1]) * times)


@pytest.mark.parametrize(
    "model",
    [lambda u: u[0] + u[1] * np.log(T - 0.5), lambda u: u[0] / (T - 0.5), lambda u: np.log(u[0] ** 2 * (T - 0.5))],
)
def test_a_value_that_is_not_finite_is_named_without_a_warning(model):
    with warnings.catch_warnings(), pytest.raises(hg.InputError, match="at row a, whatever"):
        warnings.simplefilter("error")
        fit(model, FRAME.y)


@pytest.mark.parametrize("data", [FRAME.y, FRAME[["y"]], FRAME.y.astype(object), FRAME.y.astype("Float64"), Y[:, None]])
@pytest.mark.parametrize(
    "model",
    [
        lambda u: u[0] + u[1] * FRAME.t,
        lambda u: FRAME["t"] * u[1] + u[0],
        lambda u: u[0] + u[1] * FRAME[["t"]],
        lambda u: FRAME[["one", "t"]].to_numpy() @ u,
        lambda u: FRAME[["one", "t"]] @ u,
        lambda u: u @ FRAME[["one", "t"]].T,
    ],
)
def test_pandas_keeps_the_symbolic_route(model, data):
    result = fit(model, data)
    assert worst_error(result, *line()) < 1e-9
    assert "linear" in notes(result)


def test_rows_in_another_order_than_the_data_are_refused():
    with pytest.raises(hg.InputError, match="different orders"):
        fit(lambda u: u[0] + u[1] * FRAME.t[::-1], FRAME.y)


def test_scalars_of_other_frameworks_keep_the_symbolic_route():
    import pennylane.numpy

    result = fit(lambda u: u[0] * pennylane.numpy.array(1.0) + u[1] * pennylane.numpy.array(T))
    assert worst_error(result, *line()) < 1e-9
    assert "linear" in notes(result)


def test_sparse_precisions():
    chain = scipy.sparse.diags_array([-np.ones(3), np.full(4, 3.0), -np.ones(3)], offsets=[-1, 0, 1])
    assert np.allclose(hg.Gaussian(precision=chain).covariance, np.linalg.inv(chain.toarray()))
    assert np.allclose(hg.Gaussian(precision=4 * scipy.sparse.eye_array(10**6)).std, 0.5)


@pytest.mark.parametrize("model", [lambda u: u[0], lambda u: [u[0]], lambda u: float(u[0])])
def test_one_value_serves_all_rows(model):
    result = fit(model, [1, 2, 6], hg.Gaussian(0, covariance=2), hg.Gaussian(std=1))
    assert worst_error(result, 9 / 3.5, 3.5**-0.5) < 1e-3


def test_a_loop_of_time_steps_is_not_expanded():
    def stepped(rate):
        size, sizes = 0.2, []
        for _ in range(60):
            sizes.append(size := size + 0.05 * rate * size * (1 - size**2))
        return sizes[19::20]

    data = stepped(0.7)
    result = fit(lambda u: stepped(u[0]), data, hg.Gaussian(1, std=0.25), hg.Gaussian(std=0.03))
    mean, std, _ = quadrature(
        lambda w: (sum((x - y) ** 2 for x, y in zip(stepped(1 + w[0] / 4), data, strict=True)) / 9e-4 + w[0] ** 2) / 2,
        1,
    )
    assert result.converged
    assert worst_error(result, 1 + mean / 4, std / 4) < 1e-3


def test_one_call_per_point_is_said():
    assert "once per point" in notes(fit(lambda u: [math.exp(u[0])], [1.0], hg.Gaussian(std=0.2)))
    assert "per point" not in notes(fit(lambda u: np.exp(u), [1.0], hg.Gaussian(std=0.2)))


def test_the_misfit_stands_beside_its_expected_size():
    # One parameter with a wide prior: the sum of squares about the mean, plus 1 for the mean's own spread.
    result = fit(lambda u: u[0], [1, 2, 4, 1], hg.Gaussian(std=1e6), hg.Gaussian(std=1))
    assert "χ² = 7 on average over the posterior, where 4 ± 2.8 is expected" in notes(result)
    assert "NOT FIT" not in notes(result)


@pytest.mark.parametrize("model", [lambda u: u[0] + u[1] * T, lambda u: u[0] + u[1] * T + 1e-3 * u[1] ** 2])
def test_a_gross_misfit_names_the_worst_row_first(model):
    assert "standard deviations: row c (" in notes(fit(model, FRAME.y + 3 * (T == 2)))
