"""One template serves all lengths, and those of 0 and 1 above all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from nsipm_jax._algebra.matrix import SparseMatrix, add_at, take_or_zero
from nsipm_jax._runtime.engine.compile import compile_jaxpr
from nsipm_jax._runtime.engine.handles import Handle
from nsipm_jax._runtime.engine.instructions import header_of, instructions
from nsipm_jax._runtime.engine.library import library
from nsipm_jax._runtime.symbolic import is_positive, pieces, random, resized, symbol

LENGTHS = st.sampled_from([0, 0, 1, 1, 2, 3, 8, 17])


def arithmetic(M, N, v):
    (m, n), k = M.shape, N.shape[1]
    scaled = M * v + jnp.arange(m)[:, None] * jnp.asarray(k, float)
    return scaled, jnp.where(is_positive(k), v, -v), M + jnp.eye(m, n), v * random(n, 3)


def reductions(M, N, v):
    tops = M.max(0, initial=-9), M.min(1, initial=9), jnp.max(abs(N), initial=0)
    return *tops, M.sum(), N.sum(1), (M > 0).all(1), (N > 0).any(), jnp.sort(v)


def products(M, N, v):
    return M @ N, M @ v, v @ N, v @ v, M @ M.T, M.T @ M, jnp.einsum("ij,jk->jik", M, N)


def movements(M, N, v):
    (m, n), k = M.shape, N.shape[1]
    joined = jnp.vstack([M, v[None], N.T])
    parts = *pieces(joined, [k]), *pieces(joined.T, [1, m], 1)
    return *parts, resized(M, (k, n)), resized(v, (m,)), joined[::-1].T, jnp.tile(v, 2)


def indexing(M, N, v):
    (m, n), k = M.shape, N.shape[1]
    known, moving = 2 * jnp.arange(k), (abs(M).sum(1) * 3).astype(int)
    sums = add_at(jnp.zeros(k + 1), jnp.arange(n) % (k + 1), v)
    tops = add_at(jnp.zeros(2), jnp.arange(m) % 2, M.sum(1), lax.scatter_max)
    return sums, tops, take_or_zero(v, known), take_or_zero(M, known), take_or_zero(v, moving)


def control(M, N, v):
    def step(carry):
        return carry[0] + 1, jnp.tanh(carry[1] @ M.T @ M), carry[2] + N

    _, w, total = lax.while_loop(lambda c: c[0] < M.shape[0], step, (0, v, N))
    known = lax.cond(is_positive(N.shape[1]), lambda: M @ w, lambda: M.sum(1))
    return total, known, lax.cond(v.sum() > 0, lambda: N * 2, lambda: N - w[:, None])


def factorisations(M, N, v):
    S = M.T @ M + jnp.eye(v.size)
    L = jnp.linalg.cholesky(S)
    solved = jax.scipy.linalg.solve_triangular(L, N, lower=True)
    return L, solved, lax.linalg.lu(S + 9 * jnp.eye(v.size))[0], jnp.linalg.eigvalsh(S)


FUNCTIONS = arithmetic, reductions, products, movements, indexing, control, factorisations


def shapes(m, n, k):
    return (m, n), (n, k), (n,)


@functools.cache
def template_of(f):
    jaxpr = jax.make_jaxpr(f)(
        *(jax.ShapeDtypeStruct(s, float) for s in shapes(*map(symbol, "mnk")))
    )
    return compile_jaxpr(jaxpr, "MNv", list(map(str, range(len(jaxpr.out_avals)))))


def agreeing(f, template, known, names, args):
    """The words of the linked program, once it has agreed with JAX on this batch."""
    items, truth = len(args[0]), jax.tree.leaves(jax.jit(jax.vmap(f))(*args))
    flags, template = [items > 1] * len(args), template.read_by(library())
    words = template.linked(library(), known, names, template.names.results, flags, items > 2)
    found = [np.full(v.shape, np.nan) for v in truth]
    Handle(library(), words).run(args, found, items)
    for ours, theirs in zip(found, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
    return words


def arguments(lengths, items):
    normal = np.random.default_rng(sum(lengths)).normal
    return [normal(size=(items, *shape)) for shape in shapes(*lengths)]


@pytest.mark.parametrize("f", FUNCTIONS)
@settings(max_examples=30)
@given(lengths=st.tuples(LENGTHS, LENGTHS, LENGTHS), items=st.sampled_from([1, 2, 9]))
def test_a_linked_template_agrees_with_jax(f, lengths, items):
    known = dict(zip("mnk", lengths, strict=True))
    agreeing(f, template_of(f), known, "MNv", arguments(lengths, items))


def checked(f, *args, items=1):
    """The words for these arrays' shapes, checked on a batch of their multiples."""
    jaxpr, names = jax.make_jaxpr(f)(*args), list(map(str, range(len(args))))
    template = compile_jaxpr(jaxpr, names, list(map(str, range(len(jaxpr.out_avals)))))
    batch = [np.multiply.outer(np.linspace(1, -2, items), v) for v in args]
    return agreeing(f, template, {}, names, batch)


def outermost_names(words):
    header = header_of(words)
    return {each.name for each in instructions(words.tolist(), header.shared, header.end)}


def test_tiny_linear_algebra_in_lanes_calls_no_kernel():
    def f(M, v):
        S, y = M.T @ M, M @ v
        x = jax.scipy.linalg.solve_triangular(S, v, lower=True)
        return y @ M, S, x, abs(y).max(), M.sum(0), add_at(v, jnp.array([0, 2, 0, 1, 0]), y)

    args = [np.random.default_rng(0).normal(size=shape) for shape in ((5, 3), (3,))]
    kernels = {"matrix_product", "triangular_solve", "reduce", "scatter"}
    assert kernels <= outermost_names(checked(f, *args))
    assert not kernels & outermost_names(checked(f, *args, items=9))


@pytest.mark.parametrize("items", [1, 9])
@pytest.mark.parametrize("density", [0, 0.05])
def test_the_long_diagonals_of_a_sparse_matrix_need_no_indices(density, items):
    random, n = np.random.default_rng(0), 1000
    differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    others = sp.random_array((7, n), density=density, rng=random)
    rows, cols = sp.vstack([sp.eye_array(n), others, differences], format="csr").nonzero()

    def f(values, x, y):
        A = SparseMatrix(values, rows, cols, (y.size, n))
        return A.mv(x), A.rmv(y), A.map(jnp.abs).mv(x)

    args = [random.normal(size=size) for size in (len(rows), n, 2 * n + 6)]
    assert ("sparse_product" in outermost_names(checked(f, *args, items=items))) == bool(density)


def test_a_loop_keeps_no_long_array_that_is_cheap_to_make_again():
    n = 40000
    places = np.arange(n) % 7

    def f(x, v):
        def step(k, y):
            y = lax.cond(k == 1, lambda: y * v[places], lambda: y)
            return (y + abs(x)) * jnp.maximum(y, -x).mean()

        return lax.fori_loop(0, 3, step, x * v[places])

    words = checked(f, *(np.random.default_rng(0).normal(size=size) for size in (n, 7)))
    assert header_of(words).memory < 5.5 * n
