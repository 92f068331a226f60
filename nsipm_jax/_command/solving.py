"""`nsipm solve`: reading a file, solving it and reporting."""

import argparse
import contextlib
import json
import sys
import time
import warnings

import jax

from .. import DahlAndersen, DenseSolver, DualBarrier, Limits, SkajaaYe, SparseSolver, Status, read
from .._formats.atomic import write_text
from .._model.statement import Precision
from .._program.compiled import Settings, arguments, program_for
from .._runtime.store import switched_off
from .._solve import settings
from .arguments import EXIT_CODES
from .progress import dots, spinner

_CERTIFICATES = Status.primal_infeasible, Status.dual_infeasible


def solve_file(args: argparse.Namespace) -> int:
    talkative = not (args.json or args.quiet)
    is_watched = talkative and sys.stderr.isatty()
    if args.output is not None:
        if args.output.is_dir() or not args.output.parent.is_dir():
            raise ValueError(
                f"cannot write {args.output}: it must be a file in a folder that exists"
            )
        if args.output.resolve() == args.file.resolve():
            raise ValueError(f"--output would overwrite the problem, {args.file}")
    with (
        warnings.catch_warnings(record=True, action="always") as notices,
        spinner(f"Reading {args.file.name}", is_watched),
    ):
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
    polish = not args.no_polish
    options, goal = settings(
        method, args.tol, args.max_steps, 0, args.time_limit, polish, talkative
    )
    start = time.perf_counter()
    cache = switched_off() if args.no_cache else contextlib.nullcontext()
    with dots("Preparing", talkative and not is_watched), spinner("Preparing", is_watched), cache:
        program = program_for(problem, solver, not args.no_presolve, False)
        search = program.search(Settings(options, Precision.of(problem)))
        solve = search.prepared(*arguments(problem, goal))
    compiled = time.perf_counter()
    solution, _ = jax.block_until_ready(solve())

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
    return EXIT_CODES[status]
