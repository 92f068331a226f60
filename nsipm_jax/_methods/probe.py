"""An estimate of the error of the derivative at a central point.

The affine direction shows which part of each block's s and z is vanishing. In the true derivative
that part does not move. So the Newton system is solved for a fixed pseudo-random change of b and c,
and the error is the share of the answer that lies in the vanishing parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.factors import CONDENSED, has_form
from .._algebra.types import Cols, Flag, Floats, Rows, Scalar
from .._algebra.vectors import epsilon, max_norm, select, tiny
from .._linalg.newton import Pair
from .._linalg.refinement import Accuracy
from .._model.data import Triple
from .directions import Newton
from .embedding import ROUNDING_ERRORS, Embedding, Point, Residuals

_ACCURACY = 1e-6  # of its solve, relative to the change; well below any error that matters
_PATIENCE = 10  # slow passes of refinement; a system that has no solution would take them all
_MAGNIFICATION = 10  # of an error of the point or of the solve, that the derivative may show
_DEGENERATE = 0.03  # z'ds is zero in a true derivative, and this large only where there is none
_SLIDING = 0.5  # epsilon to this power of its terms joins a block's mu, as it may slide unharmed
_MOST_MISSED = 1e3  # times the accuracy that a step asks for, which is about mu
_STILL = 1e-4  # of the least row; a variable that moves less may be held at zero
_ONE_SIDED = 1 - 1e-6  # a residual that is this share of its terms has nothing to cancel it


class Probe(NamedTuple):
    error: Scalar  # of the derivative, relative to its terms in the worst row or column
    rounding: Scalar  # a further error, which a lower mu would not mend
    is_degenerate: Flag  # so that there is no derivative for a lower mu to approach
    is_exhausted: Flag  # so that a step to a lower mu would add more error than it removes
    drift: Scalar  # the largest relative change of a slack on the way left to the solution
    limit: Triple  # where that way ends


def zero_weights(model: Embedding, r: Residuals) -> Cols:
    """One for each variable that costs nothing and is pushed one way only, as t is in |x| <= t.

    Polishing keeps their residuals, which act as tiny costs. That picks the solution which a small
    weight would have, and so the derivative from the only side that has one.
    """
    return 1.0 * (model.data.c == 0) * (abs(r.dual) > _ONE_SIDED * r.sizes.cols)


def _random(size: Floats) -> Floats:
    random, n = np.random.default_rng(len(size)), len(size)
    return size * (random.uniform(1, 2, n) * random.choice([-1, 1], n)).astype(size.dtype)


def _change(model: Embedding, w: Point, r: Residuals, c_size: Cols, b_size: Rows) -> Pair:
    """Auxiliary variables need not be unique where no force holds them, or in a matrix cone. So a
    zero of c changes only by the other forces, and one of b stays. Equations stay consistent."""
    size, cones = model.data.magnitudes(), model.cones
    has_cost = size.c + size.Px(c_size) > 0
    forces = size.A.rmv(abs(w.z) * ~has_form(cones.layout, *CONDENSED))
    any_cost = (~has_cost.any() | cones.is_equation.all()) & (size.A.rmv(r.sizes.rows) > 0)
    dc = _random(select(has_cost | any_cost, c_size, forces))
    room = 1 / (size.A.rmv(cones.is_equation / (r.sizes.rows + tiny())) + 1 / r.sizes.least_row)
    consistent = model.data.A.mv(_random(abs(w.x) + room))
    return dc, select(cones.is_equation, consistent, _random(b_size) * (size.b > 0))


def probe(model: Embedding, newton: Newton, r: Residuals, after: Point) -> Probe:
    """Of the point of that factorisation, for the point that its step has led to."""
    w, W, data, size, scales = newton.w, newton.W, model.data, model.data.magnitudes(), model.scales
    (rows, cols, least_row, least_col), cones, is_cone = r.sizes, model.cones, ~W.is_equation
    rows, cols, own = rows + least_row, cols + least_col, cones.own_mu(w.s, w.z) + ~is_cone
    # A change is as large as the terms. Small ones change by the user's unit, if any is as large.
    c_size = jnp.clip(w.tau * scales.cols * scales.dual, cols, max_norm(cols))
    b_size = jnp.clip(w.tau * scales.rows * scales.primal, rows, max_norm(rows))
    bearable = 1 / (size.A.mv(1 / c_size) + 1 / max_norm(c_size))  # as a change of z
    allowed = _ACCURACY * c_size, _ACCURACY * select(is_cone, jnp.sqrt(b_size * bearable), b_size)

    def response(given: tuple[Cols, Rows, Rows, Pair]) -> tuple[Triple, Cols]:
        """Also what it leaves of the dual equation."""
        dc, db, dv, allowed = given
        rhs, accuracy = (-dc, W.mv(db) + dv), Accuracy(allowed, _PATIENCE)
        (dx, dy), _ = newton.factorisation.solve(rhs, accuracy, None)
        d = Triple(dx, (db - data.A.mv(dx)) * is_cone, W.rmv(dy))
        return d, abs(data.Px(dx) + data.A.rmv(d.z) + dc)

    def moved(vanishing: Rows, other: Rows, change: Rows) -> Rows:
        """In an inequality whose s vanishes, ds = -s^2 dz / mu. A larger block has that along
        the vanishing part, and across it about the same for its component along z."""
        across = cones.by_block(vanishing * other) ** 2 / (cones.by_block(other**2) + ~is_cone)
        return abs(vanishing * cones.by_block(vanishing * change) + across * change) / (2 * own)

    weightless, (dc, db) = zero_weights(model, r), _change(model, w, r, c_size, b_size)
    to_solution = r.dual * (1 - weightless), -r.primal, newton.scaled_z, newton.accuracy.allowed
    both = jax.tree.map(lambda *v: jnp.stack(v), to_solution, (dc, db, 0 * db, allowed))
    answers, (missed, unsolved) = jax.lax.map(response, both)
    affine, (dx, ds, dz) = (Triple(*answer) for answer in zip(*answers, strict=True))
    moves, pushes = size.A.mv(abs(dx)), size.A.rmv(abs(dz))
    # A variable that is forced to zero has no unique multipliers, and no force can move it.
    is_free = jnp.minimum(abs(dx) / (_STILL * least_row), 1)
    error = max_norm(
        moved(affine.s, w.z, dz) / (moves + b_size),
        is_free * size.A.rmv(moved(affine.z, w.s, ds)) / (abs(data.Px(dx)) + pushes + c_size),
    )
    # What is left unsolved or rests on a zero weight, and how rounding moves blocks and sums.
    left = max_norm((unsolved + pushes * weightless) / (pushes + c_size))
    relative = W.mv(ds) / jnp.sqrt(own + epsilon() ** _SLIDING * cones.by_block(abs(w.s * w.z)))
    relative *= ROUNDING_ERRORS / max_norm(c_size / cols, b_size / rows)
    noise = epsilon() * max_norm(relative, moves / b_size, size.Px(abs(dx)) / c_size)
    rounding = noise + _MAGNIFICATION * left + cones.misfit(after.s, after.z)
    is_degenerate = max_norm(cones.by_block(w.z * ds) / b_size) > _DEGENERATE * max_norm(c_size)
    is_exhausted = max_norm(missed / newton.accuracy.allowed[0]) > _MOST_MISSED
    missed = jnp.maximum(missed - ROUNDING_ERRORS * epsilon() * cols, 0)
    drift = max_norm(affine.s / (abs(w.s) + least_row), missed / least_col)
    # The step has cut both with mu. At a kink the error falls more slowly, if at all.
    fall, limit = after.gap() / w.gap(), Triple(*map(jnp.add, w[:3], affine))
    error = error * jnp.sqrt(fall) + _MAGNIFICATION * drift * fall
    return Probe(error, rounding, is_degenerate, is_exhausted, drift * fall, limit)
