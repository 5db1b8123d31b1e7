"""Draws the manual's pictures, and prints its table of encodings: python benchmarks/figures.py FOLDER"""

import math
import sys
from itertools import combinations_with_replacement
from pathlib import Path

import pennylane as qp
from matplotlib.figure import Figure

import hgcore as hg

CUTOFF = 3
EXPONENTS = (2, 3, 4, 5, 6, 10, 20, 30, 40)
PER_MODE_LIMIT = 64


def ours(modes: int, method: str) -> tuple[int, int]:
    operator = 2 * hg.number() + hg.hopping(modes) + hg.q(hg.Vector.uniform(modes)) ** 2
    encoding = hg.SymmetricEncoding(hg.HermiteBasis(modes, CUTOFF))
    counts = hg.block_encode(operator, encoding, method=method).resources()
    return counts.qubits, counts.toffoli


def per_mode(modes: int) -> tuple[int, int]:
    """PennyLane's binary mapping, as a sum of L Pauli strings. Unary iteration over them takes 2(L - 2) Toffolis."""

    def word(*ladders: tuple[int, str]) -> qp.BoseWord:
        return qp.BoseWord({(place, mode): kind for place, (mode, kind) in enumerate(ladders)})

    terms = {word((j, "+"), (j, "-")): 2 + 1 / modes for j in range(modes)}
    for i, j in combinations_with_replacement(range(modes), 2):
        terms |= {word((i, kind), (j, kind)): (1 if i < j else 0.5) / modes for kind in "+-"}
        if i < j:
            weight = 1 / modes + (j - i in (1, modes - 1))
            terms |= {word((i, "+"), (j, "-")): weight, word((j, "+"), (i, "-")): weight}
    paulis = qp.binary_mapping(qp.BoseSentence(terms), n_states=CUTOFF + 1, ps=True)
    count = sum(abs(value) > 1e-12 for value in paulis.values())
    return modes * CUTOFF.bit_length() + 2 * math.ceil(math.log2(count)) - 1, 2 * (count - 2)


def encodings(path: Path) -> None:
    sizes = [2**n for n in EXPONENTS]
    curves = {
        "hgcore, default": {n: ours(n, "normal") for n in sizes},
        "the paper's padding": {n: ours(n, "padded") for n in sizes},
        "one register per mode": {n: per_mode(n) for n in sizes if n <= PER_MODE_LIMIT},
    }
    figure = Figure((9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2)
    for side, (axes, label) in enumerate(zip(panels, ("logical qubits", "Toffolis per query"), strict=True)):
        for name, points in curves.items():
            axes.plot(list(points), [counts[side] for counts in points.values()], "o-", label=name)
        axes.set(xlabel="modes N", ylabel=label, yscale="log" if side else "linear")
        axes.set_xscale("log", base=2)
    panels[1].legend(frameon=False)
    figure.savefig(path, dpi=110)
    for exponent, n in zip(EXPONENTS, sizes, strict=True):
        cells = ["{:,} / {:,}".format(*points[n]) if n in points else "" for points in curves.values()]
        print(f"| 2^{exponent} | {' | '.join(cells)} | {2 * n:,} | {CUTOFF * n.bit_length()} |")


def main(folder: Path) -> None:
    prior, noise = hg.Gaussian(mean=[0, 0], std=[1, 2]), hg.Gaussian(std=0.5)
    banana = hg.InverseProblem(lambda u: [u[1] - 0.5 * u[0] ** 2], [0.0], prior, noise, names=["a", "b"]).solve(1e-4)
    hg.plot(banana, folder / "posterior.png")
    well = hg.FokkerPlanckProblem(
        lambda x: x[0] ** 4 / 4 - x[0] ** 2, hg.Gaussian(1.0, std=0.5), [0, 0.5, 1, 2, 4], names=["x"]
    )
    hg.plot(well.solve(1e-4), folder / "dynamics.png")
    encodings(folder / "encodings.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
