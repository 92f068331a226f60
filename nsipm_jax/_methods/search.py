"""Step lengths."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._algebra.types import Flag, Scalar
from .._algebra.vectors import Short, Vector, select
from .._cones.base import Cone
from .._cones.product import Product
from .._runtime.control import first_accepted
from .embedding import Point

_RATIOS = [math.exp(9 / 2**k) for k in range(7)]  # a bisection of the log-odds in [-9, 9]
_SHARES = [0.95 ** (2 * 1.5**k - 2) for k in range(13)]  # each ratio is the last to the power 1.5
_SHORTEST = 1e-7  # a step that is shorter counts as none


def is_interior(cones: Product, w: Point, roughly: bool = False) -> Flag:
    return cones.is_interior(w.s, w.z, roughly) & (w.tau > 0) & (w.kappa > 0)


def is_reachable(cones: Product, start: Point, w: Point) -> Flag:
    """`is_interior` for a point that no search has led to, where a barrier may mislead."""
    rate = cones.boundary_rate(start.s, start.z, w.s - start.s, w.z - start.z)
    return (rate < 1) & is_interior(cones, w)


def bisect(accepts: Callable[[Scalar], Flag], longest: Scalar) -> Scalar:
    """Nearly the largest accepted step, as precise near `longest` as near zero."""
    return longest * _largest_share(lambda odds: accepts(longest * odds / (1 + odds)))


def _largest_share(accepts_odds: Callable[[Scalar], Flag], unrolled: bool = False) -> Scalar:
    def halve(odds: Scalar, ratio: Scalar) -> tuple[Scalar, None]:
        return select(accepts_odds(trial := odds * ratio), trial, odds), None

    odds = jnp.full((), 1 / _RATIOS[0], float)
    odds, _ = jax.lax.scan(halve, odds, jnp.array(_RATIOS), unroll=unrolled)
    return jnp.where(odds * _RATIOS[-1] ** 1.5 > _RATIOS[0], 1, odds / (1 + odds))


def step_to_boundary(cones: Product, w: Point, d: Point, at_most: Scalar | float) -> Scalar:
    """Exact for cones that have a formula, and by bisection for the rest."""
    rates = 1 / jnp.asarray(at_most), -d.tau / w.tau, -d.kappa / w.kappa
    longest = 1 / functools.reduce(jnp.maximum, rates, cones.boundary_rate(w.s, w.z, d.s, d.z))
    others = cones.subset([cone._needs_search for cone in cones.groups])

    def shortfall(cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector) -> Scalar:
        far_s, far_z = s + ds * longest, z + dz * longest

        def accepts(odds: Scalar) -> Flag:
            return cone._may_be_interior(s + far_s * odds, z + far_z * odds)  # a cone has no scale

        return 1 - _largest_share(accepts, unrolled=isinstance(s, Short))

    return longest * (1 - others.max(shortfall, w.s, w.z, d.s, d.z))


def backtrack(accepts: Callable[[Scalar], Flag], alpha: Scalar) -> Scalar:
    """The first accepted of ever faster shrinking steps, or zero."""
    trials = alpha * jnp.array(_SHARES)
    return first_accepted(accepts, jnp.where(trials > _SHORTEST, trials, 0))
