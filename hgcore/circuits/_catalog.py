"""Encodings by name. A plugin adds one as an entry point of the group `hgcore.encodings`."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from hgcore._checks import nearest
from hgcore._errors import BackendError, InputError
from hgcore.circuits._encoding import Encoding
from hgcore.hermite._basis import HermiteBasis

_GROUP = "hgcore.encodings"
BUILT_IN = {
    "symmetric": "hgcore:SymmetricEncoding",
    "occupation": "hgcore:OccupationEncoding",
    "sorted": "hgcore:SortedEncoding",
    "grid": "hgcore:GridEncoding",
}


@cache
def _points() -> dict[str, EntryPoint]:
    own = {name: EntryPoint(name, value, _GROUP) for name, value in BUILT_IN.items()}
    return own | {point.name: point for point in entry_points(group=_GROUP) if point.name not in own}


def encoding_names() -> list[str]:
    return list(_points())


def load_encoding(name: str) -> Callable[[HermiteBasis], Encoding]:
    """What makes that encoding from a basis."""
    if not isinstance(name, str) or name not in (known := _points()):
        hint = nearest(name, _points()) if isinstance(name, str) else ""
        raise InputError(f"no encoding is named {name!r}; there are {', '.join(_points())}{hint}")
    try:
        make: Callable[[HermiteBasis], Encoding] = known[name].load()
    except Exception as fault:
        raise BackendError(f"the {name} encoding failed to load: {fault!r}") from fault
    return make


def load_built_in() -> None:
    """So that their blocks are known by name."""
    for name in BUILT_IN:
        load_encoding(name)
