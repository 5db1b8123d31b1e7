"""Draws the manual's pictures, and prints its table of encodings: python benchmarks/figures.py FOLDER"""

import math
import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import hgcore as hg

PRECISION = 1e-6


def henon_heiles(modes: int) -> hg.Polynomial:
    cubic = sum(hg.q(j) ** 2 * hg.q(j + 1) - hg.q(j + 1) ** 3 / 3 for j in range(modes - 1))
    return hg.number() + 0.111803 * cubic


def lattice(modes: int) -> hg.Polynomial:
    return 2 * hg.number() + hg.hopping(modes)


def low_rank(modes: int) -> hg.Polynomial:
    return 2 * hg.number() + 0.1 * hg.q(hg.Vector.uniform(modes)) ** 4


# The operator, its cutoff, the values of log2 N that are drawn, and those in the table.
FAMILIES = {
    "Hénon-Heiles": (henon_heiles, 12, (1, 2, 3, 4, 5, 6), (1, 3, 6)),
    "Lattice": (lattice, 5, (1, 2, 3, 4, 6, 8, 10, 20, 30, 40), (2, 10, 40)),
    "Low rank": (low_rank, 5, (1, 2, 3, 4, 6, 8, 10, 20, 30, 40), (2, 10, 40)),
}


def smallest_grid(basis: hg.HermiteBasis) -> hg.Encoding:
    """Its edges, at ±√(π points / 2), lie beyond the turning points ±√(2m + 1)."""
    return hg.GridEncoding(basis, 2 ** math.ceil(math.log2((4 * basis.cutoff + 2) / math.pi)))


ENCODINGS = {
    "symmetric": hg.SymmetricEncoding,
    "occupation": hg.OccupationEncoding,
    "sorted": hg.SortedEncoding,
    "grid": smallest_grid,
}


class Cost(NamedTuple):
    qubits: int
    t_gates: int
    product: float


def costs(operator: hg.Polynomial, basis: hg.HermiteBasis) -> dict[str, Cost]:
    """Of one cheap query, in each encoding that can be built."""
    found = {}
    for name, make in ENCODINGS.items():
        try:
            block = hg.block_encode(operator, make(basis), minimize="t", precision=PRECISION)
        except hg.TooLargeError:
            continue
        counts = block.resources()
        found[name] = Cost(counts.qubits, counts.t_gates, counts.t_gates * block.normalization)
    return found


def cells(found: dict[str, Cost]) -> list[str]:
    """The least of each figure is bold."""
    least = [min(column) for column in zip(*found.values(), strict=True)]

    def cell(cost: Cost) -> str:
        texts = f"{cost.qubits:,}", f"{cost.t_gates:,}", f"{cost.product:.1e}".replace("e+0", "e").replace("e+", "e")
        return " / ".join(f"**{text}**" if x == y else text for text, x, y in zip(texts, cost, least, strict=True))

    return [cell(found[name]) if name in found else "too large" for name in ENCODINGS]


def encodings(path: Path) -> None:
    figure = Figure((10, 5.6), layout="constrained")
    panels = figure.subplots(2, len(FAMILIES), sharex="col")
    for column, (title, (operator, cutoff, drawn, listed)) in zip(panels.T, FAMILIES.items(), strict=True):
        counted = {n: costs(operator(2**n), hg.HermiteBasis(2**n, cutoff)) for n in drawn}
        for axes, field in zip(column, ("t_gates", "product"), strict=True):
            for name in ENCODINGS:
                points = {n: getattr(found[name], field) for n, found in counted.items() if name in found}
                axes.loglog(list(points), list(points.values()), "o-", markersize=4, label=name)
        ticks = [n for n in drawn if n in (1, 2, 3, 4, 6, 10, 20, 40)]
        column[0].set_title(f"{title}, m = {cutoff}")
        column[1].set_xticks(ticks, [f"$2^{{{n}}}$" for n in ticks])
        column[1].set_xticks([], minor=True)
        column[1].set_xlabel("modes N")
        for n in listed:
            print(f"| {title} | 2^{n} | {' | '.join(cells(counted[n]))} |")
    panels[0, 0].set_ylabel("T gates a query")
    panels[1, 0].set_ylabel("T gates times normalization")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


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
