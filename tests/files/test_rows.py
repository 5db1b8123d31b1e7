import pytest

import hgcore as hg
from support.tables import ROWS, SHEET, T, Y, read, workbook

SPACED = ROWS.replace(",", " ")
GIVEN = {"columns": ["t", "y"]}


def named(names, delimiter=" "):
    return "".join(f"{name},{row}\n" for name, row in zip(names, ROWS.split(), strict=True)).replace(",", delimiter)


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        *((f"t,y\n{units}\n{ROWS}", {}, "row 2") for units in ("s,V", "[s],[nA]", "s,nA", "-,1/s", "%,V", ",°C")),
        (f"t,y\nTime,Signal\ns,V\n{ROWS}", {}, "row 2, row 3"),
        (f"t y\ns\n{SPACED}", {}, "row 2"),
        (workbook([SHEET[0], ["s", "V"], *SHEET[1:]]), {}, "row 2"),
        (f"Run 5\nt,y\n{ROWS}", {}, "row 1"),
        (f"t,y\n{ROWS}#4,5.0\n", {}, "row 6"),
        (f"t,y\n{ROWS}#N/A means not measured\n", {}, "row 6"),
        ("t,y\n" + ROWS.replace("\n2", "\n,\n2"), {}, "row 4"),
        (f"t,y\n{ROWS},\n".replace("\n", "\n\n"), {}, ""),
        (ROWS, GIVEN, ""),
        (SPACED, GIVEN, ""),
        (ROWS.replace(",", ";").replace(".", ","), GIVEN, ""),
        (f"Zeit,Spannung\ns,V\n{ROWS}", GIVEN, "row 1, row 2"),
        (f"t,y\n{ROWS}", GIVEN, "row 1"),
        (f"Run 5 of 7\n{ROWS}", GIVEN, "row 1"),
        (named("ABCD"), {"columns": ["", "t", "y"]}, ""),
        ('"t" "y"\n' + named(['"1"', '"2"', '"5"', '"9"']), {}, "row names"),
        ('"t","y"\n' + named(['"a"', '"b"', '"c"', '"d"'], ","), {}, "row names"),
        ("t\ty\n" + named("1234", "\t"), {}, "row names"),
        ("t y\n" + named("ABCD"), {}, "row names"),
        ("   t    y\n" + named("0123", "  "), {}, "row names"),
        ('"","t","y"\n' + named(['"1"', '"2"', '"3"', '"4"'], ","), {}, ""),
        (",t,y\n" + named("0123", ","), {}, ""),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_the_data_are_found_and_other_rows_named(write, content, options, note):
    values, notes = read(write("data.csv", content), **options)
    assert values == [T, Y]
    assert note in notes
    assert bool(note) == bool(notes)


@pytest.mark.parametrize(
    "row", ["#N/A,#N/A", "#DIV/0!,#VALUE!", "#NAME?,", "#WERT!,1", "NaN,NaN", "NA,NA", "4,", "4,-"]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_missing_value_is_refused_or_left_out_on_request(write, row, delimiter):
    for content, line in (f"t,y\n{ROWS}{row}\n", "row 6"), (f"t,y\n{row}\n{ROWS}", "row 2"):
        path = write("data.csv", content.replace(",", delimiter))
        with pytest.raises(hg.InputError, match=f'{line}, .*missing = "skip"'):
            read(path)
        values, notes = read(path, skip_missing=True)
        assert values == [T, Y]
        assert line in notes


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (ROWS, {}, "no header.*columns ="),
        (SPACED, {}, "no header.*columns ="),
        ("My data\n" + ROWS, {}, "columns ="),
        (named("ABCD", ","), {}, "columns ="),
        (f"y,t\n{ROWS}", GIVEN, "header in row 1 has it in place 2"),
        (named("ABCD", ","), GIVEN, "row 1 has 3 cells but columns has 2"),
        (f"NA,NA\n{ROWS}", GIVEN, "row 1"),
        (f"t,y\n<0.1,<0.5\n{ROWS}", {}, "row 2"),
        (f"t,y\n{ROWS}4,1.2x\n", {"skip_missing": True}, "row 6"),
        (f"t,y\n{ROWS}####,####\n", {}, "row 6"),
        (f"t y\n{SPACED}#N/A #N/A\n", {}, "row 6"),
        ("t,y\n1,NA\n", {"skip_missing": True}, "no rows of data.*row 2"),
        ("t,y\n1,1,1\n2,1,9\n3,3,2\n", {}, "row 2 has 3 cells"),
        ("t y\n" + SPACED.replace("\n", " 0.1\n"), {}, "row 2 has 3 cells"),
        ("run,t,y\nA,0,1\nrun,t,y\nB,1,2\n", {}, "row 3"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_what_is_not_data_is_not_guessed_at(write, content, options, cause):
    with pytest.raises(hg.InputError, match=cause):
        read(write("data.csv", content), **options)


def test_an_error_value_in_the_only_column_is_no_comment(write):
    with pytest.raises(hg.InputError, match="row 3"):
        read(write("data.csv", "y\n1\n#N/A\n2\n"), ["y"])
