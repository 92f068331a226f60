"""Who runs a solve, in what precision, on how many threads, and how it is stopped."""

import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    ROOT,
    assert_status,
    exponential_barrier,
    on_engine,
    planted,
    python,
    relative_error,
    softmax_cost,
    softmax_problem,
)

import nsipm_jax as ns

ENV = {"PYTHONPATH": os.pathsep.join(sys.path)}


def softmax(q, **options):
    problem = softmax_problem(len(q), q.dtype).replace(c=softmax_cost(q))
    return ns.solve(problem, **options).x[: len(q)]


def test_every_transformation_runs_on_the_engine_alone():
    def loss(q):
        return softmax(q)[0]

    def scanned(q):
        return jax.lax.scan(lambda q, _: (softmax(q), None), q, length=2)[0][0]

    q = np.array([0.3, -0.2, 0.1])
    exact = jax.hessian(lambda q: jax.nn.softmax(q)[0])(q)
    for outer, inner in [
        (a, b) for a in (jax.jacfwd, jax.jacrev) for b in (jax.jacfwd, jax.jacrev)
    ]:
        lowered = jax.jit(jax.vmap(outer(inner(loss)))).lower(np.stack([q, q]))
        assert "stablehlo.while" not in lowered.as_text()
        assert relative_error(lowered.compile()(np.stack([q, q]))[1], exact) < 1e-5
    exact = jax.grad(lambda q: jax.nn.softmax(jax.nn.softmax(q))[0])(q)
    assert relative_error(jax.grad(jax.checkpoint(scanned))(q), exact) < 1e-6
    with jax.disable_jit():
        assert relative_error(softmax(q), jax.nn.softmax(q)) < 1e-7
    assert jax.vmap(softmax)(np.zeros((0, 3))).shape == (0, 3)


def test_a_barrier_that_closes_over_a_traced_value_in_32_bit_mode():
    def top(weight):
        def barrier(s):
            return exponential_barrier(s * jnp.array([weight / 3, 1, 1]))

        A = -np.eye(3, 1, dtype=np.float32)
        cone = ns.BarrierCone(barrier, [-1.0, 1, 1])
        return ns.solve(ns.Problem([-1], A, [0, 1, 2], [cone])).x[0]

    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(top)(1.5)
    np.testing.assert_allclose([value, slope], np.log(2) * np.array([2, -2 / 1.5]), rtol=1e-6)


@pytest.mark.parametrize("n", [3, 7, 11])
def test_bounds_that_agree_only_to_32_bits_are_met_in_32_bit_mode(n):
    A = np.vstack([np.ones(n), -np.eye(n)]).astype(np.float32)
    b = np.append(1, np.full(n, -(1 + 1e-6) / n)).astype(np.float32)
    with jax.enable_x64(False):
        problem = ns.Problem(np.arange(n), A, b, [ns.Zero(1), ns.Nonnegative(n)])
        solution = ns.solve(problem)
    assert solution.status == ns.Status.optimal and max(solution.errors) <= 1e-4
    np.testing.assert_allclose(solution.x, 1 / n, atol=1e-4)


@pytest.mark.falls_back
def test_xla_takes_over_for_a_primitive_that_the_engine_lacks(capsys):
    def barrier(s):
        return -jnp.log(s[0]) + 0 * jax.lax.stop_gradient(jax.scipy.special.i0e(s[0]))

    def contains(s):
        return (s[0] > 0) & (jax.scipy.special.i0e(s[0]) > 0)

    problem = ns.Problem(
        [1], -np.ones((1, 1)), [-2], [ns.BarrierCone(barrier, [1.0], contains=contains)]
    )
    with pytest.warns(ns.EngineWarning, match="bessel_i0e"):
        solution = ns.solve(problem, verbose=True, polish=False)
    jax.effects_barrier()
    assert solution.status == ns.Status.optimal and solution.x[0] == pytest.approx(2)
    assert "Running on XLA, since the engine lacks `bessel_i0e`." in capsys.readouterr().out


@pytest.mark.long
def test_xla_has_the_log_and_the_clock(xla, capsys):
    problem, _ = planted([ns.Nonnegative(4)], 0, sparse=False)
    solve = jax.vmap(lambda limit: ns.solve(problem, verbose=True, time_limit=limit))
    solution = solve(np.array([0, 1e3]))
    jax.effects_barrier()
    assert list(solution.status) == [ns.Status.time_limit, ns.Status.optimal]
    lines = capsys.readouterr().out.splitlines()
    assert "Running on XLA, since NSIPM_NATIVE is 0." in lines
    steps = sum(line[:4].strip() not in ("Runn", "iter", "0") for line in lines)
    assert steps == sum(solution.iterations + solution.centring_steps)


def test_an_export_is_plain_jax_and_gives_the_same_answer():
    f, q = jax.jit(softmax), np.array([0.3, -0.2, 0.1])
    exported = jax.export.export(f, platforms=["cpu"])(q)
    assert "@nsipm" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(q), f(q), atol=1e-8)


ON_XLA = """
import os, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import nsipm_jax as ns
from helpers import planted
cones = [ns.Zero(1), ns.Nonnegative(3), ns.SecondOrder(5), *[ns.PSD(2)] * 2, ns.Exponential()]
problem, x = planted(cones, 0, quadratic=True)
costs, results = problem.c + np.array([[0], [0.1]]), []
def loss(c):
    solution = ns.solve(problem.replace(c=c))
    return solution.x.sum(), solution
for os.environ["NSIPM_NATIVE"] in "01":
    jax.clear_caches()
    lowered = jax.jit(jax.vmap(jax.grad(loss, has_aux=True))).lower(costs)
    assert ("nsipm_run" in lowered.as_text()) == bool(results)
    gradient, solution = lowered.compile()(costs)
    assert not solution.status.any() and solution.centred.all()
    np.testing.assert_allclose(solution.x[0], x, atol=1e-6)
    results.append(gradient)
np.testing.assert_allclose(*results, atol=1e-5)
"""


@pytest.mark.long
def test_xla_with_its_default_flags_gives_the_engines_gradients():
    result = python("-c", ON_XLA, env=ENV | {"XLA_FLAGS": ""})
    assert result.returncode == 0, result.stderr


DIGEST = """
import hashlib, jax, numpy as np, scipy.sparse as sp
jax.config.update("jax_enable_x64", True)
import nsipm_jax as ns
from nsipm_jax._runtime.engine.library import library
random = np.random.default_rng(0)
def layer(m, n, density):
    A = sp.vstack([sp.random_array((m, n), density=density, rng=0), -sp.eye_array(n)])
    problem = ns.Problem(np.ones(n), A, np.ones(m + n), [ns.Nonnegative(m + n)])
    return lambda c: ns.solve(problem.replace(c=c))
batch = jax.vmap(layer(9, 5, 0.9))(random.normal(size=(37, 5)))
large = layer(9000, 400, 0.02)(random.normal(size=400))
assert not batch.status.any() and not large.status
print(library().threads, hashlib.sha256(b"".join(map(bytes, (batch.x, large.x)))).hexdigest())
"""


@pytest.mark.long
def test_results_do_not_depend_on_the_number_of_threads():
    runs = [{"NSIPM_THREADS": n, "OPENBLAS_NUM_THREADS": n} for n in "12"]
    (one, first), (two, second) = (python("-c", DIGEST, env=env).stdout.split() for env in runs)
    assert first == second and (one, two) == ("1", str(min(2, os.cpu_count())))


def test_an_items_result_does_not_depend_on_its_neighbours():
    problem, _ = planted([ns.Nonnegative(4), ns.Exponential()], 0, quadratic=True)
    costs = problem.c + np.random.default_rng(0).normal(size=(13, problem.c.size))
    solve = jax.vmap(lambda c: ns.solve(problem.replace(c=c)).x)
    np.testing.assert_array_equal(solve(costs)[::-2], solve(costs.at[1::2].set(np.nan)[::-1])[::2])


def test_threads_share_one_trace(fresh, traces):
    problems = [planted([ns.Nonnegative(17 + seed % 2)], seed)[0] for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        solutions = list(pool.map(ns.solve, problems))
    assert traces() == 1
    for problem, solution in zip(problems, solutions, strict=True):
        assert_status(problem, solution, "optimal")


def test_a_large_program_lives_as_long_as_what_was_compiled_from_it():
    weights = np.random.default_rng(0).normal(size=10**6)
    lowered = jax.jit(on_engine(lambda x: weights @ (x * weights))).lower(2.0)
    assert len(lowered.as_text()) < 10**5
    compiled = lowered.compile()
    del lowered
    jax.clear_caches()
    gc.collect()
    assert compiled(2.0) == pytest.approx(2 * weights @ weights)


INTERRUPTED = """
import os, signal, threading, jax, numpy as np
from helpers import on_engine
from nsipm_jax._runtime.host import seconds

jax.config.update("jax_enable_x64", True)

def spin(length, ballast):
    began = seconds()
    return jax.lax.while_loop(lambda t: t < length, lambda t: seconds(t) - began, 0 * length)

def interrupted(f, *args):
    f(0.0, *args[1:])
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        return float(f(*args))
    except KeyboardInterrupt:
        return "stopped"

engine = on_engine(spin)
signal.signal(signal.SIGINT, signal.default_int_handler)
# XLA runs a cheap program in the caller's thread, and a dear one in another.
dear = jax.jit(lambda length, M: engine(length, (M @ M).sum()))
for f in (jax.jit(engine), dear):
    assert interrupted(f, 1e9, np.ones((99, 99))) == "stopped"
signal.signal(signal.SIGINT, lambda *_: print("heard"))
assert interrupted(dear, 1.0, np.ones((99, 99))) >= 1
"""


def test_ctrl_c_stops_the_engine_unless_the_program_handles_it():
    result = python("-c", INTERRUPTED, env=ENV)
    assert (result.returncode, result.stdout) == (0, "heard\n"), result.stderr


WITHOUT_ENGINE = """
import pathlib, sys, jax, numpy as np
import nsipm_jax as ns
from nsipm_jax._runtime.engine import library
library.FOLDER = pathlib.Path(sys.argv[1])
with jax.enable_x64(True):  # as the command does, so that a callback's thread is in another mode
    problem = ns.Problem([1], [[-1]], [-1.23456789], [ns.Nonnegative(1)])
    assert ns.solve(problem, time_limit=1e3, verbose=True, tol=1e-11).status == 0
    jax.jit(lambda: ns.solve(problem).x).lower()
"""


def test_without_the_engine_it_runs_on_xla_and_says_so_once(tmp_path):
    result = python("-W", "always", "-c", WITHOUT_ENGINE, tmp_path)
    assert result.returncode == 0 and result.stderr.count("CPU engine was not built") == 1
    assert "1.23456789e+00" in result.stdout


def test_a_bad_cap_on_threads_is_named():
    result = python(
        "-m", "nsipm_jax", "solve", ROOT / "examples/dice.cbf", env={"NSIPM_THREADS": "two"}
    )
    assert result.returncode == 1 and "NSIPM_THREADS must be a positive integer" in result.stderr


def test_equations_that_agree_only_to_their_own_rounding_are_consistent():
    n, ones = 10, np.ones((1, 10))
    sums = sp.vstack(
        [sp.coo_array(np.kron(*pair)) for pair in ((np.eye(n), ones), (ones, np.eye(n)))]
    )
    b = np.concatenate([np.full(n, 0.1), np.arange(1, n + 1) / 55]).astype(np.float32)
    problem = ns.Problem(np.zeros(n * n), sums, b, [ns.Zero(2 * n)], sp.eye_array(n * n))
    solution = ns.solve(problem)
    assert solution.status == ns.Status.optimal
    np.testing.assert_allclose(solution.x, np.tile(b[n:] / n, n), atol=1e-7)
    conflict = problem.replace(b=b + np.float32(1e-4) * np.eye(1, 2 * n, dtype=np.float32)[0])
    assert ns.solve(conflict).status == ns.Status.primal_infeasible


FORKED = """
import os, nsipm_jax as ns
problem = ns.Problem([1], [[1]], [2], [ns.Zero(1)])
ns.solve(problem)
if os.fork() == 0:
    try:
        ns.solve(problem, presolve=False)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


def test_a_solve_after_a_fork_names_spawn():
    assert "spawn" in python("-c", FORKED).stdout
