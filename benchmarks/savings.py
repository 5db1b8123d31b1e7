"""Prints where the saving over the paper's construction comes from: python benchmarks/savings.py"""

import math
from pathlib import Path

import hgcore as hg

# In standard deviations of the means; the cutoff gets half of it.
TOLERANCE = 2e-3
ERROR = 1e-3  # of the prepared state, and of synthesis
CHANGES = {
    "Slots by counting": ("symmetrization", "label checks"),
    "Coefficients by tables": ("coefficients", "vectors", "term selection", "other"),
    "Projector phases": ("projector phases",),
}


def t_gates(parts: dict) -> int:
    """By the default convention."""
    toffoli, rotations, explicit, _ = map(sum, zip(*parts.values(), strict=True))
    return explicit + 4 * toffoli + rotations * math.ceil(3 * math.log2(rotations / ERROR))


def steps(problem: hg.Problem) -> list[tuple[str, int, int]]:
    """Each change, its cutoff, and the T gates of one attempt with all changes so far."""
    cutoff = hg.estimate(problem, frame="prior").to_dict()["cutoff"]
    operator, encoding = problem.operator("prior"), hg.SymmetricEncoding(hg.HermiteBasis(2, cutoff))

    def counted(method: str, minimize: str = "qubits") -> hg.Resources:
        circuit = hg.prepare_ground_state(operator, encoding, ERROR, method=method, minimize=minimize, max_qubits=10**6)
        return circuit.resources(ERROR)

    methods = {"The paper's padding": "padded", "Normal ordering": "normal", "The sum of squares": "squares"}
    rows = [(name, cutoff, counted(method).t_gates) for name, method in methods.items()]
    # One option switches the last three changes on together, so the circuit's parts are exchanged one at a time.
    parts, cheap = dict(counted("squares").parts), counted("squares", "t")
    for name, changed in CHANGES.items():
        parts = {part: counts for part, counts in parts.items() if part not in changed}
        parts |= {part: counts for part, counts in cheap.parts.items() if part in changed}
        rows.append((name, cutoff, t_gates(parts)))
    assert rows[-1][2] == cheap.t_gates
    fitted = hg.estimate(problem, frame="affine").to_dict()
    return [*rows, ("A fitted affine frame", fitted["cutoff"], fitted["t_gates"])]


def main() -> None:
    problem = hg.load_problem(Path(hg.__file__).parent / "examples" / "mild.toml")
    problem.tolerance = TOLERANCE
    rows = steps(problem)
    for (name, cutoff, count), (_, _, before) in zip(rows, [rows[0], *rows], strict=False):
        size, in_all = f"{count:.1e}".replace("e+0", "e").replace("e+", "e"), float(f"{rows[0][2] / count:.2g}")
        print(f"| {name} | {cutoff} | {size} | {float(f'{before / count:.2g}'):g} | {in_all:,g} |")


if __name__ == "__main__":
    main()
