"""Which terms to bound together. That lowers the normalization and adds gates, so counting decides."""

from dataclasses import replace

from hgcore.circuits._encoding import Options
from hgcore.circuits._lookup import t_cost
from hgcore.encodings.occupation._factors import ModeFactor, mode_factor, widest_first
from hgcore.encodings.occupation._numbers import run_totals
from hgcore.encodings.occupation._operators import OccupationSum, Row, SumTerm
from hgcore.encodings.occupation._pairs import PairProduct, pair_factor
from hgcore.encodings.occupation._terms import ModeProduct

_PAIR_WIDTH = 5  # a table over two wider registers takes long to build, and seldom pays
# A lower normalization also spares the gates between queries, and digits of precision. So it is taken even where the
# queries alone cost this much more than they might.
_SLACK = 1.25
_Kind = tuple[ModeFactor, ...]


def cheapest_sum(plain: OccupationSum) -> OccupationSum:
    """With about the least T gates times normalization, which is what an algorithm pays.

    A query never takes more T gates than the narrow circuit does, for the sake of its normalization.
    """
    cutoff = plain.after.cutoff
    if plain.options.minimize != "t" or not cutoff:
        return plain
    most = t_cost(replace(plain, options=Options()))
    least = t_cost(plain) * plain.normalization

    def better(best: OccupationSum, rows: list[Row]) -> OccupationSum:
        nonlocal least
        other = replace(best, rows=tuple(rows))
        if other.normalization >= best.normalization or t_cost(other) > most:
            return best
        cost = t_cost(other) * other.normalization
        least = min(least, cost)
        return other if cost <= _SLACK * least else best

    best = better(plain, [with_totals(row, cutoff) for row in plain.rows])
    kinds = ranked_kinds(best.rows, cutoff) if cutoff.bit_length() <= _PAIR_WIDTH else []
    taken = 0
    while taken < len(kinds):
        taken = 2 * taken or 1
        found = better(best, [with_pairs(row, set(kinds[:taken]), cutoff) for row in best.rows])
        if found is best:
            break
        best = found
    return best


def with_totals(row: Row, cutoff: int) -> Row:
    _, number = mode_factor((((1, 1), 1),), cutoff)
    coefficients: dict[int, float] = {}
    constant = 0j
    others: list[SumTerm] = []
    for term in row:
        if not isinstance(term, ModeProduct):
            others.append(term)
        elif not term.factors:
            constant += term.weight
        elif [factor for _, factor in term.factors] == [number] and not term.weight.imag:
            coefficients[term.factors[0][0]] = term.weight.real
        else:
            others.append(term)
    if len(coefficients) < 2:
        return row
    totals, offset = run_totals(coefficients)
    constants = [ModeProduct(constant + offset, ())] if constant + offset else []
    return *constants, *others, *totals


def _kind(term: object) -> _Kind | None:
    if isinstance(term, ModeProduct) and len(term.factors) == 2:
        return tuple(factor for _, factor in widest_first(term.factors))
    return None


def ranked_kinds(rows: tuple[Row, ...], cutoff: int) -> list[_Kind]:
    """The pairs of factors, by what they take off the normalization for each diagonal that they add."""
    savings: dict[_Kind, float] = {}
    for term in (term for row in rows for term in row):
        if kind := _kind(term):
            scale, factor = pair_factor(*kind, cutoff)
            if scale:
                savings[kind] = savings.get(kind, 0) + abs(term.weight) * (1 - abs(scale)) / len(factor.shifts)
    return sorted(savings, key=lambda kind: -savings[kind])


def with_pairs(row: Row, kinds: set[_Kind], cutoff: int) -> Row:
    others, pairs = [], []
    for term in row:
        if isinstance(term, ModeProduct) and _kind(term) in kinds:
            (first, one), (second, other) = widest_first(term.factors)
            scale, factor = pair_factor(one, other, cutoff)
            pairs.append(PairProduct(term.weight * scale, (first, second), factor))
        else:
            others.append(term)
    return *others, *pairs
