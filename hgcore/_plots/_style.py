"""What all pictures share."""

from typing import Any

from hgcore._display import printable

BLUE, RED = "#27629c", "#b3372c"


def label(setter: Any, name: str) -> None:
    setter(printable(name)[:40], parse_math=False)
