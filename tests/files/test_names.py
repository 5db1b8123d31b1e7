import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hgcore as hg
from hgcore.files._expression import parse
from hgcore.files._names import Names
from support.tables import ROWS, T, Y, read


@pytest.mark.parametrize("header", ["t (s),y (V)", "t [s],y[V]", "t/s,y/V", "t / s,y / V", "T (m/s),Y (J/(kg K))"])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_unit_in_the_header_may_be_left_off(write, header, delimiter):
    assert read(write("data.csv", f"{header}\n{ROWS}".replace(",", delimiter)))[0] == [T, Y]


@pytest.mark.parametrize(
    ("header", "name", "found"),
    [
        (["Petal.Length", "Petal.Width"], "petal_width", [1]),
        (["dy/dt", "dy/dx"], "dy_dx", [1]),
        (["T", "t (s)"], "t", [1]),
        (["t (ms)", "t"], "t", [1]),
        (["a", "b", "a_b"], "a - b", []),
        (["1/T", "y"], "1", []),
        (["y", "y_2"], "y/2", []),
    ],
)
def test_the_closest_spelling_wins(header, name, found):
    assert Names(header).matches(name) == found


def test_a_short_name_of_two_columns_is_an_error_only_when_used(write):
    path = write("data.csv", "t (s),t (ms),y\n1,1000,5\n")
    assert read(path, ["y", "t_ms", "t (s)"])[0] == [[5], [1000], [1]]
    with pytest.raises(hg.InputError, match="2 columns are named 't'; write t_s or t_ms"):
        read(path)


@given(st.lists(st.from_regex(r"[ab2θ²][ab2θ ./()%+-]{0,5}[b2)%]", fullmatch=True), min_size=1, max_size=4))
def test_every_column_has_a_listed_spelling_that_parses(header):
    header = list(dict.fromkeys(" ".join(name.split()) for name in header))
    names = Names(header)
    with pytest.raises(hg.InputError) as fault:
        names.index("unknown")
    spellings = re.search("among (.*?);", str(fault.value))[1].split(", ")
    assert [names.index(parse(spelling).value) for spelling in spellings] == list(range(len(header)))
