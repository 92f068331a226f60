"""Dahl and Andersen's primal-dual method for nonsymmetric cones."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._algebra.factors import Factor
from .._algebra.types import Count, Flag, Scalar, Truth
from .._algebra.vectors import Vector, select
from .._cones.base import Cone
from .base import Method, Step
from .embedding import Embedding, Point, Residuals
from .optimal_scaling import optimal_scaling
from .search import backtrack, is_interior, step_to_boundary

_BETA = 1e-6
_FRACTION, _CENTRING_FRACTION = 0.99, 0.8  # of the step to the boundary


class Centring(NamedTuple):
    """When active, a step aims at a central point with tau fixed, and not at mu = 0."""

    active: Flag
    cut: Scalar  # the share of the residuals to remove
    mu: Scalar  # zero leaves each block at its own mu, less the same share


class _Search(NamedTuple):
    """The correctors of one step. The affine direction comes first, and is never taken."""

    passes: Count
    alpha: Scalar  # the step to the boundary along the best direction
    cut: Scalar  # the share of the residuals that a full step along it removes
    gamma: Scalar  # for the next pass
    weight: Scalar
    going: Flag

    def after(
        self, reach: Scalar, active: Flag, correctors: Count, corrects: bool
    ) -> tuple["_Search", Flag]:
        """The search after a direction of that reach, and whether it is the best now."""
        cut = 1 - self.gamma * ~active
        progress, best = reach * cut, self.alpha * self.cut
        # A first step that falls far short is tried again with less weight and more centring.
        first = (self.passes == 1) & ~active
        worse = progress < best * jnp.where(first, 0.3, 1)
        retry = first & (worse if corrects else reach < 0.1)
        is_best = ~(retry | worse & ~first)
        reach, cut = select(is_best, (reach, cut), (self.alpha, self.cut))
        alpha = jnp.minimum(reach, 1)
        gamma = (1 - alpha) * jnp.minimum((1 - alpha) ** 2, 0.25)
        gamma = jnp.where(self.passes == 0, gamma, self.gamma)
        gained = progress - best > 0.05 * (1 - best)
        again = (self.passes < correctors) & (alpha < 0.9) & (first | gained)
        search = _Search(
            self.passes + 1,
            jnp.where(retry, 0, reach),
            cut,
            jnp.where(retry, jnp.maximum(gamma, (1 - alpha) / 10 if corrects else 0.8), gamma),
            jnp.where(retry, alpha / 2, 1),
            (self.passes == 0) | retry | again,
        )
        return search, is_best


class DahlAndersen(Method):
    """The primal-dual method behind MOSEK, and the default.

    Args:
        corrector: Whether to use the third-order corrector.
        scaling: "bfgs", or "optimal" for the scaling of least xi in the exponential
            and power cones.
        max_correctors: How often the corrector may be recomputed on one factorisation.
            1 is the paper's method. None chooses by the cost of factoring.
    """

    corrector: bool = eqx.field(static=True, default=True)
    scaling: Literal["bfgs", "optimal"] = eqx.field(static=True, default="bfgs")
    max_correctors: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.scaling not in ("bfgs", "optimal"):
            raise ValueError(f"scaling must be 'bfgs' or 'optimal', not {self.scaling!r}")
        if self.max_correctors is not None and self.max_correctors < 1:
            raise ValueError(f"max_correctors must be at least 1, not {self.max_correctors}")

    def _scaling(self, cone: Cone, s: Vector, z: Vector) -> Factor:
        return optimal_scaling(cone, s, z) if self.scaling == "optimal" else cone._scaling(s, z)

    def _step(
        self, model: Embedding, w: Point, r: Residuals, centring: Centring | None = None
    ) -> Step:
        cones, mu, zero = model.cones, model.mu(w), jnp.zeros(())
        active, cut, goal = centring or Centring(jnp.array(False), zero, zero)
        newton = model.linearise(w, r, cones.factor(self._scaling, w.s, w.z))
        aims = tuple(
            jnp.where(active, jnp.where(goal > 0, goal, (1 - cut) * own), mu)
            for own in cones.local_mu(w.s, w.z)
        )
        deviations = cones.off_centre(newton.W, w.s, w.z, aims)
        fraction = jnp.where(active, _CENTRING_FRACTION, _FRACTION)

        def combined(gamma: Scalar, weight: Scalar, d: Point) -> Point:
            """The direction (57), with `weight` times the corrector of `d`."""
            share = jnp.where(active, 1, gamma)

            def centrality(
                cone: Cone, W: Factor, v: Vector, deviation: Vector, *pair: Vector
            ) -> Vector:
                rhs = v * (share - 1) - deviation * share
                return rhs - cone._correction(W, *pair) * weight if self.corrector else rhs

            blocks = newton.W, newton.scaled_z, deviations, w.s, w.z, d.s, d.z
            product = gamma * mu - w.tau * w.kappa - self.corrector * weight * d.tau * d.kappa
            return newton.direction(
                jnp.where(active, cut, 1 - gamma),
                cones.vector(centrality, *blocks),
                jnp.where(active, 0, product),
                free_tau=~active,
            )

        def attempt(carry: tuple[_Search, Point]) -> tuple[_Search, Point]:
            search, best = carry
            d = combined(search.gamma, search.weight, best)
            reach = step_to_boundary(cones, w, d, 1 / fraction)
            search, is_best = search.after(reach, active, correctors, self.corrector)
            return search, select(is_best, d, best)

        # A warm start is off centre, where further correctors gain the most.
        usual = jnp.where(model.is_warm, 4, model.affordable_solves())
        correctors = jnp.asarray(self.corrector * (self.max_correctors or usual))
        start = (
            _Search(jnp.array(0), zero, zero, zero, zero, jnp.array(True)),
            jax.tree.map(jnp.zeros_like, w),
        )
        search, d = jax.lax.while_loop(lambda carry: carry[0].going, attempt, start)

        def accepts(alpha: Scalar) -> Flag:
            return in_neighbourhood(model, w.moved(alpha, d), ~active)

        alpha = backtrack(accepts, fraction * search.alpha)
        point = select(alpha > 0, w.moved(alpha, d), w)
        if centring is None:
            return Step.of(point, alpha)
        squares = cones.max(lambda _, e, aim: e @ e / jnp.where(aim > 0, aim, 1), deviations, aims)
        return Step.of(point, alpha, 1, jnp.sqrt(squares))


def in_neighbourhood(model: Embedding, w: Point, with_tau: Truth = True) -> Flag:
    """The one-sided neighbourhood N(beta) of the paper's (17)."""
    shadow_mu = model.cones.largest_shadow_mu(w.s, w.z)
    shadow_mu = jnp.maximum(shadow_mu, with_tau / (w.tau * w.kappa))
    return is_interior(model.cones, w) & (_BETA * model.mu(w) * shadow_mu <= 1)
