"""The layer workloads: warm starts, and single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_status, softmax_problem
from optimality import solution_error
from workloads import WORKLOADS

import nsipm_jax as ns
from nsipm_jax._model import inputs
from nsipm_jax._program.forms import in_best_form


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_warm_start_saves_a_third_and_a_poor_one_is_safe(name):
    workload, random = WORKLOADS[name](), np.random.default_rng(0)
    problem = workload.problem
    blank = ns.Solution(*[None] * 8, jnp.full_like(problem.c, np.nan), problem.b, problem.b)
    cold = warm = 0

    def nudged(v):
        return v * (1 + 0.01 * random.normal(size=v.shape))

    for q in random.normal(size=(10, workload.n)):
        old = ns.solve(problem.replace(c=workload.cost(q)), warm_start=blank)
        new = problem.replace(c=workload.cost(nudged(q)), A=nudged(problem._A), b=nudged(problem.b))
        solution = ns.solve(new, warm_start=old)
        assert_status(new, solution, "optimal")
        cold, warm = cold + ns.solve(new, warm_start=blank).iterations, warm + solution.iterations
        for poor in (
            old,
            jax.tree.map(lambda v: -v if v.ndim else v, old),
            jax.tree.map(lambda v: 1e9 * v, old),
        ):
            other = problem.replace(c=workload.cost(-q))
            assert_status(other, ns.solve(other, warm_start=poor), "optimal")
    assert warm <= cold * 2 / 3


@pytest.mark.parametrize("name", WORKLOADS)
def test_single_precision(name):
    inputs._warn_of_precision.cache_clear()
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64") as warnings:
            workload = WORKLOADS[name]()
        assert len(warnings) == 1
        for q in np.random.default_rng(0).normal(size=(50, workload.n)).astype(np.float32):
            problem = workload.problem.replace(c=workload.cost(q))
            solution = ns.solve(problem)
            assert solution.status == ns.Status.optimal and solution.x.dtype == np.float32
            assert solution_error(problem, solution, cone_tol=1e-6) < 1e-3


def test_single_precision_without_constraints():
    with jax.enable_x64(False):
        P, c = jnp.array([[0.68, 1.17], [1.17, 2.7]]), jnp.array([0.1, -0.15])
        solution = ns.solve(ns.Problem(c, jnp.zeros((0, 2)), jnp.zeros(0), [], P))
    assert solution.status == ns.Status.optimal
    np.testing.assert_allclose(solution.x, [-0.9538, 0.4689], atol=1e-3)


def test_the_known_zeros_of_a_dense_array_are_left_out(caplog):
    A, cones = -np.eye(80), [ns.Nonnegative(80)]
    problem = ns.Problem(np.ones(80), A, np.ones(80), cones, 2 * np.eye(80))
    np.testing.assert_allclose(ns.solve(problem).x, -0.5, atol=1e-7)
    assert "80 entries in A, 80 in P" in caplog.text
    A[0, 1] = -5
    moved = problem.replace(A=A)
    assert_status(moved, ns.solve(moved), "optimal")
    for small in (problem.replace(A=np.ones_like(A)), softmax_problem(3)):
        assert in_best_form(small) is small


@pytest.mark.parametrize("zeros", [0, 9])
def test_filled_matrices_give_the_same_bits_in_any_container(zeros):
    dense = WORKLOADS["quadratic"]().problem
    A, c = np.array(dense.A), np.cos(np.arange(30))
    A[0, :zeros] = 0
    dense = dense.replace(c=c, A=A)
    sparse = ns.Problem(c, sp.csr_array(A), dense.b, dense.cones, sp.csr_array(dense.P))
    np.testing.assert_array_equal(ns.solve(sparse).x, ns.solve(dense).x)
    ours, theirs = (jax.grad(lambda p: ns.solve(p).x.sum())(each) for each in (sparse, dense))
    np.testing.assert_array_equal(ours._A, theirs._A[A != 0])
    np.testing.assert_array_equal(ours._P, theirs._P.ravel())
