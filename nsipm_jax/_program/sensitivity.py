"""The derivative of a central point, by implicit differentiation of

    Px + A'z + c = 0,   Ax + s = b,   z + mu F'(s) = 0.

The tangent is linear in one symmetric solve, so JAX derives reverse mode from it, and
every piece is differentiable again, which gives the higher orders.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra.factors import Form, has_form
from .._algebra.types import Cols, Flag, Rows, Scalar
from .._algebra.vectors import max_norm, select
from .._cones.product import PerBlock
from .._linalg.refinement import Factorisation
from .._methods.embedding import Embedding
from .._model.data import Data, Triple

Flat = Float[Array, " both"]  # the variables, then the rows


def central_point(
    model_of: Callable[[Data], Embedding],
    data: Data,
    smoothing: Scalar | None,
    point: Triple,
    solved: Flag,
) -> Triple:
    """`point`, as the function of the data and of mu that it is if they were `solved`."""

    @jax.custom_jvp
    def f(data: Data, smoothing: Scalar | None, point: Triple, solved: Flag) -> Triple:
        return point

    @f.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Triple, Triple]:
        (data, smoothing, _, solved), point = primals, f(*primals)
        return point, _tangent(model_of(data), data, smoothing, point, solved, tangents[:2])

    return f(data, smoothing, point, solved)


def _tangent(
    model: Embedding,
    data: Data,
    smoothing: Scalar | None,
    point: Triple,
    solved: Flag,
    changes: tuple[Data, Scalar | None],
) -> Triple:
    """The change in `point` for a change in the data and in mu; zero if not solved."""
    cones = model.cones
    # A harmless point stands in for a failure, so that no NaN reaches a shared gradient.
    x, s, z = select(solved, point, Triple(*jax.lax.stop_gradient(model.start())[:3]))
    own = jax.lax.stop_gradient(cones.central_mu(s, z))

    def levels(smoothing: Scalar | None) -> PerBlock:
        if smoothing is None:
            return own
        return tuple(jnp.where(solved & (smoothing > 0), smoothing, mu) for mu in own)

    W = cones.barrier_scaling(s, z, levels(smoothing))

    def equations(data: Data, smoothing: Scalar | None) -> tuple[Cols, Rows, Rows]:
        centrality = data.cones.off_centre(W, s, z, levels(smoothing))
        dual = data.dual_residual(Triple(x, s, z), jnp.ones(()))
        return dual, data.A.mv(x) - data.b, centrality

    _, moved = jax.jvp(equations, (data, smoothing), changes)
    dual, primal, centrality = (jnp.where(solved, -v, 0) for v in moved)
    system, n = model.system(W), len(x)
    factorisation = Factorisation(jax.lax.stop_gradient(system), model.solver)

    def solve(_: object, rhs: Flat) -> Flat:
        info = jnp.finfo(rhs.dtype)
        size = jnp.maximum(max_norm(rhs[:n]), info.eps * max_norm(rhs[n:]))
        allowed = jnp.full_like(rhs, info.eps**0.7 * size + info.tiny)
        pair, _ = factorisation.solve((rhs[:n], rhs[n:]), (allowed[:n], allowed[n:]))
        solution = jnp.concatenate(pair)
        return jnp.where(jnp.isfinite(solution), solution, 0)

    solution = jax.lax.custom_linear_solve(
        lambda v: jnp.concatenate(system.mv((v[:n], v[n:]))),
        jnp.concatenate([dual, W.mv(primal) - centrality]),
        solve,
        symmetric=True,
    )
    dx, scaled_dz = solution[:n], solution[n:]
    ds = jnp.where(has_form(W.layout, Form.equality), 0, primal - model.data.A.mv(dx))
    return Triple(*(jnp.where(solved, v, 0) for v in (dx, ds, W.rmv(scaled_dz))))
