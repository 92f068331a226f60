"""Step lengths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.product import Product
from .._vectors import Scalar, largest
from .embedding import Point

_LOGIT_RANGE, _BISECTIONS = 9.0, 7


def is_interior(cones: Product, w: Point) -> Bool[Array, ""]:
    return cones.all("_is_interior", w.s, w.z) & (w.tau > 0) & (w.kappa > 0)


def is_reachable(cones: Product, start: Point, w: Point) -> Bool[Array, ""]:
    """`is_interior` for a point that no search has led to, where a barrier may mislead."""
    rate = cones.max("_boundary_rate", start.s, start.z, w.s - start.s, w.z - start.z)
    return (rate < 1) & is_interior(cones, w)


def bisect(accepts: Callable[[Scalar], Any], longest: Scalar) -> Scalar:
    """Nearly the largest accepted step, as precise near `longest` as near zero."""

    def halve(_: Any, carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, width = carry
        accepted = accepts(longest * jax.nn.sigmoid(low + width))
        return jnp.where(accepted, low + width, low), width / 2

    start = jnp.array(-_LOGIT_RANGE), jnp.array(_LOGIT_RANGE)
    low, width = jax.lax.fori_loop(0, _BISECTIONS, halve, start)
    return longest * jnp.where(low + 3 * width > _LOGIT_RANGE, 1, jax.nn.sigmoid(low))


def step_to_boundary(cones: Product, w: Point, d: Point, at_most: Scalar | float) -> Scalar:
    """Exact for cones that have a formula, and by bisection for the rest."""
    rates = cones.map("_boundary_rate", w.s, w.z, d.s, d.z)
    known = [largest(rate)[0] for rate in rates if rate is not None]
    longest = 1 / functools.reduce(
        jnp.maximum, [1 / jnp.asarray(at_most), -d.tau / w.tau, -d.kappa / w.kappa, *known]
    )
    others = cones.subset([cone._needs_search for cone in cones.groups])
    if not others.groups:
        return longest

    def accepts(alpha: Scalar) -> Bool[Array, ""]:
        return others.all("_is_interior", w.s + alpha * d.s, w.z + alpha * d.z)

    return bisect(accepts, longest)


def backtrack(accepts: Callable[[Scalar], Any], alpha: Scalar) -> Scalar:
    """The first accepted of ever faster shrinking steps, or zero."""

    def shrink(carry: Any) -> Any:
        alpha, ratio, _ = carry
        accepted = accepts(alpha)
        return jnp.where(accepted, alpha, alpha * ratio), ratio**1.5, accepted

    start = alpha, jnp.array(0.95), jnp.array(False)
    alpha, _, accepted = jax.lax.while_loop(lambda c: ~c[2] & (c[0] > 1e-7), shrink, start)
    return jnp.where(accepted, alpha, 0)
