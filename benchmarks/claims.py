"""Judge statuses, solutions and derivatives against planted ones, beside Clarabel.

    python benchmarks/claims.py [--structures 100] [--cases 100] [--first 0] [--no-peer] [--padded]

A claim is wrong if a status is not the planted one, if an entry of x is off by more than 1e-5,
or one of a `centred` derivative by more than 2e-3. An x that is not centred is promised only the
root of the tolerance, so one that is within 1e-4 is counted apart, as rough. Errors are relative
to one plus the entry, in the units from before any scaling; float32 data is allowed 1e-3 and 1e-2.
Along a free direction only what is unique is judged.
"""

import argparse
import collections
import dataclasses
import functools

import jax
import numpy as np
import planted
from optimality import arrays

import nsipm_jax as ns
from nsipm_jax._padding.frame import frame_of, places_in
from nsipm_jax._padding.outline import Nodes
from nsipm_jax._padding.padding import Padding

CLAIMS = "optimal", "primal_infeasible", "dual_infeasible"
VERDICTS = "right", "flagged", "rough", "unsolved", "wrong"
NOT_UNIQUE = {"degenerate points", "free directions"}  # x, z or the derivative


def solve_padded(problem, is_dense=True, **options):
    """In a frame with half as much again of everything."""
    outline = (nodes := Nodes(problem)).outline(is_dense)
    lengths = tuple(length + (length + 1) // 2 for length in outline.lengths)
    frame = frame_of(dataclasses.replace(outline, lengths=lengths), problem)
    padding = Padding(frame, [places_in(frame, nodes)])
    return padding.around(lambda padded, _: ns.solve(padded, **options), problem, None)


@functools.partial(jax.jit, static_argnums=4)
def solve_with_slope(problem, dc, db, max_steps, solver=ns.solve):
    def solve(c, b):
        solution = solver(problem.replace(c=c, b=b), max_steps=max_steps)
        return solution.x, solution

    _, dx, solution = jax.jvp(solve, (problem.c, problem.b), (dc, db), has_aux=True)
    return solution, dx


def errors(case, x, dx):
    return [
        np.max(np.abs(case.seen @ np.asarray(v, float) - truth) / (case.unit + np.abs(truth) * k))
        for k, (v, truth) in enumerate(zip((x, dx), case.x, strict=True))
    ]


def verdict(form, case, status, x, dx=None, centred=True):
    """`flagged` is a right x whose derivative is not vouched for."""
    if status not in CLAIMS:
        return "unsolved"
    if status != "optimal" or case.status != "optimal":
        return "right" if status == case.status else "wrong"
    x_error, dx_error = errors(case, x, x if dx is None else dx)
    x_bound, dx_bound = (1e-5, 2e-3) if form.dtype == np.float64 else (1e-3, 1e-2)
    if x_bound < x_error <= 1e-4 and (dx is None or not centred):
        return "rough"
    if not x_error <= x_bound or (centred and dx is not None and not dx_error <= dx_bound):
        return "wrong"
    return "right" if centred else "flagged"


def judged(form, case, max_steps=200, solver=ns.solve):
    """The verdict, and the solution."""
    changes = (v[1].astype(form.dtype) for v in (case.c, case.b))
    solution, dx = solve_with_slope(planted.problem_of(form, case), *changes, max_steps, solver)
    status = ns.Status(solution.status).name
    return verdict(form, case, status, solution.x, dx, solution.centred), solution


def ours(form, case):
    return judged(form, case)[0]


def padded(form, case):
    return judged(form, case, solver=solve_padded)[0]


def clarabel(form, case):
    from peers import solve_with_clarabel

    try:
        answer = solve_with_clarabel(arrays(planted.problem_of(form, case)), 20.0)
    except BaseException as error:  # Rust's panics are no `Exception`
        if type(error).__name__ != "PanicException":
            raise
        return "unsolved"
    return answer and verdict(form, case, answer.status, answer.x)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=100)
    parser.add_argument("--cases", type=int, default=100, help="of each structure")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first structure")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--padded", action="store_true", help="solve each in a larger frame")
    args = parser.parse_args()
    own = padded if args.padded else ours
    jax.config.update("jax_enable_x64", True)
    counts = collections.defaultdict(collections.Counter)
    for k in range(args.first, args.first + args.structures):
        form = planted.structure(k, wide=True, habits=True)
        for seed in range(k * args.cases, (k + 1) * args.cases):
            case = planted.case(form, seed)
            kinds = ["all", *case.distortions] + ["float32"] * (form.dtype == np.float32)
            kinds += ["no solution"] * (case.status != "optimal")
            kinds += ["unique derivative"] * (
                case.status == "optimal" and NOT_UNIQUE.isdisjoint(case.distortions)
            )
            for side in (own,) if args.no_peer else (own, clarabel):
                result = side(form, case)
                for kind in kinds:
                    counts[kind][side, result] += 1
                if side is own and result in ("wrong", "unsolved"):
                    print(f"{result}: structure {k}, case {seed}, {', '.join(kinds[1:])}")
        jax.clear_caches()
    columns = [(own, v) for v in VERDICTS] + [(clarabel, v) for v in VERDICTS if v != "flagged"]
    print("| | " + " | ".join(f"{side.__name__} {v}" for side, v in columns) + " |")
    print("|---" + "|--:" * len(columns) + "|")
    for kind, count in sorted(counts.items()):
        print(f"| {kind} | " + " | ".join(str(count[column]) for column in columns) + " |")


if __name__ == "__main__":
    main()
