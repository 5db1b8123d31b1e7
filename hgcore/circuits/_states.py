"""Preparations: from all zeros to an encoded state."""

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._vectors import Vector
from hgcore.circuits._columns import fock_preparation, state_preparation
from hgcore.circuits._encoded import BlockProduct, EncodedBlock, GivenBlock
from hgcore.circuits._encoding import Primitive


class Preparation(GivenBlock):
    @property
    def prepares(self) -> bool:
        return True


class FockState(Preparation):
    """The Fock state with bosons in the listed modes, with certainty."""

    bosons: tuple[int, ...]

    def given(self) -> Primitive:
        return self.encoding.fock_gates(self.bosons) or Primitive(fock_preparation(self.encoding, self.bosons))


class EncodedState(Preparation):
    """V Σ c_α |α>, by preparing each of its bit strings."""

    coefficients: Array

    part = "state preparation"

    def given(self) -> Primitive:
        return Primitive(state_preparation(self.encoding, np.arange(self.encoding.basis.modes), self.coefficients))


class RotatedState(Preparation):
    """Prepares a state of K modes, then turns mode k into direction k."""

    block: EncodedBlock
    directions: tuple[Vector, ...]

    def given(self) -> Primitive:
        if (found := self.encoding.rotation_gates(self.block, self.block.encoding, self.directions)) is None:
            raise InputError(f"{type(self.encoding).__name__} cannot rotate its modes")
        return found


def from_zeros(*blocks: EncodedBlock) -> EncodedBlock:
    """The blocks in turn, for the input of all zeros. Unless the first prepares a state, it gets the vacuum."""
    encoding = blocks[0].encoding
    if not blocks[0].prepares and not encoding.vacuum_is_zero:
        blocks = (FockState(encoding, ()), *blocks)
    return blocks[0] if len(blocks) == 1 else BlockProduct(encoding, blocks)
