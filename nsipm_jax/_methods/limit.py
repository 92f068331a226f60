"""The way from central blocks to mu = 0, and the bias that the barrier leaves in a derivative.

The way shows which part of each block's s and z is vanishing. In the true derivative that part does
not move, so the bias is the share of a response that lies in it.
"""

import jax.numpy as jnp

from .._algebra.types import Cols, Flag, Rows, Scalar
from .._algebra.vectors import epsilon, max_norm, select, when
from .._model.data import Triple
from .._runtime.control import first_accepted
from .tangent import ROUNDING, Tangent

SHORT = 1 / 256  # of the way is left, so that central blocks stay inside their cones
_SHARES = 1, 63 / 64, 15 / 16, 3 / 4
_SLIDING = 0.5  # epsilon to this power of its terms joins a block's mu, as it may slide unharmed


def centrality(tangent: Tangent) -> Rows:
    """The right-hand side of the way."""
    return (SHORT - 1) * tangent.faces.W.dual_mv(tangent.point.z) * tangent.faces.is_central


def reached(tangent: Tangent, point: Triple, way: Triple) -> tuple[Triple, Scalar]:
    """As far along the way as rounding leaves the point inside the cones, and that share."""
    faces, cones = tangent.faces, tangent.faces.cones

    def is_inside(share: Scalar) -> Flag:
        s, z = (v + share * dv for v, dv in zip(point[1:], way[1:], strict=True))
        return cones.is_interior(*faces.guarded(s, z, faces.centre))

    share = when(
        cones.is_curved, lambda: first_accepted(is_inside, jnp.array(_SHARES)), lambda: jnp.ones(())
    )
    return select(share > 0, tangent.moved(point, share, way), point), share


def bias(tangent: Tangent, way: Triple, d: Triple, c_size: Cols, b_size: Rows) -> Scalar:
    """In the worst row or column of the response `d` to a change of those sizes."""
    (_, s, z), faces, size = tangent.point, tangent.faces, tangent.size
    cones, own = faces.cones, faces.cones.own_mu(s, z)

    def moved(vanishing: Rows, other: Rows, change: Rows) -> Rows:
        """In an inequality whose s vanishes, ds = -s^2 dz / mu. A larger block has that along
        the vanishing part, and across it about the same for its component along z."""
        across = cones.by_block(vanishing * other) ** 2 / cones.by_block(other**2)
        along = vanishing * cones.by_block(vanishing * change)
        return jnp.where(faces.is_central, abs(along + across * change) / (2 * own), 0)

    forces = abs(tangent.model.data.Px(d.x)) + size.A.rmv(abs(d.z))
    # A row that vanishes wholly is held, so an error of its force goes to a multiplier.
    freedom = jnp.fmin((1 + way.s / s) ** 2, 1)
    return max_norm(
        size.A.rmv(freedom * moved(way.z, s, d.s)) / (forces + c_size),
        moved(way.s, z, d.z) / (size.A.mv(abs(d.x)) + b_size),
    )


def rounding(tangent: Tangent, point: Triple, ds: Rows) -> Scalar:
    """What it does to the Hessians of the central blocks, along ds, and to their gradients."""
    (_, s, z), faces, cones = tangent.point, tangent.faces, tangent.faces.cones
    own = cones.own_mu(s, z) + epsilon() ** _SLIDING * cones.by_block(abs(s * z))
    relative = jnp.where(faces.is_central, faces.W.mv(ds) / jnp.sqrt(own), 0)
    pair = select(faces.is_central, point[1:], faces.inner)
    return ROUNDING * epsilon() * max_norm(relative) + cones.misfit(*pair)
