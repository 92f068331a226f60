"""The exact finish: its answers, its derivatives, and warm starts."""

import claims
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import proximal
import pytest
from helpers import assert_status, complementary_pair, planted
from problems import load

import nsipm_jax as ns
from nsipm_jax._methods import loop
from nsipm_jax._methods.finish import MOST_STEPS
from nsipm_jax._methods.outcome import outcome_of
from nsipm_jax.cvxpy import Layer

QUICK = "maximum", "diamond", "groups", "spectraplex"
MIXED = [ns.Zero(2), ns.Nonnegative(5), ns.SecondOrder(6), ns.RotatedSecondOrder(3), ns.PSD(3)]


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.long] * (k not in QUICK)) for k in proximal.MODELS]
)
def test_proximal_maps_have_exact_derivatives_of_two_orders(name):
    model = proximal.model(list(proximal.MODELS).index(name))
    assert {claims.in_cvxpy(model, seed) for seed in range(40)} == {"right"}


@pytest.mark.parametrize("cone", [ns.SecondOrder(3), ns.SecondOrder(6), ns.HermitianPSD(2)])
def test_second_derivatives_in_reverse_mode_on_a_curved_face(cone):
    random, eye = np.random.default_rng(0), np.eye(cone.dim)
    y, v = np.subtract(*complementary_pair(cone, random)), random.normal(size=cone.dim)

    def projected(y):
        return v @ ns.solve(ns.Problem(-y, -eye, 0 * v, [cone], eye)).x

    gradient = jax.jit(jax.grad(projected))
    differences = [(gradient(y + 1e-5 * e) - gradient(y - 1e-5 * e)) / 2e-5 for e in eye]
    assert np.abs(differences).max() > 0.01
    np.testing.assert_allclose(jax.jacrev(gradient)(y), differences, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_symmetric_cones_are_solved_to_rounding(seed):
    problem, _ = planted(MIXED, seed, "optimal", n=9, quadratic=True)
    solution = ns.solve(problem)
    assert_status(problem, solution, "optimal")
    assert max(solution.errors) < 1e-13 and abs(solution.s @ solution.z) < 1e-13


def test_zeros_are_zero_and_bounds_are_met_exactly():
    y = np.array([1.0, 0.5, -1, 0.1])
    x = ns.solve_qp(np.eye(4), -y, A=np.ones((1, 4)), b=[1.0], lb=0, ub=0.7).x
    assert x[0] == 0.7 and x[1] == pytest.approx(0.3, abs=1e-15) and not x[2:].any()


@pytest.mark.parametrize("loss", [cp.sum_squares, lambda r: cp.sum(cp.logistic(r))])
def test_a_lasso_is_sparse_beside_any_loss(loss):
    A, b = np.split(np.random.default_rng(0).normal(size=(20, 9)), [8], axis=1)
    x = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(loss(A @ x - b[:, 0]) + 2 * cp.norm1(x)))
    problem.solve(solver=cp.CLARABEL)
    support = np.abs(x.value) > 1e-5
    problem.solve(solver="NSIPM")
    assert 0 < support.sum() < 8 and np.array_equal(x.value != 0, support)


def slope(layer, index, *values):
    def first(*values):
        (x,), solution = layer.solve(*values)
        return x, solution.centred

    return jax.jit(jax.jacfwd(first, index, has_aux=True))(*values)


@pytest.mark.parametrize("size", [cp.norm1, cp.norm2])
def test_a_radius_of_zero_has_the_derivative_of_its_only_side(size):
    x, radius = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [-3, 4])), [size(x) <= radius])
    layer, truth = Layer(problem, [radius], [x]), [0, 1] if size is cp.norm1 else [-0.6, 0.8]
    for value in 1e-3, 1e-9, 0.0:
        found, centred = slope(layer, 0, value)
        assert centred
        np.testing.assert_allclose(found, truth, atol=1e-8)


def test_redundant_active_rows_leave_the_derivative_in_the_cost():
    G = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0]])
    jacobian = jax.jacrev(lambda y: ns.solve_qp(np.eye(3), -y, G, [1.0, 1, 2]).x)(np.full(3, 5.0))
    np.testing.assert_allclose(jacobian, np.diag([0, 0, 1]), atol=1e-12)


def test_a_kink_beside_a_barrier_is_flagged():
    x, y, top = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Maximize(y @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x[0] <= top])
    layer, logits = Layer(problem, [y, top], [x]), np.array([0.3, -1, 0.5])
    free = jax.nn.softmax(logits)[0]
    flags = [bool(layer.solve(logits, free + gap)[1].centred) for gap in (-1e-6, 0, 1e-6)]
    assert flags == [True, False, True]


def drifting(count, step):
    random = np.random.default_rng(0)
    G, B, q = random.normal(size=(24, 12)), random.normal(size=(12, 12)), random.normal(size=12)
    for _ in range(count):
        q = q + step * random.normal(size=12)
        yield B @ B.T / 12 + np.eye(12), 3 * q, G, np.ones(24)


@pytest.mark.parametrize("start", [lambda last: last, lambda last: last.x], ids=["whole", "x"])
@pytest.mark.parametrize("polish", [True, False])
def test_a_warm_start_needs_no_iteration(start, polish):
    first, *others = drifting(30, 0.02)
    last, counts = ns.solve_qp(*first), []
    for problem in others:
        last = ns.solve_qp(*problem, warm_start=start(last), polish=polish)
        counts.append(int(last.factorisations))
        assert last.status == ns.Status.optimal and last.iterations == 0 and last.centred == polish
        np.testing.assert_allclose(last.x, ns.solve_qp(*problem).x, atol=1e-12)
    assert np.mean(counts) < 2


@pytest.mark.parametrize("status", ["optimal", "primal_infeasible", "dual_infeasible"])
@pytest.mark.parametrize("last", [ns.SecondOrder(3), ns.Exponential()])
def test_a_bad_start_costs_little_and_changes_no_status(status, last):
    solve = jax.jit(lambda problem, x: ns.solve(problem, warm_start=x))
    for seed in range(6):
        problem, _ = planted([*MIXED[:2], last], seed, status, n=6, quadratic=True)
        cold, guess = ns.solve(problem), np.random.default_rng(seed).normal(size=6)
        for scale in 0, 1, 1e12, np.nan:
            warm = solve(problem, scale * guess)
            assert_status(problem, warm, status)
            assert warm.factorisations <= cold.factorisations + MOST_STEPS


def test_a_start_outside_a_barriers_cone_is_no_solution():
    """It meets the equations, and would be optimal if the cone were not there."""
    A, b = -np.array([[1.0], [0], [0]]), [0.0, 1, 2]
    problem = ns.Problem([-5.0], A, b, [ns.Exponential()], np.eye(1))
    assert ns.solve(problem, warm_start=[5.0]).x == pytest.approx(np.log(2))
    inside = ns.solve(problem.replace(c=jnp.ones(1)), warm_start=[-0.9])
    assert inside.x == -1 and inside.iterations == 0


def test_a_plain_start_has_the_length_of_x():
    problem = next(drifting(1, 0))
    x = ns.solve_qp(*problem, elastic=5.0).x
    np.testing.assert_allclose(ns.solve_qp(*problem, elastic=5.0, warm_start=x).x, x, atol=1e-12)
    with pytest.raises(ValueError, match=r"warm_start has shape \(11,\)"):
        ns.solve_qp(*problem, warm_start=x[1:])


@pytest.mark.parametrize("name", ["lp/afiro.mat", "qp/QBANDM.mat", "soc/qssp30.cbf.gz"])
def test_files_end_at_rounding(data, name):
    assert max(ns.solve(load(data / name)).errors) < 1e-12


def test_the_finish_is_tried_as_soon_as_the_active_inequalities_show():
    cones = [ns.Zero(2), ns.Nonnegative(20)]
    problems = [planted(cones, seed, "optimal", n=10, quadratic=True)[0] for seed in range(20)]
    early, late = ([ns.solve(p, polish=polish) for p in problems] for polish in (True, False))
    assert all(solution.centred and max(solution.errors) < 1e-13 for solution in early)
    assert sum(each.factorisations for each in early) < sum(each.factorisations for each in late)


def test_an_early_finish_that_fails_the_last_check_costs_no_status(fresh, monkeypatch):
    def spoilt(*args):
        outcome = outcome_of(*args)
        return outcome._replace(
            shown=outcome.shown._replace(x=outcome.shown.x + outcome.is_guessed)
        )

    monkeypatch.setattr(loop, "outcome_of", spoilt)
    problem, _ = planted([ns.Nonnegative(20)], 0, "optimal", n=10, quadratic=True)
    for start in None, np.zeros(10):
        solution = ns.solve(problem, warm_start=start)
        assert_status(problem, solution, "optimal")
        assert solution.iterations > ns.solve(problem, polish=False).iterations * (start is None)
