"""The first solve of large CVXPY models, from end to end, beside Clarabel.

    python benchmarks/large.py [--scale 1] [model ...]

Each solve runs in a process of its own, with no stored program. Memory is the rise of its peak.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nsipm_jax.cvxpy import NSIPM


def denoising(random, scale):
    n = round(200 * scale**0.5)
    image = np.kron(random.random((4, 4)), np.ones((n // 4 + 1,) * 2))[:n, :n]
    X = cp.Variable((n, n))
    fit = cp.sum_squares(X - image - 0.1 * random.normal(size=(n, n)))
    return cp.Problem(cp.Minimize(fit + 0.2 * cp.tv(X)))


def signal(random, scale):
    y = np.cumsum(random.normal(size=round(100_000 * scale)))
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.abs(cp.diff(x)) <= 0.5])


def portfolio(random, scale):
    n = round(60_000 * scale)
    F, w = sp.random_array((50, n), density=0.1, rng=random), cp.Variable(n)
    risk = cp.sum_squares(F @ w) + cp.sum_squares(cp.multiply(random.uniform(0.1, 1, n), w))
    return cp.Problem(cp.Maximize(random.normal(size=n) @ w - 50 * risk), [cp.sum(w) == 1, w >= 0])


def logistic(random, scale):
    X = sp.random_array((round(30_000 * scale), 200), density=0.05, rng=random)
    y = np.sign(X @ random.normal(size=200) + random.normal(size=X.shape[0]))
    w = cp.Variable(200)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w)))


def flow(random, scale):
    n = round(22 * scale ** (1 / 3))
    step, eye = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), sp.eye_array(n)
    axes = ((step, eye, eye), (eye, step, eye), (eye, eye, step))
    B = sp.vstack([sp.kron(sp.kron(a, b, "csr"), c, "csr") for a, b, c in axes]).T
    x, supply = cp.Variable(B.shape[1]), B @ random.random(B.shape[1])
    return cp.Problem(cp.Minimize(random.random(x.size) @ x), [B @ x == supply, x >= 0, x <= 1])


MODELS = {f.__name__: f for f in (denoising, signal, portfolio, logistic, flow)}


def solve(name, scale, solver):
    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10

    problem = MODELS[name](np.random.default_rng(0), scale)
    before, start = peak(), time.perf_counter()
    problem.solve(solver=NSIPM() if solver == "NSIPM" else solver)
    print(json.dumps([time.perf_counter() - start, peak() - before, problem.value]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--here", help="solve in this process, with that solver")
    args = parser.parse_args()
    os.environ["NSIPM_CACHE_SIZE"] = "0"
    if args.here:
        return solve(*args.models, args.scale, args.here)
    print("| Model | Seconds | Over Clarabel's | MiB | Over Clarabel's |\n|---|--:|--:|--:|--:|")
    for name in args.models:
        command = [sys.executable, __file__, name, f"--scale={args.scale}", "--here"]
        ours, theirs = (
            np.array(json.loads(subprocess.check_output([*command, solver])))
            for solver in ("NSIPM", "CLARABEL")
        )
        (seconds, memory, _), ratios = ours, ours / theirs
        assert abs(ratios[2] - 1) < 1e-5, ratios
        print(f"| {name} | {seconds:.1f} | {ratios[0]:.2f} | {memory:.0f} | {ratios[1]:.2f} |")


if __name__ == "__main__":
    main()
