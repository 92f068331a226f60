"""Solving the true Newton system with the factors of a regularised one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax.core import max_dim, min_dim
from jaxtyping import Array, Float

from .._algebra.factors import Form, has_form
from .._algebra.types import Cols, Count, Flag, Number, Scalar
from .._algebra.vectors import infinity, max_norm, select
from .._runtime.control import hinted
from .._runtime.symbolic import pieces
from .newton import NewtonSystem, Pair
from .paired import merged
from .solver import LinearSolver, NewtonSolver

_MOST_PASSES = 60
_QUICK = 30  # plain refinement goes on while each pass divides the residual by this
_MOST_MEMORY, _MOST_REMEMBERED = 20, 10**7  # directions, and numbers in all of them
_MOST_WASTED = 4 * 10**6  # passes in a row that gain little, times the order of the system


class Border(NamedTuple):
    """One more unknown: K y + theta column = rhs, with theta = row'y + constant.

    K alone is singular if equations conflict, so the two are refined together.
    """

    column: Pair
    response: Pair  # the solve with the column
    row: Pair  # scaled so that theta follows from the solve without the column
    constant: Scalar


class Accuracy(NamedTuple):
    """How far a solution is refined."""

    allowed: Pair  # the residuals that it may leave
    patience: Number = math.inf  # passes of a search that gain little, in a row
    pull: Cols | None = None  # adds to the variables' right-hand side in the first pass alone


class _Attempt(NamedTuple):
    y: Pair
    theta: Scalar
    left: Pair  # the residual
    error: Scalar  # its size, over what is allowed
    going: Flag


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


def _plus(a: Pair, scalar: Number, b: Pair) -> Pair:
    return a[0] + scalar * b[0], a[1] + scalar * b[1]


class Factorisation:
    """The one place where the Newton system meets a lineax solver.

    Solutions are refined for the product `mv`, by default the system's own. If that may be
    singular, `rounding` gives the rounding errors of a product.
    """

    def __init__(
        self,
        system: NewtonSystem,
        solver: LinearSolver,
        mv: Callable[[Pair], Pair] | None = None,
        rounding: Callable[[Pair], Pair] | None = None,
    ) -> None:
        self.system, self._rounding, product = system, rounding, mv or system.mv
        factored, reflected = merged(system)
        operator = factored if isinstance(solver, NewtonSolver) else factored.quasi_definite()
        state = solver.init(operator, {})

        def once(rhs: Pair) -> Pair:
            # A failure shows as NaN, which ends the step. Raising would end a whole batch.
            rhs = rhs[0], reflected(rhs[1])
            x, y = lx.linear_solve(operator, rhs, solver, state=state, throw=False).value
            return x, reflected(y)

        # `jit` has each traced once for all its uses.
        self.once, self.mv = jax.jit(once), jax.jit(lambda vector: product(vector))

    def _pass(self, rhs: Pair, border: Border | None) -> tuple[Pair, Scalar, Pair]:
        """A solution, its theta, and the right-hand side that they really solve."""
        y = self.once(rhs)
        if border is None:
            return y, jnp.zeros(()), self.mv(y)
        theta = inner(border.row, y) + border.constant
        y = _plus(y, -theta, border.response)
        return y, theta, _plus(self.mv(y), theta, border.column)

    def solve(
        self, rhs: Pair, accuracy: Accuracy, border: Border | None
    ) -> tuple[Pair, Scalar, Count]:
        """Plain refinement while it is quick, and then a search, whose passes are counted."""
        n, linear = rhs[0].size, border and border._replace(constant=jnp.zeros(()))
        allowed, patience, pull = accuracy
        weights = 1 / allowed[0], 1 / allowed[1]

        def refined(old: _Attempt) -> _Attempt:
            is_first = old.error == jnp.inf
            given = old.left if pull is None else (old.left[0] + is_first * pull, old.left[1])
            own = border and border._replace(constant=is_first * border.constant)
            step, turn, image = self._pass(given, own)
            left = _plus(old.left, -1.0, image)
            error = max_norm(left[0] * weights[0], left[1] * weights[1])
            is_finite = error < jnp.inf
            new = _Attempt(_plus(old.y, 1.0, step), old.theta + turn, left, error, error > 1)
            is_quick = is_first | (error < jnp.maximum(old.error / _QUICK, 1))
            return select(
                is_quick, new._replace(going=new.going & is_finite), old._replace(going=is_quick)
            )

        def searched() -> tuple[Pair, Scalar, Count]:
            # Equations that are met well enough may conflict, which a search would amplify.
            is_equation, (top, bottom) = has_form(self.system.W.layout, Form.equality), last.left
            are_met = max_norm(is_equation * bottom * weights[1]) <= 1
            left = jnp.concatenate([top, jnp.where(is_equation & are_met, 0, bottom)])
            start, scale = jnp.concatenate([*last.y, last.theta[None]]), jnp.concatenate(allowed)
            found, passes = self._orthomin(start, left / scale, scale, linear, patience)
            x, z, theta = pieces(found, [n, bottom.size])
            y = x, z
            if self._rounding:  # a search can follow its own rounding far along a free direction
                missed = jax.tree.map(jnp.abs, _plus(rhs, -1.0, self.mv(y)))
                top, bottom = _plus(missed, 1.0, self._rounding(y))
                gains = max_norm(top * weights[0], bottom * weights[1]) < last.error / 2
                return select(gains, y, last.y), last.theta, passes * gains
            return y, theta[0], passes

        nothing = jax.tree.map(jnp.zeros_like, rhs), jnp.zeros(())
        start = _Attempt(*nothing, rhs, infinity(), jnp.array(True))
        usual = int(border is not None)  # the finish is too rare to repay a copy of the pass
        last = jax.lax.while_loop(lambda last: hinted(last.going, usual=usual), refined, start)
        return jax.lax.cond(last.error > 1, searched, lambda: (last.y, last.theta, jnp.uint32(0)))

    def _orthomin(
        self,
        solution: Array,
        residual: Array,
        scale: Array,
        border: Border | None,
        patience: Number,
    ) -> tuple[Array, Count]:
        """Regularisation spoils a few directions, along which plain refinement crawls."""
        n, error = self.system.A.shape[1], max_norm(residual)
        memory = min_dim(max_dim(_MOST_REMEMBERED // solution.size, 3), _MOST_MEMORY)
        affordable = min_dim(max_dim(_MOST_WASTED // solution.size, 6), _MOST_MEMORY)

        def improve(search: _Search) -> _Search:
            top, bottom = pieces(search.residual * scale, [n])
            y, theta, product = self._pass((top, bottom), border)
            step, image = jnp.concatenate([*y, theta[None]]), jnp.concatenate(product) / scale

            def without(k: Count, new: tuple[Array, Array]) -> tuple[Array, Array]:
                overlap = new[1] @ (earlier := search.images[k])
                return new[0] - overlap * search.steps[k], new[1] - overlap * earlier

            known = jnp.minimum(search.passes, memory)
            step, image = jax.lax.fori_loop(jnp.uint32(0), known, without, (step, image))
            size, along = jnp.sqrt(image @ image), image @ search.residual
            step, image = (jnp.where(size > 0, v / size, 0) for v in (step, image))
            length, slot = jnp.where(size > 0, along / size, 0), search.passes % memory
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
            is_patient = search.slow < jnp.minimum(patience, affordable)
            going = (search.error > 1) & (search.passes < _MOST_PASSES) & is_patient
            return hinted(going, stride=4)

        steps, images = (jax.lax.empty((memory, v.size), v.dtype) for v in (solution, residual))
        zero = jnp.zeros((), jnp.uint32)
        start = _Search(solution, residual, steps, images, error, zero, zero)
        last = jax.lax.while_loop(unfinished, improve, start)
        return last.solution, last.passes
