"""The derivative of a solution, by implicit differentiation of the equations of its `Tangent`.

It is linear in one solve, so JAX derives reverse mode from it, and every piece is differentiable
again, which gives the higher orders.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra.types import Cols, Flag, Rows, Scalar
from .._algebra.vectors import select
from .._linalg.newton import Pair
from .._methods.embedding import Embedding
from .._methods.tangent import Tangent
from .._model.data import Data, Triple
from .._prepare.equilibrate import Scales
from .._runtime.symbolic import pieces

Flat = Float[Array, " both"]  # the variables, then the rows


def differentiable(
    model_of: Callable[[Scales, Data], Embedding],
    data: Data,
    smoothing: Scalar | None,
    scales: Scales,
    point: Triple,
    is_exact: Flag,
    solved: Flag,
) -> Triple:
    """`point`, as the function of the data and of mu that it is if they were `solved`."""

    @jax.custom_jvp
    def f(data: Data, smoothing: Scalar | None, scales: Scales, point: Triple, *_: Flag) -> Triple:
        return point

    @f.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Triple, Triple]:
        (data, smoothing, scales, _, is_exact, solved), point = primals, f(*primals)
        model = model_of(scales, data)
        # A harmless point stands in for a failure, so that no NaN reaches a shared gradient.
        at = select(solved, point, Triple(*jax.lax.stop_gradient(model.start())[:3]))
        tangent = Tangent(model, at, is_exact & solved, smoothing, can_fail=False)
        moved = _moved_equations(tangent, (data, smoothing), tangents[:2])
        change = _response(tangent, smoothing, *(jnp.where(solved, -v, 0) for v in moved))
        return point, Triple(*(jnp.where(solved, v, 0) for v in change))

    return f(data, smoothing, scales, point, is_exact, solved)


def _moved_equations(
    tangent: Tangent, given: tuple[Data, Scalar | None], changes: tuple[Data, Scalar | None]
) -> tuple[Cols, Rows, Rows]:
    point, faces = tangent.point, tangent.faces

    def equations(data: Data, smoothing: Scalar | None) -> tuple[Cols, Rows, Rows]:
        centrality = data.cones.off_centre(faces.W, *faces.inner, faces.levels(smoothing))
        return data.dual_residual(point, jnp.ones(())), data.A.mv(point.x) - data.b, centrality

    moved: tuple[Cols, Rows, Rows] = jax.jvp(equations, given, changes)[1]
    return moved


def _response(
    tangent: Tangent, smoothing: Scalar | None, dual: Cols, primal: Rows, centrality: Rows
) -> Triple:
    faces, A, zero = tangent.faces, tangent.model.data.A, jnp.zeros_like(primal)
    W = faces.W

    def parts(flat: Flat) -> Pair:
        return tuple(pieces(flat, [dual.size]))  # type: ignore[return-value]

    def give(y: Rows, e: Rows) -> Rows:
        return faces.cones.give(W, *faces.inner, faces.levels(smoothing), y, e)

    def bent(sides: Pair, scaled_ds: Rows, scaled_dz: Rows) -> Pair:
        if faces.may_bend is False:
            return sides
        bend = faces.bend(scaled_ds, scaled_dz)
        return sides[0] + A.rmv(W.rmv(faces.loose(bend))), sides[1] + bend

    def matrix(flat: Flat) -> Flat:
        x, y = parts(flat)
        top, bottom = tangent.mv((x, y))
        bottom += jnp.where(faces.is_central, y - give(y, zero), 0)
        return jnp.concatenate(bent((top, bottom), W.mv(A.mv(x)), -y))

    def solve(_: object, rhs: Flat) -> Flat:
        solution = jnp.concatenate(tangent.solution(parts(rhs)))
        return jnp.where(jnp.isfinite(solution), solution, 0)

    rhs = bent(tangent.rhs(dual, primal, give(zero, centrality)), W.mv(primal), zero)
    # The matrix is symmetric, but the derivative of a bend is not.
    solution = jax.lax.custom_linear_solve(
        matrix, jnp.concatenate(rhs), solve, solve, symmetric=faces.may_bend is False
    )
    return tangent.direction(parts(solution), primal)
