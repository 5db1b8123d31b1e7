"""The circuits, each written once. This is what a backend needs of them.

A backend with gates walks `Block.steps` down to `Gate`. A backend with matrices reads the meaning of
each `EncodedBlock` named here from its fields.
"""

import json

from hgcore._errors import InputError
from hgcore._values import from_data, to_data
from hgcore.circuits._block import Block, Gate
from hgcore.circuits._catalog import load_built_in
from hgcore.circuits._encoded import BlockProduct, EncodedBlock
from hgcore.circuits._encoding import Options, Primitive, Strings
from hgcore.circuits._linear import LinearEvolution, NodeHamiltonian
from hgcore.circuits._operators import OperatorBlock, SquaresBlock
from hgcore.circuits._phase_estimation import PhaseEstimation
from hgcore.circuits._readout import BosonCounter, HadamardTestBlock, MatrixUnit
from hgcore.circuits._roles import Roles, wire_names
from hgcore.circuits._states import EncodedState, FockState, RotatedState
from hgcore.circuits._sums import BlockAdjoint, BlockSum
from hgcore.circuits._transforms import Amplified, SingularValueTransform
from hgcore.circuits._walks import Walk, WalkEvolution

__all__ = [
    "Amplified",
    "Block",
    "BlockAdjoint",
    "BlockProduct",
    "BlockSum",
    "BosonCounter",
    "EncodedBlock",
    "EncodedState",
    "FockState",
    "Gate",
    "HadamardTestBlock",
    "LinearEvolution",
    "MatrixUnit",
    "NodeHamiltonian",
    "OperatorBlock",
    "Options",
    "PhaseEstimation",
    "Primitive",
    "Roles",
    "RotatedState",
    "SingularValueTransform",
    "SquaresBlock",
    "Strings",
    "Walk",
    "WalkEvolution",
    "block_names",
    "from_json",
    "to_json",
    "wire_names",
]

# Format 2 may give a block more fields than format 1, and each of those has a default.
_FORMAT = 2


def block_names() -> list[str]:
    """Every value that `Block.name` takes for a block that is not a `Gate`. A plugin's encoding may add more."""
    load_built_in()

    def below(kind: type[Block]) -> set[str]:
        return {name for sub in kind.__subclasses__() for name in (sub.__name__, *below(sub))}

    unnamed = {
        "Gate",
        "_Wrapper",
        "Inverse",
        "Controlled",
        "EncodedBlock",
        "GivenBlock",
        "Preparation",
        "OperatorBlock",
        "LinearFormBlock",
    }
    return sorted((below(Block) - unnamed) | {"ControlledGate", "LinearForm"})


def to_json(block: Block) -> str:
    """The block as JSON text: its parameters, not its gates."""
    if not isinstance(block, Block):
        raise InputError(f"to_json takes a Block, such as a block encoding's `circuit`, not {type(block).__name__}")
    return json.dumps({"format": _FORMAT, "block": to_data(block)}, separators=(",", ":"))


def from_json(text: str) -> Block:
    """The inverse of `to_json`."""
    load_built_in()
    try:
        data = json.loads(text)
        block = from_data(data["block"]) if data["format"] in (1, _FORMAT) else None
    except (json.JSONDecodeError, KeyError, TypeError):
        block = None
    if not isinstance(block, Block):
        raise InputError("the text is not a block in format 1 or 2")
    return block
