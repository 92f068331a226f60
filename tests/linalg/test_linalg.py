"""The sparse LDL', on each of its paths, against a dense solve."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_status, on_engine, quasi_definite
from hypothesis import example, given
from hypothesis import strategies as st

import nsipm_jax as ns
from nsipm_jax._linalg import fronts, ordering
from nsipm_jax._linalg.blocked import find_dense_block
from nsipm_jax._linalg.ldl import LDL
from nsipm_jax._runtime.engine.library import library
from nsipm_jax._runtime.engine.ordering import order
from nsipm_jax._runtime.rewrite import on_any_device


def arrow(top, leaves):
    """Pivots of both signs that each touch most of a dense top."""
    random = np.random.default_rng(0)
    border = sp.random_array((top, leaves), density=0.9, rng=0)
    lower = sp.block_array([[sp.coo_array((leaves, leaves)), None], [border, np.tri(top, k=-1)]])
    lower = sp.coo_array(lower)
    lower.data = random.uniform(-1, 1, lower.nnz)
    signs = random.choice([1, -1], top + leaves)
    return lower, signs, signs * 50.0


def grid(side=40):
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    lower = sp.tril(sp.kronsum(line, line)).tocoo()
    return lower, np.ones(side**2, int), np.full(side**2, 4.5)


def mesh(side):
    line = sp.eye_array(side, k=-1)
    lower = sp.kronsum(sp.kronsum(line, line), line).tocoo()
    return lower, np.ones(side**3, int), np.full(side**3, 6.5)


MATRICES = {
    "mixed": (quasi_definite, lambda found: found.top and found.entries),
    "long columns": (grid, lambda found: found.widths.max() > 8),
    "narrow panel": (lambda: arrow(27, 300), lambda found: found.entries > 20 * 290),
    "wide panel": (lambda: arrow(330, 1200), lambda found: found.top > 300 and found.entries),
    "subtrees": (lambda: mesh(20), lambda found: found.products > 1e7),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_engines_factors_solve_the_system(name):
    make, reaches_its_path = MATRICES[name]
    lower, signs, diagonal = make()
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)
    assert reaches_its_path(order(library(), lower.row, lower.col, signs > 0))

    def solve(diagonal, rhs):
        return ldl.solve(ldl.factor([lower.data[:9], lower.data[9:]], diagonal, 1e-9 * signs), rhs)

    random = np.random.default_rng(1)
    diagonals = diagonal * random.uniform(1, 2, (5, len(signs)))
    rhs = random.normal(size=diagonals.shape)
    x = jax.vmap(on_engine(solve))(diagonals, rhs)
    np.testing.assert_allclose(x @ (lower + lower.T) + diagonals * x, rhs, atol=1e-11)
    np.testing.assert_allclose(
        on_engine(solve)(diagonals[4], rhs[4]), x[4], atol=1e-12 * abs(x).max()
    )


@given(
    st.lists(st.sampled_from([1, 2, 30, 90, 260]), min_size=1, max_size=5),
    st.floats(0, 2),
    st.integers(0, 99),
)
@example([260, 260], 0, 0)  # no subtree is light
@example([1, 1], 0, 0)  # there is no entry
def test_the_engine_factors_cliques_with_any_links_between_them(orders, degree, seed):
    random, n = np.random.default_rng(seed), sum(orders)
    links = sp.random_array((n, n), density=min(degree / n, 1) / 8, rng=seed)
    lower = sp.tril(sp.block_diag([np.ones((k, k)) for k in orders]) + links, -1).tocoo()
    lower.data, signs = random.uniform(-1, 1, lower.nnz), random.choice([1, -1], n)
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)

    def solve(diagonal, rhs):
        return ldl.solve(ldl.factor([lower.data], diagonal, 1e-9 * signs), rhs)

    diagonals, rhs = signs * random.uniform(99, 199, (3, n)), random.normal(size=(3, n))
    x = jax.vmap(on_engine(solve))(diagonals, rhs)
    np.testing.assert_allclose(x @ (lower + lower.T) + diagonals * x, rhs, atol=1e-11)


@pytest.mark.parametrize("name", ["mixed", "long columns", "narrow panel"])
def test_the_fronts_solve_a_batch_of_systems(name):
    lower, signs, diagonal = MATRICES[name][0]()
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)

    def solve(diagonal, rhs):
        return ldl.solve(ldl.factor([lower.data[:9], lower.data[9:]], diagonal, 1e-9 * signs), rhs)

    random = np.random.default_rng(1)
    diagonals = diagonal * random.uniform(1, 2, (3, len(signs)))
    rhs = random.normal(size=diagonals.shape)
    x = jax.jit(lambda *args: on_any_device(jax.vmap(solve), *args))(diagonals, rhs)
    np.testing.assert_allclose(x @ (lower + lower.T) + diagonals * x, rhs, atol=1e-11)


def test_the_engine_and_the_fronts_tell_whether_a_matrix_is_definite():
    lower, signs, _ = grid(20)
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)
    diagonals = 4 * np.cos(np.pi / 21) + np.outer([1e-6, -1e-6, -3], signs)

    def is_definite(diagonal):
        return ldl.is_definite([lower.data], diagonal)

    for f in (on_engine(is_definite), jax.jit(lambda d: on_any_device(is_definite, d))):
        assert list(map(f, diagonals)) == [True, False, False]


@given(st.integers(1, 400), st.floats(0, 6), st.integers(0, 99))
def test_each_front_comes_after_those_that_it_needs_and_within_the_budget(n, degree, seed):
    lower = sp.tril(sp.random_array((n, n), density=min(degree / n, 1), rng=seed), -1)
    has_pivot = np.random.default_rng(seed).random(n) < 0.6
    schedule = fronts.schedule(sp.csr_array(lower + lower.T), has_pivot, 2**30)
    tree, turn = schedule.tree, np.full(schedule.tree.work.size, -1)
    for k, (members, pivots, border) in enumerate(schedule.batches):
        assert pivots >= tree.pivots[members].max() and border >= tree.border[members].max()
        turn[members] = k
    below, nodes = tree.borders.nonzero()
    assert turn.min() == 0 and np.all(turn[below] < turn[tree.owner[nodes]])
    assert schedule.work <= max(4 * tree.work.sum(), 100**3 / 3)


def test_dissection_saves_arithmetic_on_a_mesh_and_leaves_few_batches():
    line = sp.eye_array(18, k=-1)
    lower, signs = sp.kronsum(sp.kronsum(line, line), line), np.ones(18**3)
    graph = sp.csr_array(lower + lower.T)
    least_degree, dissected = (
        sum(fronts.arithmetic(r.widths, np.diff(r.borders.indptr)).sum() for r in rounds)
        for rounds in (
            ordering.elimination_rounds(graph, signs > 0, flag) for flag in (False, True)
        )
    )
    schedule = fronts.schedule(graph, signs > 0, 2**30)
    assert dissected < least_degree and schedule.work <= 4 * dissected
    assert len(schedule.batches) <= 12


@pytest.mark.parametrize("pivot", [60.0, 1e-9])
def test_the_engine_exchanges_rows_of_a_large_top_only_if_it_must(pivot):
    lower, signs, diagonal = arrow(700, 1)
    ldl = LDL.of(lower.row, lower.col, signs > 0, signs, 2**30)
    assert ldl.native.top > 690
    *earlier, node = order(library(), lower.row, lower.col, signs > 0).node[:301]
    for one, other in (lower.row, lower.col), (lower.col, lower.row):
        lower.data[(one == node) & np.isin(other, earlier)] = 0
    diagonal[node] = signs[node] * pivot

    def solve(diagonal, rhs):
        factors = ldl.factor([lower.data], diagonal, 1e-12 * signs)
        return ldl.solve(factors, rhs), factors.permutation

    rhs = np.random.default_rng(1).normal(size=len(signs))
    x, rows = on_engine(solve)(diagonal, rhs)
    np.testing.assert_allclose((lower + lower.T) @ x + diagonal * x, rhs, atol=1e-11)
    assert np.all(np.diff(rows) == 1) == (pivot > 1)


def test_the_engine_at_most_doubles_the_entries_of_a_chain():
    n = 20_000
    found = order(library(), np.arange(1, n), np.arange(n - 1), np.ones(n, bool))
    assert found.entries + found.top**2 / 2 < 2.01 * n


def test_the_engine_dissects_a_mesh():
    lower, signs, _ = mesh(24)
    chosen, dissected = (
        order(library(), lower.row, lower.col, signs > 0, d) for d in (False, True)
    )
    products = [found.products + found.top**3 / 6 for found in (chosen, dissected)]
    assert products[0] <= 1.2 * products[1] and products[0] < 4 * 24**6


@given(st.integers(1, 300), st.floats(0, 8), st.integers(0, 99), st.booleans())
def test_the_engine_orders_each_node_once_and_counts_its_fill(n, degree, seed, dissects):
    lower = sp.tril(sp.random_array((n, n), density=min(degree / n, 1), rng=seed), -1).tocoo()
    has_pivot = np.random.default_rng(seed).random(n) < 0.6
    found = order(library(), lower.row, lower.col, has_pivot, dissects)
    assert sorted(found.node) == list(range(n)) and found.widths.sum() + found.top == n
    filled = (lower + lower.T).toarray()[np.ix_(found.node, found.node)] != 0
    for k in range(n):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    assert np.tril(filled, -1)[:, : n - found.top].sum() <= found.entries


def test_a_dense_block_multiplies_as_the_whole_matrix():
    random = np.random.default_rng(0)
    A = sp.block_diag([sp.eye_array(50), random.normal(size=(200, 30))]) + sp.eye_array(
        250, 80, k=-1
    )
    problem = ns.Problem(np.zeros(80), A, np.zeros(250), [ns.Zero(250)])
    pattern = problem._structure.A
    blocked = find_dense_block(pattern).split(pattern.matrix(problem._A))
    x, y = random.normal(size=80), random.normal(size=250)
    assert blocked.block.shape == (200, 30)
    np.testing.assert_allclose(blocked.mv(x), A @ x, atol=1e-12)
    np.testing.assert_allclose(blocked.rmv(y), A.T @ y, atol=1e-12)


def test_a_large_second_order_cone_stays_sparse():
    n = 5000
    problem = ns.Problem(
        np.eye(1, n)[0], -sp.eye_array(n), np.append(0, np.ones(n - 1)), [ns.SecondOrder(n)]
    )
    solution = ns.solve(problem, linear_solver=ns.SparseSolver(memory_limit=2**23), polish=False)
    assert_status(problem, solution, "optimal")


@pytest.mark.parametrize("solver", [ns.SparseSolver, ns.DenseSolver])
def test_a_factor_beyond_the_limit_is_refused(solver):
    A = sp.random_array((6000, 3000), density=0.002, rng=0)
    problem = ns.Problem(np.ones(3000), A, np.ones(6000), [ns.Nonnegative(6000)])
    with pytest.raises(MemoryError, match="memory_limit"):
        ns.solve(problem, linear_solver=solver(memory_limit=2**23))
