"""The Newton directions of the homogeneous model, and the regularisation of their system."""

import weakref
from typing import NamedTuple

import jax.numpy as jnp

from .._algebra.factors import BlockDiagonal
from .._algebra.types import Cols, Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, max_norm, select
from .._linalg.newton import NewtonSystem, Regularisation
from .._linalg.refinement import Accuracy, Border, Factorisation, inner
from .embedding import Embedding, Point, Residuals, Sizes

# Times the least shifts that a factorisation needs, which are about 1e-13. Along a free direction
# of x or of the equations' multipliers, a step moves by its rounding error over the shift.
_SHIFT = 30
_X_CANCELLATION = 1e3  # of a row's terms over its result, which suggests a free direction
# Of mu and of its root, that a solve may leave. A block off centre has far less room than the root.
_RESIDUAL_SHARE, _CENTRALITY_SHARE = 1e-3, 1e-4


class Newton(NamedTuple):
    """Directions from one factorisation, with theta = dtau / tau.

    Towards a solution, where tau >= kappa, a direction is found as d + theta w. Every right-hand
    side then shrinks with mu. The usual column (c, -b) tau does not, and its rounding error would
    swamp the last iterations. Towards a certificate tau vanishes, and that column is the small one.
    """

    w: Point
    r: Residuals
    W: BlockDiagonal
    factorisation: Factorisation
    border: Border  # for a direction that removes all of the residuals
    accuracy: Accuracy
    scaled_z: Rows  # W^-T z
    primal_column: Rows
    slope: Scalar
    pivot: Scalar

    def direction(
        self, cut: Number, centrality: Rows, product: Scalar, free: Truth = True
    ) -> Point:
        """Removes the share `cut` of the residuals, with W ds + W^-T dz = centrality and
        tau dkappa + slope dtau / tau = product. Unless tau is `free`, dtau is zero."""
        (w, r, W, factorisation, border), A = self[:5], self.factorisation.system.A
        constant = free * (cut * border.constant + (cut * w.gap() + product) / self.pivot)
        border = border._replace(
            row=(free * border.row[0], free * border.row[1]), constant=constant
        )
        rhs = -cut * r.dual, -cut * W.mv(r.primal) - centrality
        (dx, scaled_dz), theta, _ = factorisation.solve(rhs, self.accuracy, border)
        # From the linear equation, since W's computed inverse is not quite its inverse.
        ds = (-cut * r.primal - theta * self.primal_column - A.mv(dx)) * ~W.is_equation
        d, along = (dx, ds, W.rmv(scaled_dz)), theta * (w.tau >= w.kappa)
        dx, ds, dz = (v + along * own for v, own in zip(d, w[:3], strict=True))
        return Point(dx, ds, dz, theta * w.tau, (product - theta * self.slope) / w.tau)


def newton_system(model: Embedding, W: BlockDiagonal, shifts: Regularisation) -> NewtonSystem:
    plan = type(None) if model.plan is None else weakref.ref(model.plan)
    return NewtonSystem(model.data.P, model.data.A, W, shifts, plan)


def relative_shifts(model: Embedding, w: Point, sizes: Sizes, variables: Number) -> Regularisation:
    """Each is a multiple of the size of an equation's terms over that of its unknown."""
    rows, cols = sizes.floored
    primal = cols / (jnp.abs(w.x) + sizes.least_row)
    dual = rows / (jnp.abs(w.z) + sizes.least_col) * model.cones.is_equation
    return Regularisation(variables * primal, _SHIFT * dual, model.caution)


def _regularised(model: Embedding, w: Point, sizes: Sizes) -> tuple[Regularisation, Cols]:
    """The shifts, and a pull towards the least norm for an x whose terms cancel.

    What is free in it would stay as the rest shrinks, until its rounding swamped the rest. So the
    shift then acts on x itself as well as on its change. It is also relative to the rest alone,
    unless tau may be vanishing, which makes any row cancel.
    """
    b, c = model.data.b, model.data.c
    cancellation = max_norm(jnp.where(b != 0, sizes.rows / (abs(w.s) + abs(b) * w.tau), 0))
    x_is_ray = (w.tau < w.kappa) & (c @ w.x < b @ w.z)
    cancels = (cancellation > _X_CANCELLATION) & ~x_is_ray
    # It sets in gradually, since a mere offset in x makes rows cancel a little.
    share = jnp.maximum(1 / cancellation, (_X_CANCELLATION / cancellation) ** 2)
    rest = w.x * jnp.where(cancels & (w.tau >= w.kappa), share, 1)
    shifts = relative_shifts(model, w._replace(x=rest), sizes, _SHIFT)
    return shifts, -shifts.shifts()[0] * w.x * cancels


def linearise(
    model: Embedding, w: Point, r: Residuals, W: BlockDiagonal, mu: Scalar, slope: Scalar
) -> Newton:
    """Factors the Newton system at `w`, with W'W in place of mu F''(s)."""
    (_, c, A, b, *_), (rows, cols, *_) = model.data, r.sizes
    shifts, pull = _regularised(model, w, r.sizes)
    factorisation = Factorisation(newton_system(model, W, shifts), model.solver)
    rows = _RESIDUAL_SHARE * mu + epsilon() * rows
    rows = jnp.where(W.is_equation, rows, _CENTRALITY_SHARE * jnp.sqrt(mu))
    accuracy = Accuracy(
        allowed=(_RESIDUAL_SHARE * mu + epsilon() * cols, rows),
        pull=pull,
    )

    z, sz, is_shifted = w.z * ~W.is_equation, w.s @ w.z, w.tau >= w.kappa
    scaled_s, scaled_primal, scaled_z = W.mv(w.s), W.mv(r.primal), W.dual_mv(z)
    dual, primal = select(is_shifted, r[:2], (c * w.tau, -b * w.tau))
    column = dual, select(is_shifted, scaled_primal - scaled_s - scaled_z, W.mv(primal))
    response = factorisation.once(column)
    # The third equation of the model, rewritten with the first so that nothing cancels. Near a
    # solution the rows of Zero join in; near a certificate their errors would swamp tau kappa.
    z = select(is_shifted, z, w.z)
    row = select(is_shifted, r.dual - A.rmv(z), dual + r.Px), scaled_s - scaled_primal
    corner = select(is_shifted, z @ primal - sz, w.x @ row[0])
    pivot = slope + jnp.maximum(inner(row, response) + corner, 0)
    border = Border(column, response, (row[0] / pivot, row[1] / pivot), -(z @ r.primal) / pivot)
    return Newton(w, r, W, factorisation, border, accuracy, scaled_z, primal, slope, pivot)
