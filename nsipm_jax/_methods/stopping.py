"""How far an iterate is from a solution, and from each certificate.

The rules of Dahl and Andersen's section 8.3 must hold in the user's units, which is the promise,
and in the scaled ones, which keeps the answer the same whatever units the user chose.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.types import Cols, Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, infinity, max_norm, select, when
from .._model.data import Data
from .._model.solution import Errors
from .._prepare.equilibrate import Scales
from .certificates import holds_by_entries, ray_residuals
from .embedding import Embedding, Point, Residuals

_GREATER_GAP = 10  # the paper takes the lesser of two gaps; the greater may be this much more
_MOST_TIGHTENING = 100  # of the gap, by an offset that cancels most of the objective
_SCALED_UNIT = 10  # about the norm of the scaled b and c, whose typical entry is one
_MOST_STRICTER_RAY = 1e5  # than ours, that the user's units count; beyond that lies only rounding
_NOISE = 1e-4  # of the objective's rounding error counts as gap, or a far point would pass


class Units(NamedTuple):
    """What errors are relative to."""

    scales: Scales
    b_size: Scalar
    c_size: Scalar
    offset: Scalar
    sign: Number  # from the objective that is minimised to the one that is shown

    def objectives(self, data: Data, w: Point, r: Residuals) -> tuple[Scalar, Scalar]:
        """The primal and the dual one in the user's units, without the offset."""
        curved, scale = w.x @ r.Px / (2 * w.tau), self.scales.primal * self.scales.dual
        primal, dual = (data.c @ w.x + curved) / w.tau, -(data.b @ w.z + curved) / w.tau
        return (primal + data.constant) / scale, (dual + data.constant) / scale


class Distances(NamedTuple):
    """From each conclusion, in the order of `Status`."""

    optimal: Scalar  # by norms
    primal_infeasible: Scalar
    dual_infeasible: Scalar
    componentwise: Scalar  # from a solution, in the worst row, column or block


def _gap(w: Point, r: Residuals) -> Scalar:
    gaps = (sz := w.s @ w.z), jnp.abs(sz + w.x @ r.dual - w.z @ r.primal)
    return jnp.maximum(jnp.minimum(*gaps), jnp.maximum(*gaps) / _GREATER_GAP) / w.tau**2


def errors(data: Data, w: Point, r: Residuals, units: Units) -> Errors:
    """The three that the tolerance applies to."""
    return _errors(w, r, units, units.objectives(data, w, r), _gap(w, r))


def _errors(
    w: Point, r: Residuals, units: Units, objectives: tuple[Scalar, Scalar], gap: Scalar
) -> Errors:
    rows, cols, primal, dual = units.scales
    shown = jnp.maximum(1, jnp.abs(objectives[0] + units.offset))
    size = jnp.clip(jnp.minimum(*map(jnp.abs, objectives)), 1, _MOST_TIGHTENING * shown)
    return Errors(
        max_norm(r.primal * (1 / rows)) / (w.tau * primal * (1 + units.b_size)),
        max_norm(r.dual * (1 / cols)) / (w.tau * dual * (1 + units.c_size)),
        gap / (primal * dual * size),
    )


def optimality(
    model: Embedding, w: Point, r: Residuals, units: Units, near: Scalar, has_gap: Truth = True
) -> tuple[Scalar, Scalar]:
    """The error by norms, and within `near` of a solution the componentwise one."""
    data, (_, _, primal, dual), sizes = model.data, units.scales, r.sizes
    shown, own_gap = units.objectives(data, w, r), _gap(w, r)
    user = _errors(w, r, units, shown, own_gap)
    residual = max_norm(r.primal, r.dual) / (_SCALED_UNIT * w.tau)
    residual = jnp.maximum(residual, jnp.maximum(user.primal, user.dual))
    objectives = [v * primal * dual - data.constant for v in shown]
    size = jnp.maximum(1 / _SCALED_UNIT, jnp.minimum(*map(jnp.abs, objectives)))
    noise = _NOISE * epsilon() * (jnp.abs(w.x) @ sizes.cols + jnp.abs(w.z) @ sizes.rows) / w.tau**2
    least = jnp.minimum(size, _MOST_TIGHTENING * jnp.maximum(primal * dual, jnp.abs(objectives[0])))
    gap = jnp.maximum(user.gap, jnp.maximum(own_gap / size, noise / least))
    optimal = jnp.maximum(residual, gap * has_gap)

    def componentwise() -> Scalar:
        padded = (jnp.abs(w.s) + sizes.least_row) * (jnp.abs(w.z) + sizes.least_col)
        terms = data.cones.by_block(jnp.abs(w.s * w.z)) + data.cones.by_block(padded, jnp.min)
        products = data.cones.by_block(w.s * w.z) / terms
        return jnp.maximum(r.componentwise(), has_gap * max_norm(products))

    return optimal, when(optimal <= near, componentwise, infinity)


def distances(
    model: Embedding, w: Point, r: Residuals, units: Units, near: Scalar, has_gap: Truth
) -> Distances:
    """The costly measures are taken only within `near` of a conclusion."""
    data, (rows, cols, primal, dual) = model.data, units.scales
    Atz, Ax_s = ray_residuals(data, w, r)

    def of_ray(gain: Scalar, *residuals: tuple[Cols | Rows, Cols | Rows | Number]) -> Scalar:
        largest = max_norm(*(v * jnp.clip(unit, 1, _MOST_STRICTER_RAY) for v, unit in residuals))
        return select(gain > 0, largest / gain, infinity())

    no_primal = of_ray(-data.b @ w.z, (Atz, primal / cols))
    no_dual = of_ray(-data.c @ w.x, (Ax_s, dual / rows), (r.Px, primal / cols))
    ray, for_dual = jnp.minimum(no_primal, no_dual), no_dual < no_primal
    is_false = when(ray <= near, lambda: ~holds_by_entries(model, w, for_dual), lambda: ray < 0)
    no_primal, no_dual = (
        select(is_false | other, infinity(), ray) for other in (for_dual, ~for_dual)
    )
    optimal, componentwise = optimality(model, w, r, units, near, has_gap)
    return Distances(optimal, no_primal, no_dual, componentwise)
