"""What it costs when sizes, patterns or the process change.

    python benchmarks/changes.py [NAME ...]

Each measurement runs in a process of its own, from an empty cache.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
import warnings

import cvxpy as cp
import jax
import numpy as np
from streams import STREAMS, matching, matching_problem
from tracing import Traces

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM, Layer

SOLVES = 200


def seconds(f, *args, **options):
    start = time.perf_counter()
    jax.block_until_ready(f(*args, **options))
    return time.perf_counter() - start


def stream(name):
    traces, times = Traces(), []
    for seed in range(SOLVES):
        ours, theirs = (STREAMS[name](np.random.default_rng(seed)) for _ in range(2))
        times.append(
            (seconds(ours.solve, solver=NSIPM()), seconds(theirs.solve, solver="CLARABEL"))
        )
        assert ours.status == "optimal" and np.isclose(ours.value, theirs.value, 1e-5, 1e-6)
    (total, peer), (usual, usual_peer) = np.sum(times, 0), np.median(times, 0)
    print(
        f"{name}: {total:.1f} s, {total / peer:.2f} times Clarabel's; {traces.count} traces; "
        f"{usual / usual_peer:.2f} times in the median"
    )


def again():
    """A portfolio of 50 assets, with new expected returns."""
    random = np.random.default_rng(0)
    factors, returns, times = random.normal(size=(100, 50)) / 10, cp.Parameter(50), []

    def portfolio():
        w = cp.Variable(50)
        objective = cp.Maximize(returns @ w - cp.quad_form(w, factors.T @ factors))
        return cp.Problem(objective, [cp.sum(w) == 1, w >= 0])

    ours, theirs = portfolio(), portfolio()
    for _ in range(SOLVES):
        returns.value = random.normal(size=50) / 10
        times.append(
            (seconds(ours.solve, solver=NSIPM()), seconds(theirs.solve, solver="CLARABEL"))
        )
    usual, peer = np.median(times, 0)
    print(f"again: {usual * 1e3:.2f} ms, {usual / peer:.2f} times Clarabel's")


def gradient():
    """The first of the README's layer, under `jit`. JAX has compiled something before."""
    x, q = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    layer, logits = Layer(problem, [q], [x]), np.arange(3.0)
    seconds(jax.jit(jax.grad(lambda q: (q**3).sum())), logits)
    ours = seconds(jax.jit(jax.grad(lambda q: layer(q)[0][0])), logits)
    peer = seconds(jax.jit(jax.grad(lambda q: jax.nn.softmax(q)[0])), logits)
    print(f"gradient: {ours * 1e3:.0f} ms, {ours / peer:.1f} times that of softmax")


def graphs():
    """Each side has solved 64 others before."""

    def ours(problems):
        assert all(int(each.status) == ns.Status.optimal for each in ns.solve_all(problems))

    def theirs(problems):
        for problem in problems:
            problem.solve(solver="CLARABEL")

    for seed in range(2):
        own, peer = (
            seconds(solve, [make(np.random.default_rng([seed, k])) for k in range(64)])
            for solve, make in ((ours, matching_problem), (theirs, matching))
        )
    print(f"graphs: {own * 1e3:.0f} ms, {own / peer:.2f} times the time of CVXPY and Clarabel")


def memory(count=10_000):
    def resident():
        gc.collect()
        with open("/proc/self/statm") as pages:
            return int(pages.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") // 2**20

    random, sizes = np.random.default_rng(0), []
    for k in range(1, count + 1):
        assert int(ns.solve(matching_problem(random)).status) == ns.Status.optimal
        if k % (count // 5) == 0:
            sizes.append(resident())
    print(f"memory in MiB, after each fifth of {count} structures: {sizes}")


MEASURES = {name: lambda name=name: stream(name) for name in STREAMS}
MEASURES |= {f.__name__: f for f in (again, gradient, graphs, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=MEASURES, help=", ".join(MEASURES))
    parser.add_argument("--here", action="store_true", help="in this process, with its cache")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # of CVXPY, about the peer's answers
    for name in args.names:
        if args.here:
            MEASURES[name]()
            continue
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, __file__, "--here", name]
            env = os.environ | {"NSIPM_CACHE_DIR": cache, "NSIPM_CACHE_SIZE": ""}
            subprocess.run(command, env=env, check=True)


if __name__ == "__main__":
    main()
