"""Which rows under a header are data, and whether their cells line up with it."""

import re
from collections.abc import Collection, Sequence

from hgcore._checks import brief
from hgcore._errors import InputError
from hgcore.files._cells import Cell, Row, Uncalculated, as_text, is_blank, is_missing, is_placeholder, left_out
from hgcore.files._layouts import Header, header_cells, is_comment
from hgcore.files._names import Names
from hgcore.files._numbers import is_number

# Instruments write a few rows of units and descriptions; a longer run of words is a column of text.
_MOST_UNIT_ROWS = 6
_RULE = re.compile(r"\s*(:?[-=]{3,}:?)?\s*")
_LIKE_A_VALUE = re.compile(r"(?!1 ?/ ?[^\W\d]|10\^)[<>~≤≥$€£]? ?[+−-]?[.,]?[0-9]|[+-]?(inf|infinity|true|false)$", re.I)


def _is_wording(cell: Cell) -> bool:
    """Could be a name or a unit, and not a value gone wrong such as NA, <0.1 or 3 V."""
    if not isinstance(cell, str) or isinstance(cell, Uncalculated):
        return False
    return not (is_missing(cell) or is_number(cell) or _LIKE_A_VALUE.match(cell.strip()))


def _is_heading(cells: Sequence[Cell], used: Collection[int]) -> bool:
    if all(_RULE.fullmatch(as_text(cell)) for cell in cells):
        return True
    filled = [cell for k, cell in enumerate(cells) if k in used and not is_placeholder(cell)]
    if not filled:
        # Columns in use may have no unit, but then more than a label must be there.
        return any(map(_is_wording, cells[1:])) and all(_is_wording(c) or is_placeholder(c) for c in cells)
    return all(map(_is_wording, filled)) and not any(is_number(cell) and as_text(cell) != "1" for cell in cells)


def _unit_rows(rows: list[Row], used: Collection[int]) -> int:
    """How many headings come before the first other row; 0 if no such row comes soon."""
    for count, (_, cells) in enumerate(rows[: _MOST_UNIT_ROWS + 1]):
        if not _is_heading(cells, used):
            return count
    return 0


def without_units(rows: list[Row], used: Collection[int]) -> tuple[list[Row], list[str]]:
    count = _unit_rows(rows, used)
    if count and not any(is_number(cell) for _, row in rows[count:] for k, cell in enumerate(row) if k in used):
        count = 0
    return rows[count:], left_out([line for line, _ in rows[:count]], "as units or other words under the header")


def without_own_header(rows: list[Row], header: Header, used: Collection[int]) -> tuple[list[Row], list[str]]:
    """Names that are given replace those in the file, but may not contradict them."""
    given = Names(header.cells)
    count = 0
    for line, row in rows:
        is_title = len(row) < len(header.cells) and all(map(_is_wording, row))
        if not (is_title or _is_heading(row, used)):
            break
        count += 1
        cells = header_cells(row, header.layout.delimiter)
        if len(cells) != len(header.cells):
            continue
        own = Names(cells)
        for k, name in enumerate(header.cells):
            found = own.matches(name)
            if found and k not in found and given.matches(name) == [k]:
                raise InputError(
                    f"columns has {brief(name)} in place {k + 1}, but the header in row {line} has it in place "
                    f"{found[0] + 1}; list the names in the order of the file, or remove columns"
                )
    return rows[count:], left_out([line for line, _ in rows[:count]], "as a heading, which `columns` replaces")


def without_comments(rows: list[Row], header: Header, used: Collection[int]) -> tuple[list[Row], list[str]]:
    delimiter = header.layout.delimiter
    comments = [row for row in rows if is_comment(row[1], delimiter)]
    if comments and used and 0 not in used:
        # In a first column of labels, "#12" may as well be a label as the start of a comment.
        if len(comments) == len(rows):
            comments = [row for row in rows if len(row[1]) == 1]
        else:
            for line, cells in comments:
                if len(cells) == len(header.cells) and any(is_number(cells[k]) for k in used):
                    raise InputError(
                        f"row {line} starts with {brief(cells[0])}, which could be a label or a comment; "
                        "remove the mark to use the row, or remove the row"
                    )
    lines = {line for line, _ in comments}
    return [row for row in rows if row[0] not in lines], left_out(sorted(lines), "as comments")


def empty_rows(rows: list[Row], header: Header) -> list[int]:
    """Rows of empty cells among these. A bare line is only spacing, unless the table has one column."""
    if not rows or rows[-1][0] - rows[0][0] < len(rows):
        return []
    absent = sorted(set(range(rows[0][0], rows[-1][0])) - {line for line, _ in rows})
    if header.layout.delimiter is None:
        return absent
    lines = header.layout.text.split("\n")
    filler = header.layout.delimiter + '" '
    empty = [k for k in absent if not lines[k - 1].strip(filler)]
    if len(header.cells) == 1:
        return empty
    return [k for k in empty if lines[k - 1].strip(" ")]


def has_row_names(rows: list[Row], header: Header, used: Collection[int]) -> bool:
    """R writes no header over its row names. A decimal comma or a forgotten name must not pass for that."""
    layout = header.layout
    width = len(header.cells) + 1
    if layout.delimiter is None or not header.line or any(len(cells) != width for _, cells in rows):
        return False
    names = [as_text(cells[0]).strip() for _, cells in rows]
    if len(set(names)) < len(names) or all(is_blank(cells[-1]) for _, cells in rows):
        return False
    lines = layout.text.split("\n", rows[0][0])
    above, first = lines[header.line - 1], lines[rows[0][0] - 1]
    if first.startswith('"') and first.count('"') < 2 * width:
        return True
    if layout.delimiter == "," and not any("." in as_text(cell) for _, cells in rows for cell in cells[1:]):
        return False
    if layout.delimiter == " " and len(above) - len(above.lstrip()) > first.index(names[0]) + len(names[0]):
        return True  # Printed by R or pandas: the header begins to the right of the names.
    if len(names) > 2 and names == [str(k) for k in range(1, len(names) + 1)]:
        return True
    return 0 in used and all(map(_is_wording, names))


def require_rectangle(rows: list[Row], header: Header) -> None:
    width = len(header.cells)
    named = max(k for k, cell in enumerate(header.cells, start=1) if cell.strip())
    if header.layout.delimiter is None:
        least = 0  # A sheet's cells keep their columns, however short the row.
    elif header.layout.delimiter == " ":
        least = width
    else:
        least = named
    for line, cells in rows:
        if len(cells) != width and (len(cells) < least or not all(map(is_blank, cells[width:]))):
            source = f"the header in row {header.line}" if header.line else "columns"
            raise InputError(
                f"row {line} has {len(cells)} cells but {source} has {width}, so its columns cannot be told: look for "
                "a missing cell, a decimal comma, or a name with a space; columns = [...] under [data] names them all"
            )
