"""Where a batch of solves spends its time on one core, and how far that is from the limit.

    PYTHONPATH=build/headers:. python benchmarks/instructions.py [workload ...]

It builds the engine with timers, on x86-64; `hatch_build.py` says where the headers come from.
The limit allows two vector operations a cycle, and no idle lane. Each elementwise operation
counts as one, a division or a logarithm too, and so does each multiply-add of linear algebra.
"""

import argparse
import collections
import ctypes
import os
import re
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from workloads import WORKLOADS

import nsipm_jax as ns
from hatch_build import compile_engine
from nsipm_jax._linalg import native
from nsipm_jax._runtime.engine import assemble, compile, library
from nsipm_jax._runtime.engine.ordering import order

BATCH, RUNS = 512, 10
orderings = {}  # the costs of each sparse matrix, by its order


class Noting(assemble.Assembler):
    """Notes the name and the vector operations of the instruction at each offset."""

    noted, work = {}, 0

    def emit(self, name, *operands):
        Noting.noted[start := super().emit(name, *operands)] = name, self.work
        self.work = 0
        return start

    def _chain(self, chain):
        self.work = len(chain) * chain[0].size
        super()._chain(chain)

    def _instruction(self, node):
        self.work = multiply_adds(node)
        super()._instruction(node)


def noting_order(*args):
    found = order(*args)
    orderings[len(found.node)] = len(found.node), found.top, found.entries, found.products
    return found


def multiply_adds(node):
    match node.op, node.params:
        case "matrix_product", (_, _, count, m, n, depth, *_, is_symmetric, _):
            return count * m * n * depth / (1 + is_symmetric)
        case "sparse_product" | "inner_product" | "reduce", _:
            return node.args[0].size
        case "cholesky", (count, n):
            return count * n**3 / 6
        case "triangular_solve", (count, n, columns, *_):
            return count * n * n * columns / 2
        case "factor_ldl" | "solve_ldl", (table, *_):
            n, top, entries, products = orderings[table[0]]
            dense = (products + top**3 / 3) * (node.op == "factor_ldl")
            return n + 2 * entries + top * top + dense
    return 0


def measure(name, hertz, lanes):
    workload = WORKLOADS[name]()
    Q = np.random.default_rng(1).normal(size=(BATCH, workload.n))
    f = jax.jit(jax.vmap(lambda q: ns.solve(workload.problem.replace(c=workload.cost(q)))))
    Noting.noted.clear()
    solution = jax.block_until_ready(f(Q))
    table = (ctypes.c_uint64 * 2 * 2**20).in_dll(library.library().native, "nsipm_profile")
    (table := np.ctypeslib.as_array(table))[:] = 0
    start = time.perf_counter()
    for _ in range(RUNS):
        jax.block_until_ready(f(Q))
    seconds, ticks, work = (time.perf_counter() - start) / RUNS, collections.Counter(), 0
    for offset, (kind, each) in Noting.noted.items():
        ticks["elementwise" if kind in ("chain", "strips") else kind] += int(table[offset, 0])
        work += each * int(table[offset, 1]) * assemble.LANES / (RUNS * BATCH)
    steps = np.asarray(solution.iterations + solution.centring_steps)
    busy = steps.mean() / steps.reshape(-1, assemble.LANES).max(1).mean()
    shares = ", ".join(f"{kind} {t / ticks.total():.0%}" for kind, t in ticks.most_common(6))
    limit = work * busy / (2 * lanes * hertz)
    print(
        f"| {name} | {steps.mean():.1f} | {busy:.0%} | {work * busy:.2g} "
        f"| {limit * 1e6:.3g} | {seconds / BATCH * 1e6:.3g} | {shares} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    args, processor = parser.parse_args(), Path("/proc/cpuinfo").read_text()
    hertz = float(re.search(r"cpu MHz\s*: (\S+)", processor)[1]) * 1e6
    jax.config.update("jax_enable_x64", True)
    os.environ.update(NSIPM_THREADS="1", NSIPM_CACHE_SIZE="0")

    compile.Assembler, native.order = Noting, noting_order
    with tempfile.TemporaryDirectory() as folder:
        compile_engine(folder, ["-DNSIPM_PROFILE", "-march=native"], ["baseline"])
        library.FOLDER = Path(folder)
        print(
            "| Workload | Steps | Busy lanes | Operations | Limit, us | With timers, us | Shares |"
        )
        print("|---|--:|--:|--:|--:|--:|---|")
        for name in args.workloads:
            measure(name, hertz, 8 if "avx512f" in processor else 4)


if __name__ == "__main__":
    main()
