"""Finding backends by name. A broken plugin is reported and takes no other down."""

from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import TypeAlias

import pluggy

from hgcore._checks import nearest
from hgcore._errors import BackendError
from hgcore.backends import _hooks
from hgcore.backends._base import BlockEncoding
from hgcore.backends._hooks import Backend
from hgcore.circuits._encoded import EncodedBlock

BackendLike: TypeAlias = str | Backend


@cache
def _discover() -> dict[str, Backend | str]:
    """Each name's backend, or why its plugin failed."""
    manager = pluggy.PluginManager("hgcore")
    manager.add_hookspecs(_hooks)
    found: dict[str, Backend | str] = {}
    broken: dict[str, str] = {}
    for point in entry_points(group="hgcore.backends"):
        try:
            others = manager.get_plugins()
            manager.register(point.load(), f"{point.name}:{point.value}")
            [backend] = manager.subset_hook_caller("hgcore_backend", others)()
            if backend.name in found:
                found[backend.name] = f"broken: {point.value} and another plugin both claim this name"
            else:
                found[backend.name] = backend
        except (Exception, SystemExit) as fault:
            broken[point.name] = f"broken: {point.value} failed with {fault!r}"
    return dict(sorted((broken | found).items()))


def _status(backend: Backend | str) -> str:
    if isinstance(backend, str):
        return backend
    missing = [module for module in backend.requires if not _importable(module)]
    return f"unavailable: {missing[0]} is not installed; {backend.install}" if missing else "available"


def _importable(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def available_backends() -> dict[str, str]:
    """Each registered backend's name, with "available" or the reason that it is not."""
    return {name: _status(backend) for name, backend in _discover().items()}


def load_backend(backend: BackendLike) -> type[BlockEncoding]:
    known = _discover()
    chosen: Backend | str
    if isinstance(backend, Backend):
        name, chosen = backend.name, backend
    elif isinstance(backend, str) and backend in known:
        name, chosen = backend, known[backend]
    else:
        raise BackendError(f"no backend is named {backend!r}; there are {', '.join(known)}{nearest(backend, known)}")
    if isinstance(chosen, str) or _status(chosen) != "available":
        raise BackendError(f"the {name} backend is {_status(chosen)}")
    try:
        return chosen.load()
    except Exception as fault:
        raise BackendError(f"the {name} backend failed to load: {fault!r}; {chosen.install}") from fault


def realize(circuit: EncodedBlock, backend: BackendLike) -> BlockEncoding:
    return load_backend(backend)(circuit)
