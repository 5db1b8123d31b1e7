"""Data tables as people save them. Whatever is truly ambiguous is refused, never guessed."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array, brief, nearest
from hgcore._errors import InputError, TooLargeError
from hgcore.files._numbers import as_number, is_number, marks_shown
from hgcore.files._text import canonical_name, decode, read_bytes

MAX_MEGABYTES = 50
MAX_ROWS = 200_000
MAX_CELLS = 5_000_000
_HEADER_SEARCH = 500
_COMMENTS = ("#", "%", "//", "!")
_Row: TypeAlias = tuple[int, list[str]]
_Layout: TypeAlias = tuple[str, Callable[[], Iterator[_Row]]]


def _key(name: str) -> str:
    """Spaces and hyphens inside a header stand for underscores, as expressions cannot have them."""
    return re.sub(r"[\s-]+", "_", canonical_name(name).replace("\u200b", "").strip().strip("'\""))


def _matches(header: list[str], name: str) -> list[int]:
    keys, wanted = [_key(cell) for cell in header], _key(name)
    exact = [k for k, key in enumerate(keys) if key == wanted]
    return exact or [k for k, key in enumerate(keys) if key.casefold() == wanted.casefold()]


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[_Row]
    mark: str | None

    def has(self, name: str) -> bool:
        return bool(_matches(self.header, name))

    def column(self, name: str) -> Array:
        found = _matches(self.header, name)
        if not found:
            listed = brief(", ".join(cell.strip() for cell in self.header))
            raise InputError(f"there is no column {brief(name)} among {listed}{nearest(name, map(_key, self.header))}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {brief(name)}; rename all but one")
        return np.array(
            [self._value(line, cells[found[0]] if found[0] < len(cells) else "", name) for line, cells in self.rows]
        )

    def _value(self, line: int, cell: str, name: str) -> float:
        value, where = as_number(cell, self.mark or "."), f"row {line}, column {brief(name)}"
        if not cell.strip():
            raise InputError(f"{where} is empty; fill it in or remove the row")
        if self.mark is None and value != (other := as_number(cell, ",")):
            readings = " or ".join(f"{x:g}" for x in (value, other) if x is not None)
            raise InputError(
                f"{where}: {brief(cell)} could be {readings}, and the file does not show one decimal mark; "
                'set decimal = "." or "," under [data]'
            )
        if value is None:
            hint = f" with the decimal mark {self.mark!r}" * is_number(cell)
            raise InputError(f"{where}: {brief(cell)} is not a number{hint}")
        return value


def _split(text: str, delimiter: str) -> Iterator[_Row]:
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text), start=1):
            yield number, [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ \t\n]+)', line)]
        return
    # A quotation mark in a comment must not open a field that swallows the rows after it.
    lines = (line.replace('"', "") if line.lstrip().startswith(_COMMENTS) else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.count("\n") and sum(map(is_number, re.split(r"[\n,;\t|]", cell))) > 1 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield reader.line_num, cells
    except csv.Error as fault:
        raise InputError(f"row {reader.line_num}: {fault}") from None


def _text_layouts(text: str) -> list[_Layout]:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return [(declared[1], partial(_split, "\n" + text[declared.end() :], declared[1]))]
    return [(delimiter, partial(_split, text, delimiter)) for delimiter in ",;\t| " if delimiter in text + ","]


def _sheet_layouts(data: bytes, sheet: str | None) -> list[_Layout]:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4e6 * MAX_MEGABYTES:
            raise TooLargeError(f"it unpacks to more than {4 * MAX_MEGABYTES} MB")
        sheets = {}
        for page in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            if sheet in (None, page.title):
                rows = (
                    ["" if cell is None else _spelled(cell) for cell in row] for row in page.iter_rows(values_only=True)
                )
                sheets[page.title] = _limited(enumerate(rows, start=1))
    except TooLargeError:
        raise
    except Exception as fault:
        raise InputError(f"it is not a readable xlsx workbook ({fault!r:.80})") from None
    if not sheets:
        raise InputError(f"it has no sheet {brief(sheet)}")
    return [(f"sheet {title!r}", partial(iter, rows)) for title, rows in sheets.items()]


def _spelled(cell: object) -> str:
    """A numeric cell gets an exponent, which no reading can take for grouped thousands."""
    return f"{cell:.17e}" if isinstance(cell, float) else str(cell)


def _limited(rows: Iterator[_Row]) -> list[_Row]:
    kept, cells = [], 0
    for line, row in rows:
        cells += len(row) + 1
        if any(cell.strip() for cell in row):
            kept.append((line, row))
        if len(kept) > MAX_ROWS or cells > MAX_CELLS:
            raise TooLargeError(f"a table is limited to {MAX_ROWS:,} rows and {MAX_CELLS:,} cells")
    return kept


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A in the first column is a bad cell, not a comment."""
    first = cells[0].strip()
    return first.startswith(_COMMENTS) and not re.fullmatch(
        r"#+|#[A-Z][A-Z/0_]*[!?]?", first if any(map(is_number, cells[1:])) else ""
    )


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    """A header may stand in a comment, as NumPy writes it."""
    first = cells[0].strip().lstrip("#%/!").strip() if _is_comment(cells) else cells[0]
    return [first] * bool(first or delimiter != " ") + cells[1:]


def _header(layout: _Layout, wanted: Collection[str]) -> tuple[tuple[int, bool, bool], int, list[str]]:
    """The row above the data that names most of the wanted columns: its merit, its line and its cells."""
    best: tuple[tuple[int, bool, bool], int, list[str]] = (0, False, False), 0, []
    delimiter, read = layout
    for line, row in islice(read(), _HEADER_SEARCH):
        if not any(cell.strip() for cell in row) or len(row) > 20_000:
            continue
        cells = _uncommented(row, delimiter)
        keys = {_key(cell).casefold() for cell in cells}
        merit = sum(_key(name).casefold() in keys for name in wanted), not _is_comment(row), delimiter != " "
        if best[0][0] and not _is_comment(row) and all(is_number(cell) for cell in row if cell.strip()):
            break
        if merit >= best[0] and (
            merit[0] or (not best[0][0] and not any(map(is_number, cells)) and len(cells) >= len(best[2]))
        ):
            best = merit, line, cells
    return best


def read_table(
    path: Path,
    wanted: Collection[str],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The columns in use tell the header from any title above it, and settle the delimiter."""
    data = read_bytes(path, MAX_MEGABYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel workbook; save it as xlsx or CSV")
    workbook = data.startswith(b"PK\x03\x04")
    layouts = _sheet_layouts(data, sheet) if workbook else _text_layouts(decode(data, encoding))
    headers, failure = [], InputError("it has no header row that names its columns")
    for layout in layouts:
        try:
            headers.append((*_header(layout, wanted), layout))
        except InputError as fault:
            failure = fault
    if not any(entry[2] for entry in headers):
        raise failure
    merit, line, header, (delimiter, read) = max(headers, key=lambda entry: (entry[0], len(entry[2])))
    if workbook and merit[0] and sum(entry[0][0] == merit[0] for entry in headers) > 1:
        raise InputError('several sheets have these columns; name one with sheet = "..." under [data]')
    used = {k for name in wanted for k in _matches(header, name)}
    rows = _data_rows([row for row in _limited(read()) if row[0] > line], len(header), used)
    if not rows:
        raise InputError(f"it has no rows of data under the header in row {line}")
    if used and not workbook:
        _require_rectangle(rows, header, line, delimiter)
    return Table(header, rows, decimal or _decimal_mark(rows, used, delimiter))


def _data_rows(rows: list[_Row], width: int, used: set[int]) -> list[_Row]:
    """Without comments, and without a rule under the header."""
    if rows and all(re.fullmatch(r"\s*(:?[-=]{3,}:?)?\s*", cell) for cell in rows[0][1]):
        rows = rows[1:]
    kept = [row for row in rows if not _is_comment(row[1])]
    if not used or 0 in used:
        return kept
    # In a first column of labels, "#12" may as well be a label as the start of a comment.
    if not kept:
        return [row for row in rows if len(row[1]) > 1]
    whole = [row for row in rows if len(row[1]) == width and any(is_number(row[1][k]) for k in used)]
    if doubtful := [row for row in whole if _is_comment(row[1])]:
        raise InputError(
            f"row {doubtful[0][0]} starts with {brief(doubtful[0][1][0])}, which could be a label or a comment; "
            "remove the mark to use the row, or remove the row"
        )
    return kept


def _require_rectangle(rows: list[_Row], header: list[str], line: int, delimiter: str) -> None:
    named = max(k for k, cell in enumerate(header, start=1) if cell.strip())
    for number, cells in rows:
        spilled = any(cell.strip() for cell in cells[len(header) :])
        if len(cells) != len(header) if delimiter == " " else len(cells) < named or spilled:
            raise InputError(
                f"row {number} has {len(cells)} cells but the header in row {line} has {len(header)}, so its columns "
                "cannot be told: look for a missing cell, a decimal comma, or a name with a space"
            )


def _decimal_mark(rows: list[_Row], used: set[int], delimiter: str) -> str | None:
    """None when the cells and the delimiter leave it open."""
    cells = [cell for _, row in rows for k, cell in enumerate(row) if k in used]
    if shown := marks_shown(cells) or marks_shown(cell for _, row in rows for cell in row):
        return shown.pop() if len(shown) == 1 else None
    return "." if delimiter != ";" and not any("," in cell for cell in cells) else None
