"""hgcore's blocks as PennyLane templates: `Create`, `Annihilate`, `LinearForm`, `PolynomialBlock`, ...

They load on first use, so that listing the backends does not import PennyLane.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_") or name == "plugin":
        raise AttributeError(name)
    return getattr(importlib.import_module("hgcore_pennylane._templates"), name)
