"""Models whose large parts, small parts or rounding invite a wrong status, x or derivative."""

import claims
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from helpers import relative_error, softmax_cost, softmax_problem

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM, Layer


@pytest.fixture(scope="module")
def sparsemax():
    """x, how it moves with z[1], and the solution."""
    x, z = cp.Variable(3), cp.Parameter(3)
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - z)), [cp.sum(x) == 1, x >= 0]), [z], [x]
    )

    @jax.jit
    def run(z):
        (x,), (dx,), solution = jax.jvp(
            layer.solve, (z,), (jnp.eye(3, dtype=z.dtype)[1],), has_aux=True
        )
        return x, dx, solution

    return lambda z: run(jnp.asarray(z))


def assert_sound(solution):
    assert ns.Status(solution.status).name == "optimal" and solution.centred


@pytest.mark.parametrize(
    "z",
    [(1, 0.1, -1e4), (1, 0.1, -1e9), (1, 0.1, -1e15), (1, 0.1, -1e30), (1e6 + 1, 1e6 + 0.1, 1e6)],
)
def test_a_mask_or_a_shift_hides_no_error(sparsemax, z):
    x, dx, solution = sparsemax(z)
    assert_sound(solution)
    np.testing.assert_allclose(x, [0.95, 0.05, 0], atol=1e-6)
    np.testing.assert_allclose(dx, [-0.5, 0.5, 0], atol=1e-4)


@pytest.mark.parametrize("z", [(101, 100.1, 100), (1, 0.1, -1e9)])
def test_nor_in_32_bit_mode(sparsemax, z):
    with jax.enable_x64(False):
        x, dx, solution = sparsemax(z)
    assert_sound(solution)
    np.testing.assert_allclose(x, [0.95, 0.05, 0], atol=3e-5)
    np.testing.assert_allclose(dx, [-0.5, 0.5, 0], atol=1e-3)


def test_a_kink_is_flagged(sparsemax):
    x, _, solution = sparsemax([1.0, 0, -1])
    assert solution.status == ns.Status.optimal and not solution.centred
    np.testing.assert_allclose(x, [1, 0, 0], atol=1e-6)


@jax.jit
def quadratic(P, c, A, b):
    """x, its derivative in c[0], and the solution, for two variables and two inequalities."""

    def solve(c):
        solution = ns.solve(ns.Problem(c, A, b, [ns.Nonnegative(2)], P))
        return solution.x, solution

    return jax.jvp(solve, (c,), (jnp.array([1.0, 0]),), has_aux=True)


@pytest.mark.parametrize("weight", [1e6, 1e8, 1e14])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_penalty_hides_no_error(weight, scale):
    P, c = scale * np.diag([1, weight]), scale * np.array([0.1, 0])
    x, dx, solution = quadratic(P, c, -np.eye(2), np.array([0.0, -1]))
    assert_sound(solution)
    np.testing.assert_allclose(x, [0, 1], atol=1e-6)
    np.testing.assert_allclose(dx * scale, 0, atol=1e-4)


@pytest.mark.parametrize("entry", [6e-17, -4e-8, 1e-30, 1e-300])
def test_an_entry_of_the_size_of_rounding_changes_nothing(entry):
    x, dx, solution = quadratic(
        np.eye(2), np.ones(2), np.array([[1, entry], [-1, 0]]), np.array([0.0, 5])
    )
    assert_sound(solution)
    np.testing.assert_allclose([x, dx], [[-1, -1], [-1, 0]], atol=1e-6)


def test_a_large_optimum_is_no_certificate():
    x, bound = cp.Variable(), cp.Parameter()
    for cost, f, bounds in (
        (cp.exp(x), np.exp, (22, 30, 60)),
        (x**4, lambda v: v**4.0, (500, 2000, 1e5)),
        (cp.power(x, 4, approx=False), lambda v: v**4.0, (500, 2000, 1e5)),
    ):
        problem = cp.Problem(cp.Minimize(cost), [x >= bound])
        for bound.value in bounds:
            problem.solve(solver=NSIPM())
            assert problem.status == cp.OPTIMAL
            assert problem.solution.opt_val == pytest.approx(f(bound.value), rel=1e-6)


def test_nor_is_one_that_lies_far_out():
    x, price = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.log(x) - price * x))
    for price.value in (1e-6, 1e-12):
        problem.solve(solver=NSIPM())
        assert problem.status == cp.OPTIMAL and x.value * price.value == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_equations_that_agree_up_to_their_rounding_are_consistent(x64):
    cost = np.abs(np.arange(10)[:, None] - np.arange(10)) / 10
    plan, rows, cols = cp.Variable((10, 10)), cp.Parameter(10), cp.Parameter(10)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan)) - 0.1 * cp.sum(cp.entr(plan)))
    problem = cp.Problem(objective, [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == cols])
    layer = Layer(problem, [rows, cols], [plan])

    def sinkhorn(rows, cols):
        K = jnp.exp(-cost / 0.1)
        v = jax.lax.fori_loop(0, 500, lambda _, v: cols / ((rows / (K @ v)) @ K), jnp.ones(10))
        return (rows / (K @ v))[:, None] * K * v

    def slope(f, logits):
        margin = np.full(10, 0.1, logits.dtype)
        return jax.value_and_grad(lambda q: jnp.sum(f(margin, jax.nn.softmax(q)) * cost))(logits)

    logits = np.log(np.arange(1, 11) / 55)
    expected = slope(sinkhorn, logits)
    with jax.enable_x64(x64):
        found = slope(lambda *margins: layer(*margins)[0], logits.astype(np.float32))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-6)


def test_a_weight_of_zero_has_the_derivative_of_a_small_one():
    x, w = cp.Variable(2), cp.Parameter(3, nonneg=True)
    penalties = cp.hstack([cp.norm1(x), cp.norm(x), cp.sum(cp.exp(x))])
    a = np.array([1.0, -2])
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - a) / 2 + w @ penalties)), [w], [x])
    jacobian, solution = jax.jacrev(layer.solve, has_aux=True)(jnp.zeros(3))
    assert_sound(solution)
    expected = -np.array([np.sign(a), a / np.linalg.norm(a), np.exp(a)]).T
    np.testing.assert_allclose(jacobian[0], expected, atol=1e-3)


def test_with_neither_side_feasible_it_is_infeasible():
    x, y, bound = cp.Variable(), cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [cp.exp(y) <= 1, y >= bound])
    for bound.value, status in ((1, cp.INFEASIBLE), (-1, cp.UNBOUNDED)):
        problem.solve(solver=NSIPM())
        assert problem.status == status


def test_masked_and_shifted_softmax():
    problem = softmax_problem(5)

    @jax.jit
    def run(q):
        def solve(q):
            solution = ns.solve(problem.replace(c=softmax_cost(q)))
            return solution.x[:5], solution

        return jax.jacrev(solve, has_aux=True)(q)

    for change in ([0, 0, -1e4, 0, 0], [0, -1e9, -1e9, -1e9, 0], [1e6] * 5, [0, 0, -20, -25, -30]):
        q = np.array([0.3, -1, 2, 0.5, 0]) + change
        jacobian, solution = run(q)
        assert_sound(solution)
        np.testing.assert_allclose(solution.x[:5], jax.nn.softmax(q), atol=1e-6)
        np.testing.assert_allclose(jacobian, jax.jacobian(jax.nn.softmax)(q), atol=1e-5)


def test_a_large_change_hides_no_error_under_a_small_weight():
    """Minimises w'(exp(u) - u) over u = Qx, whose derivative in the costs of u is -1 / w."""
    weights, errors = np.repeat([1, 1e-7], 4), []
    for seed in range(40):
        random = np.random.default_rng(seed)
        Q, change = np.linalg.qr(random.normal(size=(8, 8)))[0], random.normal(size=8)
        A = -np.c_[np.kron(Q, [[1], [0], [0]]), np.kron(np.eye(8), [[0], [0], [1]])]
        c, dc = np.r_[-weights @ Q, weights], np.r_[weights * change @ Q, np.zeros(8)]
        problem = ns.Problem(c, A, np.tile([0, 1, 0], 8), [ns.Exponential()] * 8)
        solution, dx = claims.solve_with_slope(problem, dc, np.zeros(24), 200)
        errors += [abs(Q @ dx[:8] + change).max()] * int(solution.centred)
    assert len(errors) >= 20 and max(errors) <= claims.CURVED


def test_a_cpu_computes_in_64_bits_in_32_bit_mode():
    q = 2 * np.random.default_rng(0).normal(size=(4, 20)).astype(np.float32)
    problem = softmax_problem(20, np.float32)

    def softmax(q):
        solution = ns.solve(problem.replace(c=softmax_cost(q)))
        return solution.x[:20], solution

    exact = [jax.vmap(f(jax.nn.softmax))(np.float64(q)) for f in (jax.jacrev, jax.hessian)]
    with jax.enable_x64(False):
        first, solution = jax.vmap(jax.jacrev(softmax, has_aux=True))(q)
        second, _ = jax.vmap(jax.hessian(softmax, has_aux=True))(q)
    assert first.dtype == solution.x.dtype == np.float32 and np.max(solution.errors) <= 1e-8
    assert relative_error(first, exact[0]) < 1e-6 and relative_error(second, exact[1]) < 1e-3


def test_inaccurate_is_within_its_bound():
    problem, seen = softmax_problem(5).replace(c=softmax_cost(jnp.arange(5.0))), set()
    for tol in 10.0 ** -np.arange(12, 40, 3):
        solution = ns.solve(problem, tol=tol)
        status = ns.Status(solution.status).name
        seen.add(status)
        assert status != "inaccurate" or max(solution.errors) <= np.sqrt(tol)
    assert seen == {"optimal", "inaccurate", "stalled"}


@pytest.mark.parametrize("structure", range(8))
def test_planted_problems(structure):
    form = planted.structure(structure)
    cases = [planted.case(form, seed) for seed in range(40)]
    verdicts = [claims.ours(form, case) for case in cases]
    assert "wrong" not in verdicts and "rough" not in verdicts and verdicts.count("unsolved") <= 1
    # One more equation makes the vertex of a linear program degenerate.
    excuses = claims.NOT_UNIQUE | ({"nearly dependent rows"} if form.tail is None else set())
    pairs = zip(cases, verdicts, strict=True)
    assert sum(v == "flagged" and excuses.isdisjoint(case.distortions) for case, v in pairs) <= 2


@pytest.mark.parametrize("structure", [0, pytest.param(13, marks=pytest.mark.long)])
def test_planted_problems_with_the_habits_of_real_models(structure):
    form = planted.structure(structure, wide=True, habits=True)
    verdicts = [claims.ours(form, planted.case(form, seed)) for seed in range(100)]
    assert "wrong" not in verdicts and verdicts.count("unsolved") <= 1
    assert verdicts.count("right") >= 70


@pytest.mark.parametrize(
    ("kinds", "distortions"),
    [
        # In float32 a twin is an exact copy, whose pivot is nothing but its shift.
        (10038, ["free directions"]),
        (10110, ["free directions", "huge optima"]),
        # The first solve of a stiff nuclear norm is far larger than the solution.
        (10121, ["penalties"]),
        # A mask leaves every other curvature far below one.
        (11006, ["penalties", "masks"]),
    ],
)
def test_many_problems_with_one_distortion(kinds, distortions, monkeypatch):
    monkeypatch.setattr(planted, "_habit", lambda *_: tuple(distortions))
    form = planted.structure(kinds, wide=True, habits=True)
    assert "wrong" not in {claims.ours(form, planted.case(form, seed)) for seed in range(400)}


def test_the_try_that_is_nearest_the_solution_is_kept(monkeypatch):
    """A heavy block's barrier stays at its floor, so the try at the least mu can be further off."""
    monkeypatch.setattr(planted, "_habit", lambda *_: ("penalties",))
    form = planted.structure(12010, wide=True, habits=True)
    verdicts = [claims.ours(form, planted.case(form, seed)) for seed in range(400)]
    assert verdicts.count("wrong") <= 3  # the try with the least errors gives seven


def test_a_forced_zero_beside_a_huge_optimum(monkeypatch):
    monkeypatch.setattr(planted, "_habit", lambda *_: ("huge optima", "forced zeros"))
    form = planted.structure(10151, wide=True, habits=True)
    verdicts = [claims.ours(form, planted.case(form, seed)) for seed in range(200)]
    assert "wrong" not in verdicts and verdicts.count("right") >= 180


def test_a_start_far_from_the_path_is_left_at_once(monkeypatch):
    """Large multipliers put a solution with its share of the centre outside the neighbourhood."""
    monkeypatch.setattr(planted, "_habit", lambda *_: ("infinite costs",))
    form = planted.structure(10110, wide=True, habits=True)
    for seed in range(40):
        cold = ns.solve(problem := planted.problem_of(form, planted.case(form, seed)))
        warm = ns.solve(problem, warm_start=cold)
        assert warm.status == cold.status and warm.iterations <= cold.iterations + 4


def test_a_layer_that_is_fed_its_own_answers_stays_optimal():
    """Those have no strict complementarity, so polishing cannot take x far."""
    w, gain, held = cp.Variable(6), cp.Parameter(6), cp.Parameter(6)
    objective = cp.Maximize(gain @ w - cp.sum(cp.abs(w - held) ** 3) / 20)
    layer = Layer(cp.Problem(objective, [cp.sum(w) == 1, w >= 0]), [gain, held], [w])
    holdings = np.full((32, 6), 1 / 6)
    for gains in np.random.default_rng(1).normal(0, 0.03, (4, 32, 6)):
        (holdings,), solution = layer.solve(gains, holdings)
        assert np.all(solution.status == ns.Status.optimal)
