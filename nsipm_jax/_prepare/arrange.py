"""Putting the rows in the order of the groups of cones, and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Integer

from .._algebra.matrix import Pattern, take
from .._algebra.types import Cols, Flag, Number, Scalar
from .._algebra.vectors import select
from .._cones.faces import rows_of
from .._cones.linear import Free
from .._model.data import Data, Triple
from .._model.statement import Statement
from .._runtime.symbolic import resized, sized
from .stage import Shape, indices, pattern
from .support import Support
from .triangle import is_triangle

INFINITE_BOUND = 1e20
INFINITE_COST = 1e35  # the least float32 still counts after a division by a temperature


class Arrangement(NamedTuple):
    statement: Statement
    target: Integer[np.ndarray, " stated"]  # our row for each of the user's
    transpose: Integer[np.ndarray, " entries"] | None  # the mirror image of each of a sparse P
    after: Shape

    def data(self, stated: Data, P_rounding: Number) -> tuple[Data, Flag]:
        """The data, and whether it is valid. If not, harmless numbers stand in.

        An infinite cost is left out.
        """
        (P, c, A, b, cones, offset), by_cones = stated, self.statement.by_cones
        c, b = without_masks(c), by_cones(b)
        b = jnp.where(cones.is_bound & (b == jnp.inf), INFINITE_BOUND, b)
        centre = jax.lax.stop_gradient(cones).central_point()
        numbers = jax.tree.leaves((c, b, A.values, P and P.values, offset, centre))
        valid = jnp.array([jnp.isfinite(leaf).all() for leaf in numbers]).all()
        cones = select(jnp.isfinite(jnp.sum(centre)), cones, jax.lax.stop_gradient(cones))
        entries, symmetric = _finite(A.values), None
        if P is not None:
            P = P.map(_finite)
            valid &= ~is_triangle(P, P_rounding)
            # Only the symmetric part counts, which matters when P is traced.
            transpose = sized(self, entries=P.values.size).transpose
            mirrored = P.values.T if transpose is None else take(P.values, transpose)
            symmetric = (P.values + mirrored) / 2
        entries = by_cones(entries) if self.after.A.is_dense else entries
        data = symmetric, _finite(c), entries, _finite(b), cones.groups, jnp.zeros(())
        return self.after.data(*data), valid

    def enter(self, data: Data, point: Triple) -> Triple:
        (m, n), by_cones = self.statement.A.shape, self.statement.by_cones
        x, s, z = (resized(v, (k,)).astype(float) for v, k in zip(point, (n, m, m), strict=True))
        return data.fitted(Triple(x, by_cones(s), by_cones(z)))

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        (x, s, z), (m, n) = point, self.statement.A.shape
        if _has_free_rows(data):
            s = jnp.where(rows_of(data.cones, Free), data.b * tau - data.A.mv(x), s)
        target = sized(self, stated=m).target
        return Triple(resized(x, (n,)), take(s, target), take(z, target))


def _finite(v: Array) -> Array:
    """Array by array, so that one that a batch shares stays shared."""
    return jnp.where(jnp.isfinite(v), v, 0)


def is_masked(c: Cols) -> Bool[Array, " n"]:
    return abs(c) >= INFINITE_COST


def without_masks(c: Cols) -> Cols:
    return jax.lax.select(is_masked(c), jnp.zeros_like(c), c)


def _has_free_rows(data: Data) -> bool:
    return any(isinstance(cone, Free) for cone in data.cones.groups)


def with_free_rows_unbounded(data: Data, bound: float = INFINITE_BOUND) -> Data:
    if not _has_free_rows(data):
        return data
    return data._replace(b=jnp.where(rows_of(data.cones, Free), bound, data.b))


def arrange(statement: Statement, support: Support) -> Arrangement:
    (m, n), rows, P = statement.A.shape, statement.rows, statement.P
    target = indices(np.argsort(rows, kind="stable")[:m])
    A = Pattern((len(rows), n))
    if (entries := statement.A.indices) is not None:
        A = pattern(A.shape, target[entries[:, 0]], entries[:, 1])
    transpose = None if P is None or P.is_dense else P.mirror
    b, c = support.masks(m, n)
    shape = Shape(P, A, statement.layout, np.append(b, False)[rows], c)
    return Arrangement(statement, target, transpose, shape)
