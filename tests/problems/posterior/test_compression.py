import numpy as np
import pytest

import hgcore as hg
from hgcore.problems.posterior._target import Target

RANDOM = np.random.default_rng(1)
X = RANDOM.uniform(1, 5, 400)
Y = 2 + 0.5 * X + RANDOM.normal(0, 0.3, 400)
PROBLEM = """
kind = "inverse"
[data]
file = "data.csv"
[parameters]
a = {{ mean = 1, std = 3 }}
b = {{ mean = 0, std = 2 }}
s = {{ distribution = "uniform", lower = 0.1, upper = 1 }}
[[observations]]
model = "a + b * x"
value = "y"
std = "{}"
"""


@pytest.mark.parametrize(
    ("text", "noise", "is_compressed"),
    [
        ("s", lambda s: s + 0 * X, True),
        ("s * x", lambda s: s * X, True),
        ("s + x / 50", lambda s: s + X / 50, False),
        ("max(s, x / 10)", lambda s: np.maximum(s, X / 10), False),
    ],
)
def test_a_regression_is_right_whether_or_not_its_rows_share_a_factor(tmp_path, text, noise, is_compressed):
    np.savetxt(tmp_path / "data.csv", np.column_stack([X, Y]), delimiter=",", header="x,y", comments="")
    (tmp_path / "p.toml").write_text(PROBLEM.format(text))
    problem = hg.load_problem(tmp_path / "p.toml")
    logs, means, grid = [], [], np.arange(0.1, 1, 1e-3) + 5e-4
    for s in grid:
        design = np.vstack([np.column_stack([X**0, X]) / noise(s)[:, None], np.diag([1 / 3, 1 / 2])])
        best, [squares], _, sizes = np.linalg.lstsq(design, np.append(Y / noise(s), [1 / 3, 0]))
        logs.append(-squares / 2 - np.log(sizes).sum() - np.log(noise(s)).sum())
        means.append([*best, s])
    posterior, mean = problem.solve(), np.average(means, axis=0, weights=np.exp(logs - np.max(logs)))
    assert (np.abs(posterior.mean - mean) < 1e-3 * posterior.std).all()
    target = Target.of(problem._statement.joint)
    assert (target.cost < target.whole_cost) == is_compressed
