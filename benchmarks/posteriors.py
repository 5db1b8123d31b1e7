"""Warm times of posteriors: a folder's cases, a grid that beats us, and many rows."""

import functools
import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from measure import alone, peak_gigabytes, peak_memory, require, timed

import hgcore as hg

CURVE = """
kind = "inverse"
[data]
file = "data.csv"
[parameters]
height = { mean = 2, std = 1 }
rate = { mean = 1, std = 0.5 }
power = { mean = 1, std = 0.5 }
[[observations]]
model = "height * exp(-rate * x^power)"
value = "y"
std = 0.1
"""
HIERARCHY = """
kind = "inverse"
[data]
file = "data.csv"
[parameters]
mu = { mean = 0, std = 5 }
tau = { distribution = "cauchy", scale = 5, lower = 0 }
theta = { mean = "mu", std = "tau", per_row = true }
[[observations]]
model = "theta"
value = "y"
std = "x"
"""


def solve_file(path: Path) -> Any:
    return hg.load_problem(path).solve()


def warm_time(path: Path) -> tuple[float, Any]:
    """Loading included. A slow case is timed once."""
    work = functools.partial(solve_file, path)
    first, _ = timed(work, 1, False)
    return timed(work, 3 if first < 3 else 1, False)


def time_cases(folder: Path) -> None:
    expected, times = json.loads((folder / "expected.json").read_text()), []
    print(f"\n| {folder.name} | Parameters | Seconds | Converged | Error claimed | Distance from the reference |")
    print("|---" * 6 + "|")
    for path in sorted(folder.glob("*.toml")):
        seconds, posterior = warm_time(path)
        found, true = posterior.to_dict(), expected[path.stem]
        distance = max(
            abs(found[moment][name] - true[moment][name]) / std
            for name, std in true["std"].items()
            for moment in ("mean", "std")
        )
        times.append(seconds)
        print(
            f"| {path.stem} | {len(posterior.mean)} | {seconds:.2f} | {'yes' if posterior.converged else 'NO'} "
            f"| {posterior.error_estimate:.0e} | {distance:.0e} |",
            flush=True,
        )
    print(f"median {statistics.median(times):.2f} s, longest {max(times):.2f} s")


def beside_a_grid(tolerance: float = 1e-3) -> None:
    """The grid is told where the mass lies and how few points suffice: favours that hgcore does not get."""

    def grid(count: int) -> Any:
        a, b = points = np.array(np.meshgrid(np.linspace(-7, 7, count), np.linspace(-14, 14, count))).reshape(2, -1)
        weights = np.exp(-2 * (b - a**2 / 2) ** 2 - a**2 / 2 - b**2 / 8)
        mean = points @ weights / weights.sum()
        return np.array([mean, np.sqrt((points - mean[:, None]) ** 2 @ weights / weights.sum())])

    def solve() -> Any:
        prior = hg.Gaussian([0, 0], std=[1, 2])
        return hg.InverseProblem(lambda u: [u[1] - 0.5 * u[0] ** 2], [0], prior, hg.Gaussian(std=0.5)).solve(tolerance)

    def close(moments: Any) -> bool:
        return bool((abs(moments - truth) <= tolerance * truth[1]).all())

    truth = grid(1200)
    seconds, posterior = timed(solve)
    require(close(np.array([posterior.mean, posterior.std])), "the banana's moments")
    count = next(count for count in range(8, 1200, 4) if close(grid(count)))
    gridded, _ = timed(lambda: grid(count))
    print(
        f"a banana to {tolerance:g}: hgcore {1e3 * seconds:.0f} ms, "
        f"a {count} by {count} grid {1e3 * gridded:.2f} ms ({seconds / gridded:.0f} times as fast)"
    )


def many_rows(model: str, rows: int) -> tuple[float, float]:
    """Seconds, and the most bytes held at once, from the file to the moments."""
    random = np.random.default_rng(0)
    x = random.uniform(0.5, 3, rows)
    if model == "curve":
        text, true = CURVE, np.array([2.5, 0.8, 1.3])
        y = random.normal(true[0] * np.exp(-true[1] * x ** true[2]), 0.1)
    else:
        text, true = HIERARCHY, np.array([1.0, 2.0])
        y = random.normal(random.normal(*true, rows), x)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.toml")
        path.write_text(text)
        np.savetxt(Path(folder, "data.csv"), np.column_stack([x, y]), delimiter=",", header="x,y", comments="")
        seconds, posterior = warm_time(path)
        process, held = peak_gigabytes(), peak_memory(lambda: solve_file(path))
    require(posterior.converged, f"the {model} did not converge")
    mean, std = posterior.mean[: len(true)], posterior.std[: len(true)]
    require((abs(mean - true) < 5 * std).all(), f"{mean} ± {std} from a {model} of {rows:,} rows drawn with {true}")
    print(
        f"{model}, {rows:,} rows, {len(posterior.mean):,} parameters: {seconds:.2f} s, "
        f"{held / 1e6:.0f} MB held, process peak {process:.2f} GB",
        flush=True,
    )
    return seconds, held


def run(cases: Path | None = None) -> None:
    beside_a_grid()
    for model, rows in (("curve", 10_000), ("hierarchy", 1000)):
        time, memory = np.divide(*reversed([alone(many_rows, model, count) for count in (rows, 10 * rows)]))
        print(f"ten times the rows: {time:.1f} times the time, {memory:.1f} times the memory")
    if cases is None:
        print("The NIST sets and the posteriors of the literature need --cases.")
        return
    time_cases(cases / "nist")
    time_cases(cases / "posteriors")
