"""Processes, and input that is beyond a limit."""

import os
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import python

import nsipm_jax as ns
from nsipm_jax._linalg.memory import _default_limit

RAY = ns.Problem([1.0], -np.eye(1), [0.0], [ns.Nonnegative(1)])
FORKING = """
import os, signal, cvxpy as cp, jax, numpy as np, nsipm_jax as ns
from nsipm_jax.cvxpy import Layer

x, q = cp.Variable(), cp.Parameter()
model = cp.Problem(cp.Minimize(q * x), [x >= 0])
layer, batch = Layer(model, [q], [x]), np.ones(16, "f")
compiled = jax.jit(layer)

def ray(n):
    return ns.Problem([1] * n, -np.eye(n, dtype="f"), [0] * n, [ns.Nonnegative(n)])

jax.block_until_ready([layer(batch), compiled(batch)])
if os.fork() == 0:
    signal.alarm(20)
    q.value = 1
    for call in (
        lambda: layer(batch),
        lambda: compiled(batch),
        lambda: ns.solve(ray(2)),
        lambda: ns.solve_all([ray(3), ray(4)]),
        lambda: ns.solve_qp(None, [1, 2], lb=0),
        lambda: ns.ConicLayer(ray(2))(batch[:2]),
        lambda: model.solve(solver="NSIPM"),
    ):
        try:
            jax.block_until_ready(call())
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_every_way_in_names_spawn_in_a_forked_child():
    assert python("-c", FORKING).stdout.count('"spawn"') == 7


def test_sizes_are_compared_before_memory_is_taken(tmp_path):
    with pytest.raises(ValueError, match="cones take 500000500000 rows"):
        ns.Problem([1], np.ones((1, 1)), [0], [ns.PSD(10**6)])
    with pytest.raises(ValueError, match="b has shape"):
        ns.Problem([1], sp.coo_array((500000500000, 1)), [0], [ns.PSD(10**6)])
    (path := tmp_path / "large.dat-s").write_text("1\n1\n9000\n1\n1 1 1 1 1\n")
    with pytest.raises(ns.FormatError, match="exceed the limit"):
        ns.read(path)


def test_long_doubles_are_rounded():
    assert ns.solve(RAY.replace(b=-np.ones(1, np.longdouble))).x == pytest.approx(1)


def test_a_history_needs_a_known_and_modest_length():
    def solve(max_steps):
        return ns.solve(RAY, max_steps=max_steps, history=True)

    for call in lambda: solve(2**31 - 1), lambda: jax.jit(solve)(9):
        with pytest.raises(ValueError, match="a row for each of max_steps"):
            call()


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a/b", "memory/a/b/memory.limit_in_bytes")],
    ids=["version 2", "version 1"],
)
def test_the_memory_limit_of_a_control_group_is_seen(tmp_path, group, file):
    assert _default_limit(tmp_path) > 2**28
    for name, text in ("proc/self/cgroup", group), (f"sys/fs/cgroup/{file}", "1000"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    assert _default_limit(tmp_path) == 1000


SHORT_OF_MEMORY = """
import resource
import jax, jax.numpy as jnp, numpy as np
from nsipm_jax._runtime.engine.compile import compile_jaxpr
from nsipm_jax._runtime.engine.handles import Handle
from nsipm_jax._runtime.engine.library import library

def f(x):
    return jax.lax.while_loop(lambda x: x[0] > 0, lambda x: jnp.sort(x) - 1, x)

template = compile_jaxpr(jax.make_jaxpr(f)(x := np.zeros(2 * 10**6, np.float32)), "x", "y")
words = template.read_by(library()).linked(library(), {}, "x", "y", [False], False)
(program := Handle(library(), words)).run([x], [y := x + 1], 1)
x += 1
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**20, -1))
try:
    program.run([x], [y], 1)
except MemoryError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
program.run([x + 1], [y], 1)
print(y.max())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_an_instruction_that_is_short_of_memory_raises_and_spoils_no_later_run():
    # Without these, the allocator would have room left over from the set-up.
    settings = {"MALLOC_MMAP_THRESHOLD_": "100000", "MALLOC_ARENA_MAX": "1"}
    printed = python("-c", SHORT_OF_MEMORY, env=settings)
    assert printed.stdout.splitlines() == ["the solve does not fit in memory", "0.0"], (
        printed.stderr
    )
