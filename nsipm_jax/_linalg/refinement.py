"""Solving the true Newton system with the factors of a regularised one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._algebra.types import Count, Flag, Scalar
from .._algebra.vectors import max_norm
from .newton import NewtonSystem, Pair
from .solver import LinearSolver, NewtonSolver

_MOST_PASSES, _MOST_SLOW_PASSES, _MEMORY = 20, 6, 3


class Border(NamedTuple):
    """One more unknown: K y + theta column = rhs, with theta = row'y + constant.

    K alone is singular if equations conflict, so the two are refined together.
    """

    column: Pair
    response: Pair  # the solve with the column
    row: Pair  # scaled so that theta follows from the solve without the column
    constant: Scalar


class _Search(NamedTuple):
    solution: Float[Array, " order+1"]
    residual: Float[Array, " order"]  # over what is allowed
    steps: Float[Array, "memory order+1"]
    images: Float[Array, "memory order"]  # orthonormal
    error: Scalar
    passes: Count
    slow: Count


def inner(a: Pair, b: Pair) -> Scalar:
    return a[0] @ b[0] + a[1] @ b[1]


def _plus(a: Pair, scalar: Scalar, b: Pair) -> Pair:
    return a[0] + scalar * b[0], a[1] + scalar * b[1]


class Factorisation:
    """The one place where the Newton system meets a lineax solver."""

    def __init__(self, system: NewtonSystem, solver: LinearSolver) -> None:
        self.system = system
        operator = system if isinstance(solver, NewtonSolver) else system.quasi_definite()
        state = solver.init(operator, {})

        def once(rhs: Pair) -> Pair:
            # A failure shows as NaN, which ends the step. Raising would end a whole batch.
            solution: Pair = lx.linear_solve(operator, rhs, solver, state=state, throw=False).value
            return solution

        # `jit` has each traced once for all its uses.
        self.once, self._mv = jax.jit(once), jax.jit(lambda vector: system.mv(vector))

    def _pass(self, rhs: Pair, border: Border | None) -> tuple[Pair, Scalar, Pair]:
        """A solution, its theta, and the right-hand side that they really solve."""
        y = self.once(rhs)
        if border is None:
            return y, jnp.zeros(()), self._mv(y)
        theta = inner(border.row, y) + border.constant
        y = _plus(y, -theta, border.response)
        return y, theta, _plus(self._mv(y), theta, border.column)

    def solve(self, rhs: Pair, allowed: Pair, border: Border | None = None) -> tuple[Pair, Scalar]:
        """Refine until no residual exceeds `allowed`."""
        y, theta, image = self._pass(rhs, border)
        residual = [(b - p) / a for b, p, a in zip(rhs, image, allowed, strict=True)]
        error, n = jnp.maximum(*map(max_norm, residual)), len(rhs[0])

        def refined() -> tuple[Pair, Scalar]:
            start = jnp.concatenate([*y, theta[None]]), jnp.concatenate(residual), error
            linear = border and border._replace(constant=jnp.zeros(()))
            solution = self._orthomin(*start, jnp.concatenate(allowed), linear)
            return (solution[:n], solution[n:-1]), solution[-1]

        return jax.lax.cond(error > 1, refined, lambda: (y, theta))

    def _orthomin(
        self, solution: Array, residual: Array, error: Scalar, scale: Array, border: Border | None
    ) -> Array:
        """Regularisation spoils a few directions, along which plain refinement crawls."""
        n = self.system.A.shape[1]

        def improve(search: _Search) -> _Search:
            rhs = search.residual * scale
            y, theta, product = self._pass((rhs[:n], rhs[n:]), border)
            step, image = jnp.concatenate([*y, theta[None]]), jnp.concatenate(product) / scale
            overlaps = search.images @ image
            step, image = step - overlaps @ search.steps, image - overlaps @ search.images
            size, along = jnp.sqrt(image @ image), image @ search.residual
            step, image = (jnp.where(size > 0, v / size, 0) for v in (step, image))
            length, slot = jnp.where(size > 0, along / size, 0), search.passes % _MEMORY
            residual = search.residual - length * image
            error = max_norm(residual)
            return _Search(
                search.solution + length * step,
                residual,
                search.steps.at[slot].set(step),
                search.images.at[slot].set(image),
                error,
                search.passes + 1,
                jnp.where(error < search.error / 2, 0, search.slow + 1),
            )

        def unfinished(search: _Search) -> Flag:
            patient = (search.passes < _MOST_PASSES) & (search.slow < _MOST_SLOW_PASSES)
            return (search.error > 1) & patient

        steps, images = (jnp.zeros((_MEMORY, len(v))) for v in (solution, residual))
        zero = jnp.zeros((), jnp.uint32)
        start = _Search(solution, residual, steps, images, error, zero, zero)
        return jax.lax.while_loop(unfinished, improve, start).solution
