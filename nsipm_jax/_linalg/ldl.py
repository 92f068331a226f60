"""A sparse LDL' factorisation of a quasi-definite matrix, with a dense top."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .._cpu.library import call, panel_scratch
from .._cpu.twins import either
from .._matrix import add_at, take, take_or_zero
from . import kernels
from .symbolic import Plan


class Factors(NamedTuple):
    L: Float[Array, " walk"]
    inverse_pivots: Float[Array, " n"]  # by node; zero in the top
    panel: Float[Array, "panel top"]  # columns of L D
    top: Any  # the Schur complement that is left, or its factors


def _on_platform(cpu: Callable[..., Any], other: Callable[..., Any], *args: Any) -> Any:
    # A batch goes item by item on a CPU, since only a loop over scalars is compiled whole.
    return jax.lax.platform_dependent(*args, cpu=sequential_vmap(cpu), default=other)


def eliminate(
    plan: Plan,
    entries: Sequence[Float[Array, " _"]],
    diagonal: Float[Array, " n"],
    floor: Float[Array, " n"],
) -> tuple[Factors, Float[Array, " sparse"]]:
    """Eliminate the sparse part. `floor` is each pivot's sign and least size.

    The pivots are returned too, as they were before any was moved to its floor.
    """
    S, T, (top_at, diagonal_at, scratch_at) = plan.sparse, plan.top, plan.offsets
    buffer = jnp.zeros(scratch_at + 2 * S + 1, diagonal.dtype)
    buffer, done = add_at(buffer, diagonal_at + plan.position, diagonal), 0
    for piece in entries:
        buffer = add_at(buffer, plan.slots[done : done + len(piece)], piece)
        done += len(piece)
    floor_by_position = take(floor, plan.node)
    if len(plan.walk):
        cpu = kernels.factor_by_rows if plan.tape is None else kernels.factor_by_tape
        buffer = _on_platform(cpu, kernels.factor_by_levels, plan, floor_by_position, buffer)

    columns, pivots = buffer[:top_at], buffer[diagonal_at:scratch_at]
    safe = kernels.safe_pivot(take(pivots, plan.position), floor)
    inverse_pivots = (plan.position < S) / safe
    L = take_or_zero(columns, plan.walk) * take(inverse_pivots, plan.walk_col)
    panel, lower = take_or_zero(columns, plan.panel), buffer[top_at:diagonal_at].reshape(T, T)
    top, corner = lower + lower.T, pivots[S:]
    if len(panel):
        update = panel.T @ (panel * take(inverse_pivots, plan.panel_cols)[:, None])
        margin = kernels.rounding_margin(top.dtype) * jnp.sign(floor_by_position[S:])
        top, corner = top - update, corner + margin * jnp.abs(jnp.diag(update))
    return Factors(L, inverse_pivots, panel, top + jnp.diag(corner)), pivots[:S]


def factor(
    plan: Plan,
    entries: Sequence[Float[Array, " _"]],
    diagonal: Float[Array, " n"],
    floor: Float[Array, " n"],
) -> Factors:
    if plan.updates is None:
        return _factor(plan, entries, diagonal, floor)
    return either(_factor_natively, _factor, plan, entries, diagonal, floor)


def solve(plan: Plan, factors: Factors, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    if plan.updates is None:
        return _solve(plan, factors, rhs)
    return either(_solve_natively, _solve, plan, factors, rhs)


def _factor(plan: Plan, *matrix: Any) -> Factors:
    factors, _ = eliminate(plan, *matrix)
    no_top = factors.top, jnp.zeros(0, jnp.int32)
    return factors._replace(top=factor_dense(factors.top) if plan.top else no_top)


def _factor_natively(plan: Plan, entries: Any, diagonal: Any, floor: Any) -> Factors:
    n, T, real, height = len(diagonal), plan.top, diagonal.dtype, len(plan.panel)
    results = [(shape, real) for shape in (plan.walk.shape, (n,), (height, T), (T, T))]
    results += [((T,), jnp.int32)] * 2
    scratch = [(panel_scratch(height, T), real), ((plan.offsets[1] + 5 * n,), real)]
    margin = jnp.asarray(kernels.rounding_margin(real), real)
    columns = plan.node, plan.slots, plan.row, plan.col, plan.start, plan.stop
    arguments = diagonal, floor, margin, *columns, *plan.updates, plan.panel_cols, *entries  # type: ignore[misc]
    L, inverse_pivots, panel, lu, permutation, *_ = call("factor", results + scratch, *arguments)
    return Factors(L, inverse_pivots, panel, (lu, permutation))


def _solve_natively(plan: Plan, factors: Factors, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    results = (rhs.shape, rhs.dtype), ((2 * plan.top,), rhs.dtype)
    columns = plan.node, plan.start, plan.stop, plan.walk_row, plan.panel_cols
    return call("solve", results, rhs, *columns, *jax.tree.leaves(factors))[0]


def _solve(plan: Plan, factors: Factors, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    def substitute(x: Float[Array, " n"], transposed: bool) -> Float[Array, " n"]:
        if len(factors.L) == 0:
            return x
        cpu, other = (
            functools.partial(kernel, transposed=transposed)
            for kernel in (kernels.substitute_by_entries, kernels.substitute_by_levels)
        )
        return _on_platform(cpu, other, plan, factors.L, x)

    x, top_nodes = substitute(rhs, False), plan.node[plan.sparse :]
    x, top = x * factors.inverse_pivots, take(x, top_nodes)
    if len(factors.panel):
        top -= take(x, plan.panel_cols) @ factors.panel
    if plan.top:
        top = solve_dense(factors.top, top)
        x = add_at(x, top_nodes, top)
    if len(factors.panel):
        change = (factors.panel @ top) * take(factors.inverse_pivots, plan.panel_cols)
        x = add_at(x, plan.panel_cols, -change)
    return substitute(x, True)


def factor_dense(matrix: Float[Array, "n n"]) -> Any:
    """LU with row exchanges: it needs no signs, and survives what would stop Cholesky."""
    lu, pivots, _ = jax.lax.linalg.lu(matrix.T)
    other = functools.partial(jax.lax.linalg.lu_pivots_to_permutation, permutation_size=len(lu))
    return lu.T, _on_platform(kernels.permutation_by_swaps, other, pivots)


def solve_dense(factors: Any, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    # The transposes cancel LAPACK's column-major layout, which saves a copy a solve.
    lu, permutation = factors
    solve = functools.partial(jax.lax.linalg.triangular_solve, lu.T, left_side=True)
    x = solve(take(rhs, permutation)[:, None], lower=True, unit_diagonal=True)
    return solve(x, lower=False)[:, 0]
