"""What the compiled programs hold, and where they can run."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import python, softmax_cost, softmax_problem

import nsipm_jax as ns


@pytest.mark.parametrize("solver", [ns.DenseSolver(), ns.SparseSolver()], ids=["dense", "sparse"])
def test_the_solve_and_its_gradient_export_for_cuda_without_callbacks(solver):
    problem = softmax_problem(30)

    def loss(q):
        return ns.solve(problem.replace(c=softmax_cost(q)), linear_solver=solver).x[0]

    for f in (loss, jax.vmap(jax.grad(loss))):
        q = np.zeros(30 if f is loss else (4, 30))
        text = jax.export.export(jax.jit(f), platforms=["cuda"])(q).mlir_module()
        calls = re.findall(r"custom_call @(\w+)", text)
        assert "stablehlo.while" in text and all(call.startswith("cu") for call in calls)


def test_the_programs_size_does_not_depend_on_the_number_of_cones():
    def size(k):
        cones = [ns.Power(alpha) for alpha in np.linspace(0.1, 0.9, k)]
        problem = ns.Problem(np.ones(3 * k), -sp.eye_array(3 * k), np.ones(3 * k), cones)
        return (
            jax.export.export(jax.jit(lambda c: ns.solve(problem.replace(c=c)).x))(problem.c)
            .mlir_module()
            .count(" = ")
        )

    assert size(5000) == size(10000)


def test_the_cpu_kernels_become_native_loops_that_copy_no_buffer():
    # If a new XLA fails this, the sparse solver is still right, but far slower.
    script = r"""
import re, jax, numpy as np
from test_linalg import elimination, quasi_definite, symbolic, tables
jax.config.update("jax_enable_x64", True)
lower, signs, diagonal = quasi_definite()
def solve(plan, entries, diagonal):
    factors = elimination.factor(plan, [entries], diagonal, 1e-9 * signs)
    return elimination.solve(plan, factors, diagonal)
for tables._LONGEST_TAPE in 10**9, 0:
    plan = tables.tabulate(symbolic.analyse(lower.row, lower.col, signs > 0, signs, 2**30))
    text = jax.jit(solve).lower(plan, lower.data, diagonal).compile().as_text()
    bodies = dict(re.findall(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    loops = [bodies[name] for name in re.findall(r"body=%([\w.-]+)", text)]
    assert not any(re.search(r"\[\d\d+\]\S* copy\(", body) for body in loops)
    assert text.count("xla_cpu_small_call") >= 4
"""
    result = python("-c", script, env={"XLA_FLAGS": "", "PYTHONPATH": ":".join(sys.path)})
    assert result.returncode == 0, result.stderr


SHARDED = """
import re, sys, jax, jax.numpy as jnp, numpy as np, scipy.sparse as sp
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
if sys.argv[2:]:
    address, rank = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import nsipm_jax as ns
n = 30
problem = ns.Problem(np.zeros(n), sp.eye_array(n), np.ones(n), [ns.Nonnegative(n)], sp.eye_array(n))
kind = getattr(jax.sharding.AxisType, sys.argv[1])
mesh = jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(kind,))
q = 4.0 * np.random.default_rng(0).integers(-1, 2, (8, n))
Q = jax.make_array_from_callback(q.shape, jax.NamedSharding(mesh, jax.P("batch")), q.__getitem__)
gradient = jax.vmap(jax.grad(lambda q: ns.solve(problem.replace(c=-q)).x.sum()))
compiled = jax.jit(gradient).lower(Q).compile()
assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())
for shard in compiled(Q).addressable_shards:
    assert len(shard.data) == 8 // jax.device_count()
    np.testing.assert_allclose(shard.data, q[shard.index] < 1, atol=1e-6)
"""


def test_a_batch_spreads_over_devices_without_communication():
    result = python("-c", SHARDED, "Explicit")
    assert result.returncode == 0, result.stderr


def test_a_batch_spreads_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", SHARDED, "Auto", address]
    processes = [
        subprocess.Popen([*command, rank], stderr=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
