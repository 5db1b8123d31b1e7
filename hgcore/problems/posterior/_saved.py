"""The saved forms of a posterior's law: a writer and a reader for each kind."""

from typing import Any

from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._state import HermiteState
from hgcore.problems.posterior._reduction import Reduction
from hgcore.saved._parts import (
    gaussian_record,
    polynomial_frame_record,
    read_gaussian,
    read_polynomial_frame,
    read_state,
    read_triangle,
    state_record,
)
from hgcore.saved._record import Record


def hermite_law_record(reduction: Reduction, frame: PolynomialFrame, state: HermiteState) -> dict[str, Any]:
    return {
        "kind": "hermite",
        "subspace": {
            "prior": gaussian_record(reduction.prior),
            "mixing": reduction.root,
            "parameters": reduction.chosen,
            "axes": reduction.axes,
        },
        "frame": polynomial_frame_record(frame),
        "state": state_record(state),
    }


def read_hermite_law(record: Record) -> tuple[Reduction, PolynomialFrame, HermiteState]:
    reduction = _read_subspace(record.record("subspace"))
    frame = read_polynomial_frame(record.record("frame"), reduction.size)
    state = read_state(record.record("state"), reduction.size)
    if not state.coefficients.any():
        raise record.fault("state", "is zero, so it has no density")
    return reduction, frame, state


def _read_subspace(record: Record) -> Reduction:
    prior, mixing = read_gaussian(record.record("prior")), read_triangle(record, "mixing", None)
    if len(mixing) > prior.size:
        raise record.fault("mixing", f"must have at most {prior.size} rows, one for each parameter")
    if record.is_null("axes"):
        return Reduction(prior, mixing, record.indices("parameters", len(mixing), below=prior.size), None)
    return Reduction(prior, mixing, None, record.array("axes", (prior.size, len(mixing))))
