"""Other frameworks' bosonic operators are known by the names of their classes, so that none is imported."""

from hgcore._errors import WrongTypeError

_KINDS = {
    ("pennylane", "BoseWord"),
    ("pennylane", "BoseSentence"),
    ("openfermion", "BosonOperator"),
    ("openfermion", "QuadOperator"),
}


def foreign_kind(value: object) -> str | None:
    """The name of the framework's class that the value belongs to, if it is one that `as_operator` converts."""
    for kind in type(value).__mro__:
        if (kind.__module__.partition(".")[0], kind.__name__) in _KINDS:
            return kind.__name__
    return None


def refuse_foreign(value: object) -> None:
    if kind := foreign_kind(value):
        raise WrongTypeError(f"a {kind} is not an operator of hgcore; convert it with hgcore.as_operator")
