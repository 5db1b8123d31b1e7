"""hgcore beside its peers: python benchmarks/run.py [NAME ...] [--cases FOLDER] [--ch3cn PATH]

Each benchmark first checks that both sides compute the same thing, then prints ratios from this run.
"""

import argparse
import platform
from pathlib import Path

import assembly
import dynamics
import posteriors
import product
import psutil
import reliability
import scaling
import spectra
import startup


def beside_nuts(cases: Path | None) -> None:
    if cases is None:
        print("The comparison with NUTS needs --cases.")
        return
    import nuts  # JAX stays out of the other benchmarks' processes

    nuts.run(cases)


BENCHMARKS = {
    "assembly": lambda _: assembly.run(),
    "product": lambda _: product.run(),
    "spectra": spectra.run,
    "posteriors": posteriors.run,
    "dynamics": dynamics.run,
    "scaling": lambda _: scaling.run(),
    "startup": lambda _: startup.run(),
    "reliability": lambda _: reliability.run(),
    "reliability-dynamics": lambda _: reliability.run_dynamics(),
    "nuts": beside_nuts,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--cases", metavar="FOLDER", type=Path, help="holds nist/, posteriors/, dynamics/ and spectra/")
    parser.add_argument("--ch3cn", metavar="PATH", help="also time this problem file of a force field")
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is named {min(unknown)}")
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}")
    for name in options.names or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        BENCHMARKS[name](options.cases)
    if options.ch3cn:
        print(f"\n{options.ch3cn}: {startup.command_time('solve', options.ch3cn):.1f} s")


if __name__ == "__main__":
    main()
