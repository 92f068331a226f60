"""A nearby problem, whose derivative is that of the only side which has one.

A weight of zero and a radius of zero both lie on the edge of the data that have a solution. So such
a weight is given a tiny cost, and such a row a little room.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._algebra.types import Cols, Floats, Rows, Scalar
from .._algebra.vectors import epsilon
from .._model.data import Triple
from .._runtime.symbolic import random
from .embedding import Embedding, Point

SHARE = 0.62  # a power of epsilon: how far it goes, relative to the terms
_LIFT = 2  # times as far, an iterate is moved into its cones
_ONE_SIDED = 1 - 1e-6  # a sum that is this share of its terms has nothing to cancel it
_WEIGHTLESS = 0.7  # a power of epsilon: the share of the least column that is as good as no cost


def random_like(size: Floats, seed: int) -> Floats:
    """Fixed pseudo-random numbers of either sign, of one to two times that size."""
    v = random(size.size, seed)
    return size * (v + jnp.where(v < 0, -1, 1))


class Relaxation(NamedTuple):
    share: Scalar  # of the two directions, or zero
    cost: Cols  # on what costs nothing and is pushed one way only, as t is in |x| <= t
    room: Rows  # in each block that has a zero in b

    @staticmethod
    def at(model: Embedding, point: Triple) -> "Relaxation":
        cones, size, sizes = model.cones, model.data.magnitudes(), model.sizes(Point.of(point))
        centre = cones.central_point()
        z = point.z + epsilon() ** 2 * centre
        push, costs = model.data.A.rmv(z), size.c + size.Px(abs(point.x) + 1)
        is_weightless = costs <= epsilon() ** _WEIGHTLESS * sizes.least_col
        is_weightless &= abs(push) > _ONE_SIDED * size.A.rmv(abs(z))
        room = sizes.floored[0] * abs(random_like(jnp.ones_like(z), 1))
        room = cones.by_block(room, jnp.min) * (cones.by_block(size.b, jnp.min) == 0)
        cost = -jnp.sign(push) * sizes.least_col * is_weightless
        return Relaxation(jnp.zeros(()), cost, room * centre)

    def within(self, cols: Bool[Array, " n"], rows: Bool[Array, " m"]) -> "Relaxation":
        return Relaxation(self.share, self.cost * cols, self.room * rows)

    def lifted(self, model: Embedding, w: Point) -> Point:
        """An iterate near the relaxed problem's central path, which it must join further up."""
        cones, lift = model.cones, _LIFT * self.share * w.tau
        force = cones.norms(model.data.magnitudes().A.mv(abs(self.cost)))
        return w._replace(s=w.s + lift * self.room, z=w.z + lift * force * cones.central_point())

    def of(self, model: Embedding) -> Embedding:
        c, b = model.data.c + self.share * self.cost, model.data.b + self.share * self.room
        return model._replace(data=model.data._replace(c=c, b=b))
