"""Taking a long geometric mean apart, into a binary tree of power cones.

One block of many factors has only one scaling, and the steps collapse once a factor is off centre.
Each inner node of the tree is a new variable, below the mean of its two children. The cone itself
is left with the two at the top.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.factors import Blocks, Form, join, placed
from .._algebra.matrix import Pattern, take, take_or_zero
from .._algebra.types import Floats, Indices, Rows, Scalar
from .._cones.dual import Dual
from .._cones.generalized_power import GeneralizedPower
from .._cones.power import Power
from .._cones.product import Product
from .._linalg.ordering import places
from .._model.data import Data, Triple
from .stage import Reshaping, Shape, indices, pattern

_MOST_FACTORS = 32  # up to which the whole cone takes no more iterations than the tree


@dataclasses.dataclass(frozen=True, eq=False)
class Means(Reshaping):
    """The nodes are numbered with the leaves first, which are the old factors."""

    leaves: Indices  # their old rows
    below: Pattern  # for each node, the leaves below it
    children: Indices  # the two of each inner node, and then those of each cone
    place: Indices  # the new row of each old one
    origin: Indices  # the other way; past the end for a row of a new variable
    uses: Indices  # the two rows of each new variable: as a mean, and as a child

    def _sums(self, v: Floats) -> Floats:
        return self.below.matrix(jnp.ones(self.below.size)).mv(v)

    def _exponents(self, cones: Product) -> tuple[Floats, Rows]:
        """Of the leaves; and factors for the rows, since a dual cone is the cone in other units."""
        exponents, scales = [], []
        for cone, blocks in zip(cones.groups, cones.layout, strict=True):
            scale = jnp.ones((blocks.count, blocks.dim))
            if _is_long(blocks):
                alphas = (cone.cone if isinstance(cone, Dual) else cone).alphas  # type: ignore[attr-defined]
                exponents.append(alphas / alphas.sum(1, keepdims=True))
                if isinstance(cone, Dual):
                    scale = scale.at[:, : blocks.factors].divide(exponents[-1])
            scales.append(scale)
        return join(exponents), join(scales)

    def reduce(self, data: Data) -> Data:
        (exponents, scales), count = self._exponents(data.cones), self.uses.shape[1]
        pairs = take(self._sums(exponents), self.children)
        pairs, groups, start = pairs / pairs.sum(1, keepdims=True), [], count
        for cone, blocks in zip(data.cones.groups, data.cones.layout, strict=True):
            if _is_long(blocks):
                top, n = pairs[start : start + blocks.count], blocks.dim - blocks.factors
                cone, start = jax.vmap(GeneralizedPower, (0, None))(top, n), start + blocks.count
            groups.append(cone)
        A = jnp.append(data.A.values * data.A.spread(scales, 0), -jnp.ones(2 * count))
        b, cones = take_or_zero(data.b * scales, self.origin), jax.vmap(Power)(pairs[:count, 0])
        return self.after.holding(data, A=A, b=b, cones=[*groups, cones])

    def enter(self, data: Data, point: Triple) -> Triple:
        exponents, scales = self._exponents(data.cones)
        s, z = point.s * scales, point.z / scales
        logs, products = jnp.log(take(s, self.leaves)), take(s * z, self.leaves)
        logs, shares, products = (
            self._sums(v)[len(self.leaves) :] for v in (exponents * logs, exponents, products)
        )
        means = jnp.exp(logs / shares)
        s = take_or_zero(s, self.origin).at[self.uses].set(means)
        z = take_or_zero(z, self.origin).at[self.uses].set(np.c_[[-1, 1]] * products / means)
        return Triple(jnp.append(point.x, means), s, z)

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        _, scales = self._exponents(data.cones)
        s, z = take(point.s, self.place), take(point.z, self.place)
        return Triple(point.x[: len(data.c)], s / scales, z * scales)


def _is_long(blocks: Blocks) -> bool:
    return blocks.factors > _MOST_FACTORS


def _tree(sizes: list[int]) -> tuple[Indices, Indices]:
    """Each node's first leaf and the one after its last, and `Means.children`."""
    spans, inner = [(k, k + 1) for k in range(sum(sizes))], []

    def halves(start: int, stop: int) -> tuple[int, int]:
        return node(start, (start + stop) // 2), node((start + stop) // 2, stop)

    def node(start: int, stop: int) -> int:
        if stop == start + 1:
            return start
        inner.append(halves(start, stop))
        spans.append((start, stop))
        return len(spans) - 1

    tops = [halves(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]
    return np.array(spans), np.array(inner + tops)


def find_means(shape: Shape) -> Means | None:
    if not (long := list(filter(_is_long, shape.layout))):
        return None
    leaves = np.concatenate([blocks.indices()[:, : blocks.factors].ravel() for blocks in long])
    spans, children = _tree([blocks.factors for blocks in long for _ in range(blocks.count)])
    (m, n), count = shape.A.shape, len(spans) - len(leaves)
    shortened = (
        dataclasses.replace(b, dim=b.dim - b.factors + 2, factors=2) if _is_long(b) else b
        for b in shape.layout
    )
    layout = placed([*shortened, Blocks(0, count, 3, Form.short)])
    place, powers = np.zeros(m, int), layout[-1].indices()
    slots = [powers[:, :2]]
    for old, new in zip(shape.layout, layout[:-1], strict=True):
        same = old.dim - old.factors * _is_long(old)
        place[old.indices()[:, old.dim - same :]] = new.indices()[:, new.dim - same :]
        slots.append(new.indices()[: new.count * _is_long(old), :2].reshape(-1, 2))
    as_child = np.vstack(slots).ravel()[np.argsort(children.ravel())]
    place[leaves], uses = as_child[: len(leaves)], np.stack([powers[:, 2], as_child[len(leaves) :]])
    size, origin = (layout[-1].span.stop, n + count), np.full(layout[-1].span.stop, m)
    origin[place] = np.arange(m)

    rows, cols = shape.A.coordinates()
    A = pattern(size, np.append(place[rows], uses), np.append(cols, n + np.tile(range(count), 2)))
    P = shape.P and pattern((size[1], size[1]), *shape.P.coordinates())
    lengths = spans[:, 1] - spans[:, 0]
    node = np.repeat(np.arange(len(spans)), lengths)
    below = pattern((len(spans), len(leaves)), node, spans[node, 0] + places(lengths))
    b = None if shape.b is None else np.append(shape.b, False)[origin]
    return Means(
        leaves=indices(leaves),
        below=below,
        children=indices(children),
        place=indices(place),
        origin=indices(origin),
        uses=indices(uses),
        after=Shape(P, A, layout, b),
    )
