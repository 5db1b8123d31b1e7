"""Reopening saved results."""

from collections.abc import Callable

from hgcore._atomic import PathLike
from hgcore.problems._result import Result
from hgcore.problems.dynamics._trajectory import read_trajectory
from hgcore.problems.posterior._posterior import read_posterior
from hgcore.problems.spectrum._spectrum import read_spectrum
from hgcore.saved._document import read_document
from hgcore.saved._record import Record

_READERS: dict[str, Callable[[Record], Result]] = {
    "posterior": read_posterior,
    "spectrum": read_spectrum,
    "trajectory": read_trajectory,
}


def load_result(path: PathLike) -> Result:
    """Reopens what `Result.save` or `hgcore solve --output` wrote, in this release or an earlier one."""
    return read_document(path, _read_result)


def _read_result(record: Record) -> Result:
    return _READERS[record.choice("kind", _READERS)](record)
