"""Validation of callers' arguments, and the refusal of work that would not fit in memory."""

import difflib
import importlib
import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hgcore._errors import InputError, MissingExtraError, TooLargeError, install_hint

Array: TypeAlias = NDArray[Any]

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def whole(value: object, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {brief(value)}")
    return int(value)


def real(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise InputError(f"{name} must be a finite real number, not {brief(value)}")
    return float(value)


def positive(value: object, name: str) -> float:
    number = real(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def fraction(value: object, name: str) -> float:
    number = real(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {number:g}")
    return number


def finite_array(value: object, name: str, *, allow_complex: bool = False) -> Array:
    """A float (or complex) copy of `value`, so that callers' arrays are never aliased."""
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise InputError(f"{name} must hold {kind}, not {brief(value)}")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name} holds NaN or infinity" + (f" at index {where}" if where else ""))
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def one_of(value: object, name: str, choices: Iterable[str]) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {brief(value)}, not one of {', '.join(options)}{nearest(value, options)}")
    return value


def nearest(word: object, known: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing."""
    folded = {name.casefold(): name for name in known}
    match = difflib.get_close_matches(str(word)[:80].casefold(), folded, n=1)
    return f"; did you mean {folded[match[0]]!r}?" if match else ""


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def count_text(count: float) -> str:
    """Exact when short, otherwise two digits; integers may exceed the range of a float."""
    if count < 10**9:
        return f"{round(count):,}"
    exponent = math.floor(math.log10(count))
    return f"{10 ** (math.log10(count) - exponent):.1f}e{exponent}"


def available_memory() -> int:
    """Bytes that one allocation may take; HGCORE_MEMORY (in GB) lowers or raises it."""
    if stated := os.environ.get("HGCORE_MEMORY"):
        try:
            return int(float(stated) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"HGCORE_MEMORY must be a number of GB, not {stated!r}") from None
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limits.append(cap - process.memory_info().vms)
    return int(0.8 * min(limits))


def require_memory(size: float, what: str, advice: str) -> None:
    if size > 2**24 and size > (free := available_memory()):
        raise TooLargeError(f"{what} ({count_text(size // 10**6)} MB, {free // 10**6:,} MB free); {advice}")


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as fault:
        raise MissingExtraError(f"{module} is not installed; {install_hint(extra)}") from fault
