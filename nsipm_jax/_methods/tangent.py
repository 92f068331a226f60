"""The optimality conditions, linearised at a point whose blocks are exact or central.

    P dx + A'dz = dual,   A dx + ds = primal,   and each block's equation in `faces`.

The Newton system with a stiff W, where s is to stay, is factored. Refinement does the rest.
"""

import math

import jax
import jax.numpy as jnp

from .._algebra.matrix import diagonal
from .._algebra.types import Cols, Count, Floats, Number, Rows, Scalar, Truth
from .._algebra.vectors import epsilon, max_norm, select, tiny, when
from .._cones.faces import Faces, curvature, floors_at, projected
from .._linalg.newton import Pair
from .._linalg.refinement import Accuracy, Factorisation
from .._model.data import Triple
from .directions import newton_system, relative_shifts
from .embedding import Embedding, Point, Sizes
from .relaxation import random_like

EXACT = 0.88  # a power of epsilon: a relative error that is as good as none
_SOFTNESS = 0.55  # another, which balances a factorisation's rounding against its bias
_LEAST_STIFFNESS = 100  # times the curvature beside it
_SPREAD = 1e4  # of the usual curvature over the least, at most
_VARIABLES_SHIFT = 1e3  # times the least one
ROUNDING = 4  # errors of its terms, that a solution may leave
_MOST_ROUNDS, _SHORT_SEARCH, _CANCELLATION = 4, 3, 10  # of refinement; passes; a factor
_PATIENCE = 8  # slow passes of refinement; a system that has no solution would take them all


def _stiffness(model: Embedding, point: Triple, sizes: Sizes) -> Rows:
    """Far above the curvature in each row's variables, and far below what would round away one."""
    size, cones = model.data.magnitudes(), model.cones
    bent = select(cones.is_curved, size.A.rmv(curvature(cones, point.s, point.z)), 0 * size.c)
    bent = size.A.mv(bent + (0 if size.P is None else diagonal(size.P)))
    bent += (least := sizes.least_col / sizes.least_row)
    usual = jnp.minimum(_SPREAD * least, 1)  # a mask leaves all other costs far below one
    force = abs(point.z) / sizes.floored[0]
    return jnp.sqrt(bent * usual) / epsilon() ** _SOFTNESS + _LEAST_STIFFNESS * (bent + force)


class Tangent:
    """Its unknowns are dx and W^-T dz. Unless it `can_fail`, the factorisation is a careful one."""

    def __init__(
        self,
        model: Embedding,
        point: Triple,
        is_exact: Truth,
        smoothing: Scalar | None = None,
        can_fail: bool = True,
    ) -> None:
        data, at = jax.lax.stop_gradient((model.data, point))
        fixed, w, cones = model._replace(data=data), Point.of(at), model.cones
        self.model, self.point, self.sizes = model, point, (sizes := fixed.sizes(w))
        self.floors, self.size = (sizes.least_row, sizes.least_col), data.magnitudes()
        stiffness = _stiffness(fixed, at, sizes)
        self.faces = faces = Faces(cones, *point[1:], is_exact, stiffness, self.floors, smoothing)
        W = jax.lax.stop_gradient(faces.W)
        shifts = relative_shifts(fixed, w, sizes, _VARIABLES_SHIFT)
        system = newton_system(fixed, W, shifts._replace(caution=1.0 if can_fail else None))
        self.factorisation = Factorisation(system, model.solver, self.mv, self._rounding)
        self.rows, self.cols = sizes.floored
        # What a change of one in a slack is worth in the system's rows.
        gain = jnp.sqrt((abs(at.z) + sizes.least_col) / self.rows)
        self.gain = jnp.where(cones.is_equation, 1, select(faces.is_rigid, faces.weights, gain))
        self.solve = jax.jit(self._solve)  # so that it is traced once for all its uses

    def mv(self, vector: Pair) -> Pair:
        (x, y), data, faces = vector, self.model.data, self.faces
        u, held = faces.W.mv(data.A.mv(x)), y - faces.loose(y)
        top = data.Px(x) + data.A.rmv(faces.W.rmv(held))
        return top, u - faces.loose(u) - (y - faces.rigid(y)) * ~data.cones.is_equation

    def _terms(self, solution: Pair) -> Pair:
        """The forces in each column, and the moves in each row."""
        dx, dz = abs(solution[0]), abs(jax.lax.stop_gradient(self.faces.W).rmv(solution[1]))
        return self.size.Px(dx) + self.size.A.rmv(dz), self.size.A.mv(dx)

    def _rounding(self, solution: Pair) -> Pair:
        forces, moves = self._terms(solution)
        return epsilon() * forces, epsilon() * self.gain * moves

    def rhs(self, dual: Cols, primal: Rows, centrality: Rows) -> Pair:
        """For W ds + W^-T dz = centrality in the central blocks."""
        u = self.faces.W.mv(primal)
        return dual, u - self.faces.loose(u) - jnp.where(self.faces.is_central, centrality, 0)

    def direction(self, solution: Pair, primal: Rows) -> Triple:
        (dx, y), faces = solution, self.faces
        is_held = faces.is_rigid | self.model.cones.is_equation
        ds = jnp.where(is_held, 0, primal - self.model.data.A.mv(dx))
        return Triple(dx, ds, faces.W.rmv(y - faces.loose(y)))

    def moved(self, point: Triple, alpha: Number, d: Triple) -> Triple:
        """Projected. A variable that rigid rows hold within rounding of zero is zero."""
        (x, s, z), faces = jax.tree.map(lambda v, dv: v + alpha * dv, point, d), self.faces
        pair = projected(faces.cones, s, z, floors_at(faces.cones, point[1:], self.floors))
        is_held = self.size.A.rmv(1.0 * faces.is_rigid) > 0
        is_zero = is_held & (abs(x) < epsilon() ** EXACT * self.sizes.least_row)
        return Triple(jnp.where(is_zero, 0, x), *select(faces.is_projected, pair, (s, z)))

    def _allowed(self, rhs: Pair, solution: Pair, share: Number) -> Pair:
        """That share of the point's terms, and a residual that is as good as none.

        That is relative to the terms of the point, or to one if that is stricter. No solve beats
        the rounding of its own terms, and a search that tried would go far along a free direction.
        """
        (forces, moves), fine, faces = self._terms(solution), ROUNDING * epsilon(), self.faces

        def beside(cols: Cols | float, rows: Rows | float) -> tuple[Floats, Rows]:
            share = fine * (max_norm(rhs[0] / cols) + max_norm(moves / rows) + tiny() ** 0.5)
            return (share + fine * max_norm(forces / cols)) * cols, share * self.gain * rows

        def of_barriers() -> Rows:
            """Their scalings are far above the gain, and so is the rounding of a product."""
            stretched = jax.lax.stop_gradient(faces.W).mv(random_like(moves, 0))
            return fine * faces.cones.norms(stretched) * faces.is_central

        cols, rows = map(jnp.minimum, beside(self.cols, self.rows), beside(1.0, 1.0))
        rows += when(faces.cones.is_curved, of_barriers, lambda: 0 * rows)
        return cols + share * self.cols, rows + share * self.gain * self.rows

    def solution(self, rhs: Pair, share: Number = 0, patience: Number = math.inf) -> Pair:
        """Refinement starts anew after a long search, and after a correction that has cancelled
        the solution. Either leaves the residual that it keeps far from the true one."""

        def refined(last: tuple[Pair, Count]) -> tuple[Pair, Count]:
            (y, rounds), factorisation = last, self.factorisation
            left = jax.tree.map(jnp.subtract, rhs, factorisation.mv(y))
            allowed = self._allowed(rhs, y, share)

            def corrected() -> tuple[Pair, Count]:
                step, _, passes = factorisation.solve(left, Accuracy(allowed, patience), None)
                new: Pair = jax.tree.map(jnp.add, y, step)
                cancels = max_norm(*y) > _CANCELLATION * max_norm(*new)
                return new, (rounds - 1) * (cancels | (passes > _SHORT_SEARCH))

            is_rough = max_norm(left[0] / allowed[0], left[1] / allowed[1]) > 1
            return when(is_rough, corrected, lambda: (y, 0 * rounds))

        first = self.factorisation.once(rhs), jnp.int32(_MOST_ROUNDS)
        return jax.lax.while_loop(lambda last: last[1] > 0, refined, first)[0]

    def _solve(self, dual: Cols, primal: Rows, centrality: Rows, share: Number) -> Triple:
        """It may leave that share of the point's terms."""
        rhs = self.rhs(dual, primal, centrality)
        return self.direction(self.solution(rhs, share, _PATIENCE), primal)
