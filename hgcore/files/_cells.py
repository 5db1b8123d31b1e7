"""What a cell of a table may hold besides a number, and how messages name rows."""

import re
from collections.abc import Sequence
from typing import TypeAlias

# A workbook's numbers stay numbers: they have no decimal mark to be misread.
Cell: TypeAlias = str | float
Row: TypeAlias = tuple[int, Sequence[Cell]]

# Spreadsheets translate their error values.
_ERROR = re.compile(
    r"#(N/?A( N/A)?|N/[DB]|NV|Н/Д|[¡¿]?(DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL|VALEUR|NOM"
    r"|NOMBRE|VALORE?|NOME|RIF|WAARDE|DEEL/0|ДЕЛ/0|ЗНАЧ|ССЫЛКА|ИМЯ|ЧИСЛО)[!?])|Err:\d{3}",
    re.IGNORECASE,
)
_ABSENT = re.compile(r"n/?a|n\.a\.?|<na>|[+-]?nan(\(ind\))?|null|none|missing|-?1\.#(ind|qnan)0*", re.IGNORECASE)
_PLACEHOLDERS = ("", "-", "--", "–", "—", ".", "?")
_LISTED_RUNS = 12
_SPELLED_OUT = 4  # A longer run of rows is named by its ends.


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


class Aggregate(float):
    """The value of a formula, such as SUM, over other rows of its own column."""


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_error(cell: Cell) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell.strip()) is not None


def is_placeholder(cell: Cell) -> bool:
    """Stands for no value among data, and for no unit among units."""
    return isinstance(cell, str) and cell.strip() in _PLACEHOLDERS


def is_missing(cell: Cell) -> bool:
    if not isinstance(cell, str) or cell.strip() == "nA":  # Nanoamperes.
        return False
    return is_placeholder(cell) or is_error(cell) or _ABSENT.fullmatch(cell.strip()) is not None


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def named_rows(lines: Sequence[int]) -> str:
    """Such as "row 2, row 5 to row 9". A long list ends in a count."""
    runs: list[list[int]] = []
    for line in lines:
        if runs and runs[-1][-1] == line - 1:
            runs[-1].append(line)
        else:
            runs.append([line])
    parts = []
    for run in runs[:_LISTED_RUNS]:
        if len(run) > _SPELLED_OUT:
            parts.append(f"row {run[0]} to row {run[-1]}")
        else:
            parts += [f"row {line}" for line in run]
    more = sum(map(len, runs[_LISTED_RUNS:]))
    return ", ".join(parts) + (f" and {more:,} more" if more else "")


def left_out(lines: Sequence[int], reason: str) -> list[str]:
    """A note, unless there are no such rows."""
    return [f"Left out of the data, {reason}: {named_rows(lines)}."] if lines else []
