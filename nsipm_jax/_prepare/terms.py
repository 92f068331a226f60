"""Taking relative entropy cones apart, into an exponential cone for each term.

That has the same central path, but a sparse Newton system and a scaling for each term. The bound t
is shared out by new variables, and the last term takes what is left. In the dual cone every term
has the whole of it.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from .._algebra.factors import Blocks, Form, Layout, placed
from .._algebra.matrix import Pattern, add_at, take
from .._algebra.types import Floats, Indices, Mask, Rows, Scalar
from .._cones.dual import Dual
from .._cones.exponential import Exponential
from .._model.data import Data, Triple
from .stage import Reshaping, Shape, indices, pattern

_FORMS = Form.terms, Form.dual_terms


class _Terms(NamedTuple):
    """Of the cones of one side."""

    old: Indices  # the rows of t, p and q
    is_last: Mask  # in its cone
    rows: Indices  # the new rows of their bounds

    def shared_out(self, v: Rows) -> Floats:
        """The bounds of a point of the cones, with equal shares of the slack."""
        t, p, q = take(v, self.old)
        values, zeros = p * jnp.log(p / q), jnp.zeros_like(v)
        total, count = (
            take(add_at(zeros, self.old[0], u), self.old[0]) for u in (values, 1 + 0 * t)
        )
        return -values - (t - total) / count

    def moved_inside(self, v: Rows) -> Rows:
        """A point of the dual cones, whose terms agreed on t only to the tolerance."""
        t, a, b = take(jax.lax.stop_gradient(v), self.old)
        return add_at(v, self.old[1], jnp.fmax(-t * (1 + jnp.log(b / t)) - a, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class Terms(Reshaping):
    sides: tuple[_Terms, _Terms]
    origin: Indices  # the old row of each new one
    signs: Float[np.ndarray, " rows"]
    is_copy: Mask  # of a bound, but for the last term's
    is_dual: Mask
    entries: Indices | None  # the old one behind each of the first entries of a sparse A
    entry_signs: Float[np.ndarray, " entries"]
    shares: Float[np.ndarray, "..."]  # the other entries
    kept: tuple[bool, ...]  # of the old groups

    @property
    def is_summed(self) -> Mask:
        return ~self.is_dual

    def _spread(self, v: Rows) -> Floats:
        return take(v, self.origin) * self.signs

    def reduce(self, data: Data) -> Data:
        count, A = int(np.sum(~self.sides[0].is_last)), data.A.values
        if self.entries is None:
            A = jnp.hstack([take(A, self.origin) * self.entry_signs[:, None], self.shares])
        else:
            A = jnp.append(take(A, self.entries) * self.entry_signs, self.shares)
        P = jnp.pad(data.P.values, (0, count * (data.P.values.ndim == 2))) if data.P else None
        new = itertools.compress(
            (Exponential(), Dual(Exponential())), (s.rows.size for s in self.sides)
        )
        cones = *data.cones.subset(self.kept).groups, *new
        b = self._spread(data.b) * (self.is_dual | ~self.is_copy)
        return self.after.holding(data, P=P, A=A, b=b, cones=cones)

    def enter(self, data: Data, point: Triple) -> Triple:
        s, z = (
            self._spread(v).at[side.rows].set(side.shared_out(v))
            for v, side in zip(point[1:], self.sides, strict=True)
        )
        return Triple(jnp.append(point.x, -s[self.sides[0].rows[~self.sides[0].is_last]]), s, z)

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        s, z = (
            add_at(jnp.zeros_like(data.b), self.origin, v * self.signs * ~(self.is_copy & repeats))
            for v, repeats in ((point.s, self.is_dual), (point.z, ~self.is_dual))
        )
        primal, dual = self.sides
        return Triple(point.x[: len(data.c)], dual.moved_inside(s), primal.moved_inside(z))


def _rows_of_terms(layout: Layout, form: Form) -> Integer[np.ndarray, "3 terms"]:
    found = [np.zeros((3, 0), int)]
    for rows in (blocks.indices() for blocks in layout if blocks.form is form):
        halves = np.split(rows[:, 1:], 2, axis=1)
        found.append(np.reshape(np.broadcast_arrays(rows[:, :1], *halves), (3, -1)))
    return np.hstack(found)


def find_terms(shape: Shape) -> Terms | None:
    kept = tuple(blocks.form not in _FORMS for blocks in shape.layout)
    if all(kept):
        return None
    (m, n), olds = shape.A.shape, [_rows_of_terms(shape.layout, form) for form in _FORMS]
    others = np.flatnonzero(~shape.rows_of(*_FORMS))
    origin = np.concatenate([others, *(old.ravel() for old in olds)])
    starts = others.size, others.size + olds[0].size
    primal, dual = (
        _Terms(indices(old), np.diff(old[0], append=m) != 0, start + np.arange(old.shape[1]))
        for old, start in zip(olds, starts, strict=True)
    )
    signs, is_copy = np.ones(origin.size, np.float32), np.zeros(origin.size, bool)
    for side in (primal, dual):
        signs[side.rows], is_copy[side.rows] = -1, ~side.is_last
    is_dual = np.arange(origin.size) >= starts[1]

    own, lasts = primal.rows[~primal.is_last], primal.rows[primal.is_last]
    where = np.append(own, lasts[np.searchsorted(lasts, own)]), np.tile(np.arange(own.size), 2)
    shares = sp.coo_array(
        (np.repeat(np.array([1, -1], np.float32), own.size), where), (origin.size, own.size)
    )
    size, entries, entry_signs = (origin.size, n + own.size), None, signs * (is_dual | ~is_copy)
    A, P = Pattern(size), shape.P and Pattern((size[1], size[1]), shape.P.indices)
    if not shape.A.is_dense:
        numbered = sp.csr_array((1 + np.arange(shape.A.size), tuple(shape.A.coordinates())), (m, n))
        taking = np.flatnonzero(entry_signs)
        taken = numbered[origin[taking]].tocoo()
        entries, rows = indices(taken.data - 1), taking[taken.row]
        A = pattern(size, np.append(rows, shares.row), np.append(taken.col, n + shares.col))
        entry_signs = signs[rows]
    new = (Blocks(0, old.shape[1], 3, Form.short) for old in olds if old.size)
    layout = placed([*itertools.compress(shape.layout, kept), *new])
    return Terms(
        sides=(primal, dual),
        origin=indices(origin),
        signs=signs,
        is_copy=is_copy,
        is_dual=is_dual,
        entries=entries,
        entry_signs=entry_signs,
        shares=shares.toarray() if shape.A.is_dense else shares.data,
        kept=kept,
        after=Shape(P, A, layout, None if shape.b is None else shape.b[origin]),
    )
