"""One template serves all lengths, and those of 0 and 1 above all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from nsipm_jax._algebra.matrix import add_at, take_or_zero
from nsipm_jax._runtime.engine.compile import compile_jaxpr
from nsipm_jax._runtime.engine.handles import Handle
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


def results(template, lengths, args, like, items):
    known, flags = dict(zip("mnk", lengths, strict=True)), [items > 1] * 3
    words = template.linked(library(), known, "MNv", template.names.results, flags, items > 2)
    found = [np.full(v.shape, np.nan) for v in like]
    Handle(library(), words).run(args, found, items)
    return found


def arguments(lengths, items):
    normal = np.random.default_rng(sum(lengths)).normal
    return [normal(size=(items, *shape)) for shape in shapes(*lengths)]


@pytest.mark.parametrize("f", FUNCTIONS)
@settings(max_examples=30)
@given(lengths=st.tuples(LENGTHS, LENGTHS, LENGTHS), items=st.sampled_from([1, 2, 9]))
def test_a_linked_template_agrees_with_jax(f, lengths, items):
    args = arguments(lengths, items)
    truth = jax.jit(jax.vmap(f))(*args)
    found = results(template_of(f).read_by(library()), lengths, args, truth, items)
    for ours, theirs in zip(found, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
