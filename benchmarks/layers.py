"""Solve plus gradient on a batch, in JAX and PyTorch, beside the peers.

    python benchmarks/layers.py [--batch 512] [--forward] [workload ...]

A time is the median of five runs, which the solvers take in turn. A run lasts at least 50 ms.
"""

import argparse
import os
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import moreau.jax
import numpy as np
import torch
from cvxpylayers.jax import CvxpyLayer as TheirLayer
from cvxpylayers.torch import CvxpyLayer as TheirModule
from optimality import arrays
from peers import for_moreau
from workloads import WORKLOADS

import nsipm_jax as ns
import nsipm_jax.cvxpy
import nsipm_jax.torch


def ours(workload):
    def solve(q):
        return ns.solve(workload.problem.replace(c=workload.cost(q))).x[: workload.n]

    return jax.vmap(solve)


def with_moreau(workload):
    P, c, A, b, cones = arrays(workload.problem)
    layout, order = for_moreau(cones)
    P, A, b = P.tocsr(), (order @ A).tocsr().sorted_indices(), order @ b
    solver = moreau.jax.Solver(len(c), len(b), P.indptr, P.indices, A.indptr, A.indices, layout)
    P, A, b = map(jnp.asarray, (P.data, A.data, b))
    return jax.vmap(lambda q: solver.solve(P, A, workload.cost(q), b).x[: workload.n])


def _quadratic_parts(workload):
    """P, G and h, for the solvers of quadratic programs."""
    P, _, G, h, _ = arrays(workload.problem)
    return P.toarray(), G.toarray(), np.array(h)


def with_qpax(workload):
    import qpax

    (P, G, h), A = _quadratic_parts(workload), np.zeros((0, workload.n))
    return jax.vmap(lambda q: qpax.solve_qp_primal(P, q, A, np.zeros(0), G, h))


def with_qpth(workload):
    from qpth.qp import QPFunction

    (P, G, h), none = map(torch.from_numpy, _quadratic_parts(workload)), torch.empty(0)
    return lambda Q: QPFunction(verbose=-1)(P, Q, G, h, none, none)


def modelled(workload, Layer, solver=None):
    x, q = cp.Variable(workload.n), cp.Parameter(workload.n)
    problem = workload.model(x, q)
    has_powers = any(isinstance(constraint, cp.PowCone3D) for constraint in problem.constraints)
    if has_powers and solver == "DIFFCP":
        # diffcp has no power cone, so CVXPY writes the same cost with second-order ones.
        cost = cp.sum(cp.power(cp.abs(x - 1 / workload.n), 1.5))
        problem = cp.Problem(cp.Maximize(0.3 * q @ x - cost), problem.constraints[:-1])
    layer = Layer(problem, [q], [x], solver=solver)
    return lambda Q: layer(Q)[0]


def in_jax(layer, weights, compiler=jax.jit):
    """From a batch to the gradient of a weighted sum of x, and x. Without weights, to x alone."""

    def loss(Q):
        x = layer(Q)
        return jnp.sum(x @ weights), x

    return compiler(
        (lambda Q: (None, layer(Q))) if weights is None else jax.grad(loss, has_aux=True)
    )


def in_torch(layer, weights):
    def f(Q):
        Q = torch.from_dlpack(Q).requires_grad_(weights is not None)
        x = layer(Q)
        if weights is None:
            return None, x.numpy()
        (x @ torch.from_numpy(weights)).sum().backward()
        return Q.grad.numpy(), x.detach().numpy()

    return f


SIDES = {
    "nsipm": lambda w, v: in_jax(ours(w), v),
    "moreau": lambda w, v: in_jax(with_moreau(w), v),
    "diffcp": lambda w, v: in_jax(modelled(w, TheirLayer, "DIFFCP"), v, lambda f: f),
    "nsipm-cvxpy": lambda w, v: in_jax(modelled(w, ns.cvxpy.Layer), v),
    "nsipm-torch": lambda w, v: in_torch(modelled(w, ns.torch.CvxpyLayer), v),
    "moreau-torch": lambda w, v: in_torch(modelled(w, TheirModule, "MOREAU"), v),
    "diffcp-torch": lambda w, v: in_torch(modelled(w, TheirModule, "DIFFCP"), v),
    "qpax": lambda w, v: in_jax(with_qpax(w), v),
    "qpth": lambda w, v: in_torch(with_qpth(w), v),
}
QUADRATIC_ONLY = "qpax", "qpth"
PEERS = list(SIDES)[1:]


def timed(f, Q, least=0.0):
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < least:
        result, calls = jax.block_until_ready(f(Q)), calls + 1
    return (time.perf_counter() - start) / calls, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--forward", action="store_true", help="without the gradient")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"  # set-up is timed from nothing
    warnings.simplefilter("ignore")
    print(
        "| workload | solver | first call, s | us a problem | over ours | x off ours "
        "| gradient off differences |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in args.workloads:
        workload, random = WORKLOADS[name](), np.random.default_rng(1)
        Q, D = jnp.asarray(random.normal(size=(2, args.batch, workload.n)))
        weights, sides = random.normal(size=workload.n), {}
        for label in "nsipm", *args.peers:
            if label not in QUADRATIC_ONLY or workload.problem.P is not None:
                f = SIDES[label](workload, None if args.forward else weights)
                sides[label] = f, *timed(f, Q), []
        for repeat in range(args.repeats):
            for label, (f, _, _, times) in sides.items():
                if "diffcp" not in label or repeat == 0:
                    times.append(timed(f, Q, 0.05)[0])
        f, _, (_, our_x), our_times = sides["nsipm"]
        slopes = (f(Q + 1e-4 * D)[1] - f(Q - 1e-4 * D)[1]) @ weights / 2e-4
        for label, (_, first, (gradient, x), times) in sides.items():
            gradient, x = jax.device_get((gradient, x))
            errors = np.nan if args.forward else np.abs((gradient * D).sum(axis=1) - slopes)
            error, usual = np.median(errors) / np.median(np.abs(slopes)), np.median(times)
            print(
                f"| {name} | {label} | {first:.1f} | {usual / args.batch * 1e6:.1f} "
                f"| {usual / np.median(our_times):.2f} | {np.abs(x - our_x).max():.0e} "
                f"| {error:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
