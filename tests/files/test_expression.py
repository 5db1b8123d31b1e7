import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore.files._expression import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2**3^2", 512),
        ("2^-1 - 8/4/2", -0.5),
        ("1 -\n 2 - 3", -4),
        ("1.5e1 + .5 − 3 × 2", 9.5),
        ("ln(exp(2)) * sqrt(abs(-4))", 4),
        ("min(3, 1, 2) + max(-1, -2) + lgamma(3) - log(2)", 0),
        ("where(1 + 1 <= 2, 5, 7) - (3 > 2) - (2 < 2) - (2 ≥ 2)", 3),
        ("lambda * gamma + E - I + σ_1", 2 * 3 + 5 - 7 + 11),
    ],
)
def test_arithmetic(text, value):
    assert parse(text)({"lambda": 2, "gamma": 3, "E": 5, "I": 7, "σ_1": 11}) == pytest.approx(value)


def test_products_keep_their_order():
    assert parse("x*p - p*x")({"x": hg.q(0), "p": hg.p(0)}) == 1j


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the end"),
        ("2 x", "expected an operator"),
        ("x²", "column 2"),
        ("1 +\n(x", r"expected '\)'.*line 2"),
        ("__import__('os')", "unknown function"),
        ("x.real", "expected an operator"),
        ("expp(x)", "did you mean 'exp'"),
        ("xx", "did you mean 'x'"),
        ("1/0", "not finite"),
        ("9^9^9^9", "not finite"),
        ("1e999", "1e308"),
        ("(" * 5000 + "1" + ")" * 5000, "nesting"),
        ("-" * 5000 + "1", "nesting"),
        ("x^1000", "degree"),
        ("exp(x)", "polynomial"),
        ("2^x", "exponent"),
        ("1/x", "divided"),
        ("x < 1", "polynomial"),
        ("1 < 2 < 3", "one comparison at a time"),
        ("max(1)", "two or more"),
        ("where(1, 2)", "takes 3"),
        ("exp(1, 2)", "takes 1"),
    ],
)
def test_faults_are_named(text, cause):
    with pytest.raises(hg.HGError, match=cause):
        parse(text)({"x": hg.q(0)})


def test_an_overlong_expression_is_refused():
    with pytest.raises(hg.TooLargeError, match="characters"):
        parse("1+" * 3_000_000 + "1")


PIECES = ["x", "y", "0", "2", "1e308", ".5", "1j", "+", "-", "*", "/", "^", "(", ")", "exp(", "erf(", "cbrt(", " "]
PIECES += ["min(", "where(", ",", "<", ">="]


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=9).map("".join)))
def test_any_text_gives_a_value_or_our_own_error(text):
    for value in (hg.q(0), np.array([1.0, -2.0])):
        with contextlib.suppress(hg.HGError):
            assert parse(text)({"x": value, "y": value}) is not None


def test_any_name_in_backticks():
    assert parse("2*`a + b` - `c`^2")({"a + b": 5.0, "c": 3.0}) == 1
