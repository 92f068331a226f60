"""A product of cones, with like cones stacked so that each group is one `vmap`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._factors import BlockDiagonal, Blocks, Form, join
from .._runtime.xla import vmap_with_lapack
from .._vectors import Scalar
from .base import Cone
from .linear import Zero


class Product(eqx.Module):
    """Groups of like blocks. Each group is a cone whose leaves have a leading axis."""

    groups: tuple[Cone, ...]
    layout: tuple[Blocks, ...] = eqx.field(static=True)

    def map(self, f: Callable[..., Any] | str, *args: Any) -> tuple[Any, ...]:
        """`f(cone, *args)`, or the cone's method of that name, on every block.

        An argument is a scalar, a flat vector, a block diagonal or an earlier result.
        """

        def call(cone: Cone, *parts: Any) -> Any:
            return getattr(cone, f)(*parts) if isinstance(f, str) else f(cone, *parts)

        def part(arg: Any, index: int, blocks: Blocks) -> Any:
            if isinstance(arg, BlockDiagonal):
                return arg.factors[index]
            if isinstance(arg, tuple):
                return arg[index]
            return blocks.split(arg) if jnp.ndim(arg) else jnp.full(blocks.count, arg)

        return tuple(
            _over_blocks(call, blocks, cone, *(part(arg, index, blocks) for arg in args))
            for index, (cone, blocks) in enumerate(zip(self.groups, self.layout, strict=True))
        )

    def vector(self, f: Callable[..., Any] | str, *args: Any) -> Float[Array, " m"]:
        return join(self.map(f, *args))

    def factor(self, f: Callable[..., Any] | str, *args: Any) -> BlockDiagonal:
        return BlockDiagonal(self.map(f, *args), self.layout)

    def max(self, f: Callable[..., Any] | str, *args: Any) -> Scalar:
        """The largest result, or zero."""
        tops = map(jnp.max, jax.tree.leaves(self.map(f, *args)))
        return functools.reduce(jnp.maximum, tops, jnp.zeros(()))

    def sum(self, f: Callable[..., Any] | str, *args: Any) -> Scalar:
        return sum(map(jnp.sum, self.map(f, *args)), jnp.zeros(()))

    def all(self, f: Callable[..., Any] | str, *args: Any) -> Bool[Array, ""]:
        return functools.reduce(jnp.logical_and, map(jnp.all, self.map(f, *args)), jnp.array(True))

    def subset(self, keep: Sequence[bool]) -> "Product":
        """Some of the groups, still placed in the whole vector."""
        groups = tuple(itertools.compress(self.groups, keep))
        return Product(groups, tuple(itertools.compress(self.layout, keep)))

    def degree(self) -> Scalar:
        def total(cone: Cone, blocks: Blocks) -> Any:
            nu = eqx.filter_vmap(lambda cone: cone.degree, axis_size=blocks.count)(cone)
            return jnp.sum(nu) if eqx.is_array(nu) else nu * blocks.count

        return jnp.asarray(sum(map(total, self.groups, self.layout)), float)

    def central_point(self) -> Float[Array, " m"]:
        points = zip(self.map("_central_point"), self.layout, strict=True)
        return join([p.T if b.form is Form.short else p for p, b in points])


def _over_blocks(f: Callable[..., Any], blocks: Blocks, cone: Cone, *args: Any) -> Any:
    if cone._calls_lapack:
        return vmap_with_lapack(f, blocks.count, cone, *args)
    return jax.vmap(f, axis_size=blocks.count)(cone, *args)


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """How a list of cones maps to a `Product`. It holds no numbers."""

    kinds: tuple[Any, ...]  # the pytree structure of each distinct cone of the list
    kind: Int[np.ndarray, " cones"]
    group: Int[np.ndarray, " cones"]
    layout: tuple[Blocks, ...]
    rows: Int[np.ndarray, " padded"]  # the user's row for each of ours; -1 pads

    @functools.cached_property
    def _key(self) -> Hashable:
        return self.kinds, self.kind.tobytes(), self.layout

    def __repr__(self) -> str:
        return f"Grouping({self.layout})"

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._key == other._key

    def cones(self, groups: Sequence[Cone]) -> tuple[Cone, ...]:
        """The list again, with the parameters that `groups` holds."""
        leaves = [[_to_host(x) for x in jax.tree.leaves(group)] for group in groups]
        taken = [0] * len(groups)
        cones = []
        for kind, group in zip(self.kind.tolist(), self.group.tolist(), strict=True):
            own = [leaf[taken[group]] for leaf in leaves[group]]
            cones.append(self.kinds[kind].unflatten(own))
            taken[group] += 1
        return tuple(cones)


def _to_host(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)


def group_cones(cones: Sequence[Cone]) -> tuple[Grouping, tuple[Cone, ...]]:
    """Group like cones. The work in Python is done once for each distinct object."""
    position: dict[int, int] = {}
    which = np.array([position.setdefault(id(c), len(position)) for c in cones], int)
    distinct = [cones[i] for i in np.unique(which, return_index=True)[1]]
    for cone in distinct:
        if not isinstance(cone, Cone):
            raise TypeError(f"cones must hold cones, such as Zero(1), not {cone!r}")
    distinct.append(Zero(0))  # so that no array below is empty
    units, copies = zip(*(cone._as_blocks() for cone in distinct), strict=True)
    kinds, kind = _number([jax.tree.structure(cone) for cone in distinct[:-1]])
    _, group = _number([unit._group() for unit in units])
    counts, dims = np.array(copies)[which], np.array([u.dim for u in units])[which]
    starts = np.cumsum(counts * dims) - counts * dims

    groups: list[Cone] = []
    layout, rows, start = [], [np.zeros(0, int)], 0
    index = np.zeros(len(which), int)
    for g in range(group.max() + 1):
        members = np.flatnonzero((group[which] == g) & (counts > 0))
        if members.size == 0:
            continue
        owner = np.repeat(members, counts[members])
        unit = units[which[members[dims[members].argmax()]]]
        blocks = Blocks(start, owner.size, unit.dim, unit._form, unit._rank)
        copy = np.arange(owner.size) - np.searchsorted(owner, owner)
        entry = np.arange(unit.dim)
        source = (starts[owner] + copy * dims[owner])[:, None] + entry
        source[entry >= dims[owner, None]] = -1
        index[members] = len(groups)
        groups.append(_stack(unit, units, which[owner]))
        layout.append(blocks)
        rows.append((source.T if blocks.form is Form.short else source).ravel())
        start = blocks.span.stop
    if not groups:
        # A problem with no rows gets one row of padding.
        groups, rows = [Zero(1)], [np.array([-1])]
        layout = [Blocks(0, 1, 1, Form.equality)]
    grouping = Grouping(kinds, kind[which], index, tuple(layout), np.concatenate(rows))
    return grouping, tuple(groups)


def _number(keys: Sequence[Hashable]) -> tuple[tuple[Any, ...], Int[np.ndarray, " n"]]:
    numbers: dict[Hashable, int] = {}
    indices = [numbers.setdefault(key, len(numbers)) for key in keys]
    return tuple(numbers), np.array(indices, int)


def _stack(model: Cone, units: Sequence[Cone], which: Int[np.ndarray, " k"]) -> Cone:
    used, inverse = np.unique(which, return_inverse=True)
    stacked = []
    for leaves in zip(*(jax.tree.leaves(units[i]) for i in used), strict=True):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        stacked.append(jnp.asarray((jnp if traced else np).array(leaves)[inverse]))
    return jax.tree.unflatten(jax.tree.structure(model), stacked)
