"""Turning second-order cones into rotated ones.

Modelling tools write x^2 <= t as norm(t - 1, 2x) <= t + 1. For a large t, rounding takes the
difference of those two rows, which is all that matters. The rotated cone has t and 1 as its rows.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from .._algebra.matrix import take, take_or_zero
from .._algebra.types import Floats, Scalar
from .._model.data import Data, Triple
from .._runtime.symbolic import resized
from .stage import Reshaping, Shape, indices, pattern

_HALF = math.sqrt(0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation(Reshaping):
    """The first two rows of each block become their sum and difference, over sqrt(2)."""

    partner: Integer[np.ndarray, " m"]  # of each row; the row itself outside those groups
    signs: Float[np.ndarray, " m"]  # 1 in a first row, -1 in a second, else 0
    # For each entry of a sparse A: its own old one, and its partner's.
    sources: Integer[np.ndarray, "2 entries"]

    def _rows(self, v: Floats) -> Floats:
        v = resized(v, self.partner.shape)
        return _mixed(self.signs, v, take(v, self.partner))

    def reduce(self, data: Data) -> Data:
        old, shape = data.A.values, data.A.shape
        pair = (old, take(old, self.partner)) if old.ndim == 2 else take_or_zero(old, self.sources)
        own, partners = (self.after.A.matrix(values, shape) for values in pair)
        A = _mixed(own.spread(jnp.asarray(self.signs), 0), own.values, partners.values)
        return self.after.holding(data, A=A, b=self._rows(data.b))

    def enter(self, data: Data, point: Triple) -> Triple:
        return Triple(point.x, self._rows(point.s), self._rows(point.z))

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        return self.enter(data, point)


def _mixed(signs: Floats | np.ndarray, own: Floats, partners: Floats) -> Floats:
    return jnp.where(signs == 0, own, (signs * own + partners) * _HALF)


def find_rotation(shape: Shape) -> Rotation | None:
    """For each group with a block whose first two rows hold the same variables."""
    if not any(blocks.is_second_order for blocks in shape.layout):
        return None
    (m, n), (keys, lengths) = shape.A.shape, shape.A.row_keys()
    layout, partner = list(shape.layout), np.arange(m)
    for k, blocks in enumerate(shape.layout):
        if blocks.is_second_order and not blocks.rotated:
            first, second = blocks.indices()[:, :2].T
            if np.any((keys[first] == keys[second]) & (lengths[first] > 0)):
                layout[k] = dataclasses.replace(blocks, rotated=1)
                partner[first], partner[second] = second, first
    if not (signs := np.sign(partner - np.arange(m)).astype(np.float32)).any():
        return None
    A, sources = shape.A, np.zeros((2, 0), np.uint32)
    if not A.is_dense:
        rows, cols = A.coordinates()
        cells, place = np.unique(np.stack([rows, partner[rows]]) * n + cols, return_inverse=True)
        sources = np.full((2, cells.size), rows.size, np.uint32)
        np.put_along_axis(sources, place.reshape(2, -1), np.arange(rows.size), 1)
        A = pattern((m, n), *np.divmod(cells, n))
    return Rotation(
        indices(partner), signs, sources, after=shape._replace(A=A, layout=tuple(layout))
    )
