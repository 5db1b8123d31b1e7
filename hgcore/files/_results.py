"""Saved results: one JSON document with a format version, the summary, and everything needed to reopen it.

Arrays are little-endian bytes in base64. Only the classes listed here can be named, and nothing is executed.
The field names below are the format: changing one needs a new version and a migration.
"""

import base64
import json
import math
from typing import Any

import numpy as np

from hgcore._atomic import PathLike, atomic_write
from hgcore._checks import file_path
from hgcore._errors import InputError
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.models._gaussian import Gaussian
from hgcore.problems._result import Result
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.problems.inverse._posterior import Posterior
from hgcore.problems.inverse._reduction import Reduction
from hgcore.problems.spectrum._spectrum import Spectrum

FORMAT = 1
_COMMON = "error_estimate tolerance cutoff frame history notes "
_FIELDS: dict[type, str] = {
    Posterior: _COMMON
    + "state log_evidence log_evidence_error energy gap certificate diagnostics _frame _reduction _names",
    Spectrum: _COMMON + "eigenvalues errors states center scale",
    Trajectory: _COMMON + "names times mean covariance errors valid_until diagnostics states rates rates_error _chart",
    HermiteBasis: "modes cutoff weights",
    HermiteState: "basis coefficients",
    PolynomialFrame: "name order center linear bends",
    Reduction: "prior root chosen axes",
    AffineFrame: "reading center matrix",
}
_NAMES = {kind: kind.__name__ for kind in _FIELDS} | {PolynomialFrame: "Frame", AffineFrame: "Chart"}
_DTYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<i8"}


def _encode(item: Any) -> Any:
    if type(item) in _FIELDS:
        return {_NAMES[type(item)]: {name: _encode(getattr(item, name)) for name in _FIELDS[type(item)].split()}}
    if isinstance(item, Gaussian):
        return {"Gaussian": {"mean": _encode(item.mean), "root": _encode(item.factor), "size": item.size}}
    if isinstance(item, RealPolynomial):
        return {"Scalar": {"terms": [[hex(key), value] for key, value in item.terms.items()]}}
    if isinstance(item, np.ndarray):
        data = base64.b64encode(item.astype(_DTYPES[item.dtype.kind]).tobytes()).decode()
        return {"array": {"kind": item.dtype.kind, "shape": item.shape, "data": data}}
    if isinstance(item, dict | tuple):
        return {
            type(item).__name__: {
                "items": _encode([list(x) for x in item.items()] if isinstance(item, dict) else list(item))
            }
        }
    if isinstance(item, list):
        return [_encode(part) for part in item]
    if isinstance(item, float) and not math.isfinite(item):
        return {"float": {"text": str(item)}}
    return item.item() if isinstance(item, np.generic) else item


def _gaussian(mean: Any, root: Any, size: int) -> Gaussian:
    return Gaussian(mean, std=root, size=size)


_BUILDERS: dict[str, Any] = {name: kind for kind, name in _NAMES.items()} | {
    "Gaussian": _gaussian,
    "Scalar": lambda terms: RealPolynomial({int(key, 16): float(value) for key, value in terms}),
    "array": lambda kind, shape, data: np.frombuffer(base64.b64decode(data), _DTYPES[kind]).reshape(shape).copy(),
    "dict": lambda items: dict(items),
    "tuple": lambda items: tuple(items),
    "float": lambda text: float(text),
}


def _decode(data: Any) -> Any:
    if isinstance(data, list):
        return [_decode(part) for part in data]
    if not isinstance(data, dict):
        return data
    [(name, fields)] = data.items()
    return _BUILDERS[name](**{key: _decode(value) for key, value in fields.items()})


def save_result(result: Result, path: PathLike) -> None:
    document = {"hgcore_format": FORMAT, **result.to_dict(), "result": _encode(result)}
    with atomic_write(path) as stream:
        stream.write(json.dumps(document, allow_nan=False).encode() + b"\n")


def load_result(path: PathLike) -> Result:
    """Reopens what `Result.save` or `hgcore solve --output` wrote."""
    source = file_path(path)
    try:
        document = json.loads(source.read_bytes())
        version = document["hgcore_format"]
        result = _decode(document["result"]) if version == FORMAT else None
        if isinstance(result, Result):
            result.to_dict()
            return result
    except OSError as fault:
        raise InputError(f"cannot read {path}: {fault.strerror}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as fault:
        raise InputError(f"{path} is not a saved hgcore result, or is damaged ({fault!r:.80})") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version!r}, and this hgcore reads format {FORMAT}; upgrade hgcore")
    raise InputError(f"{path} holds no result")
