"""The dense solver of the Newton system."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx

from .._factors import Blocks, Form
from .._matrix import Pattern
from .kernels import rounding_margin
from .ldl import factor_dense, solve_dense
from .newton import NewtonSolver, NewtonSystem, Pair, regularisation
from .symbolic import too_large


def _equalities(layout: tuple[Blocks, ...]) -> slice:
    return next((b.span for b in layout if b.form is Form.equality), slice(0, 0))


class DenseSolver(NewtonSolver):
    """Eliminates the cones' rows by a matrix product, and factors the rest by LU.

    Args:
        memory_limit: A problem that would need more bytes is refused.
    """

    def analyse(self, P: Pattern | None, A: Pattern, layout: tuple[Blocks, ...]) -> None:
        (m, n), span = A.shape, _equalities(layout)
        if 3 * 8 * (m * n + (n + span.stop - span.start) ** 2) > self.memory_limit:
            raise too_large(self.memory_limit)

    def init(self, operator: NewtonSystem, options: dict[str, Any]) -> Any:  # type: ignore[override]
        WA = jax.vmap(operator.W.mv, 1, 1)(operator.A.to_dense())
        span = _equalities(operator.W.layout)
        equalities = WA[span]
        cones = jnp.concatenate([WA[: span.start], WA[span.stop :]])
        H = cones.T @ cones + (0 if operator.P is None else operator.P.to_dense())
        primal, dual = regularisation(H.dtype, options)
        H += jnp.diag(primal + rounding_margin(H.dtype) * jnp.diag(H))
        corner = -dual * jnp.eye(len(equalities), dtype=H.dtype)
        matrix = jnp.block([[H, equalities.T], [equalities, corner]])
        return factor_dense(matrix), cones, jnp.zeros((span.start, 0))

    def compute(self, state: Any, vector: Pair, options: dict[str, Any]) -> Any:
        (factors, cones, marker), (r_x, r_y) = state, vector
        start, stop = len(marker), len(marker) + len(r_y) - len(cones)
        r_cones = jnp.concatenate([r_y[:start], r_y[stop:]])
        reduced = jnp.concatenate([r_x + r_cones @ cones, r_y[start:stop]])
        x, multipliers = jnp.split(solve_dense(factors, reduced), [len(r_x)])
        y = cones @ x - r_cones
        y = jnp.concatenate([y[:start], multipliers, y[start:]])
        return (x, y), lx.RESULTS.successful, {}
