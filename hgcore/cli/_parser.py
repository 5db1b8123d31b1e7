"""The command's arguments."""

import argparse
import re

from hgcore import __version__

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = range(4)
_ENCODINGS = "symmetric (default), occupation, sorted, grid, or a plugin's"
_CONVENTIONS = "for T gates: default, measured, mixed-fallback, or measured+mixed-fallback"


def _count(text: str) -> int:
    if power := re.fullmatch(r"([0-9]{1,3})(?:\^|\*\*)([0-9]{1,3})", text):
        return int(int(power[1]) ** int(power[2]))
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 1024 or 2^40")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hgcore",
        description="Hermite-Galerkin solutions of PDEs and inverse problems, and their verified quantum circuits.",
        epilog="Exit status: 0 done, 1 a verification failed, 2 bad input, 3 not converged. Start with: hgcore example",
    )
    parser.add_argument("--version", action="version", version=f"hgcore {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, on_file: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=(module, name), verbose=False)
        if on_file:
            sub.add_argument("file", metavar="FILE", help="a problem file")
            sub.add_argument("--json", action="store_true", help="print JSON alone on standard output")
            sub.add_argument("--cutoff", type=int, metavar="M", help="use this cutoff, not the file's or the solver's")
            sub.add_argument("--frame", help="auto, none, prior, affine or polynomial; for circuits also solved")
            sub.add_argument("--verbose", action="store_true", help="show each step of the solver on standard error")
        return sub

    solve = command("solve", "_solve", "solve a problem classically, with an error estimate")
    solve.add_argument("--tolerance", type=float, help="in place of the file's")
    solve.add_argument("--plot", metavar="PATH", help="draw the result (png, svg or pdf)")
    solve.add_argument("--fit-plot", metavar="PATH", help="draw the data, the fitted curve and the residuals")
    solve.add_argument("--convergence-plot", metavar="PATH", help="draw the error estimate against the cutoff or nodes")
    solve.add_argument("--output", metavar="PATH", help="save the whole result, for hgcore.load_result")
    solve.add_argument("--max-seconds", type=float, metavar="S", help="the search's time budget (default 100)")
    solve.add_argument(
        "--max-memory", type=float, metavar="GB", help="its memory budget (default: most of what is free)"
    )
    cluster = solve.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="keep the matrices on this Dask cluster")
    cluster.add_argument("--workers", type=int, metavar="K", help="start a Dask cluster of K processes on loopback")

    circuit = command("circuit", "_circuit", "build the problem's block encoding and print its size")
    circuit.add_argument(
        "--method",
        default="normal",
        choices=("normal", "padded", "squares"),
        help="normal-ordered (default), the paper's padding, or the stack of a posterior's factors",
    )
    circuit.add_argument("--verify", action="store_true", help="run its gates against the Galerkin matrix")
    circuit.add_argument("--qasm", metavar="PATH", help="write it as OpenQASM 2.0, unless its gates fail when run")

    run = command("run", "_run", "run the quantum algorithm on a simulator, beside the classical answer")
    run.add_argument("--shots", type=_count, metavar="K", help="per readout circuit (default: exact probabilities)")
    run.add_argument("--seed", type=int, help="makes the shots repeatable")
    run.add_argument("--error", type=float, default=1e-2, help="of the prepared state (default 0.01)")
    for sub in (circuit, run):
        sub.add_argument("--backend", default="dense", metavar="NAME", help="see hgcore backends (default dense)")

    estimate = command("estimate", "_estimate", "count the logical resources of an answer")
    estimate.add_argument("--modes", type=_count, metavar="N", help="spread the problem over N modes, such as 2^40")
    estimate.add_argument("--error", type=float, default=1e-3, help="of the state in one attempt (default 0.001)")
    estimate.add_argument("--synthesis-error", type=float, default=1e-3, metavar="E", help="of one attempt's rotations")

    for sub in (circuit, run, estimate):
        sub.add_argument("--encoding", default="symmetric", metavar="NAME", help=_ENCODINGS)
        spared = "t" if sub is estimate else "qubits"
        sub.add_argument(
            "--minimize", default=spared, choices=("qubits", "t"), help=f"narrow or cheap circuits (default {spared})"
        )
    coarse = "the error allowed in a block, as a share of its normalization"
    circuit.add_argument("--precision", type=float, default=0.0, metavar="P", help=f"{coarse} (default 0)")
    run.add_argument("--precision", type=float, metavar="P", help=f"{coarse} (default: chosen within --error)")
    for sub in (circuit, estimate):
        sub.add_argument("--convention", default="default", metavar="NAME", help=_CONVENTIONS)

    command("backends", "_plugins", "list the backends and the encodings", on_file=False)
    conformance = command("conformance", "_plugins", "run the conformance suite", on_file=False)
    conformance.add_argument("--backend", metavar="NAME", help="by default, every available one")
    conformance.add_argument("--encoding", default="symmetric", metavar="NAME", help=_ENCODINGS)
    example = command("example", "_example", "write a starter problem file, or list them", on_file=False)
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--output", metavar="PATH", help="where to write it (default NAME.toml)")
    return parser
