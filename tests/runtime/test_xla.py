"""The form that an accelerator gets: what its programs hold, and that they are right."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import ROOT, python, softmax_cost, softmax_problem
from on_xla import compare, exported
from problems import load, reference

import nsipm_jax as ns
from nsipm_jax._runtime.control import first_accepted, hinted
from nsipm_jax._runtime.rewrite import Context, through


@pytest.mark.parametrize(
    "solver",
    [pytest.param(ns.DenseSolver(), marks=pytest.mark.long), ns.SparseSolver()],
    ids=["dense", "sparse"],
)
def test_a_batch_of_gradients_for_cuda_has_no_callback_no_loop_over_items_and_full_precision(
    solver,
):
    def loss(q):
        problem = softmax_problem(40, np.float32).replace(c=softmax_cost(q))
        return ns.solve(problem, linear_solver=solver).x[0]

    with jax.enable_x64(False):
        f, q = jax.jit(jax.vmap(jax.grad(loss))), np.zeros((37, 40), np.float32)
        text = jax.export.export(f, platforms=["cuda"])(q).mlir_module()
    calls, products = re.findall(r"custom_call @(\w+)", text), re.findall(r"dot_general .*", text)
    assert calls and all(call.startswith(("cu", "AllocateBuffer")) for call in calls)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    factored = re.findall(r"getrf.*: \(tensor<(\w+)>", text)
    assert factored and all(shape.startswith("37x") for shape in factored)
    assert all(shape.endswith("f64") for shape in factored)


@pytest.mark.parametrize(("platform", "asks"), [("tpu", "0"), ("cuda", "1")])
def test_float32_is_for_tpus_and_for_those_who_ask(monkeypatch, platform, asks):
    monkeypatch.setenv("NSIPM_FLOAT32", asks)
    with jax.enable_x64(False):
        problem = ns.Problem(np.ones(1, np.float32), [[-1]], [0], [ns.Nonnegative(1)])
        f = jax.jit(lambda c: ns.solve(problem.replace(c=c), polish=False).x)
        text = jax.export.export(f, platforms=[platform])(problem.c).mlir_module()
    assert "f32" in text and "f64" not in text


@pytest.mark.long
def test_the_programs_size_does_not_depend_on_the_number_of_cones():
    def size(k):
        cones = [ns.Power(alpha) for alpha in np.linspace(0.1, 0.9, k)]
        problem = ns.Problem(np.ones(3 * k), -sp.eye_array(3 * k), np.ones(3 * k), cones)
        f = jax.jit(lambda c: ns.solve(problem.replace(c=c)).x)
        text = jax.export.export(f)(problem.c).mlir_module()
        return text.count(" = ") - text.count(" = stablehlo.constant")  # equal ones are shared

    assert size(5000) == size(10000)


def collatz(n, **hints):
    """Loops within a loop and a branch, whose lengths differ between the items."""

    def halved(n):
        return jax.lax.while_loop(lambda n: n % 2 == 0, lambda n: n // 2, n)

    def step(state):
        n, count = state
        return jax.lax.cond(n % 2 == 0, halved, lambda n: 3 * n + 1, n), count + 1

    return jax.lax.while_loop(lambda state: hinted(state[0] > 1, **hints), step, (n, 0))[1]


@pytest.mark.parametrize(
    "hints", [{}, {"usual": 3}, {"stride": 4}, {"usual": 1, "stride": 2}], ids=str
)
def test_no_hint_changes_a_result(hints):
    # Zero never enters the outer loop, and would never leave the inner one.
    starts = np.array([0, 1, 2, 3, 6, 7, 27])
    counts = jax.vmap(lambda n: through(lambda n: collatz(n, **hints), [n], Context(True)))(starts)
    assert list(counts) == [0, 0, 1, 4, 5, 10, 82]


@pytest.mark.parametrize("root", [jnp.sqrt, lambda t: jnp.linalg.cholesky(t[None, None])[0, 0]])
def test_the_first_accepted_trial_is_found_at_once_or_in_turn(root):
    def search(limit):
        return first_accepted(lambda t: root(t) < limit, jnp.array([9.0, 4, 1, 0]))

    assert list(jax.vmap(search)(np.array([5, 2.5, 1.5, 0.5]))) == [9, 4, 1, 0]


LAYER = """
from on_xla import compare
status, centred, errors, *_ = compare("entropy", batch=4, x64=True)
assert not status.any() and centred.all() and errors.max() < 1e-6, errors
"""


@pytest.mark.long
def test_a_layer_has_the_engines_gradients():
    result = python("-c", LAYER, env={"XLA_FLAGS": "", "PYTHONPATH": str(ROOT / "benchmarks")})
    assert result.returncode == 0, result.stderr


@pytest.mark.long
def test_a_centred_gradient_is_right_in_32_bits():
    status, centred, errors, *_ = compare("entropy", batch=48, x64=False)
    assert not status.any() and centred.mean() > 0.4 and errors[centred].max() < 1e-3


@pytest.mark.long
def test_a_layer_ends_optimal_in_32_bits():
    status, _, errors, *_ = compare("quadratic", batch=16, x64=False)
    assert not status.any() and np.median(errors) < 1e-2


@pytest.mark.long
def test_the_softmax_jacobian_in_32_bits():
    def softmax(q):
        return ns.solve(softmax_problem(len(q), q.dtype).replace(c=softmax_cost(q))).x[: len(q)]

    q = np.random.default_rng(0).normal(size=(8, 10)).astype(np.float32)
    with jax.enable_x64(False):
        jacobian = exported(jax.vmap(jax.jacrev(softmax)), q)(q)
    np.testing.assert_allclose(jacobian, jax.vmap(jax.jacrev(jax.nn.softmax))(q), atol=1e-4)


@pytest.mark.long
def test_a_benchmark_file(data, xla):
    solution = ns.solve(load(path := data / "exp" / "gp_dave_1.cbf.gz"))
    assert solution.status == ns.Status.optimal
    assert solution.objective == pytest.approx(float(reference(path)["objective"]), rel=1e-6)


@pytest.mark.parametrize("shape", [(33, 40), (36, 5)])
def test_a_batch_of_large_singular_value_decompositions_stays_one(shape):
    def svd(matrix):
        return through(lambda M: jnp.linalg.svd(M, full_matrices=False), [matrix], Context(False))

    M = np.random.default_rng(0).normal(size=(4, *shape))
    M[0], M[1], M[2] = 0, 1, M[2] * np.logspace(0, -20, shape[1])
    assert (
        "gesvd"
        not in jax.export.export(jax.jit(jax.vmap(svd)), platforms=["cuda"])(M).mlir_module()
    )
    U, values, Vt = jax.jit(jax.vmap(svd))(M)
    np.testing.assert_allclose(values, np.linalg.svd(M, compute_uv=False), atol=1e-12)
    np.testing.assert_allclose(U * values[:, None] @ Vt, M, atol=1e-12)
    assert abs(np.array([U.mT @ U, Vt @ Vt.mT]) - np.eye(min(shape))).max() < 1e-12
