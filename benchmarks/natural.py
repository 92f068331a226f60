"""The models in natural cones, beside their lifted forms in Clarabel, and beside QICS.

    python benchmarks/natural.py [NAME ...]

Times leave out set-up on every side. Ours is the best of three, with default settings.
"""

import argparse
import os
import time

import cvxpy as cp
import jax
import numpy as np
import qics
import scipy.sparse as sp

from nsipm_jax import Status, models


def lifted(objective, constraints=()):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=cp.CLARABEL)
    return "Clarabel", problem.status, problem.value, problem.solver_stats.solve_time


def covariance(order, samples):
    X = np.random.default_rng(0).normal(size=(order, samples))
    return X @ X.T / samples + 0.1 * np.eye(order)


def design(features=50, candidates=500):
    X, w = np.random.default_rng(0).normal(size=(candidates, features)), cp.Variable(candidates)
    gain = cp.Maximize(cp.log_det(X.T @ cp.diag(w) @ X))
    return models.d_optimal_design, X, lambda: lifted(gain, [w >= 0, cp.sum(w) == 1])


def lasso(order=60, penalty=0.1):
    S, X = covariance(order, 3 * order), cp.Variable((order, order), symmetric=True)
    cost = cp.trace(S @ X) - cp.log_det(X) + 2 * penalty * cp.norm1(cp.upper_tri(X))
    return lambda S: models.graphical_lasso(S, penalty), S, lambda: lifted(cp.Minimize(cost))


def completion(rows=40, columns=50, rank=3):
    random, X = np.random.default_rng(0), cp.Variable((rows, columns))
    M = random.normal(size=(rows, rank)) @ random.normal(size=(rank, columns))
    seen = random.random(M.shape) < 0.4
    model = cp.Minimize(cp.normNuc(X)), [X[seen] == M[seen]]
    return lambda M: models.matrix_completion(M, seen), M, lambda: lifted(*model)


def correlation(order):
    def in_qics(M):
        (i, j), n = np.triu_indices(len(M), 1), len(M)
        rows, cols = np.r_[0, 1 + n * n + i * n + j, 1 + n * n + j * n + i], 1 + np.arange(len(i))
        G = sp.coo_array(
            (-np.ones(len(rows)), (rows, np.r_[0, cols, cols])), (1 + 2 * n * n, 1 + len(i))
        )
        h, cones = np.r_[0, M.ravel(), np.eye(n).ravel()][:, None], [qics.cones.QuantRelEntr(n)]
        model = qics.Model(np.eye(1 + len(i), 1), G=G.toarray(), h=h, cones=cones)
        found = qics.Solver(model, verbose=0).solve()
        return "QICS", found["sol_status"], found["p_obj"], found["solve_time"]

    M = covariance(order, order)
    # The first runs are slowed by Numba's compiler.
    return (
        models.nearest_correlation,
        M,
        lambda: min((in_qics(M) for _ in range(3)), key=lambda r: r[3]),
    )


CASES = {
    "design": design,
    "lasso": lasso,
    "completion": completion,
    "correlation-20": lambda: correlation(20),
    "correlation-30": lambda: correlation(30),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"  # set-up is timed from nothing
    print("| Model | Ours | Set-up, s | Solve, s | Peer | Its s | Ratio | Objectives differ by |")
    print("|---|---|--:|--:|---|--:|--:|--:|")
    for name in names:
        (model, data, peer), times = CASES[name](), []
        run = jax.jit(model)
        for _ in range(4):
            start = time.perf_counter()
            result = jax.block_until_ready(run(data))
            times.append(time.perf_counter() - start)
        (solver, status, value, seconds), ours = peer(), min(times[1:])
        print(
            f"| {name} | {Status(int(result.status)).name} | {times[0] - ours:.1f} | {ours:.2f} "
            f"| {solver}, {status} | {seconds:.2f} | {ours / seconds:.3f} "
            f"| {abs(value / result.value - 1):.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
