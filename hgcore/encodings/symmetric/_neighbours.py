"""The labels of a sum over sites: each is a copy of the one before it, moved along the ring."""

from hgcore.algebra._factors import Shift
from hgcore.circuits._block import Block, Builder
from hgcore.encodings._one_body import OneBodyBlock
from hgcore.encodings._terms import Neighbour


class NeighbourLabel(Block):
    """Writes on an empty second register the site that is `step` on from the first one's.

    Its inverse empties the second register just when it holds that site, so a check for the empty label compares them.
    """

    neighbour: Neighbour

    part = "neighbours"

    @property
    def size(self) -> int:
        return 2 * self.neighbour.modes.bit_length()

    def build(self, c: Builder) -> None:
        source, target = c.take(self.size // 2), c.take()
        for pair in zip(source, target, strict=True):
            c.gate("cx", *pair)
        if self.neighbour.step:
            c.add(OneBodyBlock(Shift(self.neighbour.modes, self.neighbour.step)), *target)
