"""An infinite cost, which says that its variable is zero.

A large cost stands in for it. Taking the variable out would give each item of a batch its own A.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._algebra.types import Cols, Count
from .._algebra.vectors import epsilon, max_norm, select
from .._model.status import Status

INFINITE_COST = 1e35  # the least float32 still counts after a division by a temperature
_PENALTY = -0.52  # a power of epsilon, times the other costs; their multipliers are far below that
_ZERO = 0.25  # a power of epsilon, times the largest entry of x; a penalty leaves far less


def is_masked(c: Cols) -> Bool[Array, " n"]:
    return abs(c) >= INFINITE_COST


def without_masks(c: Cols) -> Cols:
    return jax.lax.select(is_masked(c), jnp.zeros_like(c), c)


def with_penalties(c: Cols) -> Cols:
    penalty = epsilon() ** _PENALTY * (1 + max_norm(without_masks(c)))
    return jax.lax.select(is_masked(c), jax.lax.stop_gradient(jnp.sign(c) * penalty), c)


def status_with_masks(status: Count, c: Cols, x: Cols) -> Count:
    """If a penalty is paid, the multipliers prove that its variable cannot be zero. If one is
    earned, nothing bounds its variable by zero, and the infinite cost was no mask."""
    paid, least = x * jnp.sign(c) * is_masked(c), epsilon() ** _ZERO * max_norm(x)
    has_x = (status == Status.optimal) | (status == Status.dual_infeasible)
    status = select(has_x & (paid.max() > least), jnp.int32(Status.primal_infeasible), status)
    return select(has_x & (paid.min() < -least), jnp.int32(Status.invalid_data), status)
