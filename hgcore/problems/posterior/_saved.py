"""The saved forms of a posterior's law and of its fit: a writer and a reader for each kind."""

from dataclasses import asdict
from typing import Any

from hgcore.hermite._state import HermiteState
from hgcore.problems.posterior._fit import Fit, Panel
from hgcore.problems.posterior._law import Law
from hgcore.problems.posterior._quadrature_law import QuadratureLaw
from hgcore.problems.posterior._reduction import Reduction
from hgcore.problems.posterior._saved_quadrature import quadrature_record, read_quadrature
from hgcore.problems.posterior._series_law import SeriesLaw
from hgcore.problems.posterior._state_law import StateLaw
from hgcore.saved._parts import (
    affine_frame_record,
    gaussian_record,
    polynomial_frame_record,
    read_affine_frame,
    read_gaussian,
    read_polynomial_frame,
    read_state,
    read_triangle,
    state_record,
)
from hgcore.saved._record import Record


def law_record(law: Law, state: HermiteState) -> dict[str, Any]:
    """The keys `law` and `state` of a posterior."""
    if isinstance(law, SeriesLaw):
        return {"law": {"kind": "series", "frame": affine_frame_record(law.frame)}, "state": state_record(state)}
    subspace = None if law.reduction is None else _subspace_record(law.reduction)
    if isinstance(law, StateLaw):
        own = {"kind": "hermite", "frame": polynomial_frame_record(law.frame), "state": state_record(law.state)}
        return {"law": own | {"subspace": subspace}, "state": None if state is law.state else state_record(state)}
    assert isinstance(law, QuadratureLaw)
    return {"law": {"kind": "quadrature", "subspace": subspace, **quadrature_record(law)}, "state": state_record(state)}


def read_law(posterior: Record) -> tuple[Law, HermiteState]:
    record = posterior.record("law")
    kind = record.choice("kind", ("hermite", "quadrature", "series"))
    if kind == "series":
        return _read_series(record, _read_own_state(posterior))
    if kind == "quadrature":
        reduction = None if record.is_null("subspace") else _read_subspace(record.record("subspace"))
        return read_quadrature(record, reduction), _read_own_state(posterior)
    reduction = _read_subspace(record.record("subspace"))
    frame = read_polynomial_frame(record.record("frame"), reduction.size)
    state = read_state(record.record("state"), reduction.size)
    if not state.coefficients.any():
        raise record.fault("state", "is zero, so it has no density")
    if not posterior.is_null("state"):
        return StateLaw(state, frame, reduction), _read_own_state(posterior)
    posterior.whole("cutoff", state.basis.cutoff, state.basis.cutoff)
    return StateLaw(state, frame, reduction), state


def _read_series(record: Record, state: HermiteState) -> tuple[Law, HermiteState]:
    frame = read_affine_frame(record.record("frame"), state.basis.modes)
    if frame.reading != "weighted" and (frame.reading, frame.size) != ("plain", 2):
        raise record.fault("frame", "must have the reading weighted, or in two variables plain")
    if not state.coefficients.any() or not abs(frame.moments(state)[0] - 1) < 1e-6:
        raise record.fault("frame", "must give the state a mass of 1")
    return SeriesLaw(frame, state), state


def _read_own_state(posterior: Record) -> HermiteState:
    record = posterior.record("state")
    return read_state(record, record.whole("modes", least=1))


def _subspace_record(reduction: Reduction) -> dict[str, Any]:
    return {
        "prior": gaussian_record(reduction.prior),
        "mixing": reduction.root,
        "parameters": reduction.chosen,
        "axes": reduction.axes,
    }


def _read_subspace(record: Record) -> Reduction:
    prior, mixing = read_gaussian(record.record("prior")), read_triangle(record, "mixing", None)
    if len(mixing) > prior.size:
        raise record.fault("mixing", f"must have at most {prior.size} rows, one for each parameter")
    if record.is_null("axes"):
        return Reduction(prior, mixing, record.indices("parameters", len(mixing), below=prior.size), None)
    return Reduction(prior, mixing, None, record.array("axes", (prior.size, len(mixing))))


def fit_record(fit: Fit) -> dict[str, Any]:
    return {"panels": [asdict(panel) for panel in fit.panels], "notes": fit.notes}


def read_fit(record: Record) -> Fit:
    return Fit([_read_panel(panel) for panel in record.records("panels")], record.texts("notes"))


def _read_panel(record: Record) -> Panel:
    places = record.array("places", (None,), finite=False)
    values, errors, residuals = (
        record.array(key, places.shape, finite=False) for key in ("values", "errors", "residuals")
    )
    curve = record.array("curve", (4, None), finite=False)
    return Panel(record.text("name"), record.text("abscissa"), places, values, errors, residuals, curve)
