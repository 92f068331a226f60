"""`NSIPM` under CVXPY's own tests, and what they leave out."""

import importlib
import inspect
import multiprocessing

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.tests import solver_test_helpers
from joblib.externals.loky import get_reusable_executor

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM

STANDARD = {
    f"{group}.{name}": getattr(cls, name)
    for group, cls in vars(solver_test_helpers).items()
    if group.startswith("StandardTest") and inspect.isclass(cls)
    for name in vars(cls)
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"  # that needs SDPA
}


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_standard_problems(name):
    STANDARD[name](solver=NSIPM())


def test_parameters_warm_starts_and_options():
    x, a, top = cp.Variable(2), cp.Parameter(2, value=[0.0, 1]), cp.Parameter(value=np.inf)
    y = cp.Variable(bounds=[0, top])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(y - 2) + 1), [a @ x >= 1])
    with jax.enable_x64(False):
        assert problem.solve(solver=NSIPM()) == pytest.approx(2)
        assert not jax.config.jax_enable_x64
        a.value, top.value = [3.0, 4], 1.0
        with jax.no_tracing(True):
            assert problem.solve(solver=NSIPM(), warm_start=False) == pytest.approx(2.04)
            cold = problem.solver_stats.num_iters
            problem.solve(solver=NSIPM(), warm_start=True)
            assert problem.solver_stats.num_iters < cold
            with pytest.warns(UserWarning, match="inaccurate"):
                problem.solve(solver=NSIPM(), max_steps=1, warm_start=False)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.iterations == 1
    with pytest.raises(ValueError, match="unknown option 'epsilon'"):
        problem.solve(solver=NSIPM(), epsilon=1e-3)


@pytest.mark.parametrize("options", [{}, {"ignore_dpp": True}])
def test_a_parameter_may_leave_zero_and_come_back(options):
    x, a, w = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + w * cp.square(x[0])), [a @ x >= 1])
    for a.value, w.value in ([0.0, 1], 0), ([3.0, 4], 2), ([2.0, 0], 0), ([0.0, 2], 1):
        exact = 1 / (a.value[0] ** 2 / (1 + w.value) + a.value[1] ** 2)
        assert problem.solve(solver="NSIPM", **options) == pytest.approx(exact)


def test_a_geometric_program_with_its_table(capsys):
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(x)), [x[0] + 2 * x[1] <= 4])
    problem.solve(solver=NSIPM(), gp=True, verbose=True)
    np.testing.assert_allclose(x.value, [2, 1], atol=1e-6)
    assert "dual objective" in capsys.readouterr().out


@pytest.mark.parametrize("warm_start", [True, False])
def test_the_solver_takes_warm_start_itself(warm_start):
    x = cp.Variable(2)
    problem, counts = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1]), []
    for _ in range(2):
        assert problem.solve(solver=NSIPM(warm_start=warm_start)) == pytest.approx(2)
        counts.append(problem.solver_stats.num_iters)
    assert (counts[1] < counts[0]) == warm_start


def test_the_name_works_and_leaves_the_default_alone():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    assert "NSIPM" in cp.installed_solvers() and NSIPM() in cp.installed_solvers()
    with pytest.warns(ns.OptionWarning, match="acceleration_lookback"):
        problem.solve(solver="nsipm", max_iter=50, eps=1e-6, time_limit=9, acceleration_lookback=0)
    problem.solve(solver_path=[("NSIPM", {"max_iters": 99}), "SCS"])
    assert problem.solver_stats.solver_name == "NSIPM" and problem.value == pytest.approx(2)
    problem.solve()
    assert problem.solver_stats.solver_name == "CLARABEL"


@pytest.mark.long
def test_the_name_works_in_a_worker_that_imports_only_cvxpy():
    with get_reusable_executor(1) as pool:
        assert "NSIPM" in pool.submit(cp.installed_solvers).result(timeout=60)


def test_the_name_works_in_a_spawned_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert "NSIPM" in pool.apply(cp.installed_solvers)


@pytest.mark.parametrize("solver", ["NSIPM", NSIPM()])
def test_integers_are_refused_with_the_name_of_a_solver_that_has_them(solver):
    with pytest.raises(cp.SolverError, match=r"mixed-integer.*HIGHS"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=solver)


def test_the_perspective_of_a_matrix_atom():
    X, s = cp.Variable((2, 2), PSD=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.perspective(cp.log_det(X), s)), [cp.trace(X) <= 8, s == 2])
    assert problem.solve(solver="NSIPM") == pytest.approx(4 * np.log(2))


def test_the_support_function_of_a_set_with_a_matrix_atom():
    X, Y, A = cp.Variable((2, 3)), cp.Variable((2, 3)), np.arange(6.0).reshape(2, 3)
    problem = cp.Problem(cp.Minimize(cp.suppfunc(X, [cp.sigma_max(X) <= 1])(Y)), [Y == A])
    problem.solve(solver="NSIPM")
    assert problem.solution.opt_val == pytest.approx(np.linalg.norm(A, "nuc"))


def test_a_change_in_cvxpy_gives_an_error_or_the_lifted_form(monkeypatch):
    monkeypatch.setattr(ns.cvxpy._natural, "_MOST_LIFTED", {})
    X = cp.Variable((2, 2), PSD=True)

    def solve():
        return cp.Problem(cp.Maximize(cp.log_det(X)), [cp.trace(X) <= 4]).solve(solver="NSIPM")

    monkeypatch.setattr(cp.NonNeg, "get_data", lambda constraint: [int(constraint.id)])
    with pytest.raises(cp.SolverError, match="dropped the mark"):
        solve()
    monkeypatch.setitem(CANON_METHODS, cp.log_det, CANON_METHODS[cp.log_det].args[0])
    assert solve() == pytest.approx(np.log(4))
    monkeypatch.setattr(cp, "__version__", "1.8.2")
    with pytest.raises(ImportError, match=r"needs version 1\.9 or 1\.10, not 1\.8\.2"):
        importlib.reload(ns.cvxpy)


def test_a_large_problem_is_polished_only_on_request(monkeypatch):
    monkeypatch.setattr(ns.cvxpy._solver, "_MOST_POLISHED", 1)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    for options in {}, {"polish": True}:
        problem.solve(solver="NSIPM", **options)
        assert problem.solver_stats.extra_stats.centred == bool(options)


def test_an_equation_of_symmetric_matrices_has_a_symmetric_multiplier():
    X = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.sum(X)), [np.eye(2) == X])
    problem.solve(solver="NSIPM")
    np.testing.assert_allclose(abs(problem.constraints[0].dual_value), 1)


def test_a_problem_whose_variables_all_drop_out():
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(0), [np.array([]) + x <= 0]).solve(solver="NSIPM") == 0


def test_an_atom_of_a_product_with_a_sparse_constant():
    X = cp.Variable((2, 2))
    size = cp.norm_inf(cp.multiply(sp.eye_array(2, format="csc"), X))
    assert cp.Problem(cp.Minimize(size), [X >= 3]).solve(solver="NSIPM") == pytest.approx(3)


def test_a_filled_cost_without_constraints():
    x, P = cp.Variable(2), np.array([[2.0, 1], [1, 2]])
    assert cp.Problem(cp.Minimize(cp.quad_form(x, P) - x[0])).solve(
        solver="NSIPM"
    ) == pytest.approx(-1 / 6)


def test_a_bisection_ends_among_problems_that_are_barely_infeasible():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonpos=True)
    cp.Problem(cp.Minimize(x * y), [x <= 7, y >= -6]).solve(solver="NSIPM", qcp=True)
    assert (x.value, y.value) == pytest.approx((7, -6), abs=1e-4)
