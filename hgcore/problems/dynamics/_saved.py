"""Reads a snapshot of any kind."""

from collections.abc import Callable

import numpy as np

from hgcore.problems.dynamics._groups import ProductSnapshot
from hgcore.problems.dynamics._snapshots import Snapshot, read_affine_snapshot, read_gaussian_snapshot
from hgcore.problems.dynamics.flow_map._snapshot import read_flow_snapshot
from hgcore.problems.dynamics.moving._tilted import read_tilted_snapshot
from hgcore.problems.dynamics.packets._sums import read_packets_snapshot
from hgcore.problems.dynamics.reversible._chart import read_mapped_snapshot
from hgcore.saved._record import Record

_READERS: dict[str, Callable[[Record, int], Snapshot]] = {
    "affine": read_affine_snapshot,
    "gaussian": read_gaussian_snapshot,
    "flow": read_flow_snapshot,
    "tilted": read_tilted_snapshot,
    "mapped": read_mapped_snapshot,
    "packets": read_packets_snapshot,
}


def _read_product(record: Record, size: int) -> ProductSnapshot:
    listed = record.sequence("sizes")
    sizes = [listed.whole(k, 1, size) for k in listed]
    if sum(sizes) != size:
        raise record.fault("sizes", f"must add up to {size}")
    groups = np.split(record.indices("order", size, below=size), np.cumsum(sizes)[:-1])
    pairs = zip(record.records("factors", len(sizes)), sizes, strict=True)
    return ProductSnapshot(groups, [_READERS[part.choice("kind", _READERS)](part, count) for part, count in pairs])


def read_snapshot(record: Record, size: int) -> Snapshot:
    kind = record.choice("kind", (*_READERS, "product"))
    return _read_product(record, size) if kind == "product" else _READERS[kind](record, size)
