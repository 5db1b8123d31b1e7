import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore.files._table import read_table
from support.operators import DATA
from support.tables import workbook

CLEAN = (DATA / "york.csv").read_text()
NAMES = ["x", "sx", "y", "sy"]
VALUES = np.loadtxt(io.StringIO(CLEAN), delimiter=",", skiprows=1)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def columns(path, names=NAMES, **options):
    table = read_table(path, names, **options)
    return np.column_stack([table.column(name) for name in names])


FORMS = {
    "clean": CLEAN,
    "windows": b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Größen in µm\n" + EUROPEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas in tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.split()),
    "declared separator": "sep=;\n" + EUROPEAN,
    "aligned": "  " + CLEAN.replace(",", "    "),
    "spaces and case": " X , SX,Y ,Sy\n" + BODY.replace(",", " , "),
    "title": "Pearson's x, y data, 1901\n1901\n\n" + CLEAN,
    "padded title": "York,,,\n,,,\n" + CLEAN + ",,,\n\n",
    "comments": '# x, y and "their errors\n' + CLEAN.replace("\n3.3", "\n# moved, 1, 2, 3\n\n3.3") + "% end\n",
    "numpy header": "# x sx y sy\n" + BODY.replace(",", " "),
    "fortran": "x sx y sy\n" + "\n".join(" ".join(f"{x:.8E}".replace("E", "D") for x in row) for row in VALUES),
    "unused text column": "".join(line + ',"a, b"\n' for line in CLEAN.split()),
    "numbered labels": "run," + HEADER + "\n" + "".join(f"#{k},{line}\n" for k, line in enumerate(BODY.split())),
    "trailing commas": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "xlsx": workbook([["notes"]], [["York"], [], NAMES, *VALUES.tolist()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_numbers(write, form):
    assert np.array_equal(columns(write("york.csv", FORMS[form])), VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("4.4,0.5", ",0.5"), "row 4, column 'y' is empty"),
        (CLEAN.replace("4.4,0.5", "NA,0.5"), "row 4, column 'y': 'NA' is not a number"),
        (CLEAN.replace("4.4,0.5", "nan,0.5"), "row 4, column 'y'"),
        (CLEAN.replace("1.8,", "#N/A,"), "row 4, column 'x'"),
        (CLEAN.replace("4.4,0.5", "4,4,0.5"), "row 4 has 5 cells"),
        (CLEAN.replace(",", " ").replace("4.4 0.5", "0.5"), "row 4 has 3 cells"),
        (CLEAN.replace("1.8,", '"1.8,'), "quotation"),
        (CLEAN + "total,1,2,3\n", "row 12 is labelled 'total'"),
        (EUROPEAN.replace("4,4;0,5", "4.4;0,5"), "decimal"),
        ("x;sx;y;sy\n1,234;1;2;3\n", "could be 1234 or 1.234"),
        ("x;sx;y;sy\n1.234;1;2;3\n", "could be 1.234 or 1234"),
        (CLEAN.replace("sy", "y"), "2 columns are named 'y'"),
        (CLEAN.replace("sy", "syy"), "did you mean 'syy'"),
        ("run," + HEADER + "\nfirst,1,2,3,4\n#2,1,2,3,4\n", "row 3 .* a label or a comment"),
        ("run," + HEADER + "\nfirst,1,2,3,4\n#2,1,2,,4\n", "row 3 .* a label or a comment"),
        ("run," + HEADER + "\n#1,1,2,3,4\n#2,1,2,,4\n", "row 3, column 'y' is empty"),
        ("run," + HEADER + "\n#1,1,2,3,4\n#2,1,2\n", "row 3 has 3 cells"),
        ("run," + HEADER + "\n#1,1,2,3,4\n#2,NA,NA,NA,NA\n", "row 3, column 'x'"),
        (BODY, "no header"),
        (HEADER, "no rows"),
        (b"PK\x03\x04junk", "xlsx"),
        (workbook([NAMES, [1, 2, 3, 4]], [NAMES, [5, 6, 7, 8]]), "several sheets"),
        (workbook([NAMES, [1, 2, None, 4]]), "row 2, column 'y' is empty"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_what_cannot_be_read_is_named(write, content, cause):
    with pytest.raises(hg.InputError, match=cause):
        columns(write("data.csv", content))


def test_options_settle_what_is_ambiguous(write):
    assert columns(write("a.csv", "x;y\n1,234;2\n"), ["x"], decimal=",").tolist() == [[1.234]]
    assert columns(write("b.csv", "σ;y\n3;2\n".encode("cp1253")), ["σ"], encoding="cp1253").tolist() == [[3]]
    assert columns(write("c.csv", "Flow Rate;y\n1.234,5;2\n"), ["flow_rate"]).tolist() == [[1234.5]]


def test_limits(write):
    with pytest.raises(hg.TooLargeError, match="rows"):
        columns(write("long.csv", "x\n" + "1\n" * 250_000), ["x"])


@settings(max_examples=600)
@given(
    st.one_of(
        st.binary(max_size=40),
        st.text('xy012.,;\t "\n#e-\x00', max_size=40).map(lambda text: ("x,y\n" + text).encode()),
    )
)
def test_any_bytes_give_numbers_or_our_own_error(tmp_path, content):
    (path := tmp_path / "data.csv").write_bytes(content)
    with contextlib.suppress(hg.HGError):
        assert np.isfinite(columns(path, ["x", "y"])).all()
