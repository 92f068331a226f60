"""XLA on JAX's default device, which is a GPU if there is one, beside the engine on the CPU.

python benchmarks/on_xla.py [--batch 512] [--bits 64 32] [WORKLOAD_OR_FILE ...]

For a workload it takes a batch of gradients, and for a file one solution.
"""

import argparse
import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from problems import load
from workloads import WORKLOADS

import nsipm_jax as ns


def case(name, batch):
    """A function that gives results by rows with their statuses, and its argument."""
    if name not in WORKLOADS:

        def solve(problem):
            solution = ns.solve(problem)
            return solution.x[None], (solution.status[None], solution.centred[None])

        return solve, load(name)
    workload, random = WORKLOADS[name](), np.random.default_rng(1)
    Q, weights = random.normal(size=(batch, workload.n)), random.normal(size=workload.n)

    def loss(q):
        solution = ns.solve(workload.problem.replace(c=workload.cost(q)))
        return solution.x[: workload.n] @ weights, (solution.status, solution.centred)

    return jax.vmap(jax.grad(loss, has_aux=True)), Q


def exported(f, argument):
    """A program that never runs on the engine, and computes in the precision of the mode."""
    leaves, tree = jax.tree.flatten(argument)
    with mock.patch.dict(os.environ, NSIPM_FLOAT32="1"):
        program = jax.export.export(jax.jit(lambda leaves: f(tree.unflatten(leaves))))(leaves)
    return lambda argument: program.call(jax.tree.leaves(argument))


def timed(f, argument, device, repeats):
    """The results, the seconds of the first call, and those of the best."""
    f, argument = jax.jit(f), jax.device_put(argument, device)
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        results = jax.block_until_ready(f(argument))
        times.append(time.perf_counter() - start)
    return jax.device_get(results), times[0], min(times)


class Comparison(NamedTuple):
    status: np.ndarray
    centred: np.ndarray
    errors: np.ndarray  # each item's distance from the engine's, over the largest entry
    first_seconds: float
    seconds: float
    engines_seconds: float


def compare(name, batch, x64, repeats=0):
    with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
        f, argument = case(name, batch)
        start = time.perf_counter()
        on_xla, tracing = exported(f, argument), time.perf_counter() - start
        (ours, flags), first, best = timed(on_xla, argument, jax.devices()[0], repeats)
        (engines, _), _, engines_best = timed(f, argument, jax.devices("cpu")[0], repeats)
    errors = np.abs(ours - engines).max(axis=1) / np.abs(engines).max()
    return Comparison(*flags, errors, tracing + first, best, engines_best)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--bits", type=int, nargs="+", choices=(64, 32), default=(64, 32))
    args = parser.parse_args()
    print(f"XLA runs on: {jax.devices()[0].device_kind}\n")
    print(
        "| case | bits | optimal | centred | off the engine: median | most, if centred "
        "| first call, s | time, s | over the engine's |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name in args.cases:
        for bits in args.bits:
            status, centred, errors, first, best, engines = compare(name, args.batch, bits == 64, 2)
            print(
                f"| {Path(name).name} | {bits} | {np.sum(status == ns.Status.optimal)} "
                f"| {centred.sum()} | {np.median(errors):.0e} "
                f"| {errors[centred].max(initial=0):.0e} | {first:.0f} | {best:.3g} "
                f"| {best / engines:.2g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
