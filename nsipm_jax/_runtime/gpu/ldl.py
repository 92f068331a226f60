"""The sparse LDL' and its solves as levels of sums. A column's level is its height in the
elimination tree, so the columns of one level do not depend on each other."""

import functools

import numpy as np

from ..engine.graph import Unsupported
from ..engine.handles import PlanHandle, Words
from ..engine.library import Library
from .sums import Column, Tables

_OFF_DIAGONAL, _PIVOT, _ON_TOPS_DIAGONAL = range(3)
_MOST_PRODUCTS, _MOST_LEVELS = 2_000_000, 300  # which bound the tables, and the time to compile


class Factor:
    """The entries of L, by columns with the pivot first. Those of the top lie as on the CPU."""

    def __init__(self, library: Library, table: Words, tables: Tables) -> None:
        """`table` begins as `Ordered` in supernodes.h reads it."""
        n, cliques, entries = table[:3].tolist()
        ends = np.cumsum([3, n, cliques + 1, n, entries, entries])
        _, self._node, first, _, *given = np.split(table[: ends[-1]].astype(int), ends[:-1])
        plan, sparse = PlanHandle(library, table), int(first[-1])
        self._n, self._sparse, self._tables = n, sparse, tables
        self.square, self.top, self.size = plan.before_top, n - sparse, plan.size
        self._given = np.sort(np.argsort(self._node)[np.array(given)], axis=0)[::-1]

        below, self._level = _pattern(self._given[0], self._given[1], n, sparse)
        self._cols = np.repeat(np.arange(n), [1 + len(rows) for rows in below])
        self._rows = np.array([i for j, rows in enumerate(below) for i in (j, *rows)], int)
        in_top = self.square + (self._cols - sparse) * self.top + self._rows - sparse
        self._place = np.where(self._cols < sparse, np.arange(in_top.size), in_top)
        self._pivots = np.flatnonzero(self._rows == self._cols)
        self._kinds = np.where(np.arange(n) < sparse, _PIVOT, _ON_TOPS_DIAGONAL)

    def _entry(self, rows: Column, cols: Column) -> Column:
        return np.searchsorted(self._cols * self._n + self._rows, cols * self._n + rows)

    @functools.cached_property
    def factoring(self) -> tuple[str, str]:
        """The given entries are put in place, and each then loses its products."""
        rows, cols, owners = self._rows, self._cols, self._entry(*self._given)
        assembly = self._tables.levels([self._place], owners, [np.arange(owners.size)])

        # Each entry of a sparse column times each from there down.
        entries = np.arange(rows.size)
        is_factor = (rows != cols) & (cols < self._sparse)
        counts = (np.searchsorted(cols, cols, "right") - entries) * is_factor
        upper = np.repeat(entries, counts)
        lower = upper + np.arange(upper.size) - np.repeat(np.cumsum(counts) - counts, counts)
        targets = np.r_[self._entry(rows[lower], rows[upper]), self._pivots]
        changed, owners = np.unique(targets, return_inverse=True)
        kinds = np.where(rows == cols, self._kinds[cols], _OFF_DIAGONAL)
        heads = [each[changed] for each in (self._place, self._node[cols], kinds)]
        terms, levels = (upper, lower, self._pivots[cols[upper]]), self._level[cols[changed]]
        return assembly, self._tables.levels(heads, owners[: upper.size], terms, levels)

    @functools.cached_property
    def solving(self) -> tuple[int, str, str]:
        """Where the top's nodes are, and the ways forward and backward."""
        node, sparse = self._node, self._sparse
        entries = np.flatnonzero((self._rows != self._cols) & (self._cols < sparse))
        rows, cols = self._rows[entries], self._cols[entries]
        heads = node, self._place[self._pivots], self._kinds
        forward = self._tables.levels(heads, rows, (entries, node[cols]), self._level)
        heads_back, levels_back = [each[:sparse] for each in heads], -self._level[:sparse]
        backward = self._tables.levels(heads_back, cols, (entries, node[rows]), levels_back)
        return self._tables.add(node[sparse:].astype(np.uint32)), forward, backward


def _pattern(rows: Column, cols: Column, n: int, sparse: int) -> tuple[list[list[int]], Column]:
    """The rows below each pivot, and each column's level."""
    below: list[set[int]] = [set() for _ in range(sparse)]
    for i, j in zip(rows[cols < sparse].tolist(), cols[cols < sparse].tolist(), strict=True):
        below[j].add(i)
    level, products = np.zeros(n, int), 0
    for j, own in enumerate(below):
        products += len(own) * (len(own) + 1) // 2
        if products > _MOST_PRODUCTS or level[j] >= _MOST_LEVELS:
            raise Unsupported("its factorisation is too large for one warp of the GPU")
        if (parent := min(own, default=n)) < sparse:
            below[parent] |= own - {parent}
            level[parent] = max(level[parent], level[j] + 1)
    level[sparse:] = level.max(initial=0) + 1
    return [*map(sorted, below), *(list(range(j + 1, n)) for j in range(sparse, n))], level
