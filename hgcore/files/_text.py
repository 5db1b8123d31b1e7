"""Reading a user's file as text, whatever program saved it."""

import codecs
import unicodedata
from pathlib import Path

from hgcore._errors import InputError, TooLargeError

_SNIFFED_BYTES = 400
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a regular file")
        with path.open("rb") as stream:
            data = stream.read(megabytes * 10**6 + 1)
    except (OSError, ValueError) as fault:
        raise InputError(f"cannot read it: {getattr(fault, 'strerror', None) or fault}") from None
    if len(data) > megabytes * 10**6:
        raise TooLargeError(f"it is larger than the limit of {megabytes} MB")
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    head = data[:_SNIFFED_BYTES]
    if head.count(0) <= len(head) / 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def decode(data: bytes, encoding: str | None = None) -> str:
    """By its byte-order mark, the stated encoding, UTF-8, or else Windows-1252. Lines end in a newline.

    The fallback can only garble letters outside ASCII, so a wrong guess shows as an unknown name and never
    as a wrong number.
    """
    marked = _marked_encoding(data) or encoding
    if marked is None:
        marked = _unmarked_utf16(data)
    try:
        text = data.decode(marked or "utf-8")
    except (LookupError, ValueError) as fault:
        if marked:
            raise InputError(f"it cannot be read as {marked}: {fault}") from None
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def canonical_name(name: str) -> str:
    """One spelling for letters that look the same: composed accents, and mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")
