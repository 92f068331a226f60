"""Where solves spend their time on one core, and how far that is from the limit.

    PYTHONPATH=build/headers:. python benchmarks/instructions.py [--top 0] [workload ...]

It builds the engine with timers, on x86-64; `hatch_build.py` says where the headers come from.
A layer is a batch of 512, and a sequence of `latency.py` is a scan. The limit allows two vector
operations a cycle, and no idle lane. Each elementwise operation counts as one, a division or a
logarithm too, and so does each multiply-add of linear algebra.
"""

import argparse
import collections
import ctypes
import functools
import os
import re
import time
from pathlib import Path

import jax
import latency
import numpy as np
from workloads import WORKLOADS

import nsipm_jax as ns
from hatch_build import ROOT, compile_engine
from nsipm_jax._linalg import native
from nsipm_jax._runtime import lowering
from nsipm_jax._runtime.engine import library
from nsipm_jax._runtime.engine.handles import Handle
from nsipm_jax._runtime.engine.instructions import instructions
from nsipm_jax._runtime.engine.instructions import steps as steps_of
from nsipm_jax._runtime.engine.ordering import order

BATCH, STEPS, RUNS = 512, 200, 10
programs, orderings = [], {}  # the costs of each sparse matrix, by its order


def noting_program(engine, words):
    programs.append(words.tolist())
    return Handle(engine, words)


def noting_order(*args):
    found = order(*args)
    orderings[len(found.node)] = len(found.node), found.top, found.entries, found.products
    return found


def flattened(code):
    for instruction in code:
        yield from (instruction, *flattened(instruction.body))


def operations(words, instruction, lanes):
    """For one item."""
    match (name := instruction.name), instruction.operands:
        case "chain" | "strips", (length, *_):
            return length * len([*steps_of(instruction, 0)]) / (lanes if length >= lanes else 1)
        case "matrix_product", (_, _, _, _, _, count, m, n, depth, *_, is_symmetric, _):
            return count * m * n * depth / (1 + is_symmetric)
        case "inner_product", (*_, length):
            return length
        case "reduce", (_, _, outer, length, inner, _):
            return outer * length * inner
        case "sparse_product", (_, _, _, pieces, bounds, groups, *_):
            table = words[groups : groups + 4 * words[bounds + pieces]]
            return np.dot(table[::4], table[1::4])
        case "cholesky" | "lu", (_, _, count, n):
            return count * n**3 / (3 if name == "lu" else 6)
        case "triangular_solve", (_, _, _, count, n, columns, *_):
            return count * n * n * columns / 2
        case ("factor_ldl", (*_, table, _)) | ("solve_ldl", (*_, table)):
            n, top, entries, products = orderings[words[table]]
            return n + 2 * entries + top * top + (products + top**3 / 3) * (name == "factor_ldl")
    return 0


def layer(name):
    workload = WORKLOADS[name]()
    f = jax.vmap(lambda q: ns.solve(workload.problem.replace(c=workload.cost(q))))
    return f, np.random.default_rng(1).normal(size=(BATCH, workload.n))


def scan(make, is_warm):
    sequence = make(STEPS)

    def step(last, data):
        solution = sequence.solve(data, warm_start=last)
        return solution if is_warm else None, solution

    first = sequence.solve(latency.steps_of(sequence)[0]) if is_warm else None
    return lambda steps: jax.lax.scan(step, first, steps)[1], sequence[3:6]


WORK = {name: functools.partial(layer, name) for name in WORKLOADS} | {
    f"{name}-{start}": functools.partial(scan, make, start == "warm")
    for name, make in latency.SEQUENCES.items()
    for start in ("cold", "warm")
}


def measure(name, hertz, width, top):
    f, given = WORK[name]()
    solution = jax.block_until_ready((f := jax.jit(f))(given))
    table = (ctypes.c_uint64 * 2 * 2**20).in_dll(library.library().native, "nsipm_profile")
    (table := np.ctypeslib.as_array(table))[:] = 0
    start, words, items = time.perf_counter(), programs[-1], RUNS * solution.status.size
    for _ in range(RUNS):
        jax.block_until_ready(f(given))
    seconds, ticks, work, lines = time.perf_counter() - start, collections.Counter(), 0, []
    lanes = max(words[2], 1)
    for instruction in flattened(instructions(words, words[3], words[5])):
        offset, kind = instruction[:2]
        own, runs = table[offset].tolist()
        ticks["elementwise" if kind in ("chain", "strips") else kind] += own
        work += (each := operations(words, instruction, lanes)) * runs * lanes / items
        lines.append((own / hertz / items * 1e6, offset, kind, runs * lanes / items, each))
    steps = np.asarray(solution.iterations + solution.centring_steps)
    busy = steps.mean() / steps.reshape(-1, lanes).max(1).mean()
    shares = ", ".join(f"{kind} {t / ticks.total():.0%}" for kind, t in ticks.most_common(6))
    print(
        f"| {name} | {steps.mean():.1f} | {table[:, 1].sum() * lanes / items:.0f} | {busy:.0%} "
        f"| {work * busy:.2g} | {work * busy / (2 * width * hertz) * 1e6:.3g} "
        f"| {seconds / items * 1e6:.3g} | {shares} |"
    )
    for line in sorted(sorted(lines)[::-1][:top], key=lambda line: line[1]):
        print("{:8.2f} us at {:6}: {} runs {:.1f} times, with {:.0f} operations".format(*line))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORK), help=", ".join(WORK))
    parser.add_argument("--top", type=int, default=0, help="list so many instructions")
    args, processor = parser.parse_args(), Path("/proc/cpuinfo").read_text()
    hertz = float(re.search(r"cpu MHz\s*: (\S+)", processor)[1]) * 1e6
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_THREADS"] = "1"
    lowering.Handle, native.order = noting_program, noting_order
    library.FOLDER = ROOT / "build" / "timers"
    compile_engine(library.FOLDER, ["-DNSIPM_PROFILE", "-march=native"], ["baseline"])
    print("| Work | Steps | Instructions | Busy | Operations | Limit, us | Timed, us | Shares |")
    print("|---" + "|--:" * 6 + "|---|")
    for name in args.workloads:
        measure(name, hertz, 8 if "avx512f" in processor else 4, args.top)


if __name__ == "__main__":
    main()
