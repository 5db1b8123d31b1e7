"""Operators from PennyLane and OpenFermion."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

from hgcore._checks import brief, plain_scalar, positive, whole
from hgcore._errors import InputError, WrongTypeError
from hgcore.algebra._coefficients import finite_coefficient
from hgcore.algebra._foreign import foreign_kind
from hgcore.algebra._polynomial import Polynomial, a, adag, as_polynomial, p, product, q, total

_BOSE_SYMBOLS = {"+": adag, "-": a}
_SYMBOLS = {
    "BoseWord": _BOSE_SYMBOLS,
    "BoseSentence": _BOSE_SYMBOLS,
    "BosonOperator": {1: adag, 0: a},
    "QuadOperator": {"q": q, "p": p},
}

Word = Iterable[tuple[Any, Any]]  # each factor's mode and symbol, from left to right


def as_operator(value: Any, *, hbar: float = 1.0) -> Polynomial:
    """A `Polynomial` from another framework's bosonic operator, a number or a polynomial. Factors keep their order.

    Args:
        value: PennyLane's `BoseWord` or `BoseSentence`, or OpenFermion's `BosonOperator` or `QuadOperator`.
        hbar: For a `QuadOperator`, which does not record it: [q, p] = i·hbar. Each of its factors becomes
            √hbar times hgcore's. The default is OpenFermion's. Ladder operators do not depend on it.
    """
    root = math.sqrt(positive(hbar, "hbar"))
    kind = foreign_kind(value)
    if kind is None:
        if not isinstance(plain_scalar(value, "an operator"), Polynomial | numbers.Number):
            raise WrongTypeError(
                f"as_operator takes a {', '.join(_SYMBOLS)}, Polynomial or number, not a {type(value).__name__}"
            )
        return as_polynomial(value)
    unit = root if kind == "QuadOperator" else 1.0
    return total(
        product([_coefficient(weight), *(unit * _factor(kind, mode, symbol) for mode, symbol in word)])
        for word, weight in _words(value, kind)
    )


def _words(value: Any, kind: str) -> Iterable[tuple[Word, Any]]:
    if kind == "BoseWord":
        return [(_in_order(value), 1)]
    if kind == "BoseSentence":
        return [(_in_order(word), weight) for word, weight in value.items()]
    return list(value.terms.items())


def _in_order(word: Any) -> Word:
    """A `BoseWord` maps (position, mode) to a symbol, in any order of its keys."""
    if foreign_kind(word) != "BoseWord":
        raise WrongTypeError(f"the keys of a BoseSentence must be BoseWords, not {brief(word)}")
    return [(mode, symbol) for (_, mode), symbol in sorted(word.items())]


def _factor(kind: str, mode: Any, symbol: Any) -> Polynomial:
    symbols: Any = _SYMBOLS[kind]
    if symbol not in symbols:
        raise InputError(f"a factor of a {kind} is one of {list(symbols)}, not {brief(symbol)}")
    factor: Polynomial = symbols[symbol](whole(mode, f"a mode of a {kind}"))
    return factor


def _coefficient(weight: Any) -> complex:
    # OpenFermion allows SymPy's expressions, and those without symbols are numbers.
    if getattr(weight, "is_number", False):
        weight = complex(weight)
    return finite_coefficient(plain_scalar(weight, "a coefficient"))
