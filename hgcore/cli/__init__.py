"""The `hgcore` command. Only the parser loads at the start; each subcommand imports what it needs."""

import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from hgcore._display import printable
from hgcore._errors import ConvergenceError, HGError
from hgcore.cli._parser import BAD_INPUT, NOT_CONVERGED, build_parser

__all__ = ["main"]


class _Steps(logging.Handler):
    """Looks up standard error for each line, since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(self.format(record)), file=sys.stderr)


@contextmanager
def _showing_steps() -> Iterator[None]:
    log, handler = logging.getLogger("hgcore"), _Steps()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 1 a verification failed, 2 bad input, 3 not converged."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    module, function = options.handler
    try:
        command = getattr(importlib.import_module(f"hgcore.cli.{module}"), function)
        with _showing_steps() if options.verbose else nullcontext():
            status: int = command(options)
        sys.stdout.flush()
    except (HGError, MemoryError) as fault:
        message, file = str(fault) or "the machine ran out of memory", getattr(options, "file", "")
        place = f"{file}: " if not message.startswith(file) else ""
        print(printable(f"hgcore: {place}{message}"), file=sys.stderr)
        return NOT_CONVERGED if isinstance(fault, ConvergenceError) else BAD_INPUT
    except KeyboardInterrupt:
        print("hgcore: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
