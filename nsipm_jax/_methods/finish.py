"""The exact finish: Newton's method on the equations in which complementarity holds exactly.

Each step ends with a projection, which may change a block's side. With linear cones alone this is
the primal-dual active-set method. A central block is centred at its own mu by the same steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._algebra.types import Count, Flag, Scalar
from .._algebra.vectors import both, epsilon, infinity, max_norm, select, when
from .._cones.faces import Sides
from .._model.data import Triple
from .._runtime.control import is_ahead
from .embedding import Embedding, Point
from .phases import Phase
from .probe import Probe, probe
from .relaxation import Relaxation
from .search import step_to_boundary
from .state import Log, State, Task
from .tangent import EXACT, Tangent
from .watch import Watch

MOST_STEPS, _PATIENCE = 10, 3  # in all, and in a row that do not halve the least error
_NEARLY_EXACT = 0.7  # a power of epsilon: an error that will do once it has stopped falling
_CENTRAL = 5e-3  # the length of a step in a central block's own norm, which the step squares
_FRACTION = 0.8  # of the step to the boundary


class Finish(NamedTuple):
    point: Triple
    is_settled: Flag
    found: Probe
    log: Log
    error: Scalar  # the least so far
    steps: Count
    patience: Count  # that is left

    @property
    def is_rough(self) -> Flag:
        return _is_rough(self.error)


def _is_rough(error: Scalar) -> Flag:
    """Whether it is more than rounding."""
    return ~(error <= epsilon() ** EXACT)


def finish(task: Task, watch: Watch, state: State, start: Triple, relaxation: Relaxation) -> Finish:
    """From a point that is `snapped`, unless every block is to be central."""
    relaxed, is_exact, no = relaxation.of(task.model), state.plan.is_exact, jnp.array(False)
    # A barrier needs an interior, which only its rows' residuals may have given it.
    is_central = Sides(relaxed.cones, start.s, start.z, is_exact).is_central
    kept = relaxed.residuals(Point.of(start)).primal * is_central
    model = relaxed._replace(data=relaxed.data._replace(b=relaxed.data.b + kept))
    # A guess's errors do not fall until its sides are right, and its barrier has no centre nearby.
    patience = jnp.where(state.phase == Phase.GUESSING, MOST_STEPS * ~is_central.any(), _PATIENCE)
    central = select(task.options.is_thorough, _CENTRAL**2, _CENTRAL)

    def unprobed(point: Triple) -> Probe:
        return Probe(no, no, no, relaxation, infinity(), infinity(), point, jnp.zeros(()))

    def step(last: Finish) -> Finish:
        tangent = Tangent(task.model, last.point, is_exact)
        point, alpha, length = _newton_step(model, tangent)
        w, faces, nearly = Point.of(point), tangent.faces, epsilon() ** _NEARLY_EXACT
        r = model.residuals(w)._replace(sizes=task.model.sizes(w))
        error = jnp.maximum(r.componentwise(), nearly * length / central)
        gains = error < last.error / 2
        stays = jnp.all(Sides(model.cones, point.s, point.z, is_exact).is_loose == faces.is_loose)
        will_do = (error <= nearly) & (~gains | faces.is_central.any() & stays)
        is_done = ~_is_rough(error) & (stays | ~gains)
        is_settled = (will_do | is_done) & (alpha > _FRACTION)
        new = last._replace(
            point=point,
            is_settled=is_settled,
            error=jnp.fmin(error, last.error),
            steps=last.steps + 1,
            patience=select(gains, patience, last.patience - 1) * jnp.isfinite(error),
        )

        def probed() -> Probe:
            found = probe(tangent, relaxation, point, r._replace(primal=r.primal + kept))
            return found._replace(is_sound=found.is_sound & stays)

        def taken() -> Finish:
            log = watch.recorded(last.log.counted(centring_steps=1), w, r, alpha, True)
            found = when(both(task.options.polish, is_settled), probed, lambda: unprobed(point))
            return new._replace(found=found, log=log)

        return when(is_ahead(~goes_on(new)), lambda: last, taken)

    def goes_on(last: Finish) -> Flag:
        return ~last.is_settled & (last.steps < MOST_STEPS) & (last.patience > 0)

    first = Finish(start, no, unprobed(start), state.log, infinity(), jnp.int32(0), patience)
    return jax.lax.while_loop(goes_on, step, first)


def _newton_step(model: Embedding, tangent: Tangent) -> tuple[Triple, Scalar, Scalar]:
    """The new point, the step's share of the direction, and its length in the central blocks."""
    point, faces, cones, one = tangent.point, tangent.faces, model.cones, jnp.ones(())
    r = model.residuals(Point.of(point))
    off_centre = cones.off_centre(faces.W, *faces.inner, faces.levels(None))
    d = tangent.solve(-r.dual, -r.primal, -off_centre, epsilon() * one)

    def guarded() -> tuple[Scalar, Scalar]:
        start = Point(point.x, *faces.guarded(point.s, point.z, faces.centre), one, one)
        change = Point(d.x, *faces.guarded(d.s, d.z, 0 * faces.centre), 0 * one, 0 * one)
        alpha = _FRACTION * step_to_boundary(cones, start, change, 1 / _FRACTION)
        squares = cones.by_block(faces.W.mv(d.s) ** 2 + faces.W.dual_mv(d.z) ** 2)
        squares = jnp.where(faces.is_central, squares / cones.own_mu(*faces.inner), 0)
        return alpha, jnp.sqrt(max_norm(squares))

    alpha, length = when(cones.is_curved, guarded, lambda: (one, 0 * one))
    return tangent.moved(point, alpha, d), alpha, length
