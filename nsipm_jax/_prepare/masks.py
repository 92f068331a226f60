"""An infinite cost, which says that its variable is zero.

A large cost stands in for it. Taking the variable out would give each item of a batch its own A.
"""

import jax
import jax.numpy as jnp

from .._algebra.types import Cols, Flag
from .._algebra.vectors import epsilon, max_norm

INFINITE_COST = 1e35  # the least float32 still counts after a division by a temperature
_PENALTY = -0.6  # a power of epsilon, times the other costs; their multipliers are far below that


def is_masked(c: Cols) -> Cols:
    return abs(c) >= INFINITE_COST


def without_masks(c: Cols) -> Cols:
    return jax.lax.select(is_masked(c), jnp.zeros_like(c), c)


def with_penalties(c: Cols) -> Cols:
    penalty = epsilon() ** _PENALTY * (1 + max_norm(without_masks(c)))
    return jax.lax.select(is_masked(c), jax.lax.stop_gradient(jnp.sign(c) * penalty), c)


def is_paid(c: Cols, x: Cols) -> Flag:
    """Whether a penalty has failed to keep its variable at zero."""
    return max_norm(x * is_masked(c)) > epsilon() ** 0.25 * max_norm(x)
