import numpy as np
import pytest

import hgcore as hg
from support.tables import ROWS, T, Y


def problem(write, table, model="a + b*t", value="y", std="0.1", keys="", more=""):
    write("d.csv", table)
    text = f"""kind = "inverse"
parameters = {{ a = {{ std = 10 }}, b = {{ std = 10 }} }}
observations = [{{ model = "{model}", value = "{value}", std = "{std}" }}, {more}]
[data]
file = "d.csv"
{keys}
"""
    return hg.load_problem(write("p.toml", text))


@pytest.mark.parametrize(
    ("table", "options", "note"),
    [
        (f"2θ + offset,I (a.u.)\n{ROWS}", {"model": "a + b*`2θ + offset`", "value": "I (a.u.)"}, ""),
        (f"% dose,y\n{ROWS}", {"model": "a + b*`% dose`"}, ""),
        (f"20,40\n{ROWS}", {"model": "a + b*`20`", "value": "`40`"}, ""),
        (f"{ROWS}4,NA\n", {"keys": 'columns = ["t", "y"]\nmissing = "skip"'}, "row 5"),
    ],
)
def test_a_line_is_fitted_and_the_notes_reach_the_result(write, table, options, note):
    design = np.column_stack([np.ones(4), T])
    expected = np.linalg.solve(design.T @ design + 1e-4 * np.eye(2), design.T @ Y)
    posterior = problem(write, table, **options).solve()
    assert np.allclose(posterior.mean, expected)
    assert note in " ".join(posterior.notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"value": "y/(t - 1)"}, "value: .* not finite in row 4"),
        ({"std": "sqrt(2 - t) + 1"}, "std: .* not finite in row 6"),
        ({"model": "a + b*`t"}, "backticks"),
        ({"keys": 'columns = "t"'}, "list of names"),
        ({"keys": 'missing = "drop"'}, "not one of skip"),
    ],
)
def test_a_fault_is_named(write, options, cause):
    with pytest.raises(hg.InputError, match=cause):
        problem(write, f"t,y\ns,V\n{ROWS}", **options)


def test_a_model_that_is_not_finite_is_named_by_row_and_observation(write):
    with pytest.raises(hg.InputError, match=r"row 3 of observations\[0\]"):
        problem(write, f"t,y\ns,V\n{ROWS}", "a + b/t", more='{ model = "a", value = [1, 2], std = 1 }').solve()
