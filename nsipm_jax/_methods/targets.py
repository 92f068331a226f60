"""What a step aims at. Near the end each block of the cones has a mu of its own."""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.types import Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, select
from .embedding import Embedding, Point

_FLOOR = 400  # rounding errors of a block's terms; below it they take its derivative
WELL_ABOVE = 2  # times its goal; a block that is nearer is not worth a step
_EXACT_MU = 1e-10  # stands for mu where a direction is to be exact


class Target(NamedTuple):
    """Each block aims at gamma mu in (57), but at no less than its goal."""

    mu: Scalar
    goals: Rows  # the same in all rows of a block
    frees_tau: Truth = True
    lowers: Truth = True  # or else every block is at its goal, and the step only centres
    is_at_floor: Truth = False  # every block
    least_gamma: Number = 0.0


def at_fixed_tau(
    model: Embedding, w: Point, goal: Scalar, smoothing: Number, last: Scalar
) -> Target:
    """Lowers each block's mu to `goal`, or takes it to its floor, or takes all to the `smoothing`.

    The shared mu is at most the `last`, or a large block that leaves its floor would raise all.
    """
    own = model.cones.own_mu(w.s, w.z)
    floors = _FLOOR * epsilon() * model.cones.by_block(jnp.abs(w.s * w.z))
    can_fall, goals = own > WELL_ABOVE * floors, jnp.maximum(goal, floors)
    falls, is_at_floor, smooths = own > WELL_ABOVE * goals, ~can_fall.any(), smoothing > 0
    mu = jnp.fmin(jnp.mean(own, where=can_fall | is_at_floor), last)
    goals = select(smooths, smoothing * w.tau**2, select(falls, goals, jnp.maximum(own, floors)))
    lowers = falls.any() & jnp.logical_not(smooths)
    mu = jnp.where(smooths | (mu == 0), _EXACT_MU, mu)
    return Target(mu, goals, False, lowers, is_at_floor)
