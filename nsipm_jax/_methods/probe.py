"""Whether a point has a derivative that can be vouched for.

The tangent equations are solved for fixed pseudo-random changes of b and c, and for a relaxation.
They must have solutions, and no exact block may be so near a kink that it could be on either side.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._algebra.factors import CONDENSED, has_form
from .._algebra.types import Cols, Flag, Floats, Number, Rows, Scalar
from .._algebra.vectors import both, either, epsilon, max_norm, select, tiny, when
from .._linalg.newton import Pair
from .._model.data import Triple
from . import limit
from .embedding import Residuals
from .relaxation import Relaxation, random_like
from .tangent import Tangent

PROMISE, _LINEAR_PROMISE = 2e-3, 1e-9  # of a derivative's error, with and without curved cones
LUCK = 4  # times the error that one change shows, which another can have
_UNSOLVED = 3e-4  # of a promise, that a solve may leave
_STILL = 1e-6  # of the change; what moves less stands still
_DOUBT = 0.83  # a power of epsilon: the share of the change that rounding could amount to
_CROOKED = 0.1  # of the way to mu = 0, by which it may miss


class Probe(NamedTuple):
    is_sound: Flag  # a derivative exists, and rounding leaves its digits
    is_one_sided: Flag  # or else only a relaxation would show it
    is_clear: Flag  # of kinks
    needed: Relaxation  # the part of it for which the equations had no solution
    bias: Scalar  # the derivative's error from the barrier
    drift: Scalar  # the largest relative change of a slack, on the way to mu = 0
    limit: Triple  # the point without the barrier and the relaxation, as nearly as can be
    share: Scalar  # of the way there, that it has gone


class _Change(NamedTuple):
    dc: Cols
    db: Rows
    centrality: Rows
    share: Number  # of the point's terms, that may be left unsolved


class _Response(NamedTuple):
    d: Triple
    dual: Cols  # what it leaves unsolved
    primal: Rows
    forces: Cols  # the terms that those sum
    moves: Rows

    def errors(self, c_size: Cols, b_size: Rows) -> Pair:
        """With what rounding could hide."""
        dual = self.dual + epsilon() * self.forces
        return dual / c_size, (self.primal + epsilon() * self.moves) / b_size

    def is_precise(self, c_size: Cols, b_size: Rows) -> Flag:
        """Forces far above the change show a condition that takes the digits."""
        dual = (self.dual + epsilon() * self.forces) / (c_size + _typical(c_size))
        return max_norm(dual, self.primal / (b_size + self.moves)) <= _LINEAR_PROMISE / LUCK


def probe(tangent: Tangent, relaxation: Relaxation, point: Triple, r: Residuals) -> Probe:
    """Of the point that the tangent's step has led to, which has those residuals."""
    faces, is_curved, zero = tangent.faces, tangent.faces.cones.is_curved, 0 * r.primal
    c_size, b_size = sizes = _sizes_of_change(tangent)
    share = _UNSOLVED * select(is_curved, PROMISE, _LINEAR_PROMISE)
    room = relaxation.room * (~faces.is_central | (relaxation.share > 0))
    first, second = (
        _Change(*_random_change(tangent, relaxation, point, *sizes, seed), zero, share)
        for seed in (0, 4)
    )
    relaxing = _Change(relaxation.cost, room, zero, _UNSOLVED * PROMISE)
    to_limit = _Change(r.dual, -r.primal, limit.centrality(tangent), epsilon())
    # One change may all but miss a lone weak direction, which the linear promise cannot bear.
    changes = [first, relaxing, select(is_curved, to_limit, second)]
    usual, inwards, last = _responses(tangent, changes)
    affine = select(is_curved, last.d, jax.tree.map(jnp.zeros_like, last.d))
    way = jax.tree.map(lambda a, b: a - relaxation.share * b, affine, inwards.d)
    drift = max_norm(affine.s / (abs(point.s) + tangent.sizes.least_row))

    def of_barriers() -> tuple[Number, Number]:
        growth = max_norm(c_size / tangent.cols, b_size / tangent.rows)
        rounding = limit.rounding(tangent, point, usual.d.s / growth)
        return rounding, limit.bias(tangent, affine, usual.d, *sizes)

    rounding, bias = when(is_curved, of_barriers, lambda: (0.0, 0.0))
    is_solved = max_norm(*usual.errors(*sizes)) + rounding <= PROMISE / LUCK
    is_solved &= either(is_curved, usual.is_precise(*sizes) & last.is_precise(*sizes))
    cols, rows = (errors > PROMISE for errors in inwards.errors(*sizes))
    is_on_edge = cols.any() | rows.any()
    is_clear = _is_clear(tangent, point, way, affine, usual.d, sizes)
    end, gone = limit.reached(tangent, point, way)
    return Probe(
        is_sound=is_solved & ~is_on_edge & (is_clear | faces.is_central.any()),
        is_one_sided=is_solved & is_on_edge,
        is_clear=is_clear,
        needed=relaxation.within(cols, faces.cones.norms(1.0 * rows) > 0),
        bias=jnp.where(is_clear, drift + bias, jnp.inf),  # a barrier's push may hide the side
        drift=drift,
        limit=end,
        share=gone,
    )


def _typical(sizes: Floats) -> Scalar:
    return jnp.exp(jnp.log(sizes).mean())


def _sizes_of_change(tangent: Tangent) -> Pair:
    """As large as the terms. A barrier must bear a change of a typical size in the small ones."""
    cols, rows = tangent.cols, tangent.rows
    raised = jnp.maximum(cols, _typical(cols)), jnp.maximum(rows, _typical(rows))
    return select(
        both(tangent.model.cones.is_curved, tangent.faces.is_central.any()), raised, (cols, rows)
    )


def _random_change(
    tangent: Tangent, relaxation: Relaxation, point: Triple, c_size: Cols, b_size: Rows, seed: int
) -> Pair:
    """Auxiliary variables need not be unique where no force holds them, or in a matrix cone. So a
    zero of c changes only by the other forces, and one of b stays. Equations stay consistent."""
    size, cones, sizes = tangent.size, tangent.model.cones, tangent.sizes
    has_cost = (size.c + size.Px(c_size) > 0) & (relaxation.cost == 0)
    forces = size.A.rmv(abs(point.z) * ~has_form(cones.layout, *CONDENSED))
    any_cost = (~has_cost.any() | cones.is_equation.all()) & (size.A.rmv(b_size) > 0)
    dc = random_like(select(has_cost | any_cost, c_size, forces), seed)
    room = 1 / (size.A.rmv(cones.is_equation / (sizes.rows + tiny())) + 1 / sizes.least_row)
    consistent = tangent.model.data.A.mv(random_like(abs(point.x) + room, seed))
    return dc, select(cones.is_equation, consistent, random_like(b_size, seed + 2) * (size.b > 0))


def _responses(tangent: Tangent, changes: list[_Change]) -> list[_Response]:
    """In one loop, so that the program has one copy of the solve."""
    data, size, faces = tangent.model.data, tangent.size, tangent.faces

    def solved(change: _Change) -> _Response:
        dx, ds, dz = d = tangent.solve(-change.dc, change.db, change.centrality, change.share)
        dual, primal = data.Px(dx) + data.A.rmv(dz) + change.dc, data.A.mv(dx) + ds - change.db
        held = faces.rigid(faces.W.mv(ds)) / faces.weights
        forces = size.Px(abs(dx)) + size.A.rmv(abs(dz))
        return _Response(d, abs(dual), abs(primal) + abs(held), forces, size.A.mv(abs(dx)))

    def response(change: _Change) -> _Response:
        dc, db = jnp.zeros_like(change.dc), jnp.zeros_like(change.db)
        nothing = _Response(Triple(dc, db, db), dc, db, dc, db)
        return when(max_norm(*change[:3]) > 0, lambda: solved(change), lambda: nothing)

    answers = jax.lax.map(response, jax.tree.map(lambda *v: jnp.stack(v), *changes))
    return [jax.tree.map(itemgetter(k), answers) for k in range(len(changes))]


def _is_clear(
    tangent: Tangent, point: Triple, way: Triple, affine: Triple, d: Triple, sizes: Pair
) -> Flag:
    """At the end of the way. What the change leaves alone is judged as the relaxation has it."""
    (c_size, b_size), faces = sizes, tangent.faces
    z_size = 1 / (tangent.size.A.mv(1 / c_size) + 1 / max_norm(c_size))

    def with_doubt(v: Rows, way: Rows, affine: Rows, change: Rows, unit: Rows) -> tuple[Rows, Rows]:
        is_moved = faces.cones.norms(change) > _STILL * faces.cones.norms(unit)
        doubt = abs(change) * epsilon() ** _DOUBT + abs(affine) * _CROOKED
        return v + is_moved * way, is_moved * doubt

    s, s_doubt = with_doubt(point.s, way.s, affine.s, d.s, b_size)
    z, z_doubt = with_doubt(point.z, way.z, affine.z, d.z, z_size)
    return faces.are_clear(s, z, s_doubt, z_doubt, tangent.floors)
