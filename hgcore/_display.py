"""One table model, rendered as plain text for terminals and as escaped HTML for notebooks."""

import html
from collections.abc import Sequence
from dataclasses import dataclass


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    """The first column to the left, and the others, which hold numbers, to the right."""
    pairs = enumerate(zip(cells, widths, strict=True))
    padded = [cell.rjust(width) if column else cell.ljust(width) for column, (cell, width) in pairs]
    return "  ".join(padded).rstrip()


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = [_aligned(line, widths) for line in lines]
        return "\n".join([printable(self.title), *body, *map(printable, self.notes)])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row(self.header, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>{notes}"


class Tabular:
    """Gives an object with a `_table` its text and notebook forms."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()
