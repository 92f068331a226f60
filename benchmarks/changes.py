"""What it costs when sizes, patterns or the process change.

    python benchmarks/changes.py [NAME ...]

Each measurement runs in a process of its own, from an empty cache.
"""

import argparse
import gc
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp
from streams import STREAMS, matching_problem

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM, Layer

SOLVES = 200


class Traces(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("Tracing")


def seconds(f, *args, **options):
    start = time.perf_counter()
    jax.block_until_ready(f(*args, **options))
    return time.perf_counter() - start


def stream(name):
    log, traces, times = logging.getLogger("nsipm_jax.set_up"), Traces(), []
    log.setLevel(logging.INFO)
    log.addHandler(traces)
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
    x, q = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    layer, logits = Layer(problem, [q], [x]), np.random.default_rng(0).normal(size=(64, 20))
    print(seconds(jax.jit(jax.grad(lambda q: layer(q)[0][:, 0].sum())), logits))


def graphs():
    random = np.random.default_rng(0)

    def solve(problems):
        solutions = ns.solve_all(problems)
        assert all(int(solution.status) == ns.Status.optimal for solution in solutions)

    first, second = (
        seconds(solve, [matching_problem(random) for _ in range(64)]) for _ in range(2)
    )
    print(f"graphs: {first:.2f} s and then {second:.3f} s, a ratio of {second / first:.2f}")


def set_up():
    """Small structures, each with other kinds of cones."""
    others = [], [ns.Exponential()] * 5, [ns.SecondOrder(6)], [ns.Power(0.3)] * 4, [ns.PSD(3)]
    random, times = np.random.default_rng(0), []
    for cones in ([ns.Zero(2), ns.Nonnegative(10), *more] for more in others):
        m = sum(cone.dim for cone in cones)
        A = sp.random_array((m, m // 2), density=0.3, rng=random) + sp.eye_array(m, m // 2)
        problem = ns.Problem(random.normal(size=m // 2), A, random.normal(size=m), cones)
        times.append(seconds(ns.solve, problem))
    print(f"set_up: {np.median(times):.2f} s in the median")


def memory(count=2000):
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


def memory_unpadded():
    os.environ["NSIPM_PADDING"] = "0"
    memory(250)


MEASURES = {name: lambda name=name: stream(name) for name in STREAMS}
MEASURES |= {f.__name__: f for f in (again, gradient, graphs, set_up, memory, memory_unpadded)}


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
            if name != "gradient":
                subprocess.run(command, env=env, check=True)
                continue
            first, later = (float(subprocess.check_output(command, env=env)) for _ in range(2))
            print(f"gradient: {first:.2f} s and then {later:.2f} s, a ratio of {later / first:.2f}")


if __name__ == "__main__":
    main()
