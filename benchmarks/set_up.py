"""From arrays to answer on files that the process has not seen, beside Clarabel.

    python benchmarks/set_up.py FOLDER_OR_FILE ... [--most-entries 10000] [--polish]

Our time covers `Problem`, the analysis, the linking and the solve. Its set-up is what a second
solve of the same problem saves. Clarabel's covers its constructor and its solve. The cache is off.
"""

import argparse
import os
import time
from statistics import geometric_mean, median

import jax
from optimality import arrays
from peers import solve_with_clarabel
from problems import files, load
from tracing import Traces

import nsipm_jax as ns
from nsipm_jax._program import compiled


def ours(data, polish):
    """The seconds in all, and those of the set-up."""
    P, c, A, b, cones = data
    compiled._program.cache_clear()
    start = time.perf_counter()
    problem = ns.Problem(c, A, b, cones, P if P.nnz else None)
    ns.solve(problem, polish=polish)
    first = time.perf_counter()
    ns.solve(problem, polish=polish)
    return first - start, 2 * first - start - time.perf_counter()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--least-entries", type=int, default=0)
    parser.add_argument("--most-entries", type=int, default=10_000)
    parser.add_argument("--polish", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"
    traces, set_ups, ratios = Traces(), [], []
    print(
        "| file | entries | traces | set-up, ms | in all, ms | Clarabel, ms |\n|---"
        + "|--:" * 5
        + "|"
    )
    for path in files(args.paths):
        data, before = arrays(load(path)), traces.count
        if not args.least_entries <= (entries := data.A.nnz + data.P.nnz) < args.most_entries:
            continue
        (whole, set_up), peer = ours(data, args.polish), solve_with_clarabel(data, 20)
        set_ups.append(set_up)
        theirs = peer.set_up + peer.seconds if peer else float("nan")
        ratios += [whole / theirs] * bool(peer)
        times = " | ".join(f"{1e3 * each:.1f}" for each in (set_up, whole, theirs))
        print(f"| {path.parent.name}/{path.name} | {entries} | {traces.count - before} | {times} |")
    print(
        f"{len(set_ups)} files, {traces.count} traces; median set-up {1e3 * median(set_ups):.1f} ms"
    )
    print(f"From arrays to answer: {geometric_mean(ratios):.2f} times Clarabel's time.")


if __name__ == "__main__":
    main()
