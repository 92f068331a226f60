"""Building and changing problems, and the errors for bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import ROOT, assert_status, python
from jax.experimental.sparse import BCOO

import nsipm_jax as ns

A = np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
GOOD = {
    "c": [1.0, 2.0],
    "A": sp.csc_matrix(A),
    "b": [1.0, 0, 0],
    "cones": [ns.Zero(1), ns.Nonnegative(2)],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": np.ones(3)}, r"c has shape \(3,\), but A has 2 columns"),
        ({"b": np.ones((3, 1))}, "b has shape"),
        ({"A": np.ones(3)}, "A must be a matrix"),
        ({"cones": [ns.Zero(2)]}, "cones take 2 rows, but A has 3"),
        ({"cones": [ns.Exponential]}, "cones must hold cones"),
        ({"c": [1, np.nan]}, r"c holds NaN at index \[1\]"),
        ({"b": [1, 0, -np.inf]}, "b holds -inf"),
        ({"b": [np.inf, 0, 0]}, "b holds inf at index 0, in a row that is not Nonnegative"),
        ({"A": sp.csr_array(A * np.nan)}, "A holds NaN"),
        ({"c": [1j, 0]}, "c must hold real numbers"),
        ({"P": np.triu(np.ones((2, 2)))}, "P is not symmetric"),
        ({"P": sp.triu(np.ones((2, 2)))}, "P is not symmetric"),
        ({"P": np.eye(3)}, "P has shape"),
        ({"offset": [1, 2]}, "offset must be a scalar"),
    ],
)
def test_bad_data_names_its_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ns.Problem(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"outside the problem's sparsity pattern at \[1, 1\]"),
        ({"P": np.eye(2)}, "built without one"),
        ({"cones": [ns.Nonnegative(3)]}, "only in parameters"),
        ({"c": np.ones((4, 2))}, "jax.vmap"),
    ],
)
def test_replace_keeps_the_structure(change, message):
    with pytest.raises(ValueError, match=message):
        ns.Problem(**GOOD).replace(**change)


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0},
        {"max_steps": -1},
        {"smoothing": -1.0},
        {"method": "ipm"},
        {"time_limit": -1},
        {"linear_solver": "dense"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        ns.solve(ns.Problem(**GOOD), **option)


def test_every_kind_of_matrix_gives_the_same_problem():
    problem = ns.Problem(**GOOD)
    halves = sp.coo_array(([0.5, 0.5, 1, -1, -1], ([0, 0, 0, 1, 2], [0, 0, 1, 0, 1])))
    big_endian = sp.csc_array(A)
    big_endian.data = big_endian.data.astype(">f8")
    for matrix in (halves, big_endian, BCOO.fromdense(A), BCOO.fromdense(A, nse=6)):
        other = ns.Problem(**GOOD | {"A": matrix})
        assert jax.tree.structure(other) == jax.tree.structure(problem)
        np.testing.assert_array_equal(other.A.todense(), A)
    for matrix in (2 * jnp.asarray(A), 2 * BCOO.fromdense(A), 2 * problem.A.data):
        traced = jax.jit(lambda A: problem.replace(A=A))(matrix)
        np.testing.assert_array_equal(traced.A.todense(), 2 * A)


def test_cones_come_back_in_their_order():
    cones = [
        ns.Power(0.2),
        ns.Nonnegative(2),
        ns.Dual(ns.Exponential()),
        ns.Power(0.7),
        ns.SecondOrder(2),
    ]
    problem = ns.Problem([1.0], np.ones((13, 1)), np.ones(13), cones)
    assert [(type(c), c.dim) for c in problem.cones] == [(type(c), c.dim) for c in cones]
    assert [problem.cones[k].alpha for k in (0, 3)] == [0.2, 0.7]


def test_one_structure_compiles_once():
    first = ns.solve(ns.Problem(**GOOD))
    second = ns.Problem(**GOOD | {"c": [3.0, 2.0]}).replace(A=2 * A)
    with jax.no_tracing(True):
        solution = ns.solve(second, tol=1e-9, max_steps=50)
    np.testing.assert_allclose([first.x, solution.x], [[1, 0], [0, 0.5]], atol=1e-7)
    assert "optimal" in repr(solution) and "<td" in solution._repr_html_()


def test_traced_nan_is_a_status():
    problem = ns.Problem(**GOOD)
    for leaf in range(4):
        leaves, tree = jax.tree.flatten(problem)
        leaves[leaf] = leaves[leaf] * np.nan
        solution = ns.solve(tree.unflatten(leaves))
        assert solution.status == ns.Status.invalid_data
        assert all(np.isfinite(v).all() for v in jax.tree.leaves(solution))


def test_limits_give_the_best_iterate_and_say_why():
    problem = ns.Problem(**GOOD)
    early, later = ns.solve(problem, max_steps=1), ns.solve(problem, max_steps=2)
    assert early.status == later.status == ns.Status.max_steps and later.iterations == 2
    assert later.errors.gap < early.errors.gap
    assert "max_steps" in ns.Status(early.status).message
    with pytest.raises(Exception, match="max_steps"):
        ns.solve(problem, max_steps=1, throw=True)


def test_the_table_and_the_clock(capsys):
    problem = ns.Problem(**GOOD)
    solution = ns.solve(problem, verbose=True, time_limit=1e3)
    jax.effects_barrier()
    assert_status(problem, solution, "optimal")
    first, *table = capsys.readouterr().out.splitlines()
    assert (
        first.startswith("Running on")
        and len(table) == solution.iterations + solution.centring_steps + 2
    )
    stopped = ns.solve(problem, verbose=True, time_limit=0)
    assert stopped.status == ns.Status.time_limit and stopped.iterations == 1


@pytest.mark.parametrize(("smoothing", "status"), [(0.0, "optimal"), (1e-3, "time_limit")])
def test_the_time_limit_ends_polishing_and_smoothing(smoothing, status):
    problem = ns.read(ROOT / "examples" / "dice.cbf")
    # From this start the first iteration, which always runs, meets the tolerance.
    options = {"tol": 1e-3, "smoothing": smoothing, "warm_start": ns.solve(problem)}
    late, timely = (ns.solve(problem, time_limit=limit, **options) for limit in (0.0, 1e3))
    assert timely.centred and not late.centred
    assert late.status == ns.Status[status] and late.centring_steps < timely.centring_steps


def test_the_standard_form_gives_the_papers_variables():
    A, c = np.array([[1.0, 2.0, 1.0]]), np.array([3.0, 2.0, 2.0])
    problem = ns.StandardProblem(c, A, [1.0], [ns.Nonnegative(3)]).replace(b=[4.0])
    solution = ns.solve(problem)
    np.testing.assert_allclose(solution.x, [0, 2, 0], atol=1e-7)
    np.testing.assert_allclose(solution.y, [1], atol=1e-7)
    np.testing.assert_allclose(A.T @ solution.y + solution.s, c, atol=1e-7)


def test_importing_changes_no_setting_and_names_missing_extras():
    script = """
import sys, jax
before = dict(jax.config.values)
import nsipm_jax
assert all(jax.config.values[key] == value for key, value in before.items())
sys.modules["cvxpy"] = sys.modules["matplotlib"] = None
for name in "cvxpy", "plots":
    try:
        __import__("nsipm_jax." + name)
    except ImportError as error:
        print(error)
"""
    result = python("-c", script)
    assert "nsipm-jax[cvxpy]" in result.stdout and "nsipm-jax[plots]" in result.stdout, (
        result.stderr
    )
