"""The dense solver of the Newton system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from .._factors import Blocks, Form
from .._matrix import Pattern
from .elimination import factor_dense, solve_dense
from .loops import rounding_margin
from .newton import NewtonSolver, NewtonSystem, Pair, regularisation
from .symbolic import too_large


def _equalities(layout: tuple[Blocks, ...]) -> slice:
    return next((b.span for b in layout if b.form is Form.equality), slice(0, 0))


class DenseSolver(NewtonSolver):
    """Eliminates the cones' rows by a matrix product, and factors the rest densely.

    Args:
        memory_limit: A problem that would need more bytes is refused.
    """

    def analyse(self, P: Pattern | None, A: Pattern, layout: tuple[Blocks, ...]) -> None:
        (m, n), span = A.shape, _equalities(layout)
        if 3 * 8 * (m * n + (n + span.stop - span.start) ** 2) > self.memory_limit:
            raise too_large(self.memory_limit)

    def factor(self, system: NewtonSystem, options: dict[str, Any]) -> Any:
        WA = jax.vmap(system.W.mv, 1, 1)(system.A.to_dense())
        span = _equalities(system.W.layout)
        equalities = WA[span]
        cones = jnp.concatenate([WA[: span.start], WA[span.stop :]])
        H = cones.T @ cones + (0 if system.P is None else system.P.to_dense())
        primal, dual = regularisation(H.dtype, options)
        margin = rounding_margin(H.dtype) * options.get("caution", 1.0)
        H += jnp.diag(primal + margin * jnp.diag(H))
        # Cholesky is faster but can fail, so it needs a caller that can try again.
        if len(equalities) == 0 and "caution" in options:
            factors = jax.lax.linalg.cholesky(H.T, symmetrize_input=False).T
        else:
            corner = -dual * jnp.eye(len(equalities), dtype=H.dtype)
            factors = factor_dense(jnp.block([[H, equalities.T], [equalities, corner]]))
        return factors, cones

    def substitute(self, system: NewtonSystem, factors: Any, rhs: Pair) -> Pair:
        (factors, cones), (r_x, r_y), span = factors, rhs, _equalities(system.W.layout)
        start, stop = span.start, span.stop
        r_cones = jnp.concatenate([r_y[:start], r_y[stop:]])
        reduced = jnp.concatenate([r_x + r_cones @ cones, r_y[start:stop]])
        is_lu = isinstance(factors, tuple)
        reduced = solve_dense(factors, reduced) if is_lu else cho_solve((factors.T, True), reduced)
        x, multipliers = jnp.split(reduced, [len(r_x)])
        y = cones @ x - r_cones
        y = jnp.concatenate([y[:start], multipliers, y[start:]])
        return x, y
