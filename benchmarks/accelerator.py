"""What one iteration of XLA's form asks of an H100, and how long that form and our own kernels
take to compile. It compiles without one.

python benchmarks/accelerator.py [--batch 512] WORKLOAD_OR_FILE ...

The same program is first run on the CPU, to learn how often each loop and branch is taken.
It needs the extra `accelerator`.
"""

import argparse
import collections
import contextlib
import importlib.metadata
import itertools
import os
import time
from pathlib import Path
from unittest import mock

ASSEMBLER = importlib.metadata.distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={ASSEMBLER}"
os.environ |= {"JAX_PLATFORMS": "cpu", "NSIPM_NATIVE": "0", "NSIPM_CACHE_SIZE": "0"}

import hlo  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from problems import load  # noqa: E402
from workloads import WORKLOADS  # noqa: E402

import nsipm_jax as ns  # noqa: E402
from nsipm_jax._linalg import fronts  # noqa: E402
from nsipm_jax._program import compiled  # noqa: E402
from nsipm_jax._runtime import rewrite  # noqa: E402
from nsipm_jax._runtime.engine.library import built  # noqa: E402
from nsipm_jax._runtime.engine.ordering import order  # noqa: E402
from nsipm_jax._runtime.gpu import cuda  # noqa: E402

H100 = """
platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 85899345920 memory_bandwidth: 3352000000000
}"""


@contextlib.contextmanager
def labelled(passes=None):
    """Names each loop and branch by its place. With `passes`, each also counts itself there.

    Gives the label of the loop that each lies in.
    """
    numbers, within, open_labels = itertools.count(), {}, [None]

    def control(operator):
        def wrapped(test, body, other):
            label = str(next(numbers))
            within[label] = open_labels[-1]

            def counted(*args):
                if passes is not None:
                    jax.debug.callback(lambda: passes.update([label]))
                open_labels.append(label)
                results = body(*args)
                open_labels.pop()
                return results

            with jax.named_scope(f"control_{label}"):
                return operator(test, counted, other)

        return wrapped

    compiled._program.cache_clear()
    jax.clear_caches()
    with mock.patch.multiple(
        rewrite, while_loop=control(jax.lax.while_loop), cond=control(jax.lax.cond)
    ):
        yield within


def case(name, batch):
    """A problem, a function that solves it, and that function's argument."""
    if name not in WORKLOADS:
        problem = load(name)
        return problem, ns.solve, problem
    workload = WORKLOADS[name]()
    solve = jax.vmap(lambda q: ns.solve(workload.problem.replace(c=workload.cost(q))))
    return workload.problem, solve, np.random.default_rng(1).normal(size=(batch, workload.n))


def padding(problem):
    """The arithmetic of the padded fronts, over that of the CPU engine's factorisation."""
    plan = compiled.program_for(problem, None, True, False).analysis.plan
    if not hasattr(plan, "ldl"):
        return "dense"
    found = order(built(), *(graph := plan.ldl.graph).ends, graph._has_pivot)
    sparse = 2 * found.products + found.entries
    return f"{graph.schedule.work / (sparse + fronts.arithmetic(found.top, 0)):.1f}"


def for_an_h100(f, argument):
    """The executable, and the seconds that it took."""
    start = time.perf_counter()
    topology = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    types = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(np.shape(v), v.dtype, sharding=sharding), argument
    )
    return jax.jit(lambda v: f(v)).lower(types).compile(), time.perf_counter() - start


class Unloaded(cuda.Kernel):
    def __init__(self, library, text):
        cuda.compiled(text, "90")
        cuda._register(library)
        self._key = 0


def seconds_as_kernels(f, argument):
    with (
        mock.patch.dict(os.environ, NSIPM_NATIVE="1", NSIPM_RUN_ON="device"),
        mock.patch.multiple(cuda, Kernel=Unloaded, multiprocessors=lambda: 132),
    ):
        executable, seconds = for_an_h100(f, argument)
    return f"{seconds:.0f}" if cuda._TARGET in executable.as_text() else "none"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--save", type=Path, help="a folder for the compiled programs' text")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        "| case | solved | steps | launches | least | round trips | least | operations | padding "
        "| memory, MiB | compile, s | as kernels, s |"
    )
    print("|---" + "|--:" * 11 + "|")
    for name in args.cases:
        problem, solve, argument = case(name, args.batch)
        passes, name = collections.Counter(), Path(name).name.split(".")[0]
        with labelled(passes):
            solution = jax.block_until_ready(jax.jit(solve)(argument))
            jax.effects_barrier()
        with labelled() as within:
            executable, seconds = for_an_h100(solve, argument)
        kernels = seconds_as_kernels(solve, argument) if name in WORKLOADS else ""
        if args.save:
            (args.save / f"{name}.txt").write_text(executable.as_text())
        program, memory = hlo.Program(executable.as_text()), executable.memory_analysis()
        # The loop of the steps lies in two others, which nearly always have one pass.
        label = next(
            label for label, outer in within.items() if within.get(outer) and passes[label] > 1
        )
        loop, steps = program.loop(label), passes[label]
        mean, least = program.cost(loop, 0, passes) / steps, program.cost(loop, 0, {label: 1})
        held = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        print(
            f"| {name} | {np.mean(solution.status == ns.Status.optimal):.0%} | {steps} "
            f"| {mean[0]:.0f} | {least[0]:.0f} | {mean[1]:.1f} | {least[1]:.0f} | {mean[2]:.1e} "
            f"| {padding(problem)} | {held / 2**20:.0f} | {seconds:.0f} | {kernels} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
