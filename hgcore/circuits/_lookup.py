"""Table lookups, and the loading of a sum's coefficients by alias sampling.

Both come as contexts. What they leave behind is a function of qubits that the body only reads, so it is undone
exactly, and sits on work qubits that no projector has to check.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._values import Value
from hgcore.circuits._arithmetic import compare
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.circuits._preparation import CoefficientState
from hgcore.circuits._resources import tally
from hgcore.circuits._select import address_bits

_T_PER_TOFFOLI = 4
_T_PER_ROTATION = 60  # when a thousand rotations share an error of 1e-3; it only decides between constructions
_T_PER_FLAG = 8  # each flag adds about two Toffolis to the projector that follows a query
_TICKET_BITS = 50  # finer shares than this are lost in the rounding of the weights themselves


def t_cost(block: Block) -> int:
    """Its T gates as a part of a typical algorithm, for choosing between constructions."""
    counts = tally(block)
    return counts.t + _T_PER_TOFFOLI * counts.toffoli + _T_PER_ROTATION * counts.rotations


def digits(values: Sequence[int] | Array, width: int) -> Array:
    """A row of binary digits for each value, most significant first."""
    return np.asarray(np.asarray(values, np.int64)[:, None] >> np.arange(width)[::-1] & 1, bool)


class _Split(NamedTuple):
    """`terms[i, j, bit]` says whether that bit has the product of high monomial i and low monomial j."""

    low_bits: int
    terms: Array
    low: list[int]
    high: list[int]

    @property
    def toffolis(self) -> int:
        return len(self.low) + len(self.high) + int(self.terms[1:, 1:].any(axis=1).sum())


def _products(used: Array | np.bool_) -> list[int]:
    """The monomials of two or more bits to compute. Each is an earlier one times its lowest bit."""
    needed: Array = np.array(used)
    for lowest in range(address_bits(len(needed))):
        pairs = needed.reshape(-1, 2, 2**lowest)
        pairs[:, 0, 0] |= pairs[:, 1, 0]
    monomials = np.flatnonzero(needed)
    return list(monomials[monomials & (monomials - 1) > 0].tolist())


class Lookup(Block):
    """Adds row `address` of a table of bits to the output. Qubits: the address, the output, and zeros for garbage.

    Each output bit is a polynomial over GF(2) in the address. The monomials of its low and of its high part cost a
    Toffoli each; sums of them are free; and a bit takes one Toffoli for each high monomial. At the best split that is
    2√(rows · bits), the trade of select-swap (Low, Kliuchnikov and Schaeffer 2018) on fewer qubits.
    An address past the table gives arbitrary bits.
    """

    address: int
    table: Array

    part = "term selection"

    @cached_property
    def _split(self) -> _Split:
        rows, width = self.table.shape
        bits = address_bits(rows)
        polynomial = np.pad(self.table, ((0, 2**bits - rows), (0, 0)))
        for level in range(bits):
            pairs = polynomial.reshape(-1, 2, 2**level, width)
            pairs[:, 1] ^= pairs[:, 0]
        # A monomial is 0 at every address below its own number.
        polynomial[rows:] = False

        def split(low_bits: int) -> _Split:
            terms = polynomial.reshape(-1, 2**low_bits, width)
            return _Split(low_bits, terms, _products(terms.any(axis=(0, 2))), _products(terms.any(axis=(1, 2))))

        return min(map(split, range(bits // 2, bits + 1)), key=lambda found: found.toffolis)

    @property
    def garbage(self) -> int:
        return len(self._split.low) + len(self._split.high)

    @property
    def size(self) -> int:
        return int(self.address + self.table.shape[1] + self.garbage)

    def build(self, c: Builder) -> None:
        low_bits, terms, low_products, high_products = self._split
        address, output = c.take(self.address)[::-1], c.take(terms.shape[2])
        low = _monomials(c, address[:low_bits], low_products)
        high = _monomials(c, address[low_bits:], high_products)
        if c.sketch:
            _count_sums(c, terms)
            return
        for i, bit in np.argwhere(terms.any(axis=1)).tolist():
            factor = [high[i]] if i else []
            if terms[i, 0, bit]:
                c.controlled_x(factor, output[bit])
            summands = [low[j] for j in np.flatnonzero(terms[i, :, bit]).tolist() if j]
            if factor and summands:
                total, *others = summands
                gather = [(other, total) for other in others]
                for qubits in (*gather, (*factor, total, output[bit]), *gather):
                    c.controlled_x(qubits[:-1], qubits[-1])
            else:
                for summand in summands:
                    c.gate("cx", summand, output[bit])


def _monomials(c: Builder, bits: Qubits, products: list[int]) -> dict[int, int]:
    """The qubit of each monomial, with the products computed on the block's next qubits."""
    place = {1 << k: bit for k, bit in enumerate(bits)}
    for monomial, qubit in zip(products, c.take(len(products)), strict=True):
        lowest = monomial & -monomial
        c.gate("ccx", place[monomial - lowest], place[lowest], qubit)
        place[monomial] = qubit
    return place


def _count_sums(c: Builder, terms: Array) -> None:
    """As many gates of each kind as the sums of a `Lookup` have."""
    toffolis = terms[1:, 1:].any(axis=1).sum()
    cnots = terms[0, 1:].sum() + terms[1:, 0].sum() + 2 * (terms[1:, 1:].sum() - toffolis)
    for controls, count in enumerate((terms[0, 0].sum(), cnots, toffolis)):
        for _ in c.rounds(int(count)):
            c.controlled_x(range(controls), controls)


@contextmanager
def looked_up(c: Builder, address: Qubits, table: Array) -> Iterator[list[int]]:
    """Work qubits that hold row `address` of a table of bits. The body must leave them and the address as they are."""
    if not table.shape[1]:
        yield []
        return
    block = Lookup(len(address), table.astype(bool))
    with c.borrow(block.size - len(address)) as work, c.within(lambda: c.add(block, *address, *work)):
        yield work[: table.shape[1]]


class AliasTable(Lookup):
    part = "coefficients"


class AliasSampling(Block):
    """Draws term k with chance tickets[row, k] / (their sum, a power of two), as in Babbush et al. 2018.

    Qubits: the row, the term, a random number of `bits` digits, and zeros for garbage. A uniform term is kept if the
    random number is below its threshold, and otherwise replaced by its alias.
    """

    tickets: Array
    bits: int

    part = "coefficients"

    @cached_property
    def _lookup(self) -> Lookup:
        rows, terms = self.tickets.shape
        cells = np.vstack([_alias_cells(row, 2**self.bits) for row in self.tickets])
        table = np.hstack([digits(cells[:, 0], self.bits), digits(cells[:, 1], address_bits(terms))])
        return AliasTable(address_bits(rows) + address_bits(terms), table)

    @property
    def size(self) -> int:
        return self._lookup.size + self.bits + 1

    def build(self, c: Builder) -> None:
        row, term = (c.take(address_bits(count)) for count in self.tickets.shape)
        random, threshold, change = c.take(self.bits), c.take(self.bits), c.take(len(term))
        zero, *garbage = c.take()
        c.hadamards([*term, *random])
        c.add(self._lookup, *row, *term, *threshold, *change, *garbage)
        # The term is kept if the random number is below its threshold.
        carry = compare(c, random, threshold, zero)
        c.gate("x", carry)
        for source, target in zip(change, term, strict=True):
            c.gate("ccx", carry, source, target)


def _alias_cells(tickets: Array, capacity: int) -> Array:
    """For each term, the tickets that it keeps of its cell, and its number XOR that of the term with the rest."""
    left = tickets.tolist()
    cells = np.zeros((len(left), 2), np.int64)
    poor = [k for k, count in enumerate(left) if count < capacity]
    rich = [k for k, count in enumerate(left) if count > capacity]
    while poor:
        taker, giver = poor.pop(), rich.pop()
        cells[taker] = left[taker], taker ^ giver
        left[giver] -= capacity - left[taker]
        if left[giver] != capacity:
            (poor if left[giver] < capacity else rich).append(giver)
    return cells


def _shares(weights: Array) -> Array:
    """Each row divided by its sum. A row of zeros goes to its first term."""
    filled = np.array(weights, float)
    filled[~filled.any(axis=1), 0] = 1
    return np.asarray(filled / filled.sum(axis=1, keepdims=True))


def _tickets(shares: Array, total: int) -> Array:
    """Whole numbers with that sum in each row, by largest remainders, which is closest in the 1-norm."""
    whole = np.floor(shares * total).astype(np.int64)
    remainders = np.where(shares > 0, shares * total - whole, -1)
    rank = np.argsort(np.argsort(-remainders, axis=1, kind="stable"), axis=1)
    whole += (rank < total - whole.sum(axis=1, keepdims=True)) & (shares > 0)
    # Shares that were rounded may not add up to 1.
    whole[np.arange(len(whole)), whole.argmax(axis=1)] += total - whole.sum(axis=1)
    return np.asarray(whole)


class Loading(Value):
    """PREPARE of a sum, with a row of `weights` for each value of a leading address.

    Attributes:
        bits: The digits of alias sampling's random number, or None for exact rotations.
    """

    weights: Array
    bits: int | None = None

    @property
    def index_bits(self) -> int:
        """How many of the first flags hold the term's number."""
        return address_bits(self.weights.shape[1])

    @property
    def flags(self) -> int:
        return self.index_bits + (self.bits or 0)

    @cached_property
    def block(self) -> Block:
        """On the row, the flags, and zeros for garbage."""
        rows, terms = self.weights.shape
        padded = np.pad(self.weights, ((0, 0), (0, 2**self.index_bits - terms)))
        if self.bits is None:
            return CoefficientState(np.pad(padded, ((0, 2 ** address_bits(rows) - rows), (0, 0))))
        return AliasSampling(_tickets(_shares(padded), 2**self.flags), self.bits)

    @cached_property
    def realized(self) -> Array:
        """The weights that the gates give. Each row keeps its sum."""
        if not isinstance(self.block, AliasSampling):
            return self.weights
        shares = self.block.tickets[:, : self.weights.shape[1]] / 2**self.flags
        return np.asarray(shares * self.weights.sum(axis=1, keepdims=True))

    @property
    def errors(self) -> Array:
        """For each row, the 1-norm of what its weights are off by."""
        return np.asarray(np.abs(self.realized - self.weights).sum(axis=1))

    @contextmanager
    def prepared(self, c: Builder, row: Qubits, flags: Qubits) -> Iterator[Qubits]:
        """PREPARE, the body, and PREPARE†. It gives the qubits of the term's number, which the body only reads."""
        if not self.index_bits:
            yield []
            return
        garbage = self.block.size - len(row) - len(flags)
        with c.borrow(garbage) as work, c.within(lambda: c.add(self.block, *row, *flags, *work)):
            yield flags[: self.index_bits]


def sampled_loading(weights: Array, precision: float) -> Loading | None:
    """Alias sampling on the fewest digits that hold each row's error to `precision` times its sum, if any do."""
    allowed = precision * weights.sum(axis=1)
    for bits in range(_TICKET_BITS - address_bits(weights.shape[1])):
        if ((loading := Loading(weights, bits)).errors <= allowed).all():
            return loading
    return None


def cheapest_loading(weights: Array, precision: float) -> Loading:
    """Rotations or alias sampling, whichever counts fewer T gates. The weights have a row for each leading address."""
    exact = Loading(weights)
    if not precision or not exact.index_bits or (sampled := sampled_loading(weights, precision)) is None:
        return exact
    return min(exact, sampled, key=lambda loading: 2 * t_cost(loading.block) + _T_PER_FLAG * loading.flags)
