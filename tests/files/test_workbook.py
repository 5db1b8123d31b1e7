import datetime

import pytest

import hgcore as hg
from support.tables import SHEET, T, Y, calculated, read, workbook

FORMULAS = workbook([*SHEET, ["=A5+1", "=B5+1"]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FORMULAS, "row 6, column 't': the formula '=A5\\+1' was never calculated"),
        (calculated(FORMULAS, [0, 0]), "row 6.*never calculated"),
        (workbook([SHEET[0], ["=1+1", "=2+2"], *SHEET[1:]]), "row 2.*never calculated"),
        (workbook([*SHEET, [4, "1,234"]]), "row 6.*'1,234' could be 1234 or 1.234"),
        (workbook([*SHEET, [4, "1,234", "2.5"]]), "row 6.*could be"),
        (workbook([*SHEET, [4, True]]), "row 6.*'TRUE' is not a number"),
        (workbook([*SHEET, [datetime.date(2020, 1, 2), 5]]), "row 6.*2020-01-02.* is not a number"),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("skip", [False, True])
def test_a_cell_that_holds_no_sure_number_is_named(write, content, cause, skip):
    with pytest.raises(hg.InputError, match=cause):
        read(write("data.xlsx", content), skip_missing=skip)


@pytest.mark.parametrize(
    ("content", "options", "last"),
    [
        (calculated(FORMULAS, [4, 4.9]), {}, 4.9),
        (workbook([*SHEET, [4, "1,234"]]), {"decimal": ","}, 1.234),
        (workbook([*SHEET, [4, "1,234"]]), {"decimal": "."}, 1234),
        (workbook([*SHEET, [4, "4,9"]]), {}, 4.9),
        (workbook([*SHEET, [4, "4.900"]]), {}, 4.9),
        (workbook([*SHEET, [4, 4.9, "=A6*2"]]), {}, 4.9),
        (workbook([*SHEET[1:], [4, 4.9]]), {"columns": ["t", "y"]}, 4.9),
    ],
    ids=range(7),
)
def test_numbers_stay_numbers_beside_text_and_formulas(write, content, options, last):
    assert read(write("data.xlsx", content), **options)[0] == [[*T, 4], [*Y, last]]
