"""The one hook. A plugin is a module under the entry-point group `hgcore.backends` that implements it."""

from collections.abc import Callable
from dataclasses import dataclass

import pluggy

from hgcore.backends._base import BlockEncoding

hookspec = pluggy.HookspecMarker("hgcore")
hookimpl = pluggy.HookimplMarker("hgcore")


@dataclass(frozen=True)
class Backend:
    """A backend's announcement.

    Attributes:
        name: What users pass as `backend`.
        load: Imports the framework and returns the `BlockEncoding` subclass. Called on first use.
        requires: Modules that must be importable. They are looked for, not imported, when listing.
        install: What to tell a user who lacks them.
    """

    name: str
    load: Callable[[], type[BlockEncoding]]
    requires: tuple[str, ...] = ()
    install: str = ""


@hookspec
def hgcore_backend() -> Backend:  # type: ignore[empty-body]
    """Announces a backend. The plugin module must not import its framework; `Backend.load` does."""
