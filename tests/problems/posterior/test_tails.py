import numpy as np
import pytest
from scipy import stats

import hgcore as hg

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def student(dof):
    return hg.StationaryProblem(lambda x: (dof + 1) / 2 * np.log(1 + (x[0] - 3) ** 2 / dof), 1)


@pytest.mark.parametrize(
    ("potential", "size", "name"),
    [
        (lambda x: x[0] ** 2 - 1e-3 * x[0] ** 4, 1, r"x\[0\]"),
        (lambda x: x[0] ** 2, 2, r"x\[1\]"),
        (lambda x: np.log(1 + x[0] ** 2) / 2, 1, r"x\[0\]"),
    ],
    ids=["falls far out", "flat", "rises too slowly"],
)
def test_a_density_with_no_integral_is_refused(potential, size, name):
    with pytest.raises(hg.InputError, match=f"does not confine {name}"):
        hg.StationaryProblem(potential, size).solve()


@pytest.mark.parametrize("dof", [1, 2])
def test_without_a_variance_the_quantiles_are_given_early(dof):
    posterior = student(dof).solve()
    assert not posterior.converged
    assert posterior.std[0] == np.inf
    assert posterior.mean[0] == pytest.approx(np.nan if dof == 1 else 3, abs=0.01, nan_ok=True)
    assert "no variance" in " ".join(posterior.notes)
    assert "time budget" not in " ".join(posterior.notes)
    assert np.allclose(
        stats.t(dof, 3).cdf([posterior.quantile(0, level) for level in LEVELS]), LEVELS, atol=1e-3, rtol=0
    )


def test_heavy_tails_that_have_a_variance_give_it():
    posterior = student(5).solve(1e-3)
    assert posterior.converged
    assert posterior.std[0] == pytest.approx(stats.t(5).std(), rel=1e-3)
