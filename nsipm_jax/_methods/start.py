"""Where the loop starts."""

import jax
import jax.numpy as jnp

from .._algebra.types import Truth
from .._algebra.vectors import epsilon, max_norm, select
from .._model.data import Triple
from .embedding import Point
from .search import is_reachable
from .state import Task

# The central point's share of a warm start is miss / _NEAR + miss^3, for a guess that misses the
# equations by that much. These were the fastest on perturbed benchmark problems.
_NEAR, _MOST_SHARE = 300, 0.1
_LEAST_SHARE = 0.4  # a power of epsilon; with less, rounding could leave the mix outside the cones


def first_point(task: Task, guess: Triple) -> tuple[Point, Truth]:
    """The central point, or Skajaa, Andersen and Ye's mix of it and a guess; and which it is.

    A guess that is useless, not finite or outside the cones gives the central point.
    """
    model, cold = task.model, task.model.start()
    given = Point.of(guess)
    r, least = model.residuals(given), epsilon() ** _LEAST_SHARE
    miss = jnp.maximum(max_norm(r.dual, r.primal), jnp.abs(model.mu(given)))
    share = jnp.maximum(miss / _NEAR + miss**3, least)
    warm = jax.tree.map(lambda a, b: (1 - share) * a + share * b, given, cold)
    warm = warm._replace(kappa=warm.s @ warm.z / jnp.maximum(model.cones.degree(), 1) + least**2)
    is_warm = (share < _MOST_SHARE) & is_reachable(model.cones, cold, warm)
    is_warm &= task.options.method._admits(model, warm)
    return select(is_warm, warm, cold), is_warm
