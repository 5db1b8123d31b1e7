"""Format 1 to format 2, from JSON to JSON.

Format 1 wrapped each value in an object whose one key named its type. The names here are those in the files, so
they stay as they are whatever the code comes to call things. Values are checked later, as format 2.
"""

from typing import Any

Json = dict[str, Any]

_ARRAY_TYPES = {"f": "float64", "c": "complex128", "i": "int64", "u": "int64"}


def migrate(result: Json) -> Json:
    [(name, fields)] = result.items()
    own = {"Posterior": _posterior, "Spectrum": _spectrum, "Trajectory": _trajectory}[name](fields)
    history = [_items(step, "tuple") for step in fields["history"]]
    return {
        **_numbers(fields, "error_estimate", "tolerance"),
        "cutoff": fields["cutoff"],
        "frame": fields["frame"],
        "history": [{"cutoff": cutoff, "error_estimate": _number(error)} for cutoff, error in history],
        "notes": fields["notes"],
        **own,
    }


def _posterior(fields: Json) -> Json:
    diagnostics = {name: _number(value) for name, value in _items(fields["diagnostics"], "dict")}
    # Only the closed form had rounding as its one sign of error.
    if list(diagnostics) == ["rounding"]:
        source = "the closed form of a linear Gaussian model"
    else:
        source = "the Hermite ground state; the evidence by importance sampling"
    return {
        "kind": "posterior",
        "source": source,
        "names": fields["_names"],
        **_numbers(fields, "log_evidence", "log_evidence_error", "energy", "gap", "certificate"),
        "diagnostics": diagnostics,
        "state_distance": None,
        "state": None,
        "state_modes": fields["state"]["HermiteState"]["basis"]["HermiteBasis"]["modes"],
        "fit": None,
        "law": {
            "kind": "hermite",
            "subspace": _subspace(fields["_reduction"]["Reduction"]),
            "frame": _polynomial_frame(fields["_frame"]["Frame"]),
            "state": _state(fields["state"]),
        },
    }


def _subspace(fields: Json) -> Json:
    prior = fields["prior"]["Gaussian"]
    return {
        "prior": {"size": prior["size"], "mean": _array(prior["mean"]), "std": _array(prior["root"])},
        "mixing": _array(fields["root"]),
        "parameters": None if fields["chosen"] is None else _array(fields["chosen"]),
        "axes": None if fields["axes"] is None else _array(fields["axes"]),
    }


def _polynomial_frame(fields: Json) -> Json:
    bends = [bend["Scalar"]["terms"] for bend in _items(fields["bends"], "tuple")]
    return {
        "kind": "polynomial",
        "name": fields["name"],
        "order": _array(fields["order"]),
        "center": _array(fields["center"]),
        "matrix": _array(fields["linear"]),
        "bends": [[_term(*term) for term in bend] for bend in bends],
    }


def _term(monomial: str, coefficient: Any) -> Json:
    """A monomial was a hexadecimal number with a byte for each exponent, the first variable's lowest."""
    key = int(monomial, 16)
    exponents = key.to_bytes((key.bit_length() + 7) // 8, "little")
    return {"coefficient": _number(coefficient), "exponents": list(exponents)}


def _spectrum(fields: Json) -> Json:
    states = [_state(state) for state in fields["states"]]
    return {
        "kind": "spectrum",
        "source": "the eigenvalues of the Galerkin matrix",
        **_arrays(fields, "eigenvalues", "errors"),
        "bounds": _arrays(fields, "eigenvalues")["eigenvalues"],
        "floor": 1.0,
        "names": None,
        "eigenstates": {
            "kind": "scaled",
            **_arrays(fields, "center", "scale"),
            "bases": states,
            "states": [{"basis": k, "coefficients": state["coefficients"]} for k, state in enumerate(states)],
        },
    }


def _trajectory(fields: Json) -> Json:
    chart = fields["_chart"]["Chart"]
    frame = {"kind": "affine", "reading": chart["reading"], **_arrays(chart, "center", "matrix")}
    return {
        "kind": "trajectory",
        "source": "the Hermite state, evolved in a fixed frame",
        "names": fields["names"],
        **_arrays(fields, "times", "mean", "covariance", "errors", "rates"),
        **_numbers(fields, "valid_until", "rates_error"),
        "diagnostics": {name: _array(values) for name, values in _items(fields["diagnostics"], "dict")},
        "snapshots": [{"kind": "affine", "frame": frame, "state": _state(state)} for state in fields["states"]],
    }


def _state(wrapped: Json) -> Json:
    fields = wrapped["HermiteState"]
    basis = fields["basis"]["HermiteBasis"]
    return {
        "modes": basis["modes"],
        "cutoff": basis["cutoff"],
        "weights": None if basis["weights"] is None else _items(basis["weights"], "tuple"),
        "coefficients": _array(fields["coefficients"]),
    }


def _array(wrapped: Json) -> Json:
    array = wrapped["array"]
    return {"type": _ARRAY_TYPES[array["kind"]], "shape": array["shape"], "compression": "none", "data": array["data"]}


def _arrays(fields: Json, *keys: str) -> Json:
    return {key: _array(fields[key]) for key in keys}


def _number(value: Any) -> Any:
    return value["float"]["text"] if isinstance(value, dict) else value


def _numbers(fields: Json, *keys: str) -> Json:
    return {key: _number(fields[key]) for key in keys}


def _items(wrapped: Json, container: str) -> Any:
    return wrapped[container]["items"]
