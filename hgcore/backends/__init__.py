"""What a backend plugin implements. See "Writing a backend" in the manual."""

from hgcore.backends._base import BlockEncoding, Outcome
from hgcore.backends._hooks import Backend, hookimpl

__all__ = ["Backend", "BlockEncoding", "Outcome", "hookimpl"]
