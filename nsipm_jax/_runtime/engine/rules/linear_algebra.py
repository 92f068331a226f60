"""Matrix products and factorisations. The engine's factorisations go by columns."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..graph import Node
from ..lengths import Shape, merged_axes, size_of, typical
from ..translate import Site, is_empty, rule
from ..views import View, apply, by_strides
from .arithmetic import narrowed


def _grouped(x: View, *groups: Sequence[int]) -> View:
    """With each group of axes as one, by a copy only if strides cannot do it."""
    shapes, strides = ([tuple(v[k] for k in g) for g in groups] for v in (x.shape, x.strides))
    shape, axes = list(map(size_of, shapes)), list(map(merged_axes, shapes, strides))
    if all(len(merged) < 2 for merged in axes):
        return x.strided(shape, [merged[0][1] if merged else 0 for merged in axes])
    return x.transpose([axis for group in groups for axis in group]).reshape(shape)


def _with_a_unit_stride(x: View) -> View:
    """Which the fast products need."""
    return x if 1 in x.strides[1:] else View(x.graph, x.flat(), x.shape)


@rule("dot_general", ignoring="precision preferred_element_type")
def _product(site: Site, a: View, b: View, *, dimension_numbers: Any) -> View:
    if site.dtype.kind == "b":
        raise site.lacks("for truth values")
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    rows = [axis for axis in range(len(a.shape)) if axis not in (*a_summed, *a_batch)]
    cols = [axis for axis in range(len(b.shape)) if axis not in (*b_summed, *b_batch)]
    # The free axes keep the order in which they are stored, which can save a copy.
    first = len(a_batch)
    order = [*range(first), *(first + rows.index(k) for k in by_strides(a, rows))]
    order += [first + len(rows) + cols.index(k) for k in by_strides(b, cols)]
    a = _grouped(a, a_batch, by_strides(a, rows), a_summed)
    b = _grouped(b, b_batch, b_summed, by_strides(b, cols))
    (count, m, depth), n = a.shape, b.shape[2]
    if min(map(typical, (m, n, depth))) > 8:
        a, b = map(_with_a_unit_stride, (a, b))
    mirror = b.transpose([0, 2, 1])
    is_symmetric = (a.node, a.shape, a.layout) == (mirror.node, mirror.shape, mirror.layout)
    params = count, m, n, depth, a.offset, *a.strides, b.offset, *b.strides, is_symmetric
    node = site.graph.node("matrix_product", (a.node, b.node), size_of(site.shape), params)
    result = View(site.graph, node, tuple(site.shape[k] for k in order))
    return narrowed(result.transpose(np.argsort(order).tolist()), site.dtype)


def _by_columns(x: View) -> View:
    return x.moved(-1, -2)


def _parts(
    site: Site, node: Node, batch: Sequence[int], shapes: Sequence[Sequence[int]]
) -> list[View]:
    """The arrays that an instruction gives, one after another, for each item of a batch."""
    width = sum(map(math.prod, shapes))
    whole, start, parts = View(site.graph, node, (math.prod(batch), width)), 0, []
    for shape in shapes:
        parts.append(whole.part(1, start, math.prod(shape)).reshape([*batch, *shape]))
        start += math.prod(shape)
    return parts


def _results(site: Site, node: Node, batch: Sequence[int], *shapes: Sequence[int]) -> list[View]:
    """The parts of a factorisation, whose matrices go by columns."""
    parts = zip(_parts(site, node, batch, [shape[::-1] for shape in shapes]), shapes, strict=True)
    return [_by_columns(part) if len(shape) == 2 else part for part, shape in parts]


def _lapack_call(site: Site, x: View, params: Sequence[int], shapes: Sequence[Shape]) -> Node:
    *batch, m, n = x.shape
    count, wanted = math.prod(batch), sum(map(math.prod, shapes))
    if is_empty(x.shape):
        raise site.lacks("for an empty matrix")
    operands = count, m * n, wanted, *params
    return site.graph.node(site.name, (_by_columns(x).flat(),), count * wanted, operands)


def _by_lapack(site: Site, x: View, params: Sequence[int], *shapes: Shape) -> list[View]:
    results = _results(site, _lapack_call(site, x, params, shapes), x.shape[:-2], *shapes)
    return [narrowed(result, site.dtype) for result in results]


@rule("cholesky")
def _cholesky(site: Site, x: View) -> View:
    *batch, _, n = x.shape
    node = site.graph.node("cholesky", (_by_columns(x).flat(),), x.size, (math.prod(batch), n))
    return narrowed(_results(site, node, batch, (n, n))[0], site.dtype)


@rule("lu")
def _lu(site: Site, x: View) -> list[View]:
    *batch, m, n = x.shape
    if m != n:
        raise site.lacks("for a matrix that is not square")
    count = math.prod(batch)
    node = site.graph.node("lu", (_by_columns(x).flat(),), count * n * (n + 2), (count, n))
    factors, *rest = _results(site, node, batch, (n, n), (n,), (n,))
    return [narrowed(factors, site.dtype), *rest]


@rule("lu_pivots_to_permutation")
def _permutation(site: Site, swaps: View, *, permutation_size: int) -> list[View]:
    def order(swaps: jax.Array) -> jax.Array:
        def swap(i: jax.Array, rows: jax.Array) -> jax.Array:
            return rows.at[i].set(rows[swaps[i]]).at[swaps[i]].set(rows[i])

        return lax.fori_loop(0, len(swaps), swap, jnp.arange(permutation_size, dtype=swaps.dtype))

    return site.like(jnp.vectorize(order, signature="(k)->(n)"), swaps)


@rule("triangular_solve", ignoring="conjugate_a")
def _triangular_solve(
    site: Site,
    a: View,
    b: View,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> View:
    # X A = B is A' X' = B'.
    if transpose_a == left_side:
        a, lower = _by_columns(a), not lower
    b = _by_columns(b) if left_side else b
    *batch, columns, n = b.shape
    by_rows = a.layout is None
    args = (a if by_rows else _by_columns(a)).flat(), b.flat()
    params = math.prod(batch), n, columns, by_rows, lower, unit_diagonal
    x = View(site.graph, site.graph.node("triangular_solve", args, b.size, params), b.shape)
    return narrowed(_by_columns(x) if left_side else x, site.dtype)


@rule("eigh", ignoring="sort_eigenvalues algorithm")
def _eigh(site: Site, x: View, *, lower: bool, subset_by_index: Any) -> list[View]:
    x, n = x if lower else _by_columns(x), x.shape[-1]
    if subset_by_index not in (None, (0, n)):
        raise site.lacks("for some of the eigenvalues")
    # JAX always asks for the vectors, which take most of the time.
    batch, shapes = x.shape[:-2], ((n,), (n, n))
    node = _lapack_call(site, x, (n,), shapes)
    alias = site.graph.node("alias", (node,), node.size)
    vectors, values = (
        _results(site, alias, batch, *shapes)[1],
        _results(site, node, batch, *shapes)[0],
    )
    return [narrowed(vectors, site.dtype), narrowed(values, site.dtype)]


@rule("nsipm_hermitian_eigh")
def _hermitian_eigh(site: Site, x: View) -> list[View]:
    *batch, n, _, _ = x.shape
    count, wanted = math.prod(batch), n + 2 * n * n
    operands = count, 2 * n * n, wanted, n
    node = site.graph.node("hermitian_eigh", (x.moved(-2, -3).flat(),), count * wanted, operands)
    values, vectors = _parts(site, node, batch, [(n,), (n, n, 2)])
    return [narrowed(values, site.dtype), narrowed(vectors.moved(-2, -3), site.dtype)]


@rule("svd", ignoring="algorithm")
def _svd(
    site: Site, x: View, *, full_matrices: bool, compute_uv: bool, subset_by_index: Any
) -> list[View]:
    m, n = x.shape[-2:]
    rank = min(m, n)
    if subset_by_index not in (None, (0, rank)):
        raise site.lacks("for some of the singular values")
    if not compute_uv:
        return _by_lapack(site, x, (m, n, 0, 0), (rank,))
    columns, rows = (m, n) if full_matrices else (rank, rank)
    return _by_lapack(site, x, (m, n, columns, rows), (rank,), (m, columns), (rows, n))


@rule("qr", ignoring="use_magma")
def _qr(site: Site, x: View, *, pivoting: bool, full_matrices: bool) -> list[View]:
    if pivoting:
        raise site.lacks("with pivoting")
    m, n = x.shape[-2:]
    columns = m if full_matrices else jax.core.min_dim(m, n)
    return _by_lapack(site, x, (m, n, columns), (m, columns), (columns, n))


@rule("nsipm_kernel", ignoring="results")
def _kernel(site: Site, *args: View, name: str, operands: Any, counts: Sequence[int]) -> list[View]:
    if name == "round_fraction":
        return [apply(name, *args, *operands)]
    graph, arrays = site.graph, iter(args)
    nodes = tuple(graph.concatenate([next(arrays).flat() for _ in range(n)]) for n in counts)
    shapes = [variable.aval.shape for variable in site.eqn.outvars]  # type: ignore[attr-defined]
    return _parts(site, graph.node(name, nodes, sum(map(size_of, shapes)), operands), (), shapes)
