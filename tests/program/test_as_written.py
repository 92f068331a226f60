"""Models as people write them: redundant, rounded, masked and padded."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import textbook

import nsipm_jax as ns
from nsipm_jax.cvxpy import NSIPM, Layer


def solved(problem, **options):
    problem.solve(solver=NSIPM(), **options)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_sound(solution):
    assert np.all(solution.status == ns.Status.optimal) and np.all(solution.centred)


@pytest.fixture(scope="module")
def transport():
    """A linear program, and the parameters that hold its margins."""
    cost = np.random.default_rng(0).random((6, 7))
    plan, rows, cols = cp.Variable((6, 7), nonneg=True), cp.Parameter(6), cp.Parameter(7)
    constraints = [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == cols]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), constraints), rows, cols


@pytest.mark.parametrize("decimals, tol", [(8, 1e-8), (9, 1e-8), (10, 1e-8), (6, 1e-6)])
def test_margins_that_are_typed_to_some_decimals_agree(transport, decimals, tol):
    problem, *margins = transport
    for seed in range(10):
        for margin in margins:
            margin.value = np.random.default_rng([seed, margin.size]).dirichlet([2] * margin.size)
        exact = solved(problem)
        for margin in margins:
            margin.value = margin.value.round(decimals)
        assert solved(problem, tol=tol) == pytest.approx(exact, abs=10 * tol)


@pytest.mark.parametrize("excess", [1e-6, 1e-5, 0.1])
def test_margins_that_differ_by_more_do_not(transport, excess):
    problem, rows, cols = transport
    rows.value, cols.value = np.full(6, 1 / 6), np.full(7, (1 + excess) / 7)
    problem.solve(solver=NSIPM())
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("size", [10, 300])
def test_conflicting_equations_are_their_own_certificate(size):
    """The larger has too many equations for a dense factorisation."""
    node, cost = np.arange(2 * size), sp.eye_array(4 * size)
    heads = np.r_[(node + 1) % (2 * size), (node + 7) % (2 * size)]
    A = sp.csr_array(
        (np.repeat([1.0, -1], 4 * size), (np.r_[node, node, heads], np.tile(range(4 * size), 2)))
    )
    supply = np.random.default_rng(0).normal(size=2 * size)
    flow = ns.Problem(np.zeros(4 * size), A, supply - supply.mean(), [ns.Zero(2 * size)], cost)
    assert_sound(rounded := ns.solve(flow.replace(b=flow.b.round(10))))
    np.testing.assert_allclose(rounded.x, np.linalg.lstsq(A.toarray(), flow.b)[0], atol=1e-7)
    for excess in 10.0 ** -np.arange(5):
        solution = ns.solve(flow.replace(b=flow.b + excess))
        assert solution.status == ns.Status.primal_infeasible and solution.iterations == 0


def test_equations_that_are_too_many_to_examine_still_give_a_certificate(monkeypatch):
    monkeypatch.setattr("nsipm_jax._linalg.gram._MOST_NUMBERS", 0)
    sums = sp.csr_array(np.r_[np.kron(np.eye(9), np.ones(9)), np.kron(np.ones(9), np.eye(9))])
    for b in np.random.default_rng(0).uniform(1, 1.01, (20, 18)):
        solution = ns.solve(ns.Problem(np.zeros(81), sums, b, [ns.Zero(18)], sp.eye_array(81)))
        assert solution.status == ns.Status.primal_infeasible


@pytest.mark.parametrize("name", textbook.LAYERS)
def test_textbook_layers_in_32_bit_mode(name):
    counts = textbook.judged(textbook.LAYERS[name](), items=16, seed=0)
    assert counts["optimal"] == 16 and counts["centred"] >= 14 and counts["wrong"] == 0


def test_empty_bins_cost_few_steps():
    padded, full = (textbook.transport(12, 0.05, empty) for empty in (0.3, 0))
    steps = [textbook.judged(layer, items=16, seed=0)["steps"] for layer in (padded, full)]
    assert steps[0] < 1.5 * steps[1]


def test_margins_in_bfloat16_are_judged_by_that_precision():
    example = textbook.transport(8, weight=0.05)
    cost, *logits = example.draw(np.random.default_rng(0), 16)
    rows, cols = (jax.nn.softmax(v).astype(jnp.bfloat16) for v in logits)
    (plan,), solution = example.layer.solve(cost.astype(np.float32), rows, cols)
    assert np.all(solution.status == ns.Status.optimal)
    np.testing.assert_allclose(np.float64(plan).sum(2), np.float64(rows), rtol=2e-2)
    _, solution = example.layer.solve(cost.astype(np.float32), rows, 1.1 * cols)
    assert np.all(solution.status == ns.Status.primal_infeasible)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_row_of_noise_is_no_constraint_but_one_in_small_units_is(kind):
    def solve(unit, sign):
        A = np.array([[1, 1], [unit, 2 * sign * unit], [-1, 0], [0, -1]])
        return ns.solve(
            ns.Problem([1.0, 2], kind(A), [1.0, 0, 0, 0], [ns.Zero(2), ns.Nonnegative(2)])
        )

    for sign in (1, -1):
        assert solve(1e-17, sign).status == ns.Status.optimal
        assert solve(1e-17, sign).objective == pytest.approx(1)
    assert solve(1e-9, 1).status == ns.Status.primal_infeasible
    assert solve(1e-9, -1).objective == pytest.approx(4 / 3)


def test_a_tiny_row_of_a_cone_counts_if_its_variable_is_huge():
    """Minimises t >= y^2 with y >= 2, in units that make the entry of y tiny."""
    A = -np.array([[1, 0], [0, 1], [0, 0], [1, 0]]) * [1e-8, 1e8] * np.c_[[1e7, 1e-7, 1e-7, 1e-7]]
    cones = [ns.Nonnegative(1), ns.RotatedSecondOrder(3)]
    solution = ns.solve(ns.Problem([0, 1e8], A, [-2e7, 0, 5e-8, 0], cones))
    np.testing.assert_allclose(solution.x, [2e8, 4e-8], rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_repeated_float32_equation_is_dropped_though_its_terms_cancel(seed):
    random = np.random.default_rng(seed)
    E, y = random.normal(size=(2, 6)), random.normal(size=6)
    E, b = np.vstack([E, 0.7 * E[0]]), np.array([1e-5, 2, 0.7e-5])
    data = (np.float32(v) for v in (-y, E, b))
    solution = ns.solve(ns.Problem(*data, [ns.Zero(3)], np.eye(6, dtype=np.float32)))
    np.testing.assert_allclose(solution.x, y + np.linalg.pinv(E[:2]) @ (b - E @ y)[:2], atol=1e-5)


def test_the_imaginary_part_of_a_real_trace_is_noise():
    real, imaginary, cost = np.random.default_rng(0).normal(size=(3, 3, 3))
    U, _ = np.linalg.qr(real + 1j * imaginary)
    rho, A = cp.Variable((3, 3), hermitian=True), U @ np.diag([1, 2, 3]) @ U.conj().T
    constraints = [rho >> 0, cp.trace(rho) == 1, cp.trace(A @ rho) == 2]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace((cost + cost.T) @ rho))), constraints)
    assert solved(problem) == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)


def test_log_det_of_a_plain_variable():
    X, Y, weights = cp.Variable((3, 3)), cp.Variable((4, 4)), cp.Variable(3)
    U, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))
    for M in X, Y[1:, 1:] + np.eye(3), U @ X @ U.T, 1e4 * U @ cp.diag(weights) @ U.T:
        problem = cp.Problem(cp.Maximize(cp.log_det(M)), [cp.trace(M) <= 9])
        assert solved(problem) == pytest.approx(3 * np.log(3))
        np.testing.assert_allclose(M.value, 3 * np.eye(3), atol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("mask", ["bound", np.finfo(np.float32).min, -np.inf])
def test_a_masked_softmax_is_the_softmax_of_the_rest(mask, x64):
    x, logits, bounds = cp.Variable(6), cp.Parameter(6), cp.Parameter(6)
    objective = cp.Maximize(logits @ x + cp.sum(cp.entr(x)))
    layer = Layer(cp.Problem(objective, [cp.sum(x) == 1, x <= bounds]), [logits, bounds], [x])
    q = np.random.default_rng(0).normal(size=(3, 6)).astype(np.float64 if x64 else np.float32)
    kept = np.array([[1, 0, 1, 1, 0, 1], [0, 1, 1, 1, 1, 0], [1] * 6], bool)

    def ours(q, kept):
        given = (q, 2 * kept) if mask == "bound" else (jnp.where(kept, q, mask), jnp.full(6, 2))
        (x,), solution = layer.solve(*given)
        return x, (x, solution)

    def softmax(q, kept):
        return jax.nn.softmax(q, where=kept)

    with jax.enable_x64(x64):
        jacobian, (x, solution) = jax.jit(jax.vmap(jax.jacrev(ours, has_aux=True)))(q, kept)
    assert_sound(solution)
    np.testing.assert_allclose(x, softmax(q, kept), atol=1e-6)
    np.testing.assert_allclose(jacobian, jax.vmap(jax.jacrev(softmax))(q, kept), atol=1e-5)
    np.testing.assert_allclose(solution.objective, jax.nn.logsumexp(q, 1, where=kept), atol=1e-5)


def test_a_mask_that_cannot_hold_is_named():
    A, cones = np.r_[np.ones((1, 2)), -np.eye(2)], [ns.Zero(1), ns.Nonnegative(2)]
    status = jax.jit(lambda c: ns.solve(ns.Problem(c, A, [1.0, 0, 0], cones)).status)
    assert status(np.array([np.inf, 1])) == ns.Status.optimal
    assert status(np.array([np.inf, np.inf])) == ns.Status.primal_infeasible
    assert status(np.array([-np.inf, 1])) == ns.Status.invalid_data


@pytest.mark.parametrize("exponent", [1.5, 1.25, 2.5])
def test_a_power_of_a_variable_at_zero_is_a_number(exponent):
    p, gains = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(gains @ p - cp.sum(cp.power(p, exponent))), [cp.sum(p) == 1])
    for gains.value in np.random.default_rng(0).normal(0, 10, (50, 4)):
        problem.solve(solver=NSIPM(), warm_start=False)
        assert np.isfinite(problem.objective.value)


def test_a_problem_has_a_value_where_its_objective_is_on_the_edge_of_its_domain():
    p, q, random = cp.Variable(4), cp.Variable(), np.random.default_rng(0)
    M = np.eye(4) + random.normal(size=(4, 4)) / 9
    for cost in cp.sum(cp.power(M @ p, 1.5)), cp.quad_over_lin(p[0], q) + 99 * q + cp.norm(p):
        for gains in random.normal(0, 5, (5, 4)):
            problem = cp.Problem(cp.Maximize(gains @ p - cost + 7), [cp.sum(p) == 1, M @ p >= 0])
            problem.solve(solver=cp.CLARABEL)
            expected = problem.solution.opt_val
            assert problem.solve(solver=NSIPM()) == pytest.approx(expected, abs=1e-6)


def test_a_result_lies_in_the_domain_of_the_objective():
    p, gains = cp.Variable(3), cp.Parameter(3, value=[0, 20, 40])
    entropy = cp.Problem(cp.Maximize(gains @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    power = cp.Problem(cp.Maximize(gains @ p - cp.sum(cp.power(p, 1.5))), [cp.sum(p) == 1])
    empty = cp.Problem(entropy.objective, [cp.sum(p) == 1, p[0] + p[1] <= 0])
    for problem, value in (entropy, 40), (power, 39), (empty, 40):
        assert solved(problem) == pytest.approx(value)


@pytest.mark.parametrize("order, value", [(1, 6), ("inf", 7)])
def test_everything_is_fixed(order, value):
    X = cp.Variable((2, 2))
    problem = cp.Problem(cp.Minimize(cp.norm(X, order)), [np.array([[1, 2], [3, 4]]) - X == 0])
    assert solved(problem) == pytest.approx(value)


def test_a_constraint_without_rows_is_ignored():
    x, none = cp.Variable(2), np.zeros((0, 2))
    constraints = [none @ x == np.zeros(0), none @ x <= np.zeros(0), x[:0] >= 0, x >= 1]
    assert solved(cp.Problem(cp.Minimize(cp.sum(x)), constraints)) == pytest.approx(2)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_cost_that_is_convex_up_to_rounding(kind):
    def solve(entry):
        A, P = np.vstack([np.eye(3), -np.eye(3)]), kind(np.diag([1, 1, entry]))
        return ns.solve(ns.Problem([0.5, -2, 1], kind(A), np.ones(6), [ns.Nonnegative(6)], P))

    assert solve(-1e-10).status == ns.Status.optimal
    np.testing.assert_allclose(solve(-1e-10).x, [-0.5, 1, -1], atol=1e-6)
    assert solve(-1e-6).status == ns.Status.nonconvex


@pytest.mark.parametrize("unit", [1e17, 1e-17, 1e30])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_one_column_in_other_units(kind, unit):
    A = np.array([[1.0, 1, 1], [1, 2, 0], [0, 1, 3], [-1, 0, 0], [0, -1, 0], [0, 0, -1]])
    c, b, cones = np.array([1.0, -2, -1]), [1, 1.5, 2, 0, 0, 0], [ns.Zero(1), ns.Nonnegative(5)]
    for column in range(3):
        units = np.where(np.arange(3) == column, unit, 1)
        solution = ns.solve(ns.Problem(c * units, kind(A * units), b, cones))
        assert solution.status == ns.Status.optimal
        np.testing.assert_allclose(solution.x * units, [0, 0.75, 0.25], atol=1e-6)


def test_rows_that_share_a_column_in_huge_units_are_not_parallel():
    A = np.array([[1e17, 1, 2], [1e17, 2, 1], [-1e17, 0, 0]])
    solution = ns.solve(ns.Problem([0.0, -1, -1], A, [3.0, 3, 0], [ns.Nonnegative(3)]))
    assert solution.status == ns.Status.optimal
    np.testing.assert_allclose(solution.x[1:], 1, atol=1e-6)


def motzkin_bound(shift):
    """Motzkin's polynomial is no sum of squares, whatever is added to it."""
    powers = [(i, j) for i in range(4) for j in range(4 - i)]
    wanted = {(4, 2): 1, (2, 4): 1, (2, 2): -3, (0, 0): 1 + shift}
    Q, terms = cp.Variable((10, 10), PSD=True), {}
    for (i, p), (j, q) in itertools.product(enumerate(powers), repeat=2):
        terms.setdefault((p[0] + q[0], p[1] + q[1]), []).append(Q[i, j])
    return [sum(entries) == wanted.get(power, 0) for power, entries in terms.items()]


def test_weak_infeasibility_suggests_no_solution():
    shift, X = cp.Variable(), cp.Variable((2, 2), PSD=True)
    for problem in (
        cp.Problem(cp.Minimize(shift), motzkin_bound(shift)),
        cp.Problem(cp.Minimize(0), [X[0, 0] == 0, X[0, 1] == 1]),
        cp.Problem(cp.Minimize(X[1, 1]), [X[0, 0] == 0, X[0, 1] == 1]),
    ):
        try:
            problem.solve(solver=NSIPM())
        except cp.SolverError as error:
            assert "ill_posed" in str(error)
        else:
            assert problem.status == cp.INFEASIBLE
