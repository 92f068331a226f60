"""Solving the true Newton system with the factors of a regularised one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._vectors import Scalar, dots, max_norm
from .newton import TUNE, NewtonSystem, Pair, tune

_MOST_PASSES, _MOST_SLOW_PASSES, _MEMORY = 16, 3, 3


class _Search(NamedTuple):
    solution: Float[Array, " order"]
    residual: Float[Array, " order"]  # over what is allowed
    steps: Float[Array, "memory order"]
    images: Float[Array, "memory order"]  # orthonormal
    error: Scalar
    count: Any
    slow: Any


class Factorisation(NamedTuple):
    system: NewtonSystem
    solver: lx.AbstractLinearSolver[Any]
    state: Any

    def _once(self, rhs: Pair) -> Pair:
        # Calling `compute` directly skips lineax's scans for NaN and its host callbacks.
        return self.solver.compute(self.state, rhs, {})[0]

    def solve(self, rhs: Pair, allowed: Pair, trusted: Any = False) -> tuple[Pair, Any]:
        """Refine until no residual exceeds `allowed`, and say if that was needless.

        A `trusted` factorisation gets one pass, unchecked.
        """
        first = self._once(rhs)

        def checked() -> tuple[Pair, Any]:
            product = self.system.mv(first)
            residual = tuple((b - p) / a for b, p, a in zip(rhs, product, allowed, strict=True))
            error = jnp.maximum(*map(max_norm, residual))
            solution = jax.lax.cond(error > 1, lambda: self._refined(first, residual, allowed, error), lambda: first)
            return solution, error < tune("trust", 0.3)

        return jax.lax.cond(trusted, lambda: (first, jnp.array(True)), checked)

    def _refined(self, solution: Pair, residual: Any, allowed: Pair, error: Scalar) -> Pair:
        """Orthomin. Regularisation spoils a few directions, along which plain refinement crawls."""
        n, scale = len(solution[0]), jnp.concatenate(allowed)

        def improve(search: _Search) -> _Search:
            rhs = search.residual * scale
            pair = self._once((rhs[:n], rhs[n:]))
            step, image = jnp.concatenate(pair), jnp.concatenate(self.system.mv(pair)) / scale
            overlaps = search.images @ image
            step, image = step - overlaps @ search.steps, image - overlaps @ search.images
            square, along = dots((image, image), (image, search.residual))
            size = jnp.sqrt(square)
            step, image = (jnp.where(size > 0, v / size, 0) for v in (step, image))
            length, slot = jnp.where(size > 0, along / size, 0), search.count % _MEMORY
            residual = search.residual - length * image
            error = max_norm(residual)
            return _Search(
                search.solution + length * step,
                residual,
                search.steps.at[slot].set(step),
                search.images.at[slot].set(image),
                error,
                search.count + 1,
                jnp.where(error < tune("gain", 0.5) * search.error, 0, search.slow + 1),
            )

        def unfinished(search: _Search) -> Any:
            return (search.error > 1) & (search.count < tune("maxref", _MOST_PASSES)) & (search.slow < tune("slow", _MOST_SLOW_PASSES))

        blank, zero = jnp.zeros((_MEMORY, len(scale))), jnp.zeros((), jnp.uint32)
        start = _Search(jnp.concatenate(solution), jnp.concatenate(residual), blank, blank, error, zero, zero)
        end = jax.lax.while_loop(unfinished, improve, start)
        if TUNE.get("debug"):
            jax.debug.print("      refine {} err {:.1e}", end.count, end.error)
        return end.solution[:n], end.solution[n:]


def factorise(
    solver: lx.AbstractLinearSolver[Any], system: NewtonSystem, balance: Any = 1.0, caution: Any = 1.0
) -> Factorisation:
    """`balance` is the size of x over that of z; `caution` multiplies the regularisation."""
    return Factorisation(system, solver, solver.init(system, {"balance": balance, "caution": caution}))
