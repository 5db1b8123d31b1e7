"""The file around a result's record: its version, its summary, and the way from older versions to this one."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from hgcore._atomic import PathLike, atomic_write
from hgcore._checks import brief, file_path
from hgcore._errors import InputError
from hgcore.saved import _format_1
from hgcore.saved._record import Record, as_json

T = TypeVar("T")

FORMAT = 2
# Each turns the record of its version into that of the next.
_MIGRATIONS = {1: _format_1.migrate}


def write_document(path: PathLike, summary: dict[str, Any], record: dict[str, Any]) -> None:
    document = as_json({"hgcore_format": FORMAT, **summary, "result": record})
    with atomic_write(path) as stream:
        stream.write(json.dumps(document, allow_nan=False).encode() + b"\n")


def read_document(path: PathLike, build: Callable[[Record], T]) -> T:
    """What `build` makes of the file's record, once that is in the present format."""
    file = file_path(path)
    try:
        document = json.loads(file.read_bytes())
        version = document["hgcore_format"]
        if type(version) is not int or version < 1:
            raise InputError(f"hgcore_format is {brief(version)}")
        if version <= FORMAT:
            return build(_current_record(document["result"], version))
    except OSError as fault:
        raise InputError(f"cannot read {path}: {fault.strerror}") from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as fault:
        cause = str(fault) if isinstance(fault, InputError) else f"{fault!r:.80}"
        raise InputError(f"{path} is not a saved hgcore result, or is damaged ({cause})") from None
    raise InputError(f"{path} has format {brief(version)}, and this hgcore reads up to {FORMAT}; upgrade hgcore")


def _current_record(content: Any, version: int) -> Record:
    for older in range(version, FORMAT):
        content = _MIGRATIONS[older](content)
    return Record(content, "result")
