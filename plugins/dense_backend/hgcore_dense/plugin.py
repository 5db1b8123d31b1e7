"""Announces the dense backend, without loading it."""

from hgcore.backends import Backend, BlockEncoding, hookimpl


def _load() -> type[BlockEncoding]:
    from hgcore_dense._backend import DenseBlockEncoding

    return DenseBlockEncoding


@hookimpl
def hgcore_backend() -> Backend:
    return Backend("dense", _load)
