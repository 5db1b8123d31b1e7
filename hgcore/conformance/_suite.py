"""Running the checks, alone or under pytest."""

import math
from collections.abc import Callable
from typing import ClassVar

from hgcore._progress import progress
from hgcore.backends._registry import BackendLike
from hgcore.backends._verify import Verification
from hgcore.conformance._checks import CHECKS, OWN_GATES
from hgcore.conformance._subject import EncodingLike, NotOfferedError, Subject


def run(backend: BackendLike, encoding: EncodingLike = "symmetric") -> Verification:
    """Every check's largest error. A check that raises counts as failed; `notes` names those that were skipped.

    Args:
        encoding: A name that `hgcore backends` lists, or a class or function that makes an encoding from a basis.
    """
    subject = Subject.of(backend, encoding)
    errors = {}
    skipped: dict[str, list[str]] = {}
    with progress("conformance", len(CHECKS)) as advance:
        for name, check in CHECKS.items():
            try:
                errors[name] = check(subject)
            except NotOfferedError as reason:
                skipped.setdefault(str(reason), []).append(name)
            except Exception as fault:
                errors[f"{name} raised {fault!r:.100}"] = math.inf
            advance(note=name)
    notes = [f"Skipped {', '.join(names)}: {reason}." for reason, names in skipped.items()]
    has_gates = not any(OWN_GATES in names for names in skipped.values())
    source = subject.backend.source if has_gates else "matrices"
    if has_gates and source != "gates":
        notes.append(f"The backend ran no gate. The check {OWN_GATES!r} ran a few circuits in hgcore's simulator.")
    label = encoding if isinstance(encoding, str) else getattr(encoding, "__name__", "given")
    method = f"conformance of {getattr(backend, 'name', backend)} with the {label} encoding, from {source}"
    return Verification(errors, method, source=source, notes=tuple(notes))


class BackendTests:
    """One pytest test per check. Subclass it under a name that starts with `Test`, and set `backend`.

    `encoding` is as for `run`.
    """

    backend: ClassVar[BackendLike]
    encoding: ClassVar[EncodingLike] = "symmetric"


def _as_test(name: str) -> Callable[[BackendTests], None]:
    def test(self: BackendTests) -> None:
        import pytest

        # A function that is read from the class is not bound as a method.
        subject = Subject.of(self.backend, vars(self).get("encoding", type(self).encoding))
        try:
            result = Verification({name: CHECKS[name](subject)}, "conformance")
        except NotOfferedError as reason:
            pytest.skip(f"{name}: {reason}")
        if not result.passed:
            pytest.fail(str(result))

    return test


for _name in CHECKS:
    setattr(BackendTests, "test_" + _name.replace(" ", "_").replace("-", "_"), _as_test(_name))
