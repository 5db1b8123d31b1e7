"""`hgcore backends` and `hgcore conformance`."""

from argparse import Namespace

from hgcore._display import printable
from hgcore._errors import BackendError
from hgcore.backends._registry import available_backends
from hgcore.circuits._catalog import encoding_names
from hgcore.cli._parser import DONE, FAILED


def backends(options: Namespace) -> int:
    for name, status in available_backends().items():
        print(printable(f"{name:12}{status}"))
    print(printable(f"{'encodings:':12}{', '.join(encoding_names())}"))
    return DONE


def conformance(options: Namespace) -> int:
    from hgcore.conformance import run

    if options.backend:
        print(result := run(options.backend, options.encoding))
        return DONE if result else FAILED
    passed = True
    for name, status in available_backends().items():
        if status.startswith("unavailable"):
            print(f"Skipped {name}, which is {status}\n")
            continue
        try:
            print(result := run(name, options.encoding), end="\n\n", flush=True)
            passed &= result.passed
        except BackendError as fault:
            print(f"FAILED: {fault}\n")
            passed = False
    return DONE if passed else FAILED
