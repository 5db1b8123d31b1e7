"""Data tables as people save them. Whatever is truly ambiguous is refused, never guessed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from hgcore._checks import Array, brief
from hgcore._errors import InputError, TooLargeError
from hgcore.files._cells import Cell, Row, Uncalculated, is_missing, left_out
from hgcore.files._layouts import MAX_CELLS, Header, Layout, find_header, given_header, limited, text_layouts
from hgcore.files._names import Names
from hgcore.files._numbers import as_number, as_numbers, is_number, marks_shown
from hgcore.files._rows import (
    empty_rows,
    has_row_names,
    require_rectangle,
    without_comments,
    without_own_header,
    without_units,
)
from hgcore.files._summaries import find_summaries
from hgcore.files._text import decode, read_bytes
from hgcore.files._workbook import read_sheets

MAX_MEGABYTES = 50
# The first bytes of each format.
_XLS = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class Table:
    """`lines` are the numbers of its rows in the file or sheet. `notes` name the rows that were left out."""

    lines: list[int]
    notes: tuple[str, ...]
    _names: Names
    _columns: list[list[Cell]]
    _mark: str | None

    def has(self, name: str) -> bool:
        return bool(self._names.matches(name))

    def column(self, name: str) -> Array:
        cells = self._columns[self._names.index(name)]
        values = as_numbers(cells, self._mark or ".")
        # While the decimal mark is open, a cell must read the same with either.
        bad = np.isnan(values) if self._mark else values != as_numbers(cells, ",")
        if bad.any():
            k = int(bad.argmax())
            raise InputError(f"row {self.lines[k]}, column {brief(name)}{_fault(cells[k], self._mark)}")
        return values


def _fault(cell: Cell, mark: str | None) -> str:
    skip = 'set missing = "skip" under [data] to leave out such rows'
    if isinstance(cell, Uncalculated):
        return f": the formula {brief(cell)} was never calculated; open the workbook in a spreadsheet and save it"
    if not str(cell).strip():
        return f" is empty; fill it in, or {skip}"
    if is_missing(cell):
        return f": {brief(cell)} is not a number; correct it, or {skip}"
    if not is_number(cell):
        return f": {brief(cell)} is not a number"
    if mark:
        return f": {brief(cell)} is not a number with the decimal mark {mark!r}"
    readings = " or ".join(f"{x:g}" for x in (as_number(cell, "."), as_number(cell, ",")) if x is not None)
    return (
        f": {brief(cell)} could be {readings}, and the file does not show one decimal mark; "
        'set decimal = "." or "," under [data]'
    )


def read_table(
    path: Path,
    wanted: Collection[str],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: list[str] | None = None,
    skip_missing: bool = False,
) -> Table:
    """`wanted` are the names that may be asked for. Only their columns decide which rows are data."""
    if columns is not None and not any(name.strip() for name in columns):
        raise InputError("columns must name at least one column")
    layouts = _layouts(read_bytes(path, MAX_MEGABYTES), encoding, sheet)
    header = find_header(layouts, wanted) if columns is None else given_header(layouts, columns)
    header, rows, notes = _data_rows(header, wanted)
    used = _used(header, wanted)
    width = len(header.cells)
    if len(rows) * width > 4 * MAX_CELLS:
        raise TooLargeError(f"a table is limited to {MAX_CELLS:,} cells")
    lines = [line for line, _ in rows]
    cells = [[row[k] if k < len(row) else "" for _, row in rows] for k in range(width)]
    mark = decimal or _decimal_mark(cells, used, header.layout.delimiter)

    gone: set[int] = set()
    if used:
        gone, found = find_summaries(lines, cells, used, mark)
        notes += found
    if skip_missing:
        missing = {row for k in used for row in _missing_rows(cells[k], mark)} - gone
        notes += left_out([lines[row] for row in sorted(missing)], "for a missing value")
        gone |= missing
    if gone:
        kept = [row for row in range(len(lines)) if row not in gone]
        if not kept:
            raise InputError(f"it has no rows of data. {' '.join(notes)}")
        lines = [lines[row] for row in kept]
        cells = [[column[row] for row in kept] for column in cells]
    return Table(lines, tuple(notes), Names(header.cells), cells, mark)


def _missing_rows(column: Sequence[Cell], mark: str | None) -> list[int]:
    unread = np.flatnonzero(np.isnan(as_numbers(column, mark or ".")))
    return [row for row in map(int, unread) if is_missing(column[row])]


def _layouts(data: bytes, encoding: str | None, sheet: str | None) -> list[Layout]:
    if data.startswith(_XLS):
        raise InputError("it is an old Excel workbook; save it as xlsx or CSV")
    if data.startswith(_ZIP):
        return [Layout(partial(list[Row], rows)) for rows in read_sheets(data, sheet).values()]
    return text_layouts(decode(data, encoding))


def _used(header: Header, wanted: Collection[str]) -> set[int]:
    names = Names(header.cells)
    return {k for name in wanted for k in names.matches(name)}


def _data_rows(header: Header, wanted: Collection[str]) -> tuple[Header, list[Row], list[str]]:
    """The header, widened if the rows have names; the rows that line up with it; and notes on all others."""
    rows = limited(header.layout.read())
    used = _used(header, wanted)
    empty = empty_rows(rows, header)
    above = left_out([line for line, _ in rows if line < header.line], f"above the header in row {header.line}")
    rows, comments = without_comments([row for row in rows if row[0] > header.line], header, used)
    rows, words = without_units(rows, used) if header.line else without_own_header(rows, header, used)
    if not rows:
        raise InputError("it has no rows of data" + (f" under the header in row {header.line}" if header.line else ""))
    notes = above + words + comments + left_out([k for k in empty if rows[0][0] < k < rows[-1][0]], "as empty")
    if used and has_row_names(rows, header, used):
        notes.append(f"The header in row {header.line} is one cell short, so the first column is taken as row names.")
        header = replace(header, cells=["", *header.cells])
    # A sheet's cells keep their columns, so remarks may stand beside a table that has its own header.
    if used and (header.layout.delimiter or not header.line):
        require_rectangle(rows, header)
    return header, rows, notes


def _decimal_mark(columns: Sequence[Sequence[Cell]], used: set[int], delimiter: str | None) -> str | None:
    """None when the cells and the delimiter leave it open."""
    cells = [cell for k in used for cell in columns[k] if isinstance(cell, str)]
    text = "".join(cells)
    if "," not in text and "." not in text:
        return "."
    if "," not in text and any(marks_shown([cell]) for cell in cells):
        return "."
    shown = marks_shown(cells)
    # In a sheet, a label or remark in another column says nothing of how a stray cell of text was typed.
    if not shown and (delimiter or len(cells) == sum(len(columns[k]) for k in used)):
        shown = marks_shown(chain.from_iterable(columns))
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return "." if delimiter != ";" and "," not in text else None
