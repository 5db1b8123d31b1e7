"""Draws as ArviZ holds them: an `InferenceData` in ArviZ 0.x, an `xarray.DataTree` from 1.0 on."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from hgcore._checks import Array, optional

_ELEMENT = re.compile(r"(.+)\[(0|[1-9][0-9]*)\]")


def inference_data(names: Sequence[str], samples: Array) -> Any:
    """One chain, from `samples` of shape (draws, variables). `x[0]`, `x[1]`, ... become one variable.

    A variable with the name of a dimension, such as `draw` or `chain`, would vanish; it is renamed with a warning.
    """
    arviz = optional("arviz", "arviz")
    columns = _columns(names)
    dimensions = {"chain", "draw"} | {f"{name}_dim_0" for name, at in columns.items() if isinstance(at, list)}
    taken = dimensions | set(columns)
    variables = {}
    for name, at in columns.items():
        label = name
        if name in dimensions:
            while label in taken or f"{label}_dim_0" in taken:
                label += "_"
            taken.add(label)
            warnings.warn(f"ArviZ has a dimension called {name!r}, so that variable is named {label!r}", stacklevel=3)
        variables[label] = samples[None, :, at]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables}, sample_dims=["chain", "draw"])


def _columns(names: Sequence[str]) -> dict[str, int | list[int]]:
    """Each variable's column, or a vector's columns in the order of its indices.

    Only a whole run from `x[0]` on is a vector, so that no element is ever shown under another's index.
    """
    matches = [_ELEMENT.fullmatch(name) for name in names]
    elements: dict[str, dict[int, int]] = {}
    for column, match in enumerate(matches):
        if match:
            elements.setdefault(match[1], {})[int(match[2])] = column
    vectors = {
        stem: [found[k] for k in range(len(found))]
        for stem, found in elements.items()
        if max(found) == len(found) - 1 and stem not in names
    }
    columns: dict[str, int | list[int]] = {}
    for column, (name, match) in enumerate(zip(names, matches, strict=True)):
        if match and match[1] in vectors:
            columns[match[1]] = vectors[match[1]]
        else:
            columns[name] = column
    return columns
