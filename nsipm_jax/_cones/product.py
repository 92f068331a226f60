"""A product of cones, with like cones stacked so that each group is one `vmap`."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._algebra.factors import (
    BlockDiagonal,
    Blocks,
    Factor,
    Form,
    Layout,
    MatrixBlocks,
    by_block,
    has_blocks,
    has_form,
    join,
)
from .._algebra.types import Flag, Floats, Mask, Number, Rows, Scalar, Truth
from .._algebra.vectors import Vector
from .._runtime.control import apart
from .._runtime.symbolic import is_symbolic, resized
from .base import Cone
from .psd import PSD, AnyPSD
from .second_order import Lorentz

T = TypeVar("T")
PerBlock: TypeAlias = tuple[Floats, ...]  # a number for each block, group by group
# A number for all blocks, a flat vector, a factor for each block, or an earlier result.
Argument: TypeAlias = Number | Array | BlockDiagonal | tuple[PyTree, ...]


class Product(eqx.Module):
    """Groups of like blocks. Each group is a cone whose leaves have a leading axis."""

    groups: tuple[Cone, ...]
    layout: Layout = eqx.field(static=True)

    @staticmethod
    def of(cones: Iterable[Cone | None], layout: Layout) -> "Product":
        """A cone is as its blocks say, if they tell. Otherwise its leaves take their lengths."""

        def fitted(cone: Cone | None, blocks: Blocks) -> Cone:
            if blocks.is_second_order:
                return Lorentz(blocks.dim, blocks.rotated)
            if isinstance(blocks, MatrixBlocks):
                order = blocks.order
                return AnyPSD(order, blocks.dim) if is_symbolic(order) else PSD(order)
            return jax.tree.map(lambda v: resized(v, (blocks.count, *v.shape[1:])), cone)

        return Product(tuple(itertools.starmap(fitted, zip(cones, layout, strict=True))), layout)

    @property
    def is_curved(self) -> Truth:
        """Whether any block is more than a scalar, which is always central at its own mu."""
        return has_blocks(self._without(Form.equality, Form.diagonal).layout)

    @property
    def has_inequalities(self) -> Truth:
        return has_blocks(self._without(Form.equality).layout)

    @property
    def is_equation(self) -> Mask:
        return has_form(self.layout, Form.equality)

    @property
    def is_bound(self) -> Mask:
        """The rows of `Nonnegative` cones."""
        return has_form(self.layout, Form.diagonal)

    def map(self, f: Callable[..., T], *args: Argument) -> tuple[T, ...]:
        """`f(cone, *args)` on every block, stacked group by group."""

        def over(index: int, cone: Cone, blocks: Blocks) -> T:
            parts = cone, *(_part(arg, index, blocks) for arg in args)
            if blocks.count == 1:
                result = f(*jax.tree.map(lambda leaf: leaf[0], parts))
                return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
            return jax.vmap(f, axis_size=blocks.count)(*parts)

        return tuple(map(over, itertools.count(), self.groups, self.layout))

    def vector(self, f: Callable[..., Vector], *args: Argument) -> Rows:
        return join(self.map(f, *args))

    def factor(self, f: Callable[..., Factor], *args: Argument) -> BlockDiagonal:
        return BlockDiagonal(apart(functools.partial(self.map, f), *args), self.layout)

    def max(self, f: Callable[..., Scalar | None], *args: Argument) -> Scalar:
        """The largest result, or zero."""
        tops = map(jnp.max, jax.tree.leaves(self.map(f, *args)))
        return functools.reduce(jnp.maximum, tops, jnp.zeros(()))

    def sum(self, f: Callable[..., Scalar], *args: Argument) -> Scalar:
        return sum(map(jnp.sum, self.map(f, *args)), jnp.zeros(()))

    def by_block(self, v: Rows, reduce: Callable[..., Floats] = jnp.sum) -> Rows:
        return by_block(self.layout, v, reduce)

    def norms(self, v: Rows) -> Rows:
        """The largest entry of each block, in all of its rows."""
        return self.by_block(abs(v), jnp.max)

    def subset(self, keep: Sequence[bool]) -> "Product":
        """Some of the groups, still placed in the whole vector."""
        groups = tuple(itertools.compress(self.groups, keep))
        return Product(groups, tuple(itertools.compress(self.layout, keep)))

    def _without(self, *forms: Form) -> "Product":
        return self.subset([blocks.form not in forms for blocks in self.layout])

    # `Cone` explains each of these for one block.

    def degree(self) -> Scalar:
        def total(cone: Cone, blocks: Blocks) -> Number:
            nu = eqx.filter_vmap(lambda cone: cone.degree, axis_size=blocks.count)(cone)
            return jnp.sum(nu) if eqx.is_array(nu) else nu * jnp.asarray(blocks.count, float)

        return jnp.asarray(sum(map(total, self.groups, self.layout)), float)

    def central_point(self) -> Rows:
        points = zip(self.map(lambda cone: cone._central_point()), self.layout, strict=True)
        return join([p.T if b.form is Form.short else p for p, b in points])

    def is_interior(self, s: Rows, z: Rows, roughly: bool = False) -> Flag:
        def test(cone: Cone, s: Vector, z: Vector) -> Flag:
            return cone._may_be_interior(s, z) if roughly else cone._is_interior(s, z)

        inside = self._without(Form.equality).map(test, s, z)
        return functools.reduce(jnp.logical_and, map(jnp.all, inside), jnp.array(True))

    def boundary_rate(self, s: Rows, z: Rows, ds: Rows, dz: Rows) -> Scalar:
        cones = self._without(Form.equality)
        return cones.max(lambda cone, *block: cone._boundary_rate(*block), s, z, ds, dz)

    def local_mu(self, s: Rows, z: Rows) -> PerBlock:
        return self.map(lambda cone, s, z: cone._local_mu(s, z), s, z)

    def own_mu(self, s: Rows, z: Rows) -> Rows:
        """Each block's `local_mu`, in all of its rows."""
        pairs = zip(self.layout, self.local_mu(s, z), strict=True)
        return join([blocks.spread(mus) for blocks, mus in pairs])

    def central_mu(self, s: Rows, z: Rows) -> PerBlock:
        return self.map(lambda cone, s, z: cone._central_mu(s, z), s, z)

    def shadow(self, s: Rows, z: Rows) -> Rows:
        return self.vector(lambda cone, s, z: cone._shadow(s, z), s, z)

    def off_path(self, s: Rows, z: Rows, mu: Scalar) -> Scalar:
        """The largest mu times `_shadow_mu`, which is 1 on the central path."""
        return self.max(lambda cone, s, z, mu: mu * cone._shadow_mu(s, z), s, z, mu)

    def potential(self, s: Rows, z: Rows) -> Scalar:
        return self.sum(lambda cone, s, z: cone._potential(s, z), s, z)

    def scaling(self, s: Rows, z: Rows) -> BlockDiagonal:
        return self.factor(lambda cone, s, z: cone._scaling(s, z), s, z)

    def barrier_scaling(self, s: Rows, z: Rows, mu: Scalar) -> BlockDiagonal:
        return self.factor(lambda cone, *block: cone._barrier_scaling(*block), s, z, mu)

    def central_scaling(self, s: Rows, z: Rows, mu: PerBlock) -> BlockDiagonal:
        return self.factor(lambda cone, *block: cone._central_scaling(*block), s, z, mu)

    def conjugate_scaling(self, s: Rows, z: Rows, mu: Scalar) -> BlockDiagonal:
        return self.factor(lambda cone, *block: cone._conjugate_scaling(*block), s, z, mu)

    def off_centre(self, W: BlockDiagonal, s: Rows, z: Rows, mu: Scalar | PerBlock) -> Rows:
        return self.vector(lambda cone, *block: cone._off_centre(*block), W, s, z, mu)

    def misfit(self, s: Rows, z: Rows) -> Scalar:
        curved = self._without(Form.equality, Form.diagonal)
        return curved.max(lambda cone, s, z: cone._misfit(s, z), s, z)

    def correction(self, W: BlockDiagonal, s: Rows, z: Rows, ds: Rows, dz: Rows) -> Rows:
        return self.vector(lambda cone, *block: cone._correction(*block), W, s, z, ds, dz)

    def give(self, W: BlockDiagonal, s: Rows, z: Rows, mu: PerBlock, y: Rows, e: Rows) -> Rows:
        return self.vector(lambda cone, *block: cone._give(*block), W, s, z, mu, y, e)


def _part(arg: Argument, index: int, blocks: Blocks) -> PyTree:
    if isinstance(arg, BlockDiagonal):
        return arg.factors[index]
    if isinstance(arg, tuple):
        return arg[index]
    return blocks.split(jnp.asarray(arg)) if jnp.ndim(arg) else jnp.full(blocks.count, arg)
