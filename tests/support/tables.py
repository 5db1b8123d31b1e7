"""Small tables for the tests of the reader."""

import io
import zipfile

import openpyxl

from hgcore.files._table import read_table

T, Y = [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9]
ROWS = "0,1.1\n1,1.9\n2,3.2\n3,3.9\n"
SHEET = [["t", "y"], *map(list, zip(T, Y, strict=True))]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        page = book.create_sheet()
        for row in rows:
            page.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def calculated(data, values):
    """The workbook with these values stored for its formulas, in order."""
    source, stream = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            text = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            for value in values:
                text = text.replace(b"<v />", f"<v>{value}</v>".encode(), 1)
            target.writestr(name, text)
    return stream.getvalue()


def read(path, names=("t", "y"), **options):
    """The columns as lists, and the notes as one text."""
    table = read_table(path, names, **options)
    return [table.column(name).tolist() for name in names], " ".join(table.notes)
