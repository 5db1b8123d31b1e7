import numpy as np
import pytest

import hgcore as hg
from support.tables import ROWS, SHEET, T, Y, calculated, read, workbook

HEAD, RUNS = "run,t,y\n", "A,0,1.1\nB,1,1.9\nC,2,3.2\nD,3,3.9\n"


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        *((f"{HEAD}{RUNS}{label},6,10.1\n", [6]) for label in ("TOTAL", "Grand total:", "Summe", "Итого", "合计", "Σ")),
        *((f"{HEAD}{RUNS}{label},1.5,2.53\n", [6]) for label in ("mean", "Average (n=4)", "Moyenne", "Mean of runs")),
        (f"{HEAD}Total,6,10.1\n{RUNS}", [2]),
        (f"{HEAD}{RUNS}\nMean,1.5,2.525\nSD,1.29,1.26\nn,4,4\nMax,3,3.9\n", [7, 8, 9, 10]),
        (f"{HEAD}{RUNS}Std. Dev.,,1.26\n", [6]),
        (f"{HEAD}A,0,1.1\nB,1,1.9\nSubtotal,1,3\nC,2,3.2\nD,3,3.9\nSubtotal,5,7.1\nTotal,6,10.1\n", [4, 7, 8]),
        (f"t,y\n{ROWS}Total,10.1\n", [6]),
        ("t,y,remark\n" + ROWS.replace("\n", ",\n") + "6,10.1,sum\n", [6]),
        ((HEAD + RUNS + "Gesamt,6,10.1\n").replace(",", ";").replace(".", ","), [6]),
        (calculated(workbook([*SHEET, ["=SUM(A2:A5)", "=AVERAGE($B$2:$B$5)"]]), [6, 2.525]), [6]),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_row_that_says_it_is_a_summary_is_left_out_and_named(write, content, rows):
    values, notes = read(write("data.csv", content))
    assert values == [T, Y]
    assert all(f"row {row}" in notes for row in rows)


@pytest.mark.parametrize(
    ("content", "row"),
    [
        (f"t,y\n{ROWS}6,10.1\n", 6),
        (f"t,y\n{ROWS}1.5,2.525\n", 6),
        (f"t,y\n{ROWS}1.5,2.5\n", 6),
        (f"t,y\n{ROWS}1.5,10.1\n", 6),
        (f"t,y\n6,10.1\n{ROWS}", 2),
        (f"t,y\n{ROWS}6,10.1\n1.5,2.525\n1.29,1.26\n", 6),
        ("t,y\n1,12\n2,15\n3,9\n4,14\n10,50\n", 6),
        (f"{HEAD}{RUNS},6,10.1\n", 6),
        (f"{HEAD}{RUNS}Jumla,6,10.1\n", 6),
        (f"{HEAD}{RUNS}Total,7,12.4\n", 6),
        (f"{HEAD}{RUNS}Subtotal,7,12.4\nE,4,5.1\n", 6),
        (f"{HEAD}{RUNS}SD,1.29,1.26\n", 6),
        (f"{HEAD}{RUNS}Mean,1.5,2.525\nSE,0.1,0.2\n", 7),
        (workbook([*SHEET, [6, sum(Y)]]), 6),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_row_that_may_be_a_summary_is_refused(write, content, row):
    with pytest.raises(hg.InputError, match=f"row {row} .* summary.* if it is a measurement"):
        read(write("data.csv", content))


@pytest.mark.parametrize(
    "labels",
    [
        ["ND", "SD", "TN", "TX"],
        ["Ann", "Bo", "Min", "Max"],
        ["N", "S", "E", "W"],
        ["good", "average", "poor", "average"],
        ["total", "dissolved", "total", "dissolved"],
        ["mean"] * 4,
        ["Shell", "Total", "BP", "Eni"],
        ["a", "b", "c", "total nitrogen"],
    ],
    ids="-".join,
)
def test_labels_of_measurements_are_kept(write, labels):
    y = [1.1, 3.9, 3.2, 1.9]
    content = HEAD + "".join(f"{label},{t},{value}\n" for label, t, value in zip(labels, T, y, strict=True))
    assert read(write("data.csv", content))[0] == [T, y]


@pytest.mark.parametrize(
    "columns",
    [
        [[0, 1, 2, 3], [0, 2, 4, 6]],
        [[1, 2, 3], [1.25, 2.5, 3.75]],
        [[0, 1, 2, 3], [0.01, 1.02, 1.98, 3.01]],
        [[0, 1000, 2000, 3000, 6000], [5.1, 4.2, 3.3, 2.9, 1.2]],
        [[1, 2, 1, 2, 1.5], [3.11, 4.25, 3.07, 4.31, 3.92]],
        [[1, 1, 2, 4, 8], [2, 2, 4, 8, 16]],
        [[1e308, 1e308, 1e-320, 1e308], [1, 2, 3, 5]],
        [[5, 5, 5, 5], [0, 0, 0, 0]],
    ],
)
def test_regular_series_are_not_summaries(write, columns):
    content = "t,y\n" + "".join(f"{t},{y}\n" for t, y in zip(*columns, strict=True))
    assert read(write("data.csv", content))[0] == columns


def test_random_tables_are_kept_and_their_totals_refused(write):
    generator = np.random.default_rng(0)
    for _ in range(60):
        rows = generator.uniform(1, 9, (generator.integers(4, 30), 2)).round(2)
        content = "t,y\n" + "".join(f"{t},{y}\n" for t, y in rows)
        assert read(write("data.csv", content))[0] == rows.T.tolist()
        for t, y in rows.sum(axis=0), rows.mean(axis=0):
            with pytest.raises(hg.InputError, match=f"row {len(rows) + 2} "):
                read(write("data.csv", content + f"{t:.3f},{y:.3f}\n"))
