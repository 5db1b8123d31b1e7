"""The exception hierarchy: everything hgcore raises on purpose is an `HGError`."""


class HGError(Exception):
    """Base class of every error that hgcore raises on purpose."""


class InputError(HGError, ValueError):
    """An argument or a file is wrong; the message names the cause."""


class WrongTypeError(InputError, TypeError):
    """An argument is of the wrong type. It is a `TypeError` too, as Python's own would be."""


class TooLargeError(HGError):
    """The work would not fit this machine or a stated limit; nothing was allocated."""


class ConvergenceError(HGError):
    """An iteration did not reach the accuracy that its result needs."""


class BackendError(HGError):
    """A backend is unknown, broken or not installed."""


class MissingExtraError(HGError, ImportError):
    """An optional dependency is absent; the message gives the install command."""


def install_hint(extra: str) -> str:
    return f'install it from a checkout of hgcore with: pip install ".[{extra}]"  (the extra hgcore[{extra}])'
