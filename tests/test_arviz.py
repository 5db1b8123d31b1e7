import arviz
import numpy as np
import pytest

import hgcore as hg
from hgcore._arviz import inference_data

SAMPLES = np.arange(20.0).reshape(5, 4)


def columns(names):
    """Which columns of the samples each variable holds."""
    posterior = inference_data(names, SAMPLES[:, : len(names)]).posterior
    assert (posterior.sizes["chain"], posterior.sizes["draw"]) == (1, 5)
    for variable in posterior.data_vars.values():
        assert np.all(np.diff(variable.values, axis=1) == 4)
    return {name: variable.values[0, 0].tolist() for name, variable in posterior.data_vars.items()}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["x[0]", "b", "x[1]", "y[0]"], {"x": [0, 2], "b": 1, "y": [3]}),
        (["x[1]", "x[0]"], {"x": [1, 0]}),
        (["x[1]", "x[2]"], {"x[1]": 0, "x[2]": 1}),
        (["x", "x[0]"], {"x": 0, "x[0]": 1}),
        (["k[on]", "k[off]"], {"k[on]": 0, "k[off]": 1}),
    ],
)
def test_elements_become_a_vector_only_under_their_own_indices(names, expected):
    assert columns(names) == expected


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["draw", "a"], {"draw_": 0, "a": 1}),
        (["chain", "chain_"], {"chain__": 0, "chain_": 1}),
        (["draw[0]", "draw[1]"], {"draw_": [0, 1]}),
        (["x[0]", "x_dim_0"], {"x": [0], "x_dim_0_": 1}),
    ],
)
def test_a_variable_named_as_a_dimension_is_renamed_with_a_warning(names, expected):
    with pytest.warns(UserWarning, match="ArviZ has a dimension called"):
        assert columns(names) == expected


def test_arviz_summarizes_a_posterior():
    # The pinned environment has ArviZ 0.x. `make test-newest` has 1.x, from Python 3.12 on.
    posterior = hg.StationaryProblem(lambda x: (x[0] - 1) ** 2 / 2 + 2 * (x[1] + 2) ** 2, 2).solve()
    draws = posterior.to_arviz(4000, seed=0)
    assert type(draws).__name__ == ("InferenceData" if arviz.__version__.startswith("0.") else "DataTree")
    summary = arviz.summary(draws, kind="stats", round_to="none")
    assert list(summary.index) == posterior.names
    assert summary["mean"].tolist() == pytest.approx([1, -2], abs=0.06)
    assert summary["sd"].tolist() == pytest.approx([1, 0.5], rel=0.05)
    assert arviz.ess(draws)["x"].min() > 3000
