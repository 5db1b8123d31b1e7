"""Arrays in JSON: little-endian bytes in row-major order, as base64."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from hgcore._checks import Array, require_memory

TYPES = {"float64": "<f8", "complex128": "<c16", "int64": "<i8"}
TYPE_OF_KIND = {"f": "float64", "c": "complex128", "i": "int64", "u": "int64"}
COMPRESSIONS = ("none", "zlib")

_COMPRESS_FROM = 4096  # bytes; a smaller array gains too little to be worth a second step for its reader
_MAX_RATIO = 1032  # the most that deflate can shrink anything


def pack(array: Array) -> dict[str, Any]:
    name = TYPE_OF_KIND[array.dtype.kind]
    data, compression = array.astype(TYPES[name], copy=False).tobytes(), "none"
    if len(data) >= _COMPRESS_FROM:
        # Digits hardly shrink at any level, and runs of equal numbers do at the fastest.
        data, compression = zlib.compress(data, level=1), "zlib"
    text = base64.b64encode(data).decode()
    return {"type": name, "shape": list(array.shape), "compression": compression, "data": text}


def unpack(name: str, shape: list[int], compression: str, text: str) -> Array:
    """Raises ValueError unless the text holds exactly an array of that shape."""
    dtype = np.dtype(TYPES[name])
    data, size = base64.b64decode(text, validate=True), dtype.itemsize * math.prod(shape)
    if compression == "zlib":
        data = _inflated(data, size)
    if len(data) != size:
        raise ValueError("its data do not match its shape")
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _inflated(data: bytes, size: int) -> bytes:
    """Never makes more than a byte beyond `size`, whatever the stream holds."""
    if size > _MAX_RATIO * len(data):
        raise ValueError("its data do not match its shape")
    require_memory(2 * size, "a saved array is too large", "open the file on a larger machine")
    stream = zlib.decompressobj()
    try:
        inflated = stream.decompress(data, size + 1)
    except zlib.error as fault:
        raise ValueError(str(fault)) from None
    if not stream.eof or stream.unused_data:
        raise ValueError("its compressed data do not end where its shape says")
    return inflated
