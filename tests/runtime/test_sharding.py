"""Batches over meshes, in processes of their own since JAX fixes its devices when it starts."""

import socket
import subprocess
import sys

import pytest
from helpers import python

PRELUDE = """
import contextlib, logging, re, sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[2:] else 4)
if sys.argv[2:]:
    address, rank = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import nsipm_jax as ns
from helpers import exponential_barrier, planted
from jax.sharding import AxisType

cones = [ns.Zero(1), ns.Nonnegative(2), ns.Exponential()]
if sys.argv[1] == "every":
    cones += [ns.SecondOrder(5), ns.PSD(2), ns.Dual(ns.Power(0.3))]
    cones += [ns.GeneralizedPower([0.4, 0.6], 1), ns.BarrierCone(exponential_barrier, [-1.0, 1, 1])]
problem, _ = planted(cones, 0, quadratic=True)
costs = problem.c + 0.1 * np.random.default_rng(0).normal(size=(8, problem.c.size))
costs, b = np.asarray(costs), np.asarray(problem.b)

def x(c, b):
    return ns.solve(problem.replace(c=c, b=b)).x

own = jax.vmap(jax.grad(lambda c, b: x(c, b).sum()), (0, None))
shared = jax.grad(lambda c, b: jax.vmap(x, (0, None))(c, b).sum(), 1)
truth = {f: np.asarray(jax.jit(f)(costs, b)) for f in (own, shared)}
assert all(np.abs(value).max() > 0.01 for value in truth.values())

def check(mesh, spec, wrap=lambda f: f):
    sharding = jax.NamedSharding(mesh, jax.P(spec))
    given = jax.make_array_from_callback(costs.shape, sharding, costs.__getitem__)
    for f in (own, shared):
        compiled = jax.jit(wrap(f)).lower(given, b).compile()
        talks = re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())
        assert f is shared or not talks or len(mesh.shape) > 1
        for shard in compiled(given, b).addressable_shards:
            assert f is shared or len(shard.data) < 8
            np.testing.assert_allclose(shard.data, truth[f][shard.index], atol=1e-5)
"""

MESHES = """
auto, explicit = AxisType.Auto, AxisType.Explicit
for kinds in [(auto,), (explicit,), (explicit, auto), (explicit, explicit)]:
    mesh = jax.make_mesh((4,) if len(kinds) == 1 else (2, 2), ("a", "b")[: len(kinds)], kinds)
    check(mesh, "a")
    with jax.set_mesh(mesh):
        check(mesh, "a")
        np.testing.assert_allclose(x(costs[0], b), x(costs[0], problem.b))

def by_hand(f):
    specs = jax.P("a"), jax.P()
    return jax.shard_map(f, mesh=mesh, in_specs=specs, out_specs=specs[f is shared])

mesh = jax.make_mesh((4,), ("a",))
check(mesh, "a", by_hand)
"""

PROCESSES = """
for kind in (AxisType.Auto, AxisType.Explicit):
    check(jax.make_mesh((4,), ("a",), (kind,)), "a")
"""
ENV = {"PYTHONPATH": ":".join(sys.path)}


@pytest.mark.long
def test_every_cone_and_its_gradient_on_each_kind_of_mesh():
    result = python("-c", PRELUDE + MESHES, "every", env=ENV)
    assert result.returncode == 0, result.stderr


@pytest.mark.long
def test_a_mesh_on_xla():
    script = PRELUDE.replace("in (own, shared)", "in [own]")
    script += 'check(jax.make_mesh((4,), ("a",)), "a")'
    result = python("-c", script, "few", env=ENV | {"NSIPM_NATIVE": "0"})
    assert result.returncode == 0, result.stderr


@pytest.mark.long
def test_a_batch_spreads_over_two_processes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", ENV["PYTHONPATH"])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", PRELUDE + PROCESSES, "few", address]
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
