"""The total number of bosons: counting it, and holding it to the cutoff."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import TooLargeError
from hgcore.circuits._block import Block, Builder, MatchFlip, binary, flip_bits
from hgcore.encodings.occupation._registers import add_register, flat, take_registers
from hgcore.hermite._basis import HermiteBasis, indexing

_DENOMINATORS = 64  # weights that are fractions with a denominator up to this are used as they are
_MAX_SUMS = 1 << 20  # distinct weighted totals that may be listed, to learn how finely other weights must be rounded


class CutoffTest(Block):
    """Flips the first qubit when Σ_j weights[j] n_j is above `limit`. The sum must be at most `most`.

    A block has one test before it and one after, on the same flag. Whichever way it runs, the first one passes.
    """

    width: int
    count: int
    weights: tuple[int, ...] | None
    limit: int
    most: int

    part = "cutoff"

    @staticmethod
    def of(basis: HermiteBasis, width: int, excess: int) -> "CutoffTest":
        """For states that have at most `excess` bosons more than one of the basis."""
        weights, limit = _whole_weights(basis) if basis.weights else (None, basis.cutoff)
        heaviest, together = (max(weights), sum(weights)) if weights else (1, basis.modes)
        most = min(limit + excess * heaviest, together * (2**width - 1))
        return CutoffTest(width, basis.modes, weights, limit, most)

    @property
    def size(self) -> int:
        return 1 + self.width * self.count

    def inverse(self) -> Block:
        return self

    def build(self, c: Builder) -> None:
        [flag] = c.take(1)
        registers = take_registers(c, self.width, self.count)
        digits = max(self.limit, self.most - self.limit - 1).bit_length()

        def add_up() -> None:
            # From this start, the top digit turns on just above the limit.
            flip_bits(c, total, 2**digits - self.limit - 1)
            if self.weights is None:
                for mode in c.rounds(self.count):
                    add_register(c, registers[mode], total)
                return
            for weight, register in zip(self.weights, registers, strict=True):
                for place in range(len(total)):
                    if weight >> place & 1:
                        add_register(c, register, total[: len(total) - place])

        with c.borrow(digits + 1) as total, c.within(add_up):
            c.gate("cx", total[0], flag)


def _whole_weights(basis: HermiteBasis) -> tuple[tuple[int, ...], int]:
    """Whole weights and a limit that admit exactly the states of a weighted basis."""
    limit = indexing(basis).limit
    # All the modes that are too heavy for even one boson are alike.
    weights = np.minimum(np.array(basis.weights), basis.cutoff + 1)
    for scale in range(1, _DENOMINATORS + 1):
        scaled = scale * weights
        if np.allclose(scaled, np.round(scaled), rtol=1e-15, atol=0):
            return tuple(round(x) for x in scaled.tolist()), scale * basis.cutoff
    # Rounding down keeps a state inside. One that is just outside loses less than 1 for each of its bosons.
    scale = 2 ** math.ceil(math.log2((basis.cutoff + 2) / (_least_above(weights, limit) - limit)))
    return tuple(math.floor(scale * x) for x in weights.tolist()), math.floor(scale * limit)


def _least_above(weights: Array, limit: float) -> float:
    """The smallest weighted total that is above the limit."""
    inside, least = np.zeros(1), math.inf
    for weight in np.unique(weights).tolist():
        checkpoint()
        found, reached = [inside], inside
        while len(reached):
            reached = reached + weight
            least = float(reached[reached > limit].min(initial=least))
            reached = reached[reached <= limit]
            found.append(reached)
            if sum(map(len, found)) > _MAX_SUMS:
                raise TooLargeError("these weights have too many different totals; round them to multiples of 1/64")
        inside = np.unique(np.concatenate(found))
    return least


class OccupationTotal(Block):
    """Adds every register to the counter, which comes first."""

    counter: int
    width: int
    count: int

    part = "counting"

    @property
    def size(self) -> int:
        return self.counter + self.width * self.count

    def build(self, c: Builder) -> None:
        counter, registers = c.take(self.counter), take_registers(c, self.width, self.count)
        for mode in c.rounds(self.count):
            add_register(c, registers[mode], counter)


class OccupationUnit(Block):
    """|target><source| on some modes. Two flags come first: for other occupations, and for the cutoff."""

    test: CutoffTest
    modes: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    part = "counting"

    @property
    def size(self) -> int:
        return 1 + self.test.size

    def build(self, c: Builder) -> None:
        width = self.test.width
        other, above = c.take(2)
        registers = take_registers(c, width, self.test.count)
        pattern = tuple(digit for count in self.source for digit in binary(count, width))
        c.add(MatchFlip(pattern), *flat([registers[mode] for mode in self.modes]), other)
        c.gate("x", other)
        tests = [self.test] if self.test.weights or sum(self.source) != sum(self.target) else []
        for test in tests:
            c.add(test, above, *flat(registers))
        for mode, before, after in zip(self.modes, self.source, self.target, strict=True):
            flip_bits(c, registers[mode], before ^ after)
        for test in tests:
            c.add(test, above, *flat(registers))
