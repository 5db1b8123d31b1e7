"""The eigensolver beside SciPy's, and the warm times of a folder's spectra."""

import json
from pathlib import Path

import numpy as np
from measure import alone, chain, peak_gigabytes, require, timed
from scipy.sparse.linalg import eigsh

import hgcore as hg

# Cases that are also solved to a tolerance other than their own.
TIGHTER = {"ch3cn_70": 1e-5}


def beside_eigsh(name: str, operator: hg.Polynomial, modes: int, cutoff: int) -> None:
    """We start from the operator; eigsh is given the assembled matrix."""
    seconds, found = timed(lambda: hg.eigenstates(operator, hg.HermiteBasis(modes, cutoff)), 3)
    matrix = hg.galerkin(operator, hg.HermiteBasis(modes, cutoff))
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    peer_seconds, (values, _) = timed(lambda: eigsh(matrix, 1, which="SA", tol=1e-9, v0=start), 3, False)
    require(abs(found.values[0] - values[0]) < 1e-8, f"the lowest level of {name}")
    print(
        f"{name} ({modes}, {cutoff}): {matrix.shape[0]:,} states, hgcore {seconds:.2f} s, "
        f"eigsh {peer_seconds:.2f} s ({peer_seconds / seconds:.1f}x)",
        flush=True,
    )


def warm_case(path: Path, tolerance: float | None) -> tuple[float, float, bool, np.ndarray]:
    """Seconds from loading the file, peak gigabytes, whether it converged, and the levels."""
    settings = {} if tolerance is None else {"tolerance": tolerance}
    seconds, result = timed(lambda: hg.load_problem(path).solve(**settings), 1)
    return seconds, peak_gigabytes(), result.converged, result.eigenvalues


def run_cases(folder: Path) -> None:
    references = json.loads((folder / "expected.json").read_text())
    runs = [(path, None) for path in sorted(folder.glob("*.toml"))]
    runs += [(path, TIGHTER[path.stem]) for path, _ in runs if path.stem in TIGHTER]
    for path, tolerance in runs:
        seconds, gigabytes, converged, levels = alone(warm_case, path, tolerance)
        expected = np.array(references[path.stem]["eigenvalues"])
        require(len(levels) == len(expected), f"the number of levels of {path.stem}")
        sizes = np.where(expected == 0, np.abs(expected).max(), np.abs(expected))
        print(
            f"{path.stem}{f' to {tolerance:.0e}' if tolerance else ''}: {seconds:.2f} s, {gigabytes:.2f} GB peak, "
            f"{'converged' if converged else 'NOT converged'}, "
            f"worst relative difference from the reference {(np.abs(levels - expected) / sizes).max():.1e}",
            flush=True,
        )


def run(cases: Path | None) -> None:
    beside_eigsh("the chain", chain(11), 11, 10)
    # A force on every mode breaks all the parities.
    beside_eigsh("the chain without symmetries", chain(11) + hg.q(np.linspace(0.2, 0.4, 11)), 11, 10)
    if cases is not None:
        run_cases(cases / "spectra")
