"""Readable text for structured polynomials."""

from collections.abc import Mapping
from itertools import groupby, islice

from hgcore.algebra._factors import Factor, Levels, LinearForm, Shift, Term, Weight
from hgcore.algebra._vectors import CircuitVector, ExplicitVector, Vector

_SHOWN_TERMS = 60
_SHOWN_ENTRIES = 4


def describe(terms: Mapping[Term, complex]) -> str:
    text = _sum([_term(term, value) for term, value in islice(terms.items(), _SHOWN_TERMS)])
    return text + f" + ... ({len(terms):,} terms)" * (len(terms) > _SHOWN_TERMS)


def _number(value: complex) -> str:
    if abs(value.imag) <= 1e-14 * abs(value.real):
        return f"{value.real:.6g}"
    return f"{value.imag:.6g}j" if abs(value.real) <= 1e-14 * abs(value.imag) else f"({value:.6g})"


def _scaled(value: complex, text: str) -> str:
    number = _number(value)
    return {"1": text, "-1": "-" + text}.get(number, f"{number}*{text}") if text else number


def _sum(pieces: list[str]) -> str:
    return " + ".join(pieces).replace(" + -", " - ") or "0"


def _term(term: Term, value: complex) -> str:
    texts = []
    for factor, run in groupby(term):
        count = len(list(run))
        scale, text = _factor(factor)
        value *= scale**count
        texts.append(text if count == 1 else f"{text}**{count}")
    return _scaled(value, "*".join(texts))


def _factor(factor: Factor) -> tuple[complex, str]:
    if isinstance(factor, LinearForm):
        pieces = [(factor.constant, "")] if factor.constant else []
        for (vector, x, y), (_, create, annihilate) in zip(factor.parts, factor.ladders, strict=True):
            named = {"q": x, "p": y} if create and annihilate else {"adag": create, "a": annihilate}
            pieces += [(weight, f"{name}({_vector(vector)})") for name, weight in named.items() if weight]
        return pieces[0] if len(pieces) == 1 else (1, f"({_sum([_scaled(*piece) for piece in pieces])})")
    if isinstance(factor, Shift):
        return 1, f"shift({factor.step:+d}, modes={factor.modes})"
    if isinstance(factor, Levels):
        return 1, f"levels({dict(zip(factor.starts, factor.values, strict=True))}, modes={factor.modes})"
    if isinstance(factor, Weight):
        return 1, f"weight(power={factor.power}, rate={_number(factor.rate)}, modes={factor.modes})"
    return 1, "number()"


def _vector(vector: Vector) -> str:
    if isinstance(vector, CircuitVector):
        return f"<circuit on {vector.qubits} qubits>"
    if not isinstance(vector, ExplicitVector):
        return f"<{type(vector).__name__.removesuffix('Vector').lower()} on {vector.length} modes>"
    if len(vector.modes) == 1:
        return str(vector.modes[0])
    if len(vector.modes) > _SHOWN_ENTRIES:
        return f"<{len(vector.modes)} entries>"
    entries = zip(vector.modes, vector.values, strict=True)
    return "{" + ", ".join(f"{mode}: {_number(complex(value))}" for mode, value in entries) + "}"
