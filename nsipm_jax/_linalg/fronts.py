"""A sparse factorisation as a few batches of dense fronts, planned once on the host.

A front is some pivots and their border: the later nodes that they touch. An accelerator pays for
each kernel that it starts. So fronts merge until the tree is shallow, and those of one height
are padded to a few sizes, as far as a budget of arithmetic allows.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Real

from .._algebra.types import Indices, Mask
from .memory import BYTES_PER_ENTRY, require
from .ordering import elimination_rounds

MOST_PADDING = 4.0  # times the arithmetic of the sparse factorisation
_FREE = 100**3 / 3  # up to a dense matrix of that order, the kernels' start is all that counts
_BATCH = 2e8  # operations that take as long as starting all kernels of a batch
_SHARES = 1.5, 2.0, 2.8, 3.6, 8.0  # of its own arithmetic, that a front may grow to by merging

Counts: TypeAlias = Real[np.ndarray, "..."] | np.number


def arithmetic(pivots: Counts, border: Counts) -> Counts:
    """The operations of an LDL': the sum of each column's squared length."""

    def squares(n: Counts) -> Counts:
        return n * (n + 1.0) * (2 * n + 1.0) / 6

    return squares(pivots + border) - squares(border)


class Tree(NamedTuple):
    """Fronts, each numbered before those that it leads to."""

    owner: Indices  # of each node
    borders: sp.csr_array  # one row a front
    work: Float[np.ndarray, " fronts"]  # without the zeros that merging has added

    @property
    def pivots(self) -> Indices:
        return np.bincount(self.owner, minlength=self.work.size)

    @property
    def border(self) -> Indices:
        return np.diff(self.borders.indptr)

    def parents(self) -> Indices:
        """A root is its own."""
        parent, has_one = np.arange(self.work.size), self.border > 0
        above = self.owner[self.borders.indices]
        parent[has_one] = np.minimum.reduceat(above, self.borders.indptr[:-1][has_one])
        return parent

    def heights(self) -> Indices:
        parent, height = self.parents(), np.zeros(self.work.size, int)
        tall = np.arange(parent.size)
        while (tall := np.unique(parent[tall][parent[tall] != tall])).size:
            height[tall] += 1
        return height

    def merged(self, into: Indices) -> "Tree":
        """Each front becomes part of the one of that number."""
        _, new = np.unique(into, return_inverse=True)
        owner, old = new[self.owner], self.borders.tocoo()
        rows, outside = new[old.row], new[old.row] != owner[old.col]
        shape = new.max(initial=-1) + 1, owner.size
        borders = sp.csr_array((old.data[outside], (rows[outside], old.col[outside])), shape)
        return Tree(owner, borders, np.bincount(new, self.work))


class Batch(NamedTuple):
    """Fronts that do not depend on each other, and the sizes that they are padded to."""

    fronts: Indices
    pivots: int
    border: int

    @property
    def work(self) -> float:
        return self.fronts.size * float(arithmetic(np.array(self.pivots), np.array(self.border)))


class Schedule(NamedTuple):
    tree: Tree
    batches: list[Batch]
    bare: Mask  # the nodes whose pivot is nothing but the regularisation

    @property
    def work(self) -> float:
        return sum(batch.work for batch in self.batches)

    @property
    def cost(self) -> float:
        # Among batches of one number the least arithmetic wins, however little it is.
        return self.work + _BATCH * len(self.batches)


def schedule(graph: sp.csr_array, has_pivot: Mask, memory_limit: float) -> Schedule:
    """The quickest within the budget, by least degree or by nested dissection."""
    trees = [_cliques(graph, has_pivot, dissects, memory_limit) for dissects in (False, True)]
    budget = max(MOST_PADDING * min(tree.work.sum() for tree in trees), _FREE)
    options = []
    for cliques, share in itertools.product(trees, (*_SHARES, np.inf)):
        tree = _with_siblings(_shallower(cliques, share))
        is_leaf = np.bincount(cliques.borders.indices, minlength=has_pivot.size) == 0
        bare = ~has_pivot & is_leaf & (cliques.pivots == 1)[cliques.owner]
        bare &= (tree.border > 0)[tree.owner]
        options.append(Schedule(tree, _batches(tree, budget), bare))
    best = min(options, key=lambda option: (max(option.work, budget), option.cost))
    entries = sum(b.fronts.size * (b.pivots + b.border) ** 2 for b in best.batches)
    require(4 * 8 * entries, memory_limit)
    return best


def _cliques(graph: sp.csr_array, has_pivot: Mask, dissects: bool, memory_limit: float) -> Tree:
    """The fronts of the sparse factorisation. What is left when it gets dense is the last."""
    n, count, entries = has_pivot.size, 0, 0
    owner, borders = np.full(n, -1), [sp.csr_array((0, n), dtype=bool)]
    for this in elimination_rounds(graph, has_pivot, dissects):
        if np.diff(this.borders.indptr).min() > this.remaining / 2:
            break
        owner[this.pivots] = count + np.repeat(np.arange(this.widths.size), this.widths)
        count, entries = count + this.widths.size, entries + this.borders.nnz
        borders.append(this.borders)
        if BYTES_PER_ENTRY * (entries + this.fill / 2) > memory_limit:
            break
    if np.any(owner < 0):
        owner[owner < 0] = count
        borders.append(sp.csr_array((1, n), dtype=bool))
    rows = sp.vstack(borders, format="csr")
    return Tree(owner, rows, np.asarray(arithmetic(np.bincount(owner), np.diff(rows.indptr))))


def _groups(keys: Indices) -> list[Indices]:
    """The places of each value, from the least."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else []


def _shallower(tree: Tree, share: float) -> Tree:
    """From the leaves up, a front takes in all of its tallest children, or none."""
    parent, pivots, border, work = tree.parents(), tree.pivots, tree.border, tree.work.copy()
    into, height = np.arange(parent.size), np.zeros(parent.size, int)
    children = np.flatnonzero(parent != into)
    for group in _groups(tree.heights()[parent[children]]):
        child = children[group]
        np.maximum.at(height, parent[child], height[child])
        child = child[height[child] == height[parent[child]]]
        above, which = np.unique(parent[child], return_inverse=True)
        wider, more = (v[above] + np.bincount(which, v[child]) for v in (pivots, work))
        merges = arithmetic(wider, border[above]) <= share * more
        pivots[above[merges]], work[above[merges]] = wider[merges], more[merges]
        height[above[~merges]] += 1
        into[child[merges[which]]] = parent[child[merges[which]]]
    while np.any(into != into[into]):
        into = into[into]
    return tree.merged(into)


def _with_siblings(tree: Tree) -> Tree:
    """Thin fronts with much the same border share one, which spares storing its square for each."""
    pivots, border, into = tree.pivots, tree.border, np.arange(tree.work.size)
    thin = np.flatnonzero(6 * pivots <= border)
    family = (tree.parents() * into.size + tree.heights())[thin]
    ends = tree.borders.indices[tree.borders.indptr[thin]]
    order = np.lexsort((ends, border[thin], family))
    thin, family = thin[order], family[order]
    filled = np.cumsum(3 * pivots[thin] / border[thin])
    first = np.searchsorted(family, family)
    starts = (np.diff(family, prepend=-1) != 0) | (
        np.diff((filled - filled[first]) // 1, prepend=0) != 0
    )
    starts, run = np.flatnonzero(starts), np.cumsum(starts) - 1
    # The last of a run comes after the children of all, and before their parent.
    into[thin] = np.maximum.reduceat(thin, starts)[run] if thin.size else thin
    trial = tree.merged(into)
    pays = arithmetic(trial.pivots, trial.border) <= 2.5 * trial.work
    return tree.merged(
        np.where(pays[np.unique(into, return_inverse=True)[1]], into, np.arange(into.size))
    )


def _batches(tree: Tree, budget: float) -> list[Batch]:
    """From a batch for each rough size and height, the cheapest unions are made first."""
    pivots, border = tree.pivots, tree.border
    rough = [np.ceil(4 * np.log1p(size)).astype(int) for size in (pivots, border)]
    levels = [
        [
            Batch(level[k], int(pivots[level[k]].max()), int(border[level[k]].max()))
            for k in _groups(100 * rough[0][level] + rough[1][level])
        ]
        for level in _groups(tree.heights())
    ]
    spent = sum(batch.work for level in levels for batch in level)
    for cost, height, batches in heapq.merge(*itertools.starmap(_unions, enumerate(levels))):
        if cost < _BATCH and spent + cost <= budget:
            spent, levels[height] = spent + cost, batches
        else:
            break
    return [batch for level in levels for batch in level]


def _unions(height: int, batches: list[Batch]) -> Iterator[tuple[float, int, list[Batch]]]:
    """The arithmetic that each union adds, and the batches after it."""
    while len(batches) > 1:
        count, pivots, border = np.array([(b.fronts.size, *b[1:]) for b in batches]).T
        own = count * arithmetic(pivots, border)
        sizes = np.maximum.outer(pivots, pivots), np.maximum.outer(border, border)
        added = np.add.outer(count, count) * arithmetic(*sizes) - np.add.outer(own, own)
        np.fill_diagonal(added, np.inf)
        i, j = np.unravel_index(added.argmin(), added.shape)
        fronts = np.append(batches[i].fronts, batches[j].fronts)
        union = Batch(fronts, int(sizes[0][i, j]), int(sizes[1][i, j]))
        batches = [batch for k, batch in enumerate(batches) if k not in (i, j)] + [union]
        yield float(added[i, j]), height, batches
