"""Solve the files in some folders beside the peers, and check every answer.

    python benchmarks/files.py FOLDER_OR_FILE ... [--save results.jsonl]

Each answer is checked from the optimality conditions on the original data, and against
a reference.csv above the file if there is one. Times leave out set-up on every side.
"""

import argparse
import json
import os
import time

import jax
import numpy as np
from optimality import arrays, error
from peers import PEERS, Answer
from problems import files, load, reference

import nsipm_jax as ns

CLAIMS = "optimal", "primal_infeasible", "dual_infeasible"


def solve_with_ours(problem, **options):
    start = time.perf_counter()
    solution = jax.block_until_ready(ns.solve(problem, **options))
    seconds = time.perf_counter() - start
    status = ns.Status(solution.status).name
    return Answer(status, solution.x, solution.s, solution.z, int(solution.iterations), seconds)


def verdict(problem, data, answer, row):
    """`right` is the reference's status and objective; `error` is the independent check."""
    x = np.asarray(answer.x)
    objective = (data.c @ x + x @ data.P @ x / 2 + float(problem.offset)) * (
        -1 if problem.negated else 1
    )
    right = answer.status == row.get("status", answer.status) and answer.status in CLAIMS
    if right and row.get("objective"):
        right = abs(objective - float(row["objective"])) <= 1e-5 * max(1, abs(objective))
    return {
        "status": answer.status,
        "iterations": answer.iterations,
        "seconds": answer.seconds,
        "objective": objective,
        "right": bool(right),
        "error": float(error(data, answer.status, answer.x, answer.s, answer.z, cone_tol=1e-7)),
    }


def measure(path, args):
    problem, row = load(path), reference(path)
    data = arrays(problem)
    sides = {"nsipm": lambda: solve_with_ours(problem, polish=args.polish)}
    sides |= {name: lambda name=name: PEERS[name](data, args.time_limit) for name in args.peers}
    first = sides["nsipm"]().seconds
    best = {}
    for _ in range(args.repeats):
        for name, side in sides.items():
            if name in best and (best[name] is None or best[name].seconds > 1):
                continue
            answer = side()
            best[name] = (
                answer if name not in best or answer.seconds < best[name].seconds else best[name]
            )
    result = {name: verdict(problem, data, answer, row) for name, answer in best.items() if answer}
    size = int(row.get("nnz", data.A.nnz))
    return {
        "file": f"{path.parent.name}/{path.name}",
        "nnz": size,
        "compile": first - best["nsipm"].seconds,
        **result,
    }


def cells(side):
    if side is None:
        return "| | | "
    outcome = f"{side['error']:.0e}" if side["right"] else f"**{side['status']}**"
    return f"| {outcome} | {side['iterations']} | {1e3 * side['seconds']:.1f} "


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--polish", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--time-limit", type=float, default=20.0, help="for Clarabel, Moreau and QICS"
    )
    parser.add_argument("--save", help="append the results to this file, for summary.py")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"  # set-up is timed from nothing
    names = "nsipm", *args.peers
    print(
        "| file | set-up, ms "
        + "".join(f"| {name} error | iterations | ms " for name in names)
        + "|"
    )
    print("|---" + "|--:" * (1 + 3 * len(names)) + "|")
    for path in files(args.paths):
        result = measure(path, args)
        row = "".join(cells(result.get(name)) for name in names)
        print(f"| {result['file']} | {1e3 * result['compile']:.1f} {row}|", flush=True)
        if args.save:
            with open(args.save, "a") as file:
                print(json.dumps(result), file=file)
        jax.clear_caches()


if __name__ == "__main__":
    main()
