"""Judge statuses, solutions and derivatives against planted ones, beside Clarabel.

    python benchmarks/claims.py [--structures 100] [--cases 100] [--first 0] [--no-peer]

Every fifth structure is a CVXPY model of `proximal.py`, and the others are those of `planted.py`.
A claim is wrong if a status is not the planted one, if an entry of x is off by more than 1e-5,
or one of a `centred` derivative by more than 2e-3, or 1e-9 with linear cones alone. An x that is
not centred is promised only the root of the tolerance, so one that is within 1e-4 is counted apart,
as rough. Errors are relative to one plus the entry, in the units from before any scaling; float32
data is allowed 1e-3 and 1e-2. Along a free direction only what is unique is judged.
"""

import argparse
import collections

import jax
import numpy as np
import planted
import proximal
from optimality import arrays

import nsipm_jax as ns

CLAIMS = "optimal", "primal_infeasible", "dual_infeasible"
VERDICTS = "right", "flagged", "rough", "unsolved", "wrong"
LINEAR, CURVED = 1e-9, 2e-3  # the errors that a `centred` derivative may have
NOT_UNIQUE = {"degenerate points", "free directions"}  # x, z or the derivative


@jax.jit
def solve_with_slope(problem, dc, db, max_steps):
    def solve(c, b):
        solution = ns.solve(problem.replace(c=c, b=b), max_steps=max_steps)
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
    is_linear = all(isinstance(cone, ns.Zero | ns.Nonnegative) for cone in planted.cones_of(form))
    x_bound, dx_bound = 1e-5, LINEAR if is_linear else CURVED
    if form.dtype != np.float64:
        x_bound, dx_bound = 1e-3, 1e-2
    if x_bound < x_error <= 1e-4 and (dx is None or not centred):
        return "rough"
    if not x_error <= x_bound or (centred and dx is not None and not dx_error <= dx_bound):
        return "wrong"
    return "right" if centred else "flagged"


def judge(form, case):
    """A function from `max_steps` to the verdict and the solution."""
    given = planted.problem_of(form, case), *(v[1].astype(form.dtype) for v in (case.c, case.b))

    def judged(max_steps=200):
        solution, dx = jax.device_get(solve_with_slope(*given, max_steps))
        status = ns.Status(solution.status).name
        return verdict(form, case, status, solution.x, dx, solution.centred), solution

    return judged


def ours(form, case):
    return judge(form, case)()[0]


def in_cvxpy(model, seed):
    (x_error, *others), solution = proximal.errors(model, seed)
    bounds = LINEAR if model.name in proximal.QUADRATIC else CURVED, CURVED
    is_off = not np.less_equal(others, bounds).all()
    if solution.status != ns.Status.optimal:
        return "unsolved" if solution.status > ns.Status.dual_infeasible else "wrong"
    if not x_error <= (1e-5 if solution.centred else 1e-4) or (solution.centred and is_off):
        return "wrong"
    return "right" if solution.centred else "flagged" if x_error <= 1e-5 else "rough"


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
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts = collections.defaultdict(collections.Counter)

    def note(side, result, kinds, k, seed):
        for kind in kinds:
            counts[kind][side, result] += 1
        if side is ours and result in ("wrong", "unsolved"):
            print(f"{result}: structure {k}, case {seed}, {', '.join(kinds[1:])}")

    for k in range(args.first, args.first + args.structures):
        seeds = range(k * args.cases, (k + 1) * args.cases)
        jax.clear_caches()
        if k % 5 == 4:
            model = proximal.model(k // 5)
            for seed in seeds:
                note(
                    ours,
                    in_cvxpy(model, seed),
                    ["all", "through CVXPY", "unique derivative"],
                    k,
                    seed,
                )
            continue
        form = planted.structure(k, wide=True, habits=True)
        for seed in seeds:
            case = planted.case(form, seed)
            kinds = ["all", *case.distortions] + ["float32"] * (form.dtype == np.float32)
            kinds += ["no solution"] * (case.status != "optimal")
            kinds += ["unique derivative"] * (
                case.status == "optimal" and NOT_UNIQUE.isdisjoint(case.distortions)
            )
            for side in (ours,) if args.no_peer else (ours, clarabel):
                note(side, side(form, case), kinds, k, seed)
    columns = [(ours, v) for v in VERDICTS] + [(clarabel, v) for v in VERDICTS if v != "flagged"]
    print("| | " + " | ".join(f"{side.__name__} {v}" for side, v in columns) + " |")
    print("|---" + "|--:" * len(columns) + "|")
    for kind, count in sorted(counts.items()):
        print(f"| {kind} | " + " | ".join(str(count[column]) for column in columns) + " |")


if __name__ == "__main__":
    main()
