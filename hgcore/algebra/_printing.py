"""Readable text for structured polynomials."""

from collections.abc import Mapping
from itertools import groupby, islice

from hgcore.algebra._factors import Factor, Levels, LinearForm, Shift, SiteSum, Term, Weight
from hgcore.algebra._vectors import CircuitVector, ExplicitVector, Vector

_SHOWN_TERMS = 60
_SHOWN_ENTRIES = 4
_NEGLIGIBLE = 1e-14  # A real or imaginary part this far below the other is rounding.


def describe(terms: Mapping[Term, complex]) -> str:
    text = _sum([_term(term, value) for term, value in islice(terms.items(), _SHOWN_TERMS)])
    if len(terms) > _SHOWN_TERMS:
        text += f" + ... ({len(terms):,} terms)"
    return text


def _number(value: complex) -> str:
    if abs(value.imag) <= _NEGLIGIBLE * abs(value.real):
        return f"{value.real:.6g}"
    if abs(value.real) <= _NEGLIGIBLE * abs(value.imag):
        return f"{value.imag:.6g}j"
    return f"({value:.6g})"


def _scaled(value: complex, text: str) -> str:
    number = _number(value)
    if not text:
        return number
    if number == "1":
        return text
    if number == "-1":
        return "-" + text
    return f"{number}*{text}"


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
        if len(pieces) == 1:
            return pieces[0]
        return 1, f"({_sum([_scaled(*piece) for piece in pieces])})"
    if isinstance(factor, SiteSum):
        ladders = [f"adag({site})" for site in factor.creators] + [f"a({site})" for site in factor.annihilators]
        powers = [(text, len(list(run))) for text, run in groupby(ladders)]
        local = "*".join(text if count == 1 else f"{text}**{count}" for text, count in powers)
        return 1, f"lattice_sum({local}, modes={factor.modes})"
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
