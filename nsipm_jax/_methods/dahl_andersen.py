"""Dahl and Andersen's primal-dual method for nonsymmetric cones."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._algebra.factors import CONDENSED, Factor
from .._algebra.types import Count, Flag, Number, Scalar, Truth
from .._algebra.vectors import Vector, max_norm, select, when
from .._cones.base import Cone
from .._linalg.solver import affordable_solves
from .._runtime.control import hinted
from .base import Method, Step
from .directions import linearise
from .embedding import Embedding, Point, Residuals
from .optimal_scaling import optimal_scaling
from .search import backtrack, is_interior, step_to_boundary
from .targets import Target

_BETA = 1e-6  # the paper's, of the neighbourhood (17)
# Of the step to the boundary. An eigenvalue left near zero by a short step would block the next.
_FRACTION, _MATRIX_FRACTION = 0.99, 0.9
_LONG_STEP, _LEAST_GAIN = 0.9, 0.05  # either ends the repeated correctors
_WARM_CORRECTORS = 4  # a warm start is off centre, where they gain the most


class _Pass(NamedTuple):
    """The search for a direction on one factorisation. The affine one comes first."""

    best: Point
    alpha: Scalar  # the step to the boundary along it
    progress: Scalar  # the share of mu that such a step removes
    gamma: Scalar  # for the next pass
    number: Count
    going: Flag

    def after(self, d: Point, alpha: Scalar, target: Target, correctors: Count) -> "_Pass":
        lowers = target.lowers
        is_affine, is_first = self.number == 0, (self.number == 1) & lowers
        progress = alpha * (1 - self.gamma * lowers)
        is_worse = ~is_first & (progress < self.progress)
        gains = is_first | (progress - self.progress > _LEAST_GAIN * (1 - self.progress))
        d, alpha, progress = select(is_worse, self[:3], (d, alpha, progress))
        left = jnp.maximum(1 - alpha, 0)
        gamma = select(is_affine, left * jnp.minimum(left**2, 1 / 4), self.gamma)  # section 7
        gamma = jnp.maximum(gamma, target.least_gamma)
        again = is_affine | gains & (self.number < correctors) & (alpha < _LONG_STEP)
        return _Pass(d, alpha, progress, gamma, self.number + 1, again)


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

    def _admits(self, model: Embedding, w: Point, beta: Number = _BETA) -> Flag:
        """(17). Once each block has its own mu, beta is zero."""
        least = beta * model.mu(w)
        return (model.cones.off_path(w.s, w.z, least) <= 1) & (least <= w.tau * w.kappa)

    def _step(self, model: Embedding, w: Point, r: Residuals, target: Target) -> Step:
        cones, (mu, goals, frees_tau, lowers, *_), zero = model.cones, target, jnp.zeros(())
        W, own = cones.factor(self._scaling, w.s, w.z), cones.own_mu(w.s, w.z) + cones.is_equation
        # To centre a block, the solves must be accurate beside its own mu, however small that is.
        finest_mu = jnp.where(lowers, mu, jnp.minimum(mu, own.min(initial=jnp.inf)))
        newton = linearise(model, w, r, W, finest_mu, w.tau * w.kappa)
        # Found so, v~ shares the rounding errors of v, and they cancel in (57).
        v, deviation = newton.scaled_z, cones.off_centre(W, w.s, w.z, cones.local_mu(w.s, w.z))
        v_tilde = (v - deviation) / own

        def combined(gamma: Scalar, a: Point, corrects: Truth) -> Point:
            """(57), with the corrector of the direction `a`."""
            gamma_mu = jnp.maximum(gamma * mu * lowers, goals)
            eta = when(corrects, lambda: cones.correction(W, w.s, w.z, a.s, a.z), lambda: 0 * v)
            product = gamma * mu - w.kappa * w.tau - corrects * a.tau * a.kappa
            centrality = gamma_mu * v_tilde - v - eta
            return newton.direction(1 - gamma, centrality, product * lowers, frees_tau)

        def attempt(last: _Pass) -> _Pass:
            # The corrector is that of the affine direction, from which a step that centres is far.
            corrects = self.corrector and (last.number > 0) & (target.least_gamma == 0)
            d = combined(last.gamma, last.best, corrects)
            return last.after(d, step_to_boundary(cones, w, d, 1 / fraction), target, correctors)

        def in_neighbourhood(alpha: Scalar) -> Flag:
            new = w.moved(alpha, found.best)
            return is_interior(cones, new, roughly=True) & self._admits(
                model, new, frees_tau * _BETA
            )

        def proximity() -> Scalar:
            return jnp.sqrt(max_norm(cones.by_block((goals * v_tilde - v) ** 2) / own))

        usual = jnp.where(
            model.is_warm, _WARM_CORRECTORS, jnp.asarray(affordable_solves(*model[1:3]))
        )
        correctors = jnp.asarray(self.corrector * (self.max_correctors or usual))
        fraction: Number = _FRACTION
        nowhere = jax.tree.map(jnp.zeros_like, w)
        first = _Pass(nowhere, zero, zero, zero, jnp.array(0), jnp.array(True))
        found = jax.lax.while_loop(lambda last: hinted(last.going, usual=2), attempt, first)
        if any(blocks.form in CONDENSED for blocks in cones.layout):
            bonus = (_FRACTION - _MATRIX_FRACTION) * jnp.minimum(found.alpha, 1) ** 4
            fraction = jnp.minimum(fraction, _MATRIX_FRACTION + bonus)
        alpha = backtrack(in_neighbourhood, fraction * found.alpha)
        new = select(alpha > 0, w.moved(alpha, found.best), w)
        return Step(new, alpha, 1, when(frees_tau, lambda: zero, proximity))
