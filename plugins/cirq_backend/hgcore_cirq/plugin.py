"""Announces the cirq backend, without loading it."""

from hgcore.backends import Backend, BlockEncoding, hookimpl


def _load() -> type[BlockEncoding]:
    from hgcore_cirq._backend import CirqBlockEncoding

    return CirqBlockEncoding


@hookimpl
def hgcore_backend() -> Backend:
    return Backend(
        "cirq",
        _load,
        ("cirq",),
        'install it from a checkout of hgcore with: pip install ".[cirq]"  (the extra hgcore[cirq])',
    )
