"""Starts other than the central point."""

from typing import Any

import jax
import jax.numpy as jnp

from .._data import Triple
from .._vectors import max_norm
from .embedding import Embedding, Point
from .search import is_reachable


def warm_start(model: Embedding, guess: Triple) -> tuple[Point, Any]:
    """Skajaa, Andersen and Ye's mix of a solution and the central point.

    The more the guess misses the new equations, the less of it is used. One that is
    useless, not finite or outside the cones is reported as unusable.
    """
    cold = model.start()
    guess_point = Point(*guess, jnp.ones(()), jnp.zeros(()))
    r = model.residuals(guess_point)
    miss = jnp.maximum(max_norm(jnp.append(r.dual, r.primal)), jnp.abs(model.mu(guess_point)))
    least = jnp.finfo(miss.dtype).eps ** 0.4
    weight = jnp.maximum(miss / 300 + miss**3, least)
    mixed = jax.tree.map(lambda a, b: (1 - weight) * a + weight * b, guess_point, cold)
    mixed = mixed._replace(
        kappa=mixed.s @ mixed.z / jnp.maximum(model.cones.degree(), 1) + least**2
    )
    return mixed, (weight < 0.1) & is_reachable(model.cones, cold, mixed)


def newton_point(model: Embedding) -> Point:
    """With no cone but equations, one Newton step at tau = 1 reaches a solution, if any."""
    w = model.start()
    # A small mu asks for an accurate direction.
    w = w._replace(kappa=w.kappa * jnp.finfo(w.kappa.dtype).eps ** 0.6)
    W = model.cones.factor("_scaling", w.s, w.z)
    newton = model.linearise(w, model.residuals(w), W)
    return w.moved(1.0, newton.direction(1.0, jnp.zeros_like(w.s), 0 * w.tau, free_tau=False))
