"""Time and memory as an entropy problem grows, and over many solves.

    python benchmarks/scale.py CONES [--rows 30] [--read] [--clarabel]
    python benchmarks/scale.py --repeat 10000 --structures 200

Run one size a process, since the peak of memory is the process's.
"""

import argparse
import os
import resource
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from files import solve_with_ours
from optimality import arrays, error
from peers import solve_with_clarabel
from workloads import entropy

import nsipm_jax as ns
from nsipm_jax._program.compiled import program_for


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"


def timed(f):
    start = time.perf_counter()
    return f(), time.perf_counter() - start


def instance(n, rows, seed=0):
    workload = entropy(n, rows)
    return workload.problem.replace(c=workload.cost(np.random.default_rng(seed).normal(size=n)))


def grow(args):
    problem = instance(args.cones, args.rows - 1)
    if args.read:
        with tempfile.TemporaryDirectory() as folder:
            ns.write(problem, Path(folder) / "entropy.cbf")
            print(f"reading {timed(lambda: ns.read(Path(folder) / 'entropy.cbf'))[1]:.2f} s")
    print(f"analysis {timed(lambda: program_for(problem, None, True, False))[1]:.2f} s")
    first, answer = (solve_with_ours(problem, polish=False) for _ in range(2))
    print(f"linking {first.seconds - answer.seconds:.2f} s, peak memory {peak()}")
    data, answers = arrays(problem), {"nsipm": answer}
    if args.clarabel:
        answers["clarabel"] = solve_with_clarabel(data, 600)
    for name, (status, *point, iterations, seconds) in answers.items():
        print(
            f"{name}: {status}, error {error(data, status, *point):.0e}, "
            f"{iterations} iterations, {seconds:.2f} s"
        )


def repeat(args):
    def report(what, count, total):
        if count % (total // 5) == 0:
            print(f"{count} {what}: peak memory {peak()}", flush=True)

    def box(n):
        return ns.Problem(-np.ones(n), np.eye(n), np.ones(n), [ns.Nonnegative(n)])

    for count in range(1, args.repeat + 1):
        assert ns.solve(box(5).replace(b=np.full(5, float(count)))).status == ns.Status.optimal
        report("solves", count, args.repeat)
    for count in range(1, args.structures + 1):
        assert ns.solve(box(count)).status == ns.Status.optimal
        report("structures", count, args.structures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cones", type=int, nargs="?")
    parser.add_argument("--rows", type=int, default=30)
    parser.add_argument("--read", action="store_true")
    parser.add_argument("--clarabel", action="store_true")
    parser.add_argument("--repeat", type=int, default=0)
    parser.add_argument("--structures", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"  # set-up is timed from nothing
    (grow if args.cones else repeat)(args)


if __name__ == "__main__":
    main()
