"""Announces the pennylane backend, without loading it."""

from hgcore.backends import Backend, BlockEncoding, hookimpl


def _load() -> type[BlockEncoding]:
    from hgcore_pennylane._backend import PennyLaneBlockEncoding

    return PennyLaneBlockEncoding


@hookimpl
def hgcore_backend() -> Backend:
    return Backend(
        "pennylane",
        _load,
        ("pennylane",),
        'install it from a checkout of hgcore with: pip install ".[pennylane]"  (the extra hgcore[pennylane])',
    )
