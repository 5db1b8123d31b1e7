import itertools

import numpy as np
import pytest

import hgcore as hg
from support.operators import EXAMPLES

MILD = (EXAMPLES / "mild.toml").read_text()
SPECTRUM = 'kind = "spectrum"\nvariables = ["x"]\n'
SDE = (EXAMPLES / "sde.toml").read_text()


@pytest.mark.parametrize(("first", "second"), [("lambda", "gamma"), ("E", "I"), ('"σ"', '"µ"'), ("pi", "exp")])
def test_any_name_in_a_file_saved_on_windows(write, first, second):
    x, y = first.strip('"'), second.strip('"')
    text = (
        MILD.replace("\na =", f"\n{first} =")
        .replace("\nb =", f"\n{second} =")
        .replace("a + 0.2*a*b", f"{x} + 0.2*{x}*{y}")
    )
    posterior = hg.load_problem(write("p.toml", b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())).solve(1e-4)
    assert np.allclose(posterior.mean, [0.24446611, -0.08517518], atol=1e-4)


def test_greek_names_need_no_quotes(write):
    text = MILD.replace("\na =", "\nα =").replace("a + 0.2*a*b", "α + 0.2*α*b")
    assert hg.load_problem(write("p.toml", text)).solve(cutoff=2).names == ["α", "b"]


def test_rows_columns_and_several_observations(write):
    write("d.csv", "Guess,Spread,seen\n1,1,3\n2,2,2\n")
    text = """kind = "inverse"
data = { file = "d.csv" }
parameters = { t = { mean = "guess", std = "spread" }, c = { covariance = 4 } }
observations = [
    { model = "t", value = "seen", std = "Spread" },
    { model = "c", value = [1, 3], covariance = [[2, 1], [1, 2]] },
]
"""
    posterior = hg.load_problem(write("p.toml", text)).solve()
    assert posterior.names == ["t[0]", "t[1]", "c"]
    assert np.allclose(posterior.mean, [2, 2, (4 / 3) / (2 / 3 + 1 / 4)])


def test_momentum_and_derivative_agree(write):
    operators = [
        hg.load_problem(write("p.toml", SPECTRUM + f'operator = "{text}"')).operator("none")
        for text in ("p_x^2", "-d_x^2", "(-i*d_x)^2")
    ]
    assert all(operator == hg.p(0) ** 2 for operator in operators)


@pytest.mark.parametrize("initial", ['function = "exp(-x^2/2)"', "coefficients = [2.0]", "std = 1"])
def test_each_initial_condition_of_a_pde(write, initial):
    text = f'kind = "pde"\nvariables = ["x"]\ntimes = [1.5]\noperator = "d_x^2"\n[initial]\n{initial}'
    assert hg.load_problem(write("p.toml", text)).solve(1e-6).std[0, 0] == pytest.approx(2, abs=2e-6)


def test_a_force_field_of_20000_terms_loads(write):
    names = [f"q{j}" for j in range(25)]
    terms = ["*".join(("1e-4", *choice)) for choice in itertools.combinations_with_replacement(names, 4)][:20_000]
    text = f"kind = 'spectrum'\nvariables = {names}\noperator = '''" + "\n+ ".join(terms) + "'''"
    assert len(hg.load_problem(write("p.toml", text)).operator("none").terms) == 20_000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kind = ", "not valid TOML"),
        ("knd = 'ode'", "did you mean 'kind'"),
        ("", "'kind' is missing"),
        ("kind = 'inverce'", "did you mean 'inverse'"),
        ("a = " + "[" * 5000, "nested"),
        (MILD.replace("tolerance", "tolerence"), "did you mean 'tolerance'"),
        (MILD.replace("1e-6", "-1"), "tolerance must be positive"),
        (MILD.replace("tolerance = 1e-6", "cutoff = 2.5"), "cutoff must be a whole"),
        (MILD.replace("tolerance = 1e-6", "frame = 'laplace'"), "frame is 'laplace'"),
        (MILD.replace("std = 1 }", "sd = 1 }"), r"parameters\.a\.sd.*did you mean 'std'"),
        (MILD.replace("std = 1 }", "std = 0 }"), r"parameters\.a: std must be positive"),
        (MILD.replace("std = 1 }", "std = true }"), "true or false"),
        (MILD.replace("0.2*a*b", "0.2*a*c"), r"observations\[0\]\.model: 'c' is neither"),
        (MILD.replace("0.2*a*b", "0.2 a"), r"observations\[0\]\.model: expected an operator"),
        (MILD.replace("value = 0.5", "value = nan"), "NaN"),
        (MILD + "[data]\nfile = 'absent.csv'", "absent.csv.*cannot read"),
        (SPECTRUM + "operator = 'p_y'", "operator: unknown name 'p_y'"),
        (SPECTRUM + "operator = 'x'\nlevels = 0", "levels"),
        (SPECTRUM.replace('"x"', '"x", "x"') + "operator = 'x'", "twice"),
        (SDE.replace('"v", "-x', '"-x'), "drift must have 2 entries"),
        (SDE.replace("[0.0, 1.0]", "[0.0, 1.0, 1.0]"), "noise"),
        (SDE.replace("0.2*x^3", "log(x - 100)"), "not finite at the mean of the start"),
        (SDE.replace("[0.5, 0.5]", "[0.5, 0.5, 1]"), "initial: the sizes disagree"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_is_named_with_its_file_and_key(write, text, cause):
    with pytest.raises(hg.HGError, match=f"bad.toml: .*{cause}"):
        hg.load_problem(write("bad.toml", text))


@pytest.mark.parametrize("path", [3.5, None, b"p.toml", ["p.toml"]])
def test_a_path_of_the_wrong_type(path):
    with pytest.raises(hg.InputError, match="text or a Path"):
        hg.load_problem(path)
