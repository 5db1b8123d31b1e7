"""The records of what results are made of: states, Gaussians, polynomials and frames."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore._errors import HGError, InputError
from hgcore.algebra._polynomial import MAX_DEGREE
from hgcore.algebra._real import RealPolynomial, monomial_key, powers
from hgcore.frames._affine import AffineFrame
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.frames._triangular import FUNNELS, Stage, TriangularFrame
from hgcore.hermite._basis import MAX_CUTOFF, HermiteBasis, SelectedBasis
from hgcore.hermite._state import HermiteState
from hgcore.models._gaussian import Gaussian, with_density
from hgcore.saved._record import Record


def state_record(state: HermiteState) -> dict[str, Any]:
    return _basis_record(state.basis) | {"coefficients": state.coefficients}


def read_state(record: Record, modes: int) -> HermiteState:
    return _read_coefficients(record, _read_basis(record, modes))


def states_record(states: list[HermiteState]) -> dict[str, Any]:
    """Each basis is written once, however many states share it."""
    places = {basis: place for place, basis in enumerate(dict.fromkeys(state.basis for state in states))}
    return {
        "bases": [_basis_record(basis) for basis in places],
        "states": [{"basis": places[state.basis], "coefficients": state.coefficients} for state in states],
    }


def read_states(record: Record, modes: int) -> list[HermiteState]:
    bases = [_read_basis(basis, modes) for basis in record.records("bases")]
    states = record.records("states")
    return [_read_coefficients(state, bases[state.whole("basis", most=len(bases) - 1)]) for state in states]


def _basis_record(basis: HermiteBasis) -> dict[str, Any]:
    record: dict[str, Any] = {"modes": basis.modes, "cutoff": basis.cutoff, "weights": basis.weights}
    if isinstance(basis, SelectedBasis):
        record["occupations"] = basis.occupations
    return record


def _read_basis(record: Record, modes: int) -> HermiteBasis:
    record.whole("modes", modes, modes)
    cutoff, weights = record.whole("cutoff", most=MAX_CUTOFF), None
    if "occupations" in record:
        rows = record.integers("occupations", (None, modes), 0, cutoff + 1)
        try:
            basis = SelectedBasis(rows)
        except HGError as fault:
            raise record.fault("occupations", f"are no basis: {fault}") from None
        if basis.cutoff != cutoff or not np.array_equal(basis.occupations, rows):
            raise record.fault("occupations", "must be in the order of the total-degree basis, and reach the cutoff")
        return basis
    if not record.is_null("weights"):
        listed = record.sequence("weights", modes)
        weights = [listed.number(mode) for mode in listed]
    try:
        return HermiteBasis(modes, cutoff, weights)
    except HGError as fault:
        raise record.fault("coefficients", f"do not fit their basis: {fault}") from None


def _read_coefficients(record: Record, basis: HermiteBasis) -> HermiteState:
    coefficients = record.array("coefficients", (None,), ("float64", "complex128"))
    try:
        return HermiteState(basis, coefficients)
    except HGError as fault:
        raise record.fault("coefficients", f"do not fit their basis: {fault}") from None


def gaussian_record(gaussian: Gaussian) -> dict[str, Any]:
    return {"size": gaussian.size, "mean": gaussian.mean, "std": gaussian.factor}


def read_gaussian(record: Record) -> Gaussian:
    size = record.whole("size", least=1)
    require_memory(16 * size, "the saved Gaussian has too many variables", "open the file on a larger machine")
    mean = record.array("mean", [size] * record.axes("mean", most=1))
    std = record.array("std", [size] * record.axes("std", most=2))
    try:
        return with_density(Gaussian(mean, std=std, size=size))
    except InputError as fault:
        raise record.fault("std", f"is no Gaussian's: {fault}") from None


def _polynomial_record(polynomial: RealPolynomial) -> list[dict[str, Any]]:
    terms = []
    for key, coefficient in polynomial.terms.items():
        used = dict(powers(key))
        exponents = [used.get(j, 0) for j in range(max(used, default=-1) + 1)]
        terms.append({"coefficient": coefficient, "exponents": exponents})
    return terms


def _read_polynomial(terms: list[Record], variables: int) -> RealPolynomial:
    coefficients = {}
    for term in terms:
        listed = term.sequence("exponents")
        if len(listed) > variables:
            raise term.fault("exponents", f"must have at most {variables} entries")
        key = monomial_key(listed.whole(j, most=MAX_DEGREE) for j in listed)
        coefficients[key] = term.number("coefficient", finite=True)
    return RealPolynomial(coefficients)


def read_triangle(record: Record, key: str, size: int | None) -> Array:
    """A square matrix of positive diagonal, as every triangular change of variables has."""
    matrix = record.array(key, (size, size))
    if matrix.shape[0] != matrix.shape[1] or not matrix.size or (np.diag(matrix) <= 0).any():
        raise record.fault(key, "must be square, with a positive diagonal")
    return matrix


def polynomial_frame_record(frame: PolynomialFrame) -> dict[str, Any]:
    return {
        "kind": "polynomial",
        "name": frame.name,
        "order": frame.order,
        "center": frame.center,
        "matrix": frame.linear,
        "bends": [_polynomial_record(bend) for bend in frame.bends],
    }


def read_polynomial_frame(record: Record, size: int) -> PolynomialFrame:
    record.choice("kind", ("polynomial",))
    bends = record.sequence("bends")
    if len(bends) not in (0, size):
        raise record.fault("bends", f"must be empty or have {size} entries")
    return PolynomialFrame(
        name=record.text("name"),
        order=record.indices("order", size, below=size),
        center=record.array("center", (size,)),
        linear=read_triangle(record, "matrix", size),
        bends=tuple(_read_polynomial(bends.records(k), variables=k) for k in bends),
    )


def affine_frame_record(frame: AffineFrame) -> dict[str, Any]:
    return {"kind": "affine", "reading": frame.reading, "center": frame.center, "matrix": frame.matrix}


def read_affine_frame(record: Record, size: int) -> AffineFrame:
    record.choice("kind", ("affine",))
    reading = record.choice("reading", ("amplitude", "plain", "weighted"))
    return AffineFrame(reading, record.array("center", (size,)), read_triangle(record, "matrix", size))


def triangular_frame_record(frame: TriangularFrame) -> dict[str, Any]:
    stages = [asdict(stage) for stage in frame.stages]
    linear = {"order": frame.order, "center": frame.center, "matrix": frame.root, "turn": frame.turn}
    return {"kind": "triangular", **linear, "stages": stages}


def read_triangular_frame(record: Record, size: int) -> TriangularFrame:
    record.choice("kind", ("triangular",))
    stages = tuple(
        Stage(
            stage.whole("richness", most=FUNNELS[-1]),
            stage.array("location", (None,)),
            stage.array("spread", (None,)),
            stage.number("skew", finite=True),
            stage.number("log_tail", finite=True),
            stage.number("power", finite=True),
        )
        for stage in record.records("stages")
    )
    order, center = record.indices("order", size, below=size), record.array("center", (size,))
    turn = None if record.is_null("turn") else record.array("turn", (size, size))
    if turn is not None and not abs(np.linalg.slogdet(turn)[1]) < 1e-6:
        raise record.fault("turn", "must have a determinant of 1 or -1")
    frame = TriangularFrame(order, center, read_triangle(record, "matrix", size), stages, turn)
    if len(stages) not in (0, size):
        raise record.fault("stages", f"must be empty or have {size} entries")
    try:
        frame(np.zeros((size, 1)))
    except ValueError:
        raise record.fault("stages", "must have one coefficient for each feature") from None
    return frame
