"""An estimate of the error of the derivative at a central point.

The affine direction shows which part of each block's s and z is vanishing. In the true derivative
that part does not move. So the Newton system is solved for a fixed pseudo-random change of b and c,
and the error is the share of the answer that lies in the vanishing parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.types import Cols, Flag, Floats, Rows, Scalar
from .._algebra.vectors import epsilon, max_norm, select, tiny
from .._linalg.newton import Pair
from .._linalg.refinement import Accuracy
from .._model.data import Triple
from .directions import Newton
from .embedding import ROUNDING_ERRORS, Embedding, Residuals

_ACCURACY = 1e-6  # of its solve, relative to the change; well below any error that matters
_DEGENERATE = 0.03  # times 1 / mu, a response that only the barrier bounds
_PATIENCE = 10  # slow passes of refinement; a system that has no solution would take all
_ONE_SIDED = 1 - 1e-6  # a residual that is this share of its terms has nothing to cancel it


class Probe(NamedTuple):
    error: Scalar  # of the derivative, relative to its terms in the worst row or column
    rounding: Scalar  # a further error, which a lower mu would not mend
    is_degenerate: Flag  # so that there is no derivative for a lower mu to approach
    drift: Scalar  # the largest relative change of a slack on the way left to the solution
    limit: Triple  # where that way ends


def zero_weights(r: Residuals) -> Cols:
    """One for each variable that costs nothing and is pushed one way only, as t is in |x| <= t.

    Polishing keeps their residuals, which act as tiny costs. That picks the solution which a small
    weight would have, and so the derivative from the only side that has one.
    """
    return 1.0 * (jnp.abs(r.dual) > _ONE_SIDED * r.sizes.cols)


def _random(size: Floats) -> Floats:
    random, n = np.random.default_rng(len(size)), len(size)
    return size * (random.uniform(1, 2, n) * random.choice([-1, 1], n)).astype(size.dtype)


def probe(model: Embedding, newton: Newton, r: Residuals) -> Probe:
    """At the point of that factorisation, whose curved blocks must be near their centres."""
    w, W, data, size, scales = newton.w, newton.W, model.data, model.data.magnitudes(), model.scales
    (rows, cols, least_row, least_col, _), cones, is_cone = r.sizes, model.cones, ~W.is_equation
    rows, cols, own = rows + least_row, cols + least_col, cones.own_mu(w.s, w.z) + tiny()
    # A change is as large as the terms. Small ones change by the user's unit, if any is as large.
    c_size = jnp.clip(w.tau * scales.cols * scales.dual, cols, max_norm(cols))
    b_size = jnp.clip(w.tau * scales.rows * scales.primal, rows, max_norm(rows))
    # Zeros stay, since auxiliary variables need not be unique, and equations stay consistent.
    has_cost, weightless = size.c + size.Px(c_size) > 0, zero_weights(r)
    dc = _random(c_size) * (has_cost | ~has_cost.any()) * (1 - weightless)
    db = select(is_cone, _random(b_size) * (size.b > 0), data.A.mv(_random(abs(w.x) + least_row)))
    forces = 1 / (size.A.mv(1 / c_size) + 1 / max_norm(c_size))  # that each row can bear
    allowed = _ACCURACY * c_size, _ACCURACY * select(is_cone, jnp.sqrt(b_size * forces), b_size)

    def response(given: tuple[Cols, Rows, Rows, Pair]) -> Triple:
        dc, db, dv, allowed = given
        (dx, dy), _ = newton.factorisation.solve(
            (-dc, W.mv(db) + dv), Accuracy(allowed, _PATIENCE), None
        )
        return Triple(dx, (db - data.A.mv(dx)) * is_cone, W.rmv(dy))

    def moved(vanishing: Rows, other: Rows, change: Rows) -> Rows:
        """In an inequality whose s vanishes, ds = -s^2 dz / mu. A larger block has that along
        the vanishing part, and across it about the same for its component along z."""
        across = cones.by_block(vanishing * other) ** 2 / (cones.by_block(other**2) + tiny())
        return abs(vanishing * cones.by_block(vanishing * change) + across * change) / (2 * own)

    to_solution = r.dual * (1 - weightless), -r.primal, newton.scaled_z, newton.accuracy.allowed
    both = jax.tree.map(lambda *v: jnp.stack(v), to_solution, (dc, db, 0 * db, allowed))
    affine, (dx, ds, dz) = (Triple(*v) for v in zip(*jax.lax.map(response, both), strict=True))
    Pdx, pushes = data.Px(dx), size.A.rmv(abs(dz))
    error = max_norm(
        moved(affine.s, w.z, dz) / (size.A.mv(abs(dx)) + b_size),
        size.A.rmv(moved(affine.z, w.s, ds)) / (abs(Pdx) + pushes + c_size),
    )
    # What is left unsolved or rests on a weight of zero, and how far rounding moves the scaling.
    unsolved = (abs(Pdx + data.A.rmv(dz) + dc) + pushes * weightless) / (pushes + c_size)
    noise = ROUNDING_ERRORS * epsilon() / max_norm(c_size / cols, b_size / rows)
    rounding = max_norm(unsolved, noise * W.mv(ds) / jnp.sqrt(own))
    is_degenerate = max_norm(cones.by_block(w.z * ds) / (b_size * forces)) > _DEGENERATE
    drift = max_norm(affine.s / (abs(w.s) + least_row))
    return Probe(error, rounding, is_degenerate, drift, Triple(*map(jnp.add, w[:3], affine)))
