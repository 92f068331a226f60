"""The `nsipm` command."""

import argparse
import contextlib
import json
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import DahlAndersen, DenseSolver, DualBarrier, Limits, SkajaaYe, SparseSolver, Status, read
from ._formats.atomic import write_text
from ._linalg.newton import DEFAULT_MEMORY_LIMIT
from ._methods.state import Goal, Options
from ._program import program_for
from ._runtime.store import keeping

_BAD_INPUT, _INTERRUPTED = 1, 130
_EXIT_CODES = {status: 0 if status is Status.optimal else 2 + status for status in Status}
_CERTIFICATES = Status.primal_infeasible, Status.dual_infeasible


def _at_least(least: float, kind: type = float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not kind(text) >= least:
            raise argparse.ArgumentTypeError(
                f"must be {'positive' if least else 'at least 0'}, not {text}"
            )
        return kind(text)

    return number


def _parser() -> argparse.ArgumentParser:
    codes = ", ".join(f"{code} {status.name}" for status, code in _EXIT_CODES.items())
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
    add("file", type=Path, help="CBF or sparse SDPA, plain or gzipped")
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
    add("--no-polish", action="store_true", help="leave out the final centring")
    add("--no-presolve", action="store_true", help="solve the problem as it is written")
    add("--linear-solver", choices=["sparse", "dense"], default="sparse")
    add("--no-cache", action="store_true", help="neither read nor write compiled programs")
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


@contextlib.contextmanager
def _sign_of_life(label: str, shown: bool) -> Iterator[None]:
    done, start = threading.Event(), time.perf_counter()

    def tick() -> None:
        print(label, end="", file=sys.stderr, flush=True)
        while not done.wait(0.5):
            print(".", end="", file=sys.stderr, flush=True)
        print(f" {time.perf_counter() - start:.1f} s", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick if shown else None, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


def _solve(args: argparse.Namespace) -> int:
    talkative = not (args.json or args.quiet)
    if args.output is not None:
        if args.output.is_dir() or not args.output.parent.is_dir():
            raise ValueError(
                f"cannot write {args.output}: it must be a file in a folder that exists"
            )
        if args.output.resolve() == args.file.resolve():
            raise ValueError(f"--output would overwrite the problem, {args.file}")
    with warnings.catch_warnings(record=True, action="always") as notices:
        problem = read(args.file, limits=Limits(args.max_size, args.max_text))
    for notice in notices:
        print(f"nsipm: note: {notice.message}", file=sys.stderr)
    if talkative:
        sense = "maximise" if problem.negated else "minimise"
        print(
            f"{args.file.name}: {sense}; {problem._summary()}",
            flush=True,
        )

    method = {
        "dahl-andersen": DahlAndersen(corrector=not args.no_corrector),
        "skajaa-ye": SkajaaYe(),
        "dual-barrier": DualBarrier(),
    }[args.method]
    solver = (SparseSolver if args.linear_solver == "sparse" else DenseSolver)(
        args.memory_limit * 2**30
    )
    steps = np.int32(min(args.max_steps, 2**31 - 1))
    goal = Goal(np.float64(args.tol), steps, None, np.float64(args.time_limit))  # type: ignore[arg-type]
    options = Options(method, not args.no_polish, talkative, 0)
    start = time.perf_counter()
    with _sign_of_life("Compiling", talkative):
        program = program_for(problem, solver, not args.no_presolve, False)
        structure, stages = problem._structure, list(map(type, program.pipeline.stages))
        kinds = structure.A._key, structure.cones._key, structure.negated, stages
        description = repr((kinds, solver, options)).encode() + structure.cones.rows.tobytes()
        with contextlib.nullcontext() if args.no_cache else keeping(description):
            solve = program.run.lower(options, problem, goal, None).compile()
    compiled = time.perf_counter()
    solution = jax.block_until_ready(solve(problem, goal, None))

    status = Status(int(solution.status))
    result = {
        "status": status.name,
        "message": status.message,
        "objective": None if status in _CERTIFICATES else float(solution.objective),
        "iterations": int(solution.iterations),
        "factorisations": int(solution.factorisations),
        "centring_steps": int(solution.centring_steps),
        "errors": None
        if status in _CERTIFICATES
        else {k: float(v) for k, v in solution.errors._asdict().items()},
        "compile_seconds": compiled - start,
        "solve_seconds": time.perf_counter() - compiled,
    }
    if args.json:
        print(json.dumps(result))
    else:
        print(f"Status:     {status.name}. {status.message}")
        if result["objective"] is not None:
            print(f"Objective:  {result['objective']:.10g}")
        print(f"Iterations: {result['iterations']}, in {result['solve_seconds']:.3f} s")
    if args.output is not None:
        vectors = {name: getattr(solution, name).tolist() for name in "xsz"}
        write_text(args.output, json.dumps({"format": 1, **result, **vectors}) + "\n")
    return _EXIT_CODES[status]


def run(argv: Sequence[str] | None = None) -> int:
    """The command's work, and its exit code."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.no_corrector and args.method != "dahl-andersen":
        parser.error("--no-corrector applies only to --method dahl-andersen")
    try:
        with jax.enable_x64(True):
            return _solve(args)
    except BrokenPipeError:
        return _BAD_INPUT
    except OSError as error:
        print(f"nsipm: error: {error.filename}: {error.strerror}", file=sys.stderr)
    except (ValueError, MemoryError) as error:
        print(f"nsipm: error: {error or 'out of memory'}", file=sys.stderr)
    return _BAD_INPUT


def main() -> None:
    # The compiler does not heed signals, so the main thread is kept free to hear them.
    codes: list[int] = []

    def work() -> None:
        try:
            codes.append(run())
        except SystemExit as exit:
            codes.append(int(exit.code or 0))

    threading.stack_size(64 * 2**20)
    worker = threading.Thread(target=work, daemon=True)
    try:
        worker.start()
        while worker.is_alive():
            worker.join(0.1)
    except KeyboardInterrupt:
        print("\nnsipm: interrupted", file=sys.stderr)
        codes.insert(0, _INTERRUPTED)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(codes[0] if codes else _BAD_INPUT)
