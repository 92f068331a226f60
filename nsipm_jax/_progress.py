"""Watching the iterations: the record and the printed table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._runtime.host import print_line

_HEADING = "iter       objective  dual objective   primal     dual      gap       mu  step"
_ROW = "{} {{:15.8e}} {{:15.8e}} {{:8.1e}} {{:8.1e}} {{:8.1e}} {{:8.1e}} {{:5.3f}}"


class History(NamedTuple):
    """One entry for the start and one for each step; later entries are zero.

    Attributes:
        objective, dual_objective: In the user's units.
        primal, dual, gap: The relative errors that the tolerance applies to.
        mu, tau, kappa: The homogeneous model's own variables, in scaled units.
        step: The length of the step that led here.
        xi: Tuncel's bound on the scaling, over the exponential and power cones.
        centring: Whether the step was one of the final centring.
    """

    objective: Any
    dual_objective: Any
    primal: Any
    dual: Any
    gap: Any
    mu: Any
    tau: Any
    kappa: Any
    step: Any
    xi: Any
    centring: Any


def blank_history(rows: int) -> History | None:
    if rows == 0:
        return None
    return History(*jnp.zeros((len(History._fields) - 1, rows)), jnp.zeros(rows, bool))  # type: ignore[call-arg]


def record(history: History, count: Any, row: History) -> History:
    return jax.tree.map(lambda all, new: all.at[count].set(jnp.nan_to_num(new)), history, row)


def print_start(count: Any, row: History) -> None:
    print_line(_ROW.format(_HEADING + "\n   0"), *_shown(row))


def print_step(count: Any, row: History) -> None:
    jax.lax.cond(
        row.centring,
        lambda: print_line(_ROW.format("   c"), *_shown(row)),
        lambda: print_line(_ROW.format("{:4.0f}"), count, *_shown(row)),
    )


def _shown(row: History) -> tuple[Any, ...]:
    return row.objective, row.dual_objective, row.primal, row.dual, row.gap, row.mu, row.step
