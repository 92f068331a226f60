"""Watching the iterations: the record, the printed table and the clock."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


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


def print_row(count: Any, row: History) -> None:
    row = History(*map(float, row))
    if count == 0:
        print(
            f"{'iter':>4} {'objective':>15} {'dual objective':>15} {'primal':>8} "
            f"{'dual':>8} {'gap':>8} {'mu':>8} {'step':>5}"
        )
    print(
        f"{'c' if row.centring else int(count):>4} {row.objective:15.8e} "
        f"{row.dual_objective:15.8e} {row.primal:8.1e} {row.dual:8.1e} {row.gap:8.1e} "
        f"{row.mu:8.1e} {row.step:5.3f}",
        flush=True,
    )


def print_step(count: Any, row: History, first_row: History) -> None:
    if count == 1:
        print_row(0, first_row)
    print_row(count, row)


def milliseconds(after: Any) -> Any:
    """The host's clock, read once `after` is known. Differences survive its wrapping."""

    def read(after: Any) -> Any:
        return np.full(np.shape(after), time.monotonic_ns() // 10**6).astype(np.int32)

    shape = jax.ShapeDtypeStruct((), jnp.int32)
    return jax.pure_callback(read, shape, after, vmap_method="expand_dims")
