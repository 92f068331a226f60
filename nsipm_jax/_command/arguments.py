"""The command's arguments and exit codes."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from .. import Limits, Status
from .._linalg.memory import DEFAULT_MEMORY_LIMIT

BAD_INPUT, INTERRUPTED = 1, 130
EXIT_CODES = {status: 0 if status is Status.optimal else 2 + status for status in Status}


def _at_least(least: float, kind: type[float] | type[int] = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) >= least:
            raise argparse.ArgumentTypeError(
                f"must be {'positive' if least else 'at least 0'}, not {text}"
            )
        return kind(text)

    return number


def make_parser() -> argparse.ArgumentParser:
    codes = ", ".join(f"{code} {status.name}" for status, code in EXIT_CODES.items())
    parser = argparse.ArgumentParser(prog="nsipm", description="A conic optimisation solver.")
    add = (
        parser.add_subparsers(dest="command", required=True)
        .add_parser(
            "solve",
            help="solve a problem in a file",
            epilog=f"Exit codes: {codes}; 1 bad input, 2 bad usage, 130 interrupted.",
        )
        .add_argument
    )
    add("file", type=Path, help="CBF, sparse SDPA, MPS or QPS, plain or compressed")
    add("--json", action="store_true", help="print one JSON object and no table")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the result, with x, s and z, as JSON",
    )
    add("-q", "--quiet", action="store_true", help="print only the result")
    add("--tol", type=_at_least(1e-300), default=1e-8, help="default: %(default)s")
    add(
        "--max-steps", type=_at_least(0, int), default=200, metavar="N", help="default: %(default)s"
    )
    add("--time-limit", type=_at_least(0), default=math.inf, metavar="SECONDS", help="of iterating")
    add("--method", choices=["dahl-andersen", "skajaa-ye", "dual-barrier"], default="dahl-andersen")
    add("--no-corrector", action="store_true", help="for dahl-andersen")
    add("--no-polish", action="store_true", help="leave out the final polishing")
    add("--no-presolve", action="store_true", help="solve the problem as it is written")
    add("--linear-solver", choices=["sparse", "dense"], default="sparse")
    add("--no-cache", action="store_true", help="neither read nor write stored templates")
    add(
        "--max-size",
        type=_at_least(1, int),
        default=Limits.size,
        metavar="N",
        help="variables or rows; default: %(default)s",
    )
    add(
        "--max-text",
        type=_at_least(1, int),
        default=Limits.text,
        metavar="BYTES",
        help="after decompression; default: %(default)s",
    )
    add(
        "--memory-limit",
        type=_at_least(1e-300),
        default=DEFAULT_MEMORY_LIMIT / 2**30,
        metavar="GIB",
        help="of the factorisation; default: %(default)s",
    )
    return parser
