"""Chordal decomposition and padding give what the plain problem gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_status, planted, relative_error
from optimality import matrix, packed
from workloads import control, toroidal_cut

import nsipm_jax as ns
from nsipm_jax._algebra.packed import packing
from nsipm_jax._program.compiled import program_for

ORDER = 110
DIAGONAL = np.flatnonzero(packed(np.eye(ORDER)))


def stage_of(problem):
    stages = program_for(problem, None, True, False).analysis.pipeline.stages
    return stages.get("Decomposition")


def graph(seed):
    """A band with a hub, in a random order. Its weights are positive, so Z is sqrt(c c')."""
    W = np.triu(np.random.default_rng(seed).uniform(1, 2, (ORDER, ORDER)), 1)
    W[1:] = np.tril(W, 3)[1:]
    order = np.random.default_rng(0).permutation(ORDER)
    return packed((W + W.T)[order][:, order])


def max_cut(seed):
    """Minimise the sum of x with diag(x) - W semidefinite."""
    b, where = -graph(seed), (DIAGONAL, np.arange(ORDER))
    A = sp.coo_array((-np.ones(ORDER), where), (len(b), ORDER))
    return ns.Problem(np.ones(ORDER), A, b, [ns.PSD(ORDER)])


def test_both_whole_matrices_and_their_derivatives_come_back():
    problem, random = max_cut(0), np.random.default_rng(1)
    assert stage_of(problem).completion is not None
    change, weights = random.normal(size=ORDER), random.normal(size=len(problem.b))

    def values(c):
        solution = ns.solve(problem.replace(c=c))
        return (solution.x, solution.s, solution.z), solution

    def exact(c):
        root, pack = jnp.sqrt(c), packing(ORDER).pack
        x = jnp.array(matrix(-np.array(problem.b))) @ root / root
        return x, problem.b + pack(jnp.diag(x)), pack(jnp.outer(root, root))

    *ours, solution = jax.jvp(values, (problem.c,), (change,), has_aux=True)
    assert_status(problem, solution, "optimal")
    assert solution.centred
    truth = jax.jvp(exact, (problem.c,), (change,))
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(truth), strict=True):
        assert relative_error(found, expected) < 1e-6
    gradient = jax.grad(lambda c: values(c)[0][2] @ weights)(problem.c)
    assert gradient @ change == pytest.approx(float(truth[1][2] @ weights), 1e-6)


def test_numbers_that_are_traced_or_new_are_not_taken_for_zero():
    problem = max_cut(0)
    program = program_for(problem, None, True, False)
    assert program_for(max_cut(1), None, True, False) is program
    assert stage_of(problem.replace(b=problem.b + 1e-3)) is None
    gradient = jax.grad(lambda b: ns.solve(problem.replace(b=b)).objective)(problem.b)
    np.testing.assert_allclose(-gradient, ns.solve(problem).z, atol=1e-5)


def test_a_warm_start_is_split_among_the_cliques():
    problem = max_cut(0)
    cold = ns.solve(problem)
    moved = problem.replace(b=problem.b * 1.001)
    warm = ns.solve(moved, warm_start=cold)
    assert_status(moved, warm, "optimal")
    assert warm.iterations < 0.7 * cold.iterations


@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
def test_certificates_are_whole_matrices(status):
    problem = max_cut(0)
    if status == "primal_infeasible":
        problem = problem.replace(A=jnp.zeros(ORDER))
    else:
        problem = problem.replace(c=problem.c.at[3].set(-1))
    assert stage_of(problem).completion is not None
    assert_status(problem, ns.solve(problem), status)


def test_a_matrix_variable_with_a_sparse_cost_falls_apart_too():
    c, eye = -graph(0), sp.eye_array(ORDER * (ORDER + 1) // 2, format="csr")
    b, cones = np.r_[np.ones(ORDER), 0 * c], [ns.Zero(ORDER), ns.PSD(ORDER)]
    problem = ns.Problem(c, sp.vstack([eye[DIAGONAL], -eye]), b, cones)
    assert stage_of(problem).completion is not None
    solution = ns.solve(problem)
    assert_status(problem, solution, "optimal")
    np.testing.assert_allclose(matrix(solution.x), matrix(ns.solve(max_cut(0)).z), atol=1e-5)


@pytest.mark.parametrize("sparse", [True, False])
def test_many_orders_are_padded_to_a_few(sparse):
    cones = [ns.Nonnegative(2), *map(ns.PSD, range(1, 13))]
    problem, x = planted(cones, 0, n=20, sparse=sparse, quadratic=True)
    assert len(stage_of(problem).used) <= 3
    solution = ns.solve(problem)
    assert_status(problem, solution, "optimal")
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


def test_a_control_problem_whose_schur_complement_becomes_singular():
    problem = control(30, 1)
    solution = ns.solve(problem, polish=False)
    assert_status(problem, solution, "optimal")
    assert solution.iterations < 35


@pytest.mark.long
def test_a_large_decomposed_problem_ends_in_few_steps():
    solution = ns.solve(toroidal_cut(20, 100), polish=False)
    assert solution.status == ns.Status.optimal and solution.iterations <= 15
