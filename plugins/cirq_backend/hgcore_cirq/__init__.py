"""hgcore's blocks as Cirq gates: `Create`, `Annihilate`, `LinearForm`, `PolynomialBlock`, ...

They load on first use, so that listing the backends does not import Cirq.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_") or name == "plugin":
        raise AttributeError(name)
    return getattr(importlib.import_module("hgcore_cirq._gates"), name)
