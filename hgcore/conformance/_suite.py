"""Running the checks, alone or under pytest."""

import math
from collections.abc import Callable
from typing import ClassVar

from hgcore._progress import progress
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.backends._verify import Verification
from hgcore.conformance._checks import CHECKS, NotOfferedError


def run(backend: BackendLike) -> Verification:
    """Every check's largest error on this backend. A check that raises counts as failed."""
    source = load_backend(backend).source
    errors = {}
    skipped = ""
    with progress("conformance", len(CHECKS)) as advance:
        for name, check in CHECKS.items():
            try:
                errors[name] = check(backend)
            except NotOfferedError as reason:
                skipped = f" ({reason})"
            except Exception as fault:
                errors[f"{name} raised {fault!r:.100}"] = math.inf
            advance(note=name)
    method = f"conformance of {getattr(backend, 'name', backend)}, from {source}{skipped}"
    return Verification(errors, method, source=source)


class BackendTests:
    """One pytest test per check. Subclass it under a name that starts with `Test`, and set `backend`."""

    backend: ClassVar[BackendLike]


def _as_test(name: str) -> Callable[[BackendTests], None]:
    def test(self: BackendTests) -> None:
        import pytest

        try:
            result = Verification({name: CHECKS[name](self.backend)}, "conformance")
        except NotOfferedError as reason:
            pytest.skip(str(reason))
        if not result.passed:
            pytest.fail(str(result))

    return test


for _name in CHECKS:
    setattr(BackendTests, "test_" + _name.replace(" ", "_").replace("-", "_"), _as_test(_name))
