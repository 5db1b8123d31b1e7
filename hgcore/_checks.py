"""Validation of callers' arguments, and the refusal of work that would not fit in memory."""

import difflib
import importlib
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from hgcore._errors import InputError, MissingExtraError, TooLargeError, WrongTypeError, install_hint

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")

_PLAIN = {int, float, complex, np.float64, np.int64, np.complex128}
_NOT_NUMBERS = (bool, np.timedelta64)  # although both count as integers
_TRACERS = {("autograd", "Box"), ("jax", "Tracer")}
_MAX_DIMENSIONS = 64  # NumPy's own limit; it also stops at a list that holds itself
_BRIEF = 60  # characters of a value that a message quotes
_USABLE_SHARE = 0.8  # of the free memory; the rest is for temporaries and other programs
_ALWAYS_FITS = 2**24  # bytes, for which asking the system would take longer than allocating
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def plain_scalar(value: object, name: str) -> Any:
    """The Python number in a Decimal or in any framework's array of no dimensions; anything else as it is."""
    if isinstance(value, numbers.Complex):
        return value
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    _refuse_traced(value, name)
    shape = getattr(value, "shape", None)
    if not isinstance(shape, tuple) or shape:
        return value
    item = getattr(value, "item", None)
    if not callable(item):
        return value
    if np.ma.is_masked(value):
        raise InputError(f"{name} is masked; give a number")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return value  # `item` would turn a time into a count of nanoseconds
    content = item()
    return plain_scalar(content, name) if isinstance(content, Decimal) else content


def _refuse_traced(value: object, name: str) -> None:
    """Frameworks are known by the names of their classes, so that none is imported."""
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    recorded = ("torch", "Tensor") in classes and getattr(value, "requires_grad", False)
    if recorded or classes & _TRACERS:
        raise WrongTypeError(
            f"{name} is being traced ({type(value).__name__}), and hgcore computes with plain numbers, so its "
            "gradient would be lost; call hgcore outside grad, jit and vmap, or detach the value first"
        )


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


def whole(value: object, name: str, least: int = 0) -> int:
    number = plain_scalar(value, name)
    if isinstance(number, _NOT_NUMBERS) or not isinstance(number, numbers.Integral) or int(number) < least:
        raise _fault(number)(f"{name} must be a whole number of at least {least}, not {brief(value)}")
    return int(number)


def real(value: object, name: str) -> float:
    number = plain_scalar(value, name)
    if isinstance(number, _NOT_NUMBERS) or not isinstance(number, numbers.Real) or not math.isfinite(_as_float(number)):
        raise _fault(number)(f"{name} must be a finite real number, not {brief(value)}")
    return float(number)


def _fault(given: object) -> type[InputError]:
    return InputError if isinstance(given, numbers.Number) else WrongTypeError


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
    """A float (or complex) copy of `value`, so that callers' arrays are never aliased.

    Takes nested sequences, pandas objects, sparse matrices and any framework's arrays. An entry that is masked,
    missing or not finite is an error that gives its index.
    """
    unwrapped = _unwrapped(value, name, ())
    try:
        array = np.array(unwrapped)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    kind = "numbers" if allow_complex else "real numbers"
    if array.dtype.kind == "O" and (array.ndim or isinstance(array.item(), numbers.Number)):
        array = _from_objects(array, name, kind)
    if array.dtype.kind == "V" and np.can_cast(array.dtype, float):  # bfloat16 and its relatives
        array = array.astype(float)
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        raise WrongTypeError(f"{name} must hold {kind}, not {brief(value)}")
    with np.errstate(over="ignore"):
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity{_at(np.argwhere(~np.isfinite(array))[0])}")
    return array


def _at(index: Iterable[int]) -> str:
    where = [int(place) for place in index]
    return f" at index {where}" if where else ""


def _gap(name: str, state: str, index: Iterable[int]) -> InputError:
    return InputError(f"{name} has a {state} value{_at(index)}; leave that entry out, or give a number for it")


def _unwrapped(value: Any, name: str, index: tuple[int, ...]) -> Any:
    """`value`, the part of an array at `index`, in a form that NumPy reads without losing a mask or a gradient."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range | memoryview):
        if set(map(type, value)) <= _PLAIN:
            return value
        if len(index) >= _MAX_DIMENSIONS:
            raise InputError(f"{name} must be a rectangular array of numbers")
        return [_unwrapped(part, name, (*index, k)) for k, part in enumerate(value)]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.names is None and np.ma.is_masked(value):
        raise _gap(name, "masked", (*index, *np.argwhere(np.ma.getmaskarray(value))[0]))
    if type(value).__module__.startswith("pandas") and hasattr(value, "isna"):
        missing = np.asarray(value.isna())
        if missing.any():
            raise _gap(name, "missing (NaN or NA)", (*index, *np.argwhere(missing)[0]))
        return value.to_numpy()
    if type(value).__module__.startswith("scipy.sparse") and hasattr(value, "toarray"):
        # The dense matrix and its copy, in double precision.
        size = 2 * max(value.dtype.itemsize, 8) * math.prod(value.shape)
        require_memory(size, f"{name} is sparse, of shape {value.shape}, and is needed dense", "make it smaller")
        return value.toarray()
    return plain_scalar(value, name + _at(index))


def _from_objects(array: Array, name: str, kind: str) -> Array:
    entries: list[complex] = []
    for index, entry in np.ndenumerate(array):
        number = _unwrapped(entry, name, index)
        if number is None or type(number).__name__ in ("NAType", "NaTType"):
            raise _gap(name, "missing", index)
        if isinstance(number, _NOT_NUMBERS) or not isinstance(number, numbers.Complex):
            raise WrongTypeError(f"{name} must hold {kind}, not {brief(entry)}{_at(index)}")
        entries.append(_as_float(number) if isinstance(number, numbers.Real) else complex(number))
    return np.array(entries).reshape(array.shape)


def instance(value: object, kind: type[T], name: str, expected: str = "") -> T:
    """`value`, if it is a `kind`. `expected` describes one where the name of the class would not help."""
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOUaeiou" else "a"
        expected = expected or f"{article} {kind.__name__}"
        raise WrongTypeError(f"{name} must be {expected}, not {brief(value)}")
    return value


def listed(value: Any, name: str, expected: str = "a list") -> list[Any]:
    """The items of any iterable but a text."""
    try:
        items = None if isinstance(value, str | bytes) else iter(value)
    except TypeError:
        items = None
    if items is None:
        raise WrongTypeError(f"{name} must be {expected}, not {brief(value)}")
    return list(items)


def flag(value: object, name: str) -> bool:
    """Text is refused, because "no" would count as true."""
    given = plain_scalar(value, name)
    if given is not None and not isinstance(given, numbers.Integral):
        raise WrongTypeError(f"{name} must be True or False, not {brief(value)}")
    return bool(given)


def file_path(value: Any, name: str = "path") -> Path:
    try:
        text = os.fsdecode(value)
    except TypeError:
        raise WrongTypeError(f"{name} must be a file's path, as text or a Path, not {brief(value)}") from None
    if not text or "\0" in text:
        raise InputError(f"{name} must name a file, not {brief(value)}")
    return Path(text)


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
    return text if len(text) <= _BRIEF else text[: _BRIEF - 3] + "..."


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
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        if text.isdigit():
            limits.append(int(text))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap, _ = process.rlimit(psutil.RLIMIT_AS)
        if cap > 0:
            limits.append(cap - process.memory_info().vms)
    return int(_USABLE_SHARE * min(limits))


def require_memory(size: float, what: str, advice: str) -> None:
    if size <= _ALWAYS_FITS:
        return
    free = available_memory()
    if size > free:
        raise TooLargeError(f"{what} ({count_text(size // 10**6)} MB, {free // 10**6:,} MB free); {advice}")


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as fault:
        raise MissingExtraError(f"{module} is not installed; {install_hint(extra)}") from fault
