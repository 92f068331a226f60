"""The sparse LDL' in JAX, for XLA to run."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int, PyTree

from .._algebra.matrix import add_at, take, take_or_zero
from . import loops
from .tables import Tables

LU = tuple[Float[Array, "n n"], Int[Array, " n"]]  # by columns, and the order of the rows


class Factors(NamedTuple):
    L: Float[Array, " walk"]
    panel: Float[Array, "panel top"]  # columns of L D
    top: Float[Array, "top top"]  # the Schur complement that is left, or its LU factors
    inverse_pivots: Float[Array, " n"]  # by node; zero in the top
    permutation: Int[Array, " top"]
    pivots: Float[Array, " n"]  # by position, before any was moved to its floor


def _on_platform(cpu: Callable[..., Array], other: Callable[..., Array], *args: PyTree) -> Array:
    # A batch goes item by item on a CPU, since only a loop over scalars is compiled whole.
    return jax.lax.platform_dependent(*args, cpu=sequential_vmap(cpu), default=other)


def eliminate(
    plan: Tables,
    entries: Sequence[Float[Array, " _"]],
    diagonal: Float[Array, " n"],
    floor: Float[Array, " n"],
) -> Factors:
    S, T, (top_at, diagonal_at, scratch_at) = plan.sparse, plan.top, plan.offsets
    buffer = jnp.zeros(scratch_at + 2 * S + 1, diagonal.dtype)
    buffer, done = add_at(buffer, diagonal_at + plan.position, diagonal), 0
    for piece in entries:
        buffer = add_at(buffer, plan.slots[done : done + len(piece)], piece)
        done += len(piece)
    floor_by_position = take(floor, plan.node)
    if len(plan.walk):
        cpu = loops.factor_by_rows if plan.tape is None else loops.factor_by_tape
        buffer = _on_platform(cpu, loops.factor_by_levels, plan, floor_by_position, buffer)

    columns, pivots = buffer[:top_at], buffer[diagonal_at:scratch_at]
    safe = loops.safe_pivot(take(pivots, plan.position), floor)
    inverse_pivots = (plan.position < S) / safe
    L = take_or_zero(columns, plan.walk) * take(inverse_pivots, plan.walk_col)
    panel, lower = take_or_zero(columns, plan.panel), buffer[top_at:diagonal_at].reshape(T, T)
    top, corner = lower + lower.T, pivots[S:]
    if len(panel):
        update = panel.T @ (panel * take(inverse_pivots, plan.panel_cols)[:, None])
        margin = loops.rounding_margin(top.dtype) * jnp.sign(floor_by_position[S:])
        top, corner = top - update, corner + margin * jnp.abs(jnp.diag(update))
    top, unmoved = top + jnp.diag(corner), jnp.arange(T, dtype=jnp.int32)
    return Factors(L, panel, top, inverse_pivots, unmoved, pivots)


def factor(plan: Tables, *matrix: PyTree) -> Factors:
    factors = eliminate(plan, *matrix)
    if plan.top == 0:
        return factors
    top, permutation = factor_dense(factors.top)
    return factors._replace(top=top, permutation=permutation)


def solve(plan: Tables, factors: Factors, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    def substitute(x: Float[Array, " n"], transposed: bool) -> Float[Array, " n"]:
        if len(factors.L) == 0:
            return x
        cpu, other = (
            functools.partial(kernel, transposed=transposed)
            for kernel in (loops.substitute_by_entries, loops.substitute_by_levels)
        )
        return _on_platform(cpu, other, plan, factors.L, x)

    x, top_nodes = substitute(rhs, False), plan.node[plan.sparse :]
    x, top = x * factors.inverse_pivots, take(x, top_nodes)
    if len(factors.panel):
        top -= take(x, plan.panel_cols) @ factors.panel
    if plan.top:
        top = solve_dense((factors.top, factors.permutation), top)
        x = add_at(x, top_nodes, top)
    if len(factors.panel):
        change = (factors.panel @ top) * take(factors.inverse_pivots, plan.panel_cols)
        x = add_at(x, plan.panel_cols, -change)
    return substitute(x, True)


def factor_dense(matrix: Float[Array, "n n"]) -> LU:
    """LU with row exchanges: it needs no signs, and survives what would stop Cholesky."""
    lu, pivots, _ = jax.lax.linalg.lu(matrix.T)
    other = functools.partial(jax.lax.linalg.lu_pivots_to_permutation, permutation_size=len(lu))
    return lu.T, _on_platform(loops.permutation_by_swaps, other, pivots)


def solve_dense(factors: LU, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    # The transposes cancel LAPACK's column-major layout, which saves a copy a solve.
    lu, permutation = factors
    solve = functools.partial(jax.lax.linalg.triangular_solve, lu.T, left_side=True)
    x = solve(take(rhs, permutation)[:, None], lower=True, unit_diagonal=True)
    return solve(x, lower=False)[:, 0]
