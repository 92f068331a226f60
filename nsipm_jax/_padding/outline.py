"""A structure in outline: the lengths of its segments, and what each pair of them holds."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._algebra.factors import Form
from .._algebra.types import Indices
from .._cones.base import Cone
from .._cones.second_order import RotatedSecondOrder, SecondOrder
from .._model.problem import Problem
from .segments import Entries, cuts_for, long_diagonals, may_hold_a_band

_MOST_STRETCHED = 4  # second-order cones of one group; of more, it is the number that changes


class Strip(NamedTuple):
    """Like blocks, whose number may change, or one second-order cone, whose size may."""

    cone: PyTreeDef
    parameters: tuple[tuple[int, ...], ...]  # their shapes in one block
    places: int  # rows of a block
    stretches: bool = False

    def cones(self, length: int) -> list[Cone]:
        cone = self.cone.unflatten(map(np.zeros, self.parameters))
        return [type(cone)(length)] if self.stretches else [cone] * length


class Kind(NamedTuple):
    """What no padding can change."""

    strips: tuple[Strip, ...]
    has_P: bool
    negated: bool
    rounding: float


class Tile(NamedTuple):
    """The entries of one segment of rows, at one place in their blocks, in one of columns."""

    rows: int
    place: int
    cols: int
    is_full: bool  # or else they are one diagonal
    offset: int


@dataclasses.dataclass(frozen=True)
class Outline:
    kind: Kind
    strips: tuple[int, ...]  # of each segment. The columns come first, as strip 0
    lengths: tuple[int, ...]
    tiles: tuple[Tile, ...] | None  # None if the matrices are dense

    def totals(self) -> Indices:
        """The length of each strip."""
        return np.bincount(self.strips, self.lengths).astype(int)

    def size(self) -> int:
        """About the number of entries in A and P."""
        if self.tiles is None:
            places = [self.kind.has_P, *(strip.places for strip in self.kind.strips)]
            return int(self.totals() @ places) * self.lengths[0]
        sides = ((self.lengths[t.rows], self.lengths[t.cols], t.is_full) for t in self.tiles)
        return sum(m * n if is_full else min(m, n) for m, n, is_full in sides)


def covering(tiles: Iterable[Tile]) -> tuple[Tile, ...]:
    """Without repeats, and without the diagonals of a full tile."""
    every = set(tiles)
    full = {tile[:3] for tile in every if tile.is_full}
    return tuple(sorted(tile for tile in every if tile.is_full or tile[:3] not in full))


def kind_of(problem: Problem) -> tuple[Kind, list[Indices]]:
    """Also the user's row at each node and place of each strip; -1 where there is none."""
    structure, strips, rows = problem._structure, list[Strip](), list[Indices]()
    for cone, blocks in zip(problem._groups, structure.cones.layout, strict=True):
        own = structure.cones.rows[blocks.indices()]
        is_long = isinstance(cone, SecondOrder | RotatedSecondOrder) and blocks.form != Form.short
        if is_long and blocks.count <= _MOST_STRETCHED:
            strips += [Strip(jax.tree.structure(type(cone)(2)), (), 1, True)] * blocks.count
            rows += [block[block >= 0, None] for block in own]
        else:
            leaves, tree = jax.tree.flatten(cone)
            strips.append(Strip(tree, tuple(leaf.shape[1:] for leaf in leaves), blocks.dim))
            rows.append(own)
    return Kind(tuple(strips), structure.P is not None, structure.negated, structure.rounding), rows


class Nodes:
    """A problem's columns and rows as the nodes of `segments`. It holds no numbers."""

    def __init__(self, problem: Problem) -> None:
        (self.kind, rows), self.structure = kind_of(problem), problem._structure
        m, n = self.structure.A.shape
        self.totals = np.array([n, *map(len, rows)])
        self._starts = np.append(0, np.cumsum(self.totals))
        node, place = np.zeros((2, m + 1), int)
        for start, own in zip(self._starts[1:], rows, strict=False):
            node[own], place[own] = start + np.arange(len(own))[:, None], np.arange(own.shape[1])
        self.node, self.place = node[:m], place[:m]  # of each row

    def outline(self, is_dense: bool) -> Outline | None:
        """None if the matrices have too many diagonals."""
        return self._dense if is_dense else self._sparse

    @property
    def _dense(self) -> Outline:
        return Outline(self.kind, tuple(range(len(self.totals))), tuple(self.totals.tolist()), None)

    @functools.cached_property
    def _sparse(self) -> Outline | None:
        (rows, cols), P = self.structure.A.coordinates(), self.structure.P
        found = np.stack([self.node[rows], self.place[rows], cols])
        if P is not None:
            found = np.hstack([found, np.insert(P.coordinates(), 1, 0, axis=0)])
        entries, strip = Entries(*found), np.repeat(np.arange(len(self.totals)), self.totals)
        diagonals, is_on_one = long_diagonals(entries, strip)
        if (cuts := cuts_for(diagonals, self._starts)) is None:
            return None
        # The first two rows of a second-order cone may be its head, which must stay whole.
        heads = self._starts[1:-1][[each.stretches for each in self.kind.strips]] + 1
        cuts = np.setdiff1d(cuts, heads)
        lengths = np.diff(cuts)
        segment = np.repeat(np.arange(len(lengths)), lengths)
        rows, cols = segment[entries.node], segment[entries.col]
        is_band = is_on_one & may_hold_a_band(np.minimum(lengths[rows], lengths[cols]))
        offset = (entries.col - cuts[cols]) - (entries.node - cuts[rows])
        tiles = covering(
            map(Tile._make, _distinct(rows, entries.place, cols, ~is_band, offset * is_band))
        )
        return Outline(self.kind, tuple(strip[cuts[:-1]].tolist()), tuple(lengths.tolist()), tiles)


def _distinct(*fields: Indices) -> Iterable[tuple[Hashable, ...]]:
    """Of the tuples that those arrays hold."""
    keys = np.zeros(len(fields[0]), np.int64)
    for field in map(np.int64, fields):
        keys = keys * (field.max(initial=0) - field.min(initial=0) + 1) + field
    first = np.unique(keys, return_index=True)[1]
    return zip(*(field[first].tolist() for field in fields), strict=True)
