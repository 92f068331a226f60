"""The irregular loops of the sparse LDL' on XLA, in a form for CPUs and one for accelerators.

XLA compiles a loop over scalars into one native function on a CPU, where it beats a
gather and a scatter. An accelerator needs wide steps, so it goes level by level.

A loop reads only the latest version of its buffer, since a read of an older one would
make XLA copy the buffer at every step.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._algebra.matrix import take
from .._algebra.types import Count, DType, Index
from .tables import CHUNK, UNROLL, Tables

Buffer = Float[Array, " buffer"]
Nodes = Float[Array, " nodes"]


def rounding_margin(dtype: DType) -> float:
    """A term that shrinks a pivot is cut by this share, so that rounding keeps the sign."""
    return 8 * float(jnp.finfo(dtype).eps)


def safe_pivot(value: Array, floor: Array) -> Array:
    """The pivot with the sign of `floor`, and at least its size."""
    return jnp.sign(floor) * jnp.maximum(jnp.abs(value), jnp.abs(floor))


def _pivot_change(term: Array, floor: Array) -> Array:
    return -term * jnp.where(term * floor > 0, 1 - rounding_margin(term.dtype), 1)


def _get(array: Array, index: Count | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def _set(array: Array, index: Count | int, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0)


def _add(array: Array, index: Count | int, value: Array) -> Array:
    return _set(array, index, _get(array, index) + value)


def _loop(
    start: Count | int, stop: Count | int, body: Callable[[Count, Array], Array], state: Array
) -> Array:
    # Unsigned counters spare each access its test for a negative index.
    def step(carry: tuple[Count, Array]) -> tuple[Count, Array]:
        return carry[0] + 1, body(*carry)

    first = jnp.asarray(start, jnp.uint32)
    return lax.while_loop(lambda carry: carry[0] < stop, step, (first, state))[1]


def factor_by_tape(plan: Tables, floor: Nodes, buffer: Buffer) -> Buffer:
    """Right-looking elimination. The scratch holds one over each pivot, and a bit less."""
    tape, (_, diagonal, scratch) = plan.tape, plan.offsets
    assert tape is not None
    shares = jnp.array([1, 1 - rounding_margin(buffer.dtype)], buffer.dtype)

    def invert(j: Count, buffer: Buffer) -> Buffer:
        pivot = safe_pivot(_get(buffer, diagonal + j), _get(floor, j))
        return lax.dynamic_update_slice(buffer, shares * (1 / pivot), (scratch + 2 * j,))

    def products(step: Count, buffer: Buffer) -> Buffer:
        for offset in range(UNROLL):
            target, *cells = (_get(tape.cells, (step * UNROLL + offset) * 4 + k) for k in range(4))
            left, right, inverse = (_get(buffer, cell) for cell in cells)
            buffer = _add(buffer, target, -left * right * inverse)
        return buffer

    def level(k: Array, buffer: Buffer) -> Buffer:
        buffer = _loop(_get(tape.levels, k), _get(tape.levels, k + 1), invert, buffer)
        return _loop(_get(tape.bounds, k), _get(tape.bounds, k + 1), products, buffer)

    return _loop(0, len(tape.levels) - 1, level, buffer)


def factor_by_rows(plan: Tables, floor: Nodes, buffer: Buffer) -> Buffer:
    """Up-looking elimination: slower than a tape, but needs no index for each product."""
    top, diagonal, scratch = plan.offsets

    by_row = plan.by_row
    assert by_row is not None

    def entry(step: Count, buffer: Buffer) -> Buffer:
        e = _get(by_row, step)
        i, j = _get(plan.row, e), _get(plan.col, e)
        stop = _get(plan.stop, j)
        buffer = _add(buffer, e, _get(buffer, scratch + j))
        buffer = _set(buffer, scratch + j, jnp.zeros((), buffer.dtype))
        factor = _get(buffer, e) / safe_pivot(_get(buffer, diagonal + j), _get(floor, j))
        top_row = top + (i - plan.sparse) * plan.top - plan.sparse

        def update(p: Count, buffer: Buffer) -> Buffer:
            k = _get(plan.row, p)
            target = k + jnp.where(k < plan.sparse, jnp.uint32(scratch), top_row)
            return _add(buffer, target, -_get(buffer, p) * factor)

        buffer = _loop(_get(plan.start, j), jnp.minimum(e, stop), update, buffer)
        term = jnp.where(e < stop, _get(buffer, e) * factor, 0)
        return _add(buffer, diagonal + i, _pivot_change(term, _get(floor, i)))

    return _loop(0, len(by_row), entry, buffer)


def factor_by_levels(plan: Tables, floor: Nodes, buffer: Buffer) -> Buffer:
    """Right-looking elimination. Targets are searched for, so that none is stored."""
    top, diagonal, _ = plan.offsets

    def slot(i: Array, k: Array) -> Array:
        def halve(_: Count, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bounds[0] + (bounds[1] - bounds[0]) // 2
            below = plan.row[middle] < i
            return jnp.where(below, middle + 1, bounds[0]), jnp.where(below, bounds[1], middle)

        bounds = plan.start[k], plan.start[k + 1] - 1
        found, _ = lax.fori_loop(0, plan.longest.bit_length(), halve, bounds)
        in_top = top + (i - plan.sparse) * plan.top + (k - plan.sparse)
        return jnp.where(k < plan.sparse, found, in_top)

    def chunk(c: Count, buffer: Buffer) -> Buffer:
        e, live = _chunk(plan.chunks, c)
        i, j = plan.row[e], plan.col[e]
        factor = buffer[e] / safe_pivot(buffer[diagonal + j], floor[j])
        count = jnp.where(live, jnp.minimum(e, plan.stop[j]) - plan.start[j], 0)

        def update(offset: Count, buffer: Buffer) -> Buffer:
            p = plan.start[j] + offset
            change = jnp.where(offset < count, -buffer[p] * factor, 0)
            return buffer.at[slot(i, plan.row[p])].add(change, mode="drop")

        buffer = _loop(0, count.max(), update, buffer)
        term = jnp.where(live & (e < plan.stop[j]), buffer[e] * factor, 0)
        return buffer.at[diagonal + i].add(_pivot_change(term, floor[i]))

    return _loop(0, len(plan.chunks) - 1, chunk, buffer)


def _chunk(bounds: Index, c: Count) -> tuple[Array, Array]:
    entries = bounds[c] + jnp.arange(CHUNK, dtype=jnp.uint32)
    return jnp.minimum(entries, bounds[c + 1] - 1), entries < bounds[c + 1]


def substitute_by_entries(plan: Tables, L: Array, x: Nodes, transposed: bool) -> Nodes:
    """Solve with the unit triangle L, or with its transpose."""
    target, source = (plan.walk_row, plan.walk_col)[:: -1 if transposed else 1]

    def entries(step: Count, x: Nodes) -> Nodes:
        for offset in range(UNROLL):
            e = step * UNROLL + offset
            e = len(L) - 1 - e if transposed else e
            x = _add(x, _get(target, e), -_get(L, e) * _get(x, _get(source, e)))
        return x

    return _loop(0, len(L) // UNROLL, entries, x)


def substitute_by_levels(plan: Tables, L: Array, x: Nodes, transposed: bool) -> Nodes:
    target, source = (plan.walk_row, plan.walk_col)[:: -1 if transposed else 1]
    count = len(plan.walk_chunks) - 1

    def chunk(c: Count, x: Nodes) -> Nodes:
        e, live = _chunk(plan.walk_chunks, count - 1 - c if transposed else c)
        return x.at[target[e]].add(jnp.where(live, -L[e] * take(x, source[e]), 0))

    return _loop(0, count, chunk, x)


def permutation_by_swaps(pivots: Array) -> Array:
    """The permutation that LAPACK's row exchanges amount to."""

    n = len(pivots)

    def half_swap(step: Count, order: Array) -> Array:
        # The first half is worked on, and the second collects the result.
        k, j = step // 2, _get(pivots, step // 2).astype(jnp.uint32)
        first = step % 2 == 0
        return _set(order, jnp.where(first, n + k, j), _get(order, jnp.where(first, j, k)))

    return _loop(0, 2 * n, half_swap, jnp.arange(2 * n, dtype=jnp.int32))[n:]
