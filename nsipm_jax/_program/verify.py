"""The last word on a status, spoken on the user's own data."""

import jax.numpy as jnp

from .._algebra.types import Count, Flag, Rows, Scalar, Truth
from .._algebra.vectors import max_norm
from .._methods.embedding import Point, Residuals
from .._methods.stopping import Units, measure
from .._model.data import Data, Triple
from .._model.solution import Errors
from .._model.status import Status
from .._prepare.arrange import INFINITE_BOUND

_LEEWAY = 50.0


def finite_part(b: Rows) -> Rows:
    return jnp.where(b == INFINITE_BOUND, 0, b)


def normalised(data: Data, point: Triple, status: Count) -> Triple:
    """A certificate alone, with b'z = -1 or c'x = -1; any other point as it is."""
    x, _, z = point
    no_primal, no_dual = status == Status.primal_infeasible, status == Status.dual_infeasible
    primal = jnp.where(no_dual, -1 / (data.c @ x), 1.0 - no_primal)
    dual = jnp.where(no_primal, -1 / (data.b @ z), 1.0 - no_dual)
    return Triple(point.x * primal, point.s * primal, point.z * dual)


def verified(
    data: Data,
    point: Triple,
    status: Count,
    units: Units,
    tol: Scalar,
    smoothed: Truth,
    rounding: float,
) -> tuple[Count, Errors]:
    """Withdraw any claim that does not hold on the user's own data, which has that `rounding`."""
    w = Point(*point, jnp.ones(()), jnp.zeros(()))
    primal = data.A.mv(w.x) + w.s - data.b
    r = Residuals(
        data.dual_residual(point, w.tau),
        jnp.where(data.b == INFINITE_BOUND, 0, primal),
        data.Px(w.x),
    )
    m = measure(data._replace(b=finite_part(data.b)), w, r, units)
    A, P = (M and M.with_values(jnp.abs(M.values)) for M in (data.A, data.P))
    sizes = data._replace(A=A, P=P)  # type: ignore[arg-type]
    row_terms = max_norm(sizes.A.mv(jnp.abs(w.x)))
    col_terms = max_norm(sizes.A.rmv(jnp.abs(w.z)) + sizes.Px(jnp.abs(w.x)))

    def holds(error: Scalar, terms: Scalar, eps: float = float(jnp.finfo(w.x.dtype).eps)) -> Flag:
        """A residual within tol of the terms that it sums may exceed tol a little.

        One that is only their rounding error passes too, since no vector does better.
        """
        return error <= jnp.maximum(tol * jnp.clip(terms, 1, _LEEWAY), _LEEWAY * eps * terms)

    feasible = holds(m.primal, row_terms / (1 + units.b_size), rounding) & holds(
        m.dual, col_terms / (1 + units.c_size)
    )
    for claim, sound, otherwise in (
        (Status.optimal, feasible & (smoothed | (m.gap <= tol)), Status.inaccurate),
        (Status.primal_infeasible, holds(m.user.primal_infeasible, col_terms), Status.stalled),
        (
            Status.dual_infeasible,
            holds(m.user.dual_infeasible, jnp.maximum(row_terms, col_terms)),
            Status.stalled,
        ),
    ):
        status = jnp.where((status == claim) & ~sound, int(otherwise), status)
    return status, Errors(m.primal, m.dual, m.gap)
