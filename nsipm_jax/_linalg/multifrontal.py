"""The sparse factorisation in JAX: a few large kernels for each batch of `fronts`.

A front is [A, B; C, D], where A couples its pivots. With an LU of A, it adds D - C U^-1 L^-1 B to
its parent. Inverting L and U would save kernels in each solve, but costs the last digits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float, Integer

from .._algebra.matrix import add_at, take, take_or_zero
from .._algebra.types import DType, Index, Indices
from .fronts import Batch, Schedule
from .ordering import places

T = TypeVar("T")
Nodes: TypeAlias = Float[Array, " nodes"]
Entries: TypeAlias = Sequence[Float[Array, " _"]]
Stack: TypeAlias = Float[Array, "count _ _"]
Floors: TypeAlias = Float[Array, "count pivots"]


def rounding_margin(dtype: DType) -> float:
    """Each term of a pivot moves it away from zero by this share, which rounding cannot undo."""
    return 8 * float(jnp.finfo(dtype).eps)


class Factors(NamedTuple):
    """Those of one batch."""

    lu: Float[Array, "count pivots pivots"]
    order: Integer[Array, "count pivots"]  # of A's rows
    below: Float[Array, "count border pivots"]  # C U^-1
    beside: Float[Array, "count pivots border"]  # L^-1 B


class _Links(NamedTuple):
    """Where a batch's borders lie. Their padding adds zeros wherever it points."""

    position: Index  # in a vector of all padded pivots
    row: Index  # in the buffer of all fronts: the start of that row of the parent
    col: Index  # and the place within such a row


class Multifrontal:
    """For a symmetric matrix with entries at the pairs `ends`, each given one way round."""

    def __init__(self, schedule: Schedule, ends: tuple[Indices, Indices]) -> None:
        tree, self._batches = schedule.tree, schedule.batches
        (owner, borders, _), n = tree, tree.owner.size
        base, size, width, first = np.zeros((4, tree.work.size), int)
        self._cells = self._length = 0
        for fronts, pivots, border in self._batches:
            size[fronts], width[fronts], steps = pivots + border, pivots, np.arange(fronts.size)
            base[fronts] = self._cells + steps * (pivots + border) ** 2
            first[fronts] = self._length + steps * pivots
            self._cells += fronts.size * (pivots + border) ** 2
            self._length += fronts.size * pivots
        own = np.zeros(n, int)
        own[np.argsort(owner, kind="stable")] = places(tree.pivots)
        holder = np.repeat(np.arange(size.size), tree.border)
        keys = holder * n + borders.indices

        def place(front: Indices, node: Indices) -> Indices:
            in_border = np.searchsorted(keys, front * n + node) - borders.indptr[front]
            return np.where(owner[node] == front, own[node], width[front] + in_border)

        front = np.minimum(*(owner[end] for end in ends))
        i, j = (place(front, end) for end in ends)
        every = np.concatenate([np.zeros(0, int), *(batch.fronts for batch in self._batches)])
        of_pivot, k = np.repeat(every, width[every]), places(width[every])
        cells = (front, i, j), (front, j, i), (of_pivot, k, k)
        position, node = first[owner] + own, np.full(self._length, n)
        node[position] = np.arange(n)
        parent = tree.parents()[holder]
        col = place(parent, borders.indices)
        links = position[borders.indices], base[parent] + size[parent] * col, col

        def padded(batch: Batch) -> _Links:
            lengths, steps = tree.border[batch.fronts, None], np.arange(batch.border)
            entry = borders.indptr[batch.fronts, None] + steps % np.maximum(lengths, 1)
            return _Links(*(_index(np.append(table, 0)[entry]) for table in links))

        self._slots = _index(np.concatenate([base[f] + size[f] * r + c for f, r, c in cells]))
        self._position, self._node = _index(position), _index(node)
        self._links = list(map(padded, self._batches))

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> list[Factors]:
        """`floor` has each pivot's sign and least size."""
        return self._eliminate(_by_lu, entries, diagonal, floor)

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        found = self._eliminate(_by_cholesky, entries, diagonal, jnp.ones_like(diagonal))
        return take(jnp.concatenate(found), self._position)

    def _eliminate(
        self,
        pivot: Callable[[Stack, Floors], tuple[Stack, T]],
        entries: Entries,
        diagonal: Nodes,
        floor: Nodes,
    ) -> list[T]:
        diagonal, floor = (take(jnp.append(v, 1), self._node) for v in (diagonal, floor))
        values = jnp.concatenate([*entries, *entries, diagonal])
        buffer = add_at(jnp.zeros(self._cells, values.dtype), self._slots, values)
        results, cell, start = [], 0, 0
        for (fronts, p, b), links in zip(self._batches, self._links, strict=True):
            count = fronts.size
            F = buffer[cell : cell + count * (p + b) ** 2].reshape(count, p + b, p + b)
            floors = floor[start : start + count * p]
            update, result = pivot(F, floors.reshape(count, p))
            margin = rounding_margin(F.dtype) * jnp.sign(take(floor, links.position))
            left = F[:, p:, p:] - update + margin[:, None] * jnp.eye(b, dtype=F.dtype) * abs(update)
            targets = links.row[:, :, None] + links.col[:, None]
            buffer = add_at(buffer, targets.ravel(), left.ravel())
            results.append(result)
            cell, start = cell + F.size, start + count * p
        return results

    def solve(self, factors: Sequence[Factors], rhs: Nodes) -> Nodes:
        x, halves, start = take_or_zero(rhs, self._node), [], 0
        for (lu, order, below, _), links in zip(factors, self._links, strict=True):
            own = x[start : start + order.size].reshape(*order.shape, 1)
            halves.append(_with_lower(lu, order, own))
            x = add_at(x, links.position.ravel(), -jnp.sum(below * halves[-1].mT, 2).ravel())
            start += order.size
        x = x[:0]
        for (lu, _, _, beside), links in zip(factors[::-1], self._links[::-1], strict=True):
            half, known = halves.pop(), take_or_zero(x, links.position - start)
            half -= jnp.sum(beside * known[:, None], 2, keepdims=True)
            x, start = jnp.append(_with_upper(lu, half, left_side=True), x), start - half.size
        return take(x, self._position)


def _index(array: Indices) -> Array:
    """It outlives the trace that first asks for it."""
    with jax.core.eval_context():
        return jnp.asarray(array.astype(np.uint32))


def _with_lower(lu: Stack, order: Index, rhs: Stack) -> Stack:
    if lu.shape[1] == 1 or not rhs.size:
        return rhs
    rhs = jax.vmap(take)(rhs, order)
    return triangular_solve(lu, rhs, left_side=True, lower=True, unit_diagonal=True)


def _with_upper(lu: Stack, rhs: Stack, left_side: bool) -> Stack:
    if lu.shape[1] == 1 or not rhs.size:
        return rhs / lu[:, :1, :1]
    return triangular_solve(lu, rhs, left_side=left_side, lower=False)


def _by_lu(F: Stack, floor: Floors) -> tuple[Stack, Factors]:
    """Rows are exchanged within A, which survives pivots that are zero."""
    p, floor = floor.shape[1], floor[..., None]
    if p == 1:
        lu = jnp.sign(floor) * jnp.maximum(abs(F[:, :1, :1]), abs(floor))
        order = jnp.zeros((len(F), 1), jnp.int32)
    else:
        lu, _, order = jax.lax.linalg.lu(F[:, :p, :p])
    below, beside = _with_upper(lu, F[:, p:, :p], False), _with_lower(lu, order, F[:, :p, p:])
    return below @ beside, Factors(lu, order, below, beside)


def _by_cholesky(F: Stack, floor: Floors) -> tuple[Stack, Nodes]:
    """With the pivots, which are NaN unless A is definite."""
    p = floor.shape[1]
    L = jax.lax.linalg.cholesky(F[:, :p, :p], symmetrize_input=False)
    half = triangular_solve(L, F[:, :p, p:], left_side=True, lower=True)
    return half.mT @ half, jnp.diagonal(L, 0, 1, 2).ravel() ** 2
