"""The command on a small unseen file, and a repeated call on a tiny problem.

python benchmarks/first_answer.py
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from statistics import median

import jax
import numpy as np

import nsipm_jax as ns

DICE = Path(__file__).parents[1] / "examples" / "dice.cbf"
WITH_CLARABEL = """
import cvxpy as cp
p = cp.Variable(6)
constraints = [cp.sum(p) == 1, p @ [1, 2, 3, 4, 5, 6] == 4.5]
print(cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), constraints).solve(solver="CLARABEL"))
"""


def seconds(cache, *arguments):
    start, env = time.perf_counter(), os.environ | {"NSIPM_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=env)
    return time.perf_counter() - start


def main():
    runs, command = [], ("-m", "nsipm_jax", "solve", DICE)
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            runs.append(
                [seconds(cache, *each) for each in (("-c", WITH_CLARABEL), command, command)]
            )
    theirs, *ours = map(median, zip(*runs, strict=True))
    print(f"CVXPY with Clarabel: {theirs:.2f} s")
    for name, own in zip(("first", "second"), ours, strict=True):
        print(f"nsipm solve, {name} run: {own:.2f} s, {own / theirs:.2f} of that")

    jax.config.update("jax_enable_x64", True)
    A = -np.array([[1.0, 0], [0, 0], [0, 1]])
    problem = ns.Problem([-2, 1], A, [0, 1, 0], [ns.Exponential()])
    calls = timeit.repeat(lambda: jax.block_until_ready(ns.solve(problem)), number=1, repeat=2000)
    print(f"A repeated call: {1e6 * median(calls):.0f} us")


if __name__ == "__main__":
    main()
