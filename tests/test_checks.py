import subprocess
import sys
from collections import deque
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import autograd
import numpy as np
import pandas as pd
import pennylane.numpy as pnp
import pytest
import scipy.sparse

import hgcore as hg
from hgcore._checks import file_path, finite_array, fraction, positive, real, whole
from support.frameworks import DeviceArray, Tensor, Tracer

pytestmark = pytest.mark.filterwarnings("error")
ROW, SQUARE = [0.5, 2.0], [[0.5, 0.0], [1.0, 2.0]]
MASKED = np.ma.masked_equal([1.0, -999.0], -999)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pd.Series(ROW, index=[7, 3]), ROW),
        (pd.Series(ROW, dtype=object), ROW),
        (pd.Series(ROW, dtype="Float64"), ROW),
        (pd.Series(ROW, dtype="category"), ROW),
        (pd.Index(ROW), ROW),
        (pd.DataFrame({"a": [0.5, 1.0], "b": pd.array([0, 2], dtype="Int64")}), SQUARE),
        ([pd.Series(row) for row in SQUARE], SQUARE),
        ([Fraction(1, 2), Decimal(2)], ROW),
        (Fraction(1, 2), 0.5),
        (Decimal("0.5"), 0.5),
        ([10**30], [1e30]),
        (np.ma.array(ROW, mask=False), ROW),
        (pnp.array(ROW), ROW),
        ([pnp.array(0.5), 2], ROW),
        (DeviceArray(SQUARE), SQUARE),
        ([Tensor(0.5), DeviceArray(2)], ROW),
        (scipy.sparse.csr_array(SQUARE), SQUARE),
        (scipy.sparse.coo_matrix(SQUARE), SQUARE),
    ],
)
def test_arrays_of_every_make_become_plain_floats(given, expected):
    array = finite_array(given, "x")
    assert type(array) is np.ndarray and array.dtype == float and array.tolist() == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MASKED, r"masked value at index \[1\]"),
        (list(MASKED), r"masked value at index \[1\]"),
        (deque(MASKED), r"masked value at index \[1\]"),
        ([ROW, MASKED], r"masked value at index \[1, 1\]"),
        (np.ma.masked, "masked"),
        ([1.0, None], r"missing value at index \[1\]"),
        ([1.0, pd.NA], r"missing value at index \[1\]"),
        (pd.Series([1, None], dtype="Int64"), r"missing .* at index \[1\]"),
        (pd.DataFrame({"a": ROW, "b": [None, 1.0]}), r"missing .* at index \[0, 1\]"),
        (pd.Series([1.0, "2"]), r"not '2' at index \[1\]"),
        (pd.Series(pd.to_datetime(["2020-01-01"])), "real numbers"),
        ([np.timedelta64(1, "ns")], "real numbers"),
        ([Fraction(1), 1j], "real numbers"),
        ([1, Decimal("sNaN")], r"NaN or infinity at index \[1\]"),
        ([1, 10**400], r"NaN or infinity at index \[1\]"),
        ([[1], [1, 2]], "rectangular"),
        ([1.0, Tracer(2.0)], r"index \[1\] is being traced"),
        (Tensor(ROW, requires_grad=True), "gradient would be lost"),
        (None, "real numbers"),
    ],
)
def test_an_entry_that_is_no_number_is_named(given, message):
    with pytest.raises(hg.InputError, match=message):
        finite_array(given, "x")


def test_complex_objects_where_they_are_allowed():
    assert finite_array([Fraction(1, 2), 1j], "x", allow_complex=True).tolist() == [0.5, 1j]


def test_the_callers_array_is_copied():
    column = pd.Series(ROW)
    finite_array(column, "x")[0] = 9
    assert column.tolist() == ROW


def test_a_sparse_matrix_is_sized_before_it_is_made_dense():
    with pytest.raises(hg.TooLargeError, match="sparse"):
        finite_array(scipy.sparse.coo_array((10**7, 10**7)), "x")


@pytest.mark.parametrize("make", [np.array, pnp.array, DeviceArray, Tensor])
def test_scalars_of_every_make(make):
    assert type(whole(make(3), "n")) is int and whole(make(3), "n") == 3
    assert [check(make(0.25), "x") for check in (real, positive, fraction)] == [0.25] * 3
    for check, wrong in [(whole, 2.5), (whole, True), (real, [1.0, 2.0]), (real, 1j), (real, np.nan)]:
        with pytest.raises(hg.InputError, match="x must be"):
            check(make(wrong), "x")


@pytest.mark.parametrize("wrong", [np.ma.masked, np.ma.array(1.0, mask=True), 10**400, np.timedelta64(1, "ns"), "1"])
def test_what_only_looks_like_a_real_number(wrong):
    with pytest.raises(hg.InputError):
        real(wrong, "x")


@pytest.mark.parametrize("use", [lambda x: real(x, "x"), lambda x: finite_array([x, 1.0], "x")[0]])
def test_a_gradient_is_never_lost_in_silence(use):
    with pytest.raises(hg.InputError, match="gradient would be lost"):
        autograd.grad(use)(0.5)


def test_paths():
    assert file_path("a/b") == file_path(Path("a/b")) == Path("a/b")
    for wrong in (3.5, 1, None, ["a"], "", "a\0"):
        with pytest.raises(hg.InputError, match="path must"):
            file_path(wrong)


def test_no_framework_is_imported():
    script = (
        "import sys; from hgcore._checks import finite_array; finite_array([[1], range(1)], 'x');"
        "assert not {'pandas', 'jax', 'torch', 'autograd'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
