"""hgcore beside its peers: python benchmarks/run.py [NAME ...] [--ch3cn PATH]

Each benchmark first checks that both sides compute the same thing, then prints ratios from this run.
"""

import argparse
import platform

import assembly
import posteriors
import product
import psutil
import scaling
import startup

BENCHMARKS = {
    "assembly": assembly.run,
    "product": product.run,
    "posteriors": posteriors.run,
    "scaling": scaling.run,
    "startup": startup.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--ch3cn", metavar="PATH", help="also time this problem file of a force field")
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is named {min(unknown)}")
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}")
    for name in options.names or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        BENCHMARKS[name]()
    if options.ch3cn:
        print(f"\n{options.ch3cn}: {startup.command_time('solve', options.ch3cn):.1f} s")


if __name__ == "__main__":
    main()
