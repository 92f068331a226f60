"""`solve_qp`, against the optimality conditions and their derivative."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import nsipm_jax as ns

RANDOM = np.random.default_rng(3)
ROOT, G, A = (RANDOM.normal(size=(rows, 6)) for rows in (6, 4, 1))
QP = {
    "P": ROOT.T @ ROOT + np.eye(6),
    "q": 5 * RANDOM.normal(size=6),
    "G": G,
    "h": np.array([0.1, 0.2, np.inf, -0.5]),
    "A": A,
    "b": np.array([0.1]),
    "lb": np.array([-0.3, -np.inf, -0.3, -0.3, -2, -0.3]),
    "ub": np.array([0.2, 0.2, np.inf, 0.2, 0.2, 0.2]),
}


def assert_optimal(found, P, q, G, h, A, b, lb, ub, elastic=None):
    assert found.status == ns.Status.optimal and found.centred
    x, excess = np.asarray(found.x), 0 if elastic is None else np.asarray(found.excess)
    forces = P @ x + q + A.T @ found.y + G.T @ found.z - found.z_lb + found.z_ub
    np.testing.assert_allclose(np.append(forces, A @ x - b), 0, atol=1e-7)
    pairs = [(h + excess - G @ x, found.z), (x - lb, found.z_lb), (ub - x, found.z_ub)]
    for slack, price in pairs + ([] if elastic is None else [(excess, elastic - found.z)]):
        np.testing.assert_allclose(np.minimum(slack, price), 0, atol=1e-6)
    cost = x @ P @ x / 2 + q @ x + np.sum(excess * (elastic or 0))
    assert found.objective == pytest.approx(cost)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, BCOO.fromdense])
@pytest.mark.parametrize("elastic", [None, 0.5])
def test_the_multipliers_prove_the_solution(form, elastic):
    found = ns.solve_qp(**QP | {name: form(QP[name]) for name in "PGA"}, elastic=elastic)
    assert_optimal(found, **QP, elastic=elastic)
    assert max(found.z) > 0.1 and max(found.z_lb) > 0.1 and max(found.z_ub) > 0.1


def test_every_argument_has_the_derivative_of_finite_differences():
    given = QP | {"h": QP["h"] - [0, 3, 0, 0], "elastic": np.array([0.5, 0.5, 0.5, 30])}

    @jax.jit
    def outputs(given):
        found = ns.solve_qp(**given)
        parts = found.x, found.y, found.z, found.z_lb, found.z_ub, found.excess
        return jnp.sin(jnp.concatenate(parts)).sum()

    gradients = jax.grad(outputs)(given)
    for name, value in given.items():
        change = 1e-5 * RANDOM.normal(size=value.shape)
        ends = (outputs(given | {name: value + sign * change}) for sign in (1, -1))
        difference = float(next(ends) - next(ends)) / 2
        assert abs(difference) > 1e-8
        assert np.vdot(gradients[name], change) == pytest.approx(difference, rel=2e-3), name


def test_elastic_constraints_train_from_an_infeasible_start():
    def solve(h, elastic):
        return ns.solve_qp(np.eye(1), [0], [[1], [-1]], h, lb=-9, elastic=elastic)

    h = np.array([-1.0, -1])
    assert solve(h, None).status == ns.Status.primal_infeasible
    np.testing.assert_allclose(jax.grad(lambda h: solve(h, 3.0).objective)(h), -3, atol=1e-6)
    np.testing.assert_allclose(solve(h, [np.inf, 3]).excess, [0, 2], atol=1e-6)


def test_parts_may_be_absent_and_a_matrix_may_be_one_row():
    found = ns.solve_qp(np.eye(2), [1, -2])
    np.testing.assert_allclose(found.x, [-1, 2])
    assert found.y.shape == found.z.shape == found.z_lb.shape == found.excess.shape == (0,)
    np.testing.assert_allclose(ns.solve_qp(None, [1, 2], A=[1, 1], b=1, lb=0).x, [1, 0], atol=1e-8)
    assert repr(found).startswith("QPSolution\n  status     optimal")


def test_a_scan_carries_a_warm_start_and_a_batch_keeps_float32():
    def step(last, q):
        found = ns.solve_qp(**QP | {"q": q}, warm_start=last)
        return found, found.iterations

    cold = ns.solve_qp(**QP)
    assert (
        jax.lax.scan(step, cold, QP["q"] * np.array([[1.001], [1.002]]))[1].max() < cold.iterations
    )
    x = jax.vmap(lambda ub: ns.solve_qp(**QP | {"ub": ub}).x)(jnp.float32([QP["ub"]] * 2))
    np.testing.assert_allclose(x[1], cold.x, atol=1e-6)
    assert ns.solve_qp(**QP | {"h": np.float32(QP["h"])}).x.dtype == jnp.float32


def test_known_zeros_of_a_dense_matrix_stay_out_of_the_problem(caplog):
    caplog.set_level("INFO", "nsipm_jax.set_up")
    found = ns.solve_qp(np.eye(50), -np.ones(50), np.eye(50), np.zeros(50), lb=-1, elastic=0.25)
    np.testing.assert_allclose(found.x, 0.75, atol=1e-7)
    assert "200 entries in A, 50 in P" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": None}, "G and h must be given together"),
        ({"G": G[:, 1:]}, "G has 5 columns, but q has 6"),
        ({"h": np.ones(3)}, r"h has shape \(3,\), but G has 4 rows"),
        ({"P": np.eye(2)}, r"P has shape \(2, 2\), but q has 6"),
        ({"P": np.tri(6)}, "P is not symmetric"),
        ({"q": np.ones((2, 6))}, "use jax.vmap"),
        ({"lb": np.inf}, "lb holds inf"),
        ({"b": [np.nan]}, "b holds NaN"),
        ({"ub": np.ones(2)}, r"ub must be a number or have shape \(6,\)"),
        ({"elastic": -1}, "elastic must be positive"),
    ],
)
def test_errors_name_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        ns.solve_qp(**QP | change)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_two_sided_rows(form):
    """The last two have no lower bound, and equal ones."""
    y, low, high = np.array([3.0, -3, 0.5, -3, 3]), [-1, -1, -1, -np.inf, 0.5], [1, 1, 1, 1, 0.5]

    def solve(y, low, high, **options):
        return ns.solve_qp(np.eye(5), -y, form(np.eye(5)), high, h_lb=low, **options)

    found, x = solve(y, low, high), np.clip(y, low, high)
    np.testing.assert_allclose([found.x, found.z, found.s], [x, y - x, high - x], atol=1e-9)
    assert solve(y, low, high, warm_start=found).iterations == 0
    changes = np.ones(5), np.array([2.0, 2, 2, 0, 3]), np.full(5, 3.0)
    _, slope = jax.jvp(lambda *v: solve(*v).x, (y, np.array(low), np.array(high)), changes)
    np.testing.assert_allclose(slope, [3, 2, 1, 1, 3], atol=1e-8)
    np.testing.assert_allclose(
        solve(y, low, high, elastic=0.5).excess, [1.5, 1.5, 0, 0, 2], atol=1e-9
    )
    assert solve(y, 2, high).status == ns.Status.primal_infeasible


@pytest.mark.parametrize("seed", range(4))
def test_folded_bounds_and_two_sided_rows_agree_with_rows_of_their_own(seed):
    random = np.random.default_rng(seed)
    B, G, A = (random.normal(size=(rows, 6)) for rows in (6, 9, 2))
    G *= 10.0 ** random.integers(-2, 3, (9, 1))
    P, q, eye = B @ B.T + np.eye(6), 9 * random.normal(size=6), np.eye(6)
    high, low = np.where(random.random((2, 9)) < 0.7, abs(G).max(1) / 2, np.inf)

    def folded(G):
        return ns.solve_qp(P, q, G, high, A, np.zeros(2), h_lb=-low, lb=-0.4, ub=0.5).x

    def plain(G):
        h = np.r_[high, low, np.full(6, 0.4), np.full(6, 0.5)]
        return ns.solve_qp(P, q, jnp.vstack([G, -G, -eye, eye]), h, A, np.zeros(2)).x

    def slope(f):
        return lambda G: jax.jvp(f, (G,), (jnp.cos(G),))[1]

    for order in (lambda f: f), slope, (lambda f: slope(slope(f))):
        np.testing.assert_allclose(order(folded)(G), order(plain)(G), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("solver", [None, lx.LU()])
def test_a_sparse_two_sided_row_is_one_row_of_the_factorisation(solver, monkeypatch):
    random, analysed = np.random.default_rng(0), []
    G = sp.random_array((40, 30), density=0.1, rng=random).tocoo()
    G.data *= 10.0 ** random.integers(-2, 3, 40)[G.row]
    P, q = sp.eye_array(30), 9 * random.normal(size=30)
    high, low = np.where(random.random((2, 40)) < 0.7, abs(G).sum(1) / 2 + 1e-3, np.inf)
    analyse = ns.SparseSolver.analyse
    monkeypatch.setattr(
        ns.SparseSolver, "analyse", lambda *v: analysed.append(v[2].size) or analyse(*v)
    )

    def paired(values):
        M = BCOO((values, np.c_[G.row, G.col]), shape=G.shape)
        return ns.solve_qp(P, q, M, high, h_lb=-low, linear_solver=solver).x

    def plain(values):
        M = jnp.zeros(G.shape).at[G.row, G.col].set(values)
        return ns.solve_qp(np.eye(30), q, jnp.vstack([M, -M]), np.r_[high, low]).x

    def slope(f):
        return lambda values: jax.jvp(f, (values,), (jnp.sin(values),))[1]

    for order in (lambda f: f), jax.jacrev, (lambda f: slope(slope(f))):
        np.testing.assert_allclose(order(paired)(G.data), order(plain)(G.data), atol=1e-7)
        if solver:
            return
    assert analysed[0] == G.nnz


def test_the_units_of_variables_with_only_bounds_do_not_matter():
    random = np.random.default_rng(0)
    for _ in range(10):
        B, q, lb = random.normal(size=(8, 8)), random.normal(size=8), -random.random(8)
        P, units = B @ B.T + 4 * np.eye(8), 10 ** random.uniform(-8, 8, 8)
        plain = ns.solve_qp(P, q, lb=lb)
        odd = ns.solve_qp(P / np.outer(units, units), q / units, lb=lb * units)
        assert odd.centred and odd.iterations <= plain.iterations + 3
        np.testing.assert_allclose(odd.x / units, plain.x, atol=1e-12)
