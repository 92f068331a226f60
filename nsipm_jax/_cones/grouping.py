"""Sorting a list of cones into groups of like blocks, and back."""

import collections
import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Integer

from .._algebra.factors import Blocks, Form, Layout, LongBlocks, MatrixBlocks
from .._runtime.arrays import on_device
from .base import Cone
from .exponential import Exponential
from .linear import Nonnegative, Zero
from .psd import PSD
from .second_order import RotatedSecondOrder, SecondOrder

Key = TypeVar("Key", bound=Hashable)
_NONE = Zero(0)
# Groups come in this order, so that one template serves any of them. Within a family they keep the
# user's order, which is that of a problem's leaves.
_FAMILIES = "Zero", "Nonnegative", "Exponential", "three", "four", "long", "PSD", "other"


class GroupKind(NamedTuple):
    tree: PyTreeDef  # of its cone
    shapes: tuple[tuple[int, ...], ...]  # of one block's parameters

    @staticmethod
    def of(group: Cone, axes: int = 1) -> "GroupKind":
        leaves, tree = jax.tree.flatten(group)
        return GroupKind(tree, tuple(leaf.shape[axes:] for leaf in leaves))


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """How a list of cones maps to a `Product`. It holds no numbers."""

    kinds: tuple[PyTreeDef, ...]  # the pytree structure of each distinct cone of the list
    kind: Integer[np.ndarray, " cones"]
    group: Integer[np.ndarray, " cones"]
    layout: Layout
    rows: Integer[np.ndarray, " padded"]  # the user's row for each of ours; -1 pads
    groups: tuple[GroupKind, ...]

    @functools.cached_property
    def identity(self) -> Hashable:
        """Made from the fields, so that none can be forgotten."""
        values = (getattr(self, f.name) for f in dataclasses.fields(self))
        return tuple(
            hashlib.sha256(np.asarray(v, np.int64).data).digest()
            if isinstance(v, np.ndarray)
            else v
            for v in values
        )

    @functools.cached_property
    def sources(self) -> Integer[np.ndarray, " padded"]:
        """`rows`, with an index past the end for padding."""
        return np.where(self.rows < 0, np.sum(self.rows >= 0), self.rows).astype(np.uint32)

    def __repr__(self) -> str:
        return f"Grouping({self.layout})"

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.identity == other.identity

    def cones(self, groups: Sequence[Cone]) -> tuple[Cone, ...]:
        """The list again, with the parameters that `groups` holds."""
        leaves = [[_to_host(x) for x in jax.tree.leaves(group)] for group in groups]
        taken = [0] * len(groups)
        cones = []
        for kind, group in zip(self.kind.tolist(), self.group.tolist(), strict=True):
            # A cone of no rows has no parameters, and is in no group.
            own = [leaf[taken[group]] for leaf in leaves[group] if self.kinds[kind].num_leaves]
            cones.append(jax.tree.unflatten(self.kinds[kind], own))
            taken[group] += bool(own)
        return tuple(cones)

    def blanks(self) -> tuple[list[Cone], Integer[np.ndarray, " cones"]]:
        """The distinct cones, with zeros for their parameters, and which of them each one is."""
        keys, which = np.unique(self.kind * len(self.layout) + self.group, return_inverse=True)
        cones = []
        for kind, group in zip(*np.divmod(keys, len(self.layout)), strict=True):
            shapes = self.groups[group].shapes[: self.kinds[kind].num_leaves]
            cones.append(self.kinds[kind].unflatten([np.zeros(s, np.float32) for s in shapes]))
        return cones, which


def _to_host(leaf: Array) -> Array | np.ndarray:
    return leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)


def rows_of(cones: Sequence[Cone]) -> int:
    """It takes no memory for them, so it comes before `group_cones`."""
    distinct = {id(cone): cone for cone in cones}
    for cone in distinct.values():
        if not isinstance(cone, Cone):
            raise TypeError(f"cones must hold cones, such as Zero(1), not {cone!r}")
    counts = collections.Counter(map(id, cones))
    return sum(cone.dim * counts[key] for key, cone in distinct.items())


def group_cones(cones: Sequence[Cone]) -> tuple[Grouping, tuple[Cone, ...]]:
    """Group like cones. Only one of each kind is asked, since Equinox's methods are slow."""
    numbers: dict[Hashable, int] = {}
    known: dict[int, tuple[int, list[Array]]] = {}
    models: list[Cone] = []
    for key, cone in {id(cone): cone for cone in cones}.items():
        leaves, tree = jax.tree.flatten(cone)
        # The hash of a tree leaves out its static fields.
        number = numbers.setdefault((cone.dim, tree, *map(np.shape, leaves)), len(numbers))
        known[key] = number, leaves
        models += [cone] * (number == len(models))
    listed = [known[id(cone)] for cone in cones]
    which, kinds = np.array([kind for kind, _ in listed], int), tuple(key[1] for key in numbers)  # type: ignore[index]
    # The last is there so that no array below is empty.
    units, copies = zip(*(type(cone)._as_blocks(cone) for cone in (*models, _NONE)), strict=True)
    distinct = {id(unit): unit for unit in units}
    keys = {key: type(unit)._group(unit) for key, unit in distinct.items()}
    group = _number([keys[id(unit)] for unit in units])
    counts, dims = np.array(copies)[which], np.array([u.dim for u in units])[which]
    starts = np.cumsum(counts * dims) - counts * dims

    members = [np.flatnonzero((group[which] == g) & (counts > 0)) for g in range(group.max() + 1)]
    largest = [(units[which[each[dims[each].argmax()]]], each) for each in members if each.size]
    groups: list[Cone] = []
    layout, rows, start = [], [np.zeros(0, int)], 0
    index, seen = np.zeros(len(which), int), collections.Counter[str]()
    for unit, own in sorted(largest, key=lambda pair: _FAMILIES.index(family(pair[0]))):
        owner = np.repeat(own, counts[own])
        name = f"{family(unit)}{seen[family(unit)]}"
        blocks = _blocks(unit, start, owner.size, name)
        copy = np.arange(owner.size) - np.searchsorted(owner, owner)
        entry = np.arange(blocks.dim)
        source = (starts[owner] + copy * dims[owner])[:, None] + entry
        source[entry >= dims[owner, None]] = -1
        index[own] = len(groups)
        groups.append(_stack(unit, (listed[k][1] for k in owner)))
        layout.append(blocks)
        rows.append((source.T if blocks.form is Form.short else source).ravel())
        start, seen[family(unit)] = blocks.span.stop, seen[family(unit)] + 1
    if not groups:
        # A problem with no rows gets one row of padding.
        groups, rows = [Zero(1)], [np.array([-1])]
        layout = [_blocks(Zero(1), 0, 1, "Zero0")]
    stacked = tuple(map(GroupKind.of, groups))
    grouping = Grouping(kinds, which, index, tuple(layout), np.concatenate(rows), stacked)
    return grouping, tuple(groups)


def family(cone: Cone) -> str:
    if isinstance(cone, SecondOrder | RotatedSecondOrder):
        return "long" if cone._form is Form.low_rank else "four" if cone.dim == 4 else "three"
    return type(cone).__name__ if type(cone) in (Zero, Nonnegative, Exponential, PSD) else "other"


def _blocks(cone: Cone, start: int, count: int, name: str) -> Blocks:
    if type(cone) is PSD:
        return MatrixBlocks(start, count, cone.dim, cone._form, name, order=cone.order)
    if not isinstance(cone, SecondOrder | RotatedSecondOrder):
        traits = {"workspace": cone._workspace, "factors": cone._factors}
        return Blocks(start, count, cone.dim, cone._form, name, cone._rank, **traits)  # type: ignore[arg-type]
    kind, dim = LongBlocks if cone._form is Form.low_rank else Blocks, max(cone.dim, 3)
    return kind(start, count, dim, cone._form, name, cone._rank, True, int(cone._is_rotated))


def _number(keys: Sequence[Key]) -> Integer[np.ndarray, " n"]:
    numbers: dict[Key, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)


def _stack(model: Cone, parameters: Iterable[list[Array]]) -> Cone:
    if not jax.tree.leaves(model):
        return model
    stacked, blocks = [], list(parameters)
    inverse, distinct = _number(list(map(id, blocks))), {id(each): each for each in blocks}
    for leaves in zip(*distinct.values(), strict=True):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        stacked.append(
            jnp.array(leaves)[inverse] if traced else on_device(np.array(leaves)[inverse])
        )
    return jax.tree.unflatten(jax.tree.structure(model), stacked)
