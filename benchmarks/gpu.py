"""Checks and times the package on JAX's default device, which is a GPU if there is one.

python benchmarks/gpu.py [--small] [--output results.jsonl] [--sides SIDE ...] [CASE ...]

Each family of cones is solved and differentiated on each side, and compared with the CPU engine.
The sides are our kernels on the `device`, the `host` that the device's program calls back, and
`xla` on the device. Each is also timed, layers for batches from 1 to 65,536. Each result is written
as it comes, and the exit status is 1 if any check failed. Without a GPU, the CPU stands in for one.

Several processes compile at once. Then they measure one at a time.
"""

import argparse
import contextlib
import functools
import importlib.util
import json
import multiprocessing
import os
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import NamedTuple
from unittest import mock

os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "NSIPM_CACHE_SIZE": "0"}

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from workloads import WORKLOADS, Workload, quadratic

import nsipm_jax as ns
from nsipm_jax._runtime import lowering

jax.config.update("jax_enable_x64", True)
SIDES, BATCHES = ("device", "host", "xla"), (1, 16, 64, 128, 256, 512, 4096, 16384, 65536)
SECONDS = 0.15  # after which a run is not repeated
VALUES, GRADIENTS = 1e-6, 4e-3  # the promises of two `centred` solves, added


def projection(*cones):
    """The nearest point to q that has a given sum of entries, in a product of cones."""
    n = sum(cone.dim for cone in cones)
    inside = np.concatenate([cone._central_point() for cone in cones])
    A, b = sp.vstack([np.ones((1, n)), -sp.eye_array(n)]), np.append(inside.sum(), np.zeros(n))
    problem = ns.Problem(np.zeros(n), A, b, [ns.Zero(1), *cones], sp.eye_array(n))
    return Workload(problem, n, jnp.negative, None)


def signal(n=300):
    """The nearest signal to q whose neighbouring entries differ by at most one."""
    D = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    cones = [ns.Nonnegative(2 * n - 2)]
    problem = ns.Problem(
        np.zeros(n), sp.vstack([D, -D]), np.ones(2 * n - 2), cones, sp.eye_array(n)
    )
    return Workload(problem, n, jnp.negative, None)


def ball_barrier(s):
    return -jnp.log(s[0] ** 2 - s[1:] @ s[1:]) - jnp.log(s[0])


FAMILIES = {
    "second-order": lambda: projection(
        ns.Nonnegative(3), ns.SecondOrder(3), ns.SecondOrder(12), ns.RotatedSecondOrder(4)
    ),
    "exponential": lambda: projection(
        ns.Exponential(), ns.Dual(ns.Exponential()), ns.RelativeEntropy(2)
    ),
    "power": lambda: projection(ns.Power(0.3), ns.GeneralizedPower([0.2, 0.3, 0.5], 2)),
    "semidefinite": lambda: projection(ns.PSD(5), ns.PSD(5), ns.HermitianPSD(3)),
    "log-determinant": lambda: projection(ns.LogDet(3), ns.QuantumEntropy(2)),
    "spectral": lambda: projection(ns.SpectralNorm(2, 4)),
    "quantum": lambda: projection(ns.QuantumRelativeEntropy(2)),
    "user-defined": lambda: projection(ns.BarrierCone(ball_barrier, [1.0, 0, 0])),
}
MEDIUM = {"dense-150": functools.partial(quadratic, 150, 300), "signal": signal}
LARGE = {"dense-1500": functools.partial(quadratic, 1500, 3000)}
CASES = WORKLOADS | FAMILIES | MEDIUM | LARGE


class Job(NamedTuple):
    case: str
    sides: tuple
    batches: tuple


def gradients(workload):
    """For a batch of costs: x, the gradients of a loss, and the flags."""
    weights = np.cos(np.arange(workload.n))

    def loss(q):
        solution = ns.solve(workload.problem.replace(c=workload.cost(q)))
        x = solution.x[: workload.n]
        return x @ weights, (x, solution.status, solution.centred)

    def one(q):
        slope, (x, status, centred) = jax.grad(loss, has_aux=True)(q)
        return x, slope, status, centred

    return jax.vmap(one)


@contextlib.contextmanager
def running_on(side):
    """What is lowered within it runs on that side of the default device, be that a CPU."""
    stand_in = ("cpu",) if jax.default_backend() == "cpu" else ()
    with (
        mock.patch.dict(
            os.environ, {"NSIPM_NATIVE": "0"} if side == "xla" else {"NSIPM_RUN_ON": side}
        ),
        mock.patch.object(lowering, "GPUS", lowering.GPUS + stand_in),
    ):
        yield


def compiled(f, argument, side=None):
    """A call, and the seconds that it took to compile. Without a side it is the CPU's own."""
    start, cpu = time.perf_counter(), jax.devices("cpu")[0]
    with jax.default_device(cpu) if side is None else running_on(side):
        argument = jax.device_put(argument, cpu if side is None else None)
        program = jax.jit(lambda q: f(q)).lower(argument).compile()
    return functools.partial(program, argument), time.perf_counter() - start


def timed(run):
    """Its result, and its least time."""
    times = []
    while len(times) < 20 and sum(times) < SECONDS:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, result), min(
        times
    )


def compared(ours, again, engines):
    """The spread is the distance between the gradients of two runs."""
    status, centred = ours[2:]

    def distance(other, k):
        """Relative to the largest entry, among the items that both call `centred`."""
        errors = abs(ours[k] - other[k])[centred & other[3]]
        return float(errors.max(initial=0) / abs(other[k]).max())

    found = {"optimal": np.mean(status == ns.Status.optimal), "centred": centred.mean()}
    found |= {"value": distance(engines, 0), "gradient": distance(engines, 1)}
    found |= {"spread": distance(again, 1)}
    is_right = found["value"] <= VALUES and max(found["gradient"], found["spread"]) <= GRADIENTS
    is_right &= np.mean(status == engines[2]) > 0.99 and 2 * centred.sum() > engines[3].sum()
    return found | {"right": bool(is_right)}


def measurements(job):
    """It first yields None, once all is compiled."""
    workload = CASES[job.case]()
    f, programs = gradients(workload), []
    for batch in job.batches:
        Q = np.random.default_rng(1).normal(size=(batch, workload.n))
        programs.append((batch, compiled(f, Q)[0], [compiled(f, Q, side) for side in job.sides]))
    yield None
    for batch, engines, others in programs:
        reference, engine = timed(engines)
        for side, (ours, compiling) in zip(job.sides, others, strict=True):
            first, (second, seconds) = jax.device_get(ours()), timed(ours)
            found = compared(first, second, reference)
            if side == "host":  # which runs the very same program
                found["right"] &= found["value"] == found["gradient"] == 0
            found["right"] &= side == "xla" or job.case in LARGE or found["spread"] == 0
            times = {"compile": compiling, "seconds": seconds, "engine": engine}
            yield {"side": side, "batch": batch} | found | times


def in_a_loop(job):
    """A controller's steps under `scan`, each fed the last answer, and their gradient."""
    workload, start = WORKLOADS["safety"](), np.array([3.0, -1, 0.2, 2])

    def step(q, _):
        x = ns.solve(workload.problem.replace(c=q)).x
        return q + x / 2, x

    f = jax.value_and_grad(lambda q: jax.lax.scan(step, q, length=job.batches[0])[1].sum())
    engines, others = compiled(f, start)[0], [compiled(f, start, side) for side in job.sides]
    yield None
    reference, engine = timed(engines)
    for side, (ours, compiling) in zip(job.sides, others, strict=True):
        found, seconds = timed(ours)
        is_right = all(
            map(functools.partial(np.allclose, rtol=VALUES, atol=VALUES), found, reference)
        )
        times = {"compile": compiling, "seconds": seconds, "engine": engine}
        yield {"side": side, "batch": job.batches[0], "right": is_right} | times


def in_pytorch(job):
    """A quadratic layer on tensors of the GPU, beside the same on those of the CPU."""
    import torch

    from nsipm_jax.torch import QPFunction

    problem, device = quadratic().problem, "cuda" if torch.cuda.is_available() else "cpu"

    def layer(batch, device):
        Q = np.random.default_rng(1).normal(size=(batch, problem.c.size))
        P, q, G, h = (
            torch.tensor(np.array(v)).to(device) for v in (problem.P, Q, problem.A, problem.b)
        )

        def run():
            x = QPFunction()(P, q.requires_grad_(), G, h, None, None)
            (slope,) = torch.autograd.grad(x.square().sum(), q)
            assert x.device == slope.device == q.device and slope[0, 0].isfinite()
            return x.detach(), slope

        start = time.perf_counter()
        return run, run(), time.perf_counter() - start

    programs = [(batch, layer(batch, "cpu"), layer(batch, device)) for batch in job.batches]
    yield None
    for batch, (engines, expected, _), (ours, found, seconds) in programs:
        pairs = zip(found, expected, strict=True)
        value, gradient = (float((a.cpu() - b).abs().max() / b.abs().max()) for a, b in pairs)
        times = {"compile": seconds, "seconds": timed(ours)[1], "engine": timed(engines)[1]}
        is_right = value <= VALUES and gradient <= GRADIENTS
        yield {"batch": batch, "value": value, "gradient": gradient, "right": is_right} | times


def work(job, output, barrier, lock):
    def write(found):
        found = {"case": job.case, "side": job.sides[0]} | found
        with output.open("a") as file:
            print(json.dumps(found), file=file)
        shown = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in found.items())
        print(*shown, sep=", ", flush=True)

    @contextlib.contextmanager
    def reporting():
        try:
            yield
        except Exception:
            write({"right": False, "error": traceback.format_exc(limit=-3)})

    results = {"scan": in_a_loop, "pytorch": in_pytorch}.get(job.case, measurements)(job)
    with reporting():
        next(results)
    with contextlib.suppress(threading.BrokenBarrierError):  # another process has died
        barrier.wait()
    with lock, reporting():
        for found in results:
            write(found)


def waves_of(is_small):
    """XLA takes far longer to compile, so its jobs come last."""
    if is_small:
        return [[Job("safety", ("host",), (1, 8)), Job("scan", ("host",), (5,))]]
    both, xla = SIDES[:2], SIDES[2:]
    first = [Job(case, both, BATCHES) for case in WORKLOADS]
    first += [Job(case, both, (64, 512, 2048)) for case in FAMILIES | MEDIUM]
    first += [Job("scan", both, (100,))]
    first += [Job("pytorch", ("default",), (8, 4096))] * bool(importlib.util.find_spec("torch"))
    last = [Job(case, xla, (16384,)) for case in ("entropy", "quadratic")]
    last += [Job(case, xla, (2048,)) for case in FAMILIES | MEDIUM]
    return first, last + [Job(case, SIDES[1:], (1,)) for case in LARGE]


def run(jobs, output):
    context, width = multiprocessing.get_context("spawn"), os.cpu_count()
    for first in range(0, len(jobs), width):
        wave = jobs[first : first + width]
        shared = output, context.Barrier(len(wave), timeout=240), context.Lock()
        processes = [context.Process(target=work, args=(job, *shared)) for job in wave]
        for process in processes:
            process.start()
        for process in processes:
            process.join()


def crossing(results, case):
    """The least batch from which the device is always faster than the way through the host."""
    device, host = (
        {r["batch"]: r["seconds"] for r in results if (r["case"], r["side"]) == (case, side)}
        for side in SIDES[:2]
    )
    both = host.keys() & device.keys()
    slower = max((batch for batch in both if device[batch] >= host[batch]), default=0)
    return min((batch for batch in both if batch > slower), default=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--small", action="store_true", help="a few seconds' worth")
    parser.add_argument("--output", type=Path, help="a file for the results, as lines of JSON")
    parser.add_argument("--sides", nargs="+", default=[*SIDES, "default"])
    args = parser.parse_args()
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}")

    def chosen(wave):
        for case, sides, batches in wave:
            sides = tuple(side for side in sides if side in args.sides)
            if sides and case in (args.cases or [case]):
                yield Job(case, sides, batches)

    waves = [list(chosen(wave)) for wave in waves_of(args.small)]
    jobs = [job for wave in waves for job in wave]
    with tempfile.TemporaryDirectory() as folder:
        (output := args.output or Path(folder, "results.jsonl")).write_text("")
        for wave in waves:
            run(wave, output)
        results = list(map(json.loads, output.read_text().splitlines()))
    right = [result for result in results if result["right"]]
    for case in (job.case for job in jobs if "device" in job.sides and job.case in CASES):
        print(f"{case}: the device is faster from a batch of {crossing(right, case)}")
    wanted = sum(len(job.batches) * len(job.sides) for job in jobs)
    print(f"{len(right)} of {wanted} checks passed.")
    sys.exit(len(right) < wanted)


if __name__ == "__main__":
    main()
