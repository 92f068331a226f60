"""Chordal decomposition of sparse semidefinite blocks, and padding of all to a few orders.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite cliques.
Each of its entries goes to the highest clique that has it. A new variable moves any amount of a
shared entry between a clique and its parent, which in the dual makes the two agree on it.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Integer

from .._algebra.factors import Blocks, Form, placed
from .._algebra.matrix import Pattern, add_at, take, take_or_zero
from .._algebra.packed import packing, triangle
from .._algebra.types import Count, Floats, Indices, Mask, Scalar
from .._cones.psd import PSD, PaddedPSD
from .._model.data import Data, Triple
from .cliques import Clique, clique_tree, size_classes
from .completion import CliqueClass, Completion
from .stage import Reshaping, Shape, indices, pattern
from .support import may_fall_apart

ORDERS = 3  # so many are left as they are


@dataclasses.dataclass(frozen=True, eq=False)
class Decomposition(Reshaping):
    origin: Indices  # the old row of each new one; past the end for padding
    home: Indices  # the new row that takes each old one; past the end outside the cliques
    source: Indices  # the other way
    links: Integer[
        np.ndarray, "2 links"
    ]  # each new variable's rows, in the child and in the parent
    used: tuple[Indices, ...]  # the orders in each class
    completion: Completion | None
    depth: int  # of the trees
    kept: tuple[bool, ...]  # of the old groups

    @property
    def is_summed(self) -> Mask:
        return self.origin < len(self.home)

    def reduce(self, data: Data) -> Data:
        count, A = self.links.shape[1], data.A.values
        if A.ndim == 2:
            A = take_or_zero(A, self.source)
        elif count:
            A = jnp.append(A, np.repeat([1.0, -1.0], count).astype(A.dtype))
        orders = (triangle(blocks.dim).order for blocks in self.after.layout[-len(self.used) :])
        classes = (
            PSD(order) if np.all(used == order) else PaddedPSD(order, jnp.asarray(used, float))
            for order, used in zip(orders, self.used, strict=True)
        )
        cones = *data.cones.subset(self.kept).groups, *classes
        return self.after.holding(data, A=A, b=take_or_zero(data.b, self.source), cones=cones)

    def enter(self, data: Data, point: Triple) -> Triple:
        s, z = take_or_zero(point.s, self.source), take_or_zero(point.z, self.origin)
        if self.completion is None:
            return Triple(point.x, s, z)
        s, (child, parent) = self.completion.split(point.s, s), self.links

        def pass_up(_: Count, amounts: Floats) -> Floats:
            return take(add_at(-s, parent, amounts), child)

        amounts = jax.lax.fori_loop(0, self.depth, pass_up, jnp.zeros(len(child)))
        return Triple(jnp.append(point.x, amounts), s, z)

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        s = jnp.zeros_like(data.b).at[self.origin].add(point.s, mode="drop")
        z = take_or_zero(point.z, self.home)
        if self.completion is not None:
            z = self.completion.completed(z, self.home < len(self.origin))
        return Triple(point.x[: len(data.c)], s, z)


def _place(i: Indices, j: Indices) -> Indices:
    """In a packed matrix."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


class _Piece(NamedTuple):
    """A block after the stage: a clique of an old block, or all of one."""

    origin: Indices  # the old row of each of its own
    vertices: Indices  # ascending, so with the shared ones first
    shared: int = 0
    parent: int = -1  # among all pieces
    whole: int = -1  # which of the blocks that fell apart it is from

    @property
    def links(self) -> int:
        return self.shared * (self.shared + 1) // 2


def _cliques(rows: Indices, shape: Shape, A: sp.csr_array) -> list[Clique]:
    space, own = triangle(len(rows)), A[rows]
    is_live = (np.diff(own.indptr) > 0) | (True if shape.b is None else shape.b[rows])
    if is_live.mean() > 0.5:
        return []
    i, j = space.places[:, is_live]
    graph = sp.csr_array((np.ones(i.size, bool), (i, j)), (space.order,) * 2)
    # Each variable is shared out among the vertices of its entries.
    shares = own @ (1 / np.maximum(np.bincount(own.indices, minlength=A.shape[1]), 1))
    return clique_tree(graph + graph.T, np.bincount(space.places[0], shares))


def _pieces(shape: Shape, A: sp.csr_array, splits: bool) -> tuple[list[_Piece], list[Indices]]:
    """Also the rows of each block that fell apart, with its vertices in their new order."""
    pieces: list[_Piece] = []
    wholes: list[Indices] = []
    for blocks in (b for b in shape.layout if b.form is Form.congruence):
        space = triangle(blocks.dim)
        for rows in blocks.indices():
            cliques = _cliques(rows, shape, A) if splits and may_fall_apart(blocks) else []
            if len(cliques) < 2:
                pieces.append(_Piece(rows, np.arange(space.order)))
                continue
            old = np.concatenate([clique.own for clique in cliques])
            rows, new, first = rows[_place(*old[space.places])], np.argsort(old), len(pieces)
            for shared, own, parent in cliques:
                vertices = np.sort(new[np.append(shared, own)])
                origin = rows[_place(*vertices[packing(len(vertices)).places])]
                parent = parent + first if parent >= 0 else -1
                pieces.append(_Piece(origin, vertices, len(shared), parent, len(wholes)))
            wholes.append(rows)
    return pieces, wholes


def _widths(pieces: list[_Piece], A: sp.csr_array) -> Indices:
    """The variables in each piece."""
    rows = [piece.origin[piece.links :] for piece in pieces]
    owner = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    takes = sp.csr_array(
        (np.ones(owner.size), (owner, np.concatenate(rows))), (len(rows), A.shape[0])
    )
    links, parents = np.array([(piece.links, piece.parent) for piece in pieces]).T
    of_children = np.bincount(parents + 1, links, len(rows) + 1)[1:].astype(int)
    return np.diff((takes @ A).indptr) + links + of_children


def _completion(
    pieces: list[_Piece], wholes: list[Indices], classes: Indices, starts: Indices
) -> Completion:
    orders = np.array([triangle(len(rows)).order for rows in wholes])
    ranked = np.argsort(orders, kind="stable")
    first_cell = (np.cumsum(orders[ranked] ** 2) - orders[ranked] ** 2)[np.argsort(ranked)]
    is_clique, found = np.array([piece.whole >= 0 for piece in pieces]), []
    for members in (
        np.flatnonzero(is_clique & (classes == k)) for k in np.unique(classes[is_clique])
    ):
        _, vertices, shared, _, whole = zip(*(pieces[k] for k in members), strict=True)
        space, which = packing(max(map(len, vertices))), np.array(whole)[:, None, None]
        table = np.array(
            [np.pad(v, (0, space.order - len(v)), constant_values=-1) for v in vertices]
        )
        is_padding, i, j = table < 0, table[:, :, None], table[:, None]
        cells = np.where(
            (i < 0) | (j < 0), orders @ orders, first_cell[which] + i * orders[which] + j
        )
        is_own = ~is_padding & (np.arange(space.order) >= np.array(shared)[:, None])
        rows = starts[members, None] + np.arange(space.dim)
        found.append(CliqueClass(indices(rows), is_padding, is_own, indices(cells)))
    distinct = tuple(np.unique(orders).tolist())
    stacks = (indices(np.array([wholes[k] for k in np.flatnonzero(orders == n)])) for n in distinct)
    return Completion(tuple(found), tuple(stacks), distinct)


def _links(pieces: list[_Piece], starts: Indices) -> tuple[Integer[np.ndarray, "2 links"], int]:
    """Also the depth of the trees."""
    ends, depths = [np.zeros((2, 0), int)], [0] * len(pieces)
    for k, (_, vertices, shared, parent, _) in enumerate(pieces):
        if shared:
            above = np.searchsorted(pieces[parent].vertices, vertices)[packing(shared).places]
            ends.append(
                np.array([starts[k] + np.arange(above.shape[1]), starts[parent] + _place(*above)])
            )
            depths[k] = depths[parent] + 1
    return np.hstack(ends), max(depths)


def find_decomposition(shape: Shape, splits: bool) -> Decomposition | None:
    kept = tuple(blocks.form is not Form.congruence for blocks in shape.layout)
    splits &= not shape.A.is_dense and not (shape.P and shape.P.is_dense)
    if kept.count(False) <= ORDERS and not (splits and any(map(may_fall_apart, shape.layout))):
        return None
    (m, n), (rows, cols) = shape.A.shape, shape.A.coordinates()
    A = sp.csr_array((np.ones(rows.size), (rows, cols)), (m, n))
    pieces, wholes = _pieces(shape, A, splits)
    orders = np.array([len(piece.vertices) for piece in pieces])
    classes = size_classes(orders, _widths(pieces, A))
    used = tuple(orders[classes == k] for k in range(classes.max() + 1))
    if not wholes and len(used) >= kept.count(False):
        return None

    padded = (Blocks(0, len(each), packing(int(each.max())).dim, Form.congruence) for each in used)
    layout = placed([*itertools.compress(shape.layout, kept), *padded])
    size, starts = layout[-1].span.stop, np.zeros(len(pieces), int)
    for k, blocks in enumerate(layout[-len(used) :]):
        starts[classes == k] = blocks.indices()[:, 0]
    others = np.flatnonzero(~shape.rows_of(Form.congruence))
    origin = np.pad(others, (0, size - others.size), constant_values=m)
    for piece, start in zip(pieces, starts, strict=True):
        origin[start : start + len(piece.origin)] = piece.origin
    (links, depth), source, home = _links(pieces, starts), origin.copy(), np.full(m + 1, size)
    source[links[0]] = m
    home[source] = np.arange(size)

    count, new_A, P = links.shape[1], Pattern((size, n)), shape.P
    if not shape.A.is_dense:
        new_cols = np.tile(n + np.arange(count), 2)
        new_A = pattern((size, n + count), np.append(home[rows], links), np.append(cols, new_cols))
    if P and count:
        P = Pattern((n + count,) * 2, P.indices)
    return Decomposition(
        origin=indices(origin),
        home=indices(home[:m]),
        source=indices(source),
        links=indices(links),
        used=used,
        completion=_completion(pieces, wholes, classes, starts) if wholes else None,
        depth=depth,
        kept=kept,
        after=Shape(P, new_A, layout),
    )
