"""Models that trouble interior-point solvers, changes of units, and presolve."""

import gc
import weakref

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_status, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import load, reference

import nsipm_jax as ns
from nsipm_jax._program import compiled
from nsipm_jax.cvxpy import NSIPM


def test_uneven_data_and_no_interior_point():
    i, j = np.indices((1000, 10))
    A = np.where((i + j) % (2 + 3 * j) == 0, (1 + i * j % 5) * 10.0 ** (2 - j // 3), 0)
    x, kept = cp.Variable(1000), cp.Parameter(10)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.kl_div(cp.multiply(kept, A.T @ x), 1e5))), [x >= 1, x <= 100]
    )
    kept.value = np.ones(10)
    assert problem.solve(solver=NSIPM()) == pytest.approx(437311.47, abs=0.02)
    assert problem.status == cp.OPTIMAL
    kept.value = 1.0 * (np.arange(10) != 4)
    problem.solve(solver=NSIPM())
    assert problem.status == cp.OPTIMAL
    without = cp.Problem(
        cp.Minimize(cp.sum(cp.kl_div(np.delete(A, 4, 1).T @ x, 1e5))), problem.constraints
    )
    assert problem.solution.opt_val == pytest.approx(without.solve(solver=NSIPM()) + 1e5, rel=1e-7)


def test_tiny_right_hand_sides():
    x, y = cp.Variable(1001), cp.Variable(1001)
    links = cp.diff(x) ** 2 + cp.diff(y) ** 2 <= (2 / 1000) ** 2
    problem = cp.Problem(
        cp.Minimize(cp.sum(y)), [links, x[0] == 0, x[-1] == 1, y[0] == 1, y[-1] == 1]
    )
    problem.solve(solver=NSIPM())
    assert problem.status == cp.OPTIMAL_INACCURATE or problem.value == pytest.approx(
        545.396, abs=5e-3
    )


def test_barely_infeasible():
    a, b, c, k = cp.Variable(), cp.Variable(), cp.Variable(), cp.Parameter()
    constraints = [
        a >= 0,
        a <= 12,
        b >= 0,
        b <= 6,
        a >= k * c,
        cp.norm(cp.hstack([b - c, 2])) <= b + c,
    ]
    problem = cp.Problem(cp.Minimize(0), constraints)
    for k.value, status in ((72 - 2**-9, cp.OPTIMAL), (72 + 2**-9, cp.INFEASIBLE)):
        problem.solve(solver=NSIPM())
        assert problem.status == status


def test_an_optimum_that_is_not_attained_and_a_problem_that_is_ill_posed():
    problem = ns.Problem(
        [0, 1], -np.array([[1.0, 0], [0, 0], [0, 1]]), [0, 1, 0], [ns.Exponential()]
    )
    solution = ns.solve(problem)
    assert solution.status == ns.Status.optimal and abs(solution.objective) < 1e-7
    # Minimise y with 0 >= y exp(1 / y), which only the limit of a ray comes near.
    weak = problem.replace(A=-np.array([[0.0, 0], [0, 1], [1, 0]]), b=[1, 0, 0], c=[0, 1])
    assert ns.Status(ns.solve(weak).status).name in ("ill_posed", "optimal", "inaccurate")


def test_a_bound_that_becomes_infinite():
    A = np.array([[1.0, -2], [1, 0], [-1, 0], [0, 1], [0, -1]])

    @jax.jit
    def solve(bound):
        b = jnp.array([0, bound, 1, 1, 1])
        return ns.solve(
            ns.Problem([-1, -4], A, b, [ns.Zero(1), ns.Nonnegative(4)], np.diag([6.0, 4]))
        )

    for bound in (1e8, 1e15, 1e20, 1e300, np.inf):
        solution = solve(bound)
        assert solution.status == ns.Status.optimal and np.isfinite(solution.s).all()
        np.testing.assert_allclose(solution.x, [3 / 7, 3 / 14], atol=1e-7)


def test_a_sparse_indefinite_p_is_reported():
    n = 400
    P = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    problem = ns.Problem(np.ones(n), sp.eye_array(n), np.ones(n), [ns.Nonnegative(n)], P)
    assert ns.solve(problem).status == ns.Status.optimal
    assert ns.solve(problem.replace(P=P - 0.01 * sp.eye_array(n))).status == ns.Status.nonconvex


UNIT_CONES = [ns.Zero(2), ns.Nonnegative(6), ns.Exponential(), ns.Exponential()]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    status=st.sampled_from(["optimal", "optimal", "primal_infeasible", "dual_infeasible"]),
    scaled=st.sets(st.sampled_from(["rows", "cols"])),
    objective=st.sampled_from([1e-6, 1, 1e6]),
    rhs=st.sampled_from([1e-6, 1, 1e6]),
)
def test_units_change_neither_status_nor_answer(seed, status, scaled, objective, rhs):
    problem, x = planted(UNIT_CONES, seed, status, n=6, quadratic=True)
    random = np.random.default_rng(seed)
    rows = np.repeat(10 ** random.uniform(-6, 6, 10), [1] * 8 + [3, 3]) ** ("rows" in scaled)
    cols = (10 ** random.uniform(-6, 6, 6)) ** ("cols" in scaled)
    solution = ns.solve(
        problem.replace(
            c=objective * cols * problem.c,
            A=problem._A * np.outer(rows, cols).ravel(),
            b=rhs * rows * problem.b,
            P=problem._P * np.outer(cols, cols).ravel() * objective / rhs,
        )
    )
    assert ns.Status(solution.status).name == status
    if status == "optimal":
        np.testing.assert_allclose(solution.x * cols / rhs, x, atol=1e-5)


def test_a_gap_that_lands_on_the_tolerance():
    # Four steps of 0.99 leave a gap of 1e-8, to rounding.
    problem = ns.Problem(-np.ones(40), np.eye(40), np.ones(40), [ns.Nonnegative(40)])
    assert_status(problem, ns.solve(problem), "optimal")


def test_blocks_reach_lapack_one_at_a_time(xla):
    # Two batched calls at once can hang a CPU with two threads.
    problem = ns.Problem(np.ones(1), -np.ones((42, 1)), np.ones(42), [ns.PSD(3)] * 7)
    text = jax.jit(lambda b: ns.solve(problem.replace(b=b)).x).lower(problem.b).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert any("tensor<3x3x" in call for call in calls)
    assert not any("tensor<7x" in call for call in calls)


def test_only_a_few_programs_are_kept_and_the_rest_are_freed():
    problem = ns.Problem(np.ones(30), -sp.eye_array(30), np.ones(30), [ns.Nonnegative(30)])
    jax.grad(lambda c: ns.solve(problem.replace(c=c)).objective)(problem.c)
    plan = weakref.ref(
        compiled.program_for(problem, None, True, False).analysis.plan.ldl.native.plan
    )
    for n in range(1, 17):
        assert plan() is not None
        other = ns.Problem(np.ones(n), np.ones((1, n)), [1], [ns.Zero(1)])
        compiled.program_for(other, None, False, True)
    for _ in range(3):
        gc.collect()
    assert plan() is None


@pytest.mark.parametrize(
    "name",
    ["exp/rsyn0805h.cbf.gz", "exp/isil01.cbf.gz", "pow/HMCR-n20-m800.cbf.gz", "sdp/mcp100.dat-s"],
)
def test_benchmark_problems(data, name):
    problem, row = load(data / name), reference(data / name)
    solution = ns.solve(problem, polish=False)
    assert_status(problem, solution, row["status"])
    assert not row["objective"] or solution.objective == pytest.approx(
        float(row["objective"]), rel=1e-5
    )


def test_a_program_with_only_equations_takes_one_factorisation():
    A, P = sp.csr_array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1]]), sp.eye_array(3)
    problem = ns.Problem(np.zeros(3), A, [3.0, 3, 6], [ns.Zero(3)], P)
    solution = ns.solve(problem)
    assert_status(problem, solution, "optimal")
    assert (solution.iterations, solution.factorisations) == (0, 1)
    np.testing.assert_allclose(solution.x, [1, 2, 1], atol=1e-9)
    conflicting = problem.replace(b=np.array([3.0, 3, 5]))
    assert_status(conflicting, ns.solve(conflicting), "primal_infeasible")


def test_dependent_equations_in_the_dense_top_do_not_make_the_count_a_lottery(data):
    problem = load(data / "mixed/expdesign_E_8_4.cbf.gz")
    for scale in 1 + 1e-13 * np.arange(30):
        nudged = problem.replace(c=problem.c * scale, b=problem.b * scale)
        assert ns.solve(nudged, polish=False).iterations <= 15
