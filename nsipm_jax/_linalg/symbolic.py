"""The plan of a sparse LDL' factorisation, made once on the host.

The pivots fall in two parts. The sparse part is eliminated entry by entry. The rest,
the top, is one dense matrix. A sparse column with many rows in the top also joins the
panel, a dense array whose effect on the top is one matrix product.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from .ordering import Round, elimination_rounds

_BYTES_PER_ENTRY = 64
_LONGEST_TAPE, _LONGEST_SHORT = 30_000_000, 16
CHUNK = 4096  # entries that an accelerator handles at once
UNROLL = 4


class _Costs(NamedTuple):
    """Nanoseconds on one CPU core. Only their proportions matter."""

    sparse_product: float
    sparse_entry: float
    dense_product: float
    dense_entry: float

    def column(self, length: Any) -> Any:
        return self.sparse_product * length**2 / 2 + self.sparse_entry * length

    def panel_column(self, top: int) -> float:
        return self.dense_product * top**2 / 2 + self.dense_entry * top / 2

    def top(self, order: int) -> float:
        return self.dense_product * order**3 / 3 + self.dense_entry * order**2


_IN_JAX, _NATIVE = _Costs(2.0, 14.0, 0.07, 9.0), _Costs(0.6, 10.0, 0.05, 4.0)


class Updates(NamedTuple):
    """The multiply-adds for the native kernel. A short column hands them out.

    Those of a long column are gathered by the column that they change. It is nested in
    its parent if it has the same rows below it, and then the two act together.
    """

    longest_short: Any
    targets: Any  # of the short columns' products, off the diagonal
    nested: Any  # the column that is nested in each, or all bits set
    heads: Any  # row by row, the entries that change a later column for a whole nest
    bounds: Any  # of each row's heads


class Tape(NamedTuple):
    """The multiply-adds of a factorisation, listed level by level."""

    cells: Any  # for each product: its target, its two entries and its inverse pivot
    bounds: Any  # of each level's products, in groups of UNROLL
    levels: Any  # bounds of each level's pivots


class Plan(eqx.Module):
    """Index arrays. A node's position is its place in the order of elimination.

    The factorisation works in one buffer: the sparse columns of L D, the lower triangle
    of the top, the diagonal by position, and scratch.
    """

    sparse: int = eqx.field(static=True)
    top: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)
    affordable_solves: int = eqx.field(static=True)
    node: Any  # at each position
    position: Any  # of each node
    bare: Any  # nodes whose pivot is nothing but the regularisation
    slots: Any  # of the matrix's entries in the buffer
    # The entries below the diagonal of the sparse columns, column by column.
    row: Any
    col: Any
    start: Any  # of each column, and the end of the last
    stop: Any  # of each column's entries that the panel does not take over
    chunks: Any  # ranges of entries whose columns do not depend on each other
    tape: Tape | None
    by_row: Any  # if a tape would be too long: the entries in updates, row by row
    updates: Updates | None
    panel_cols: Any
    panel: Any  # the entry at each cell
    # The entries outside the panel, which the triangular solves walk, and their nodes.
    walk: Any
    walk_row: Any
    walk_col: Any
    walk_chunks: Any

    @property
    def offsets(self) -> tuple[int, int, int]:
        """Where the top, the diagonal and the scratch begin."""
        diagonal = len(self.row) + self.top**2
        return len(self.row), diagonal, diagonal + len(self.node)


def analyse(
    rows: Int[np.ndarray, " entries"],
    cols: Int[np.ndarray, " entries"],
    has_pivot: Bool[np.ndarray, " n"],
    signs: Int[np.ndarray, " n"],
    memory_limit: float,
    native: bool = False,
) -> Plan:
    """Plan for a symmetric matrix, given each pair off its diagonal one way round."""
    n, costs = has_pivot.size, _NATIVE if native else _IN_JAX
    graph = sp.csr_array((np.ones(rows.size, bool), (rows, cols)), shape=(n, n))
    rounds = _sparse_rounds(graph + graph.T, has_pivot, costs, memory_limit)
    node, level, row, col = _columns(rounds, has_pivot)
    position = np.argsort(node)
    sparse, top = level.size, n - level.size
    keys = col * n + row

    def slot(i: Any, j: Any) -> Any:
        """Where the entry at the positions i > j is kept."""
        slots, below = row.size + (i - sparse) * top + (j - sparse), j < sparse
        wanted = j[below] * n + i[below]
        order = np.argsort(wanted, kind="stable")  # a search out of order misses the cache
        slots[np.flatnonzero(below)[order]] = np.searchsorted(keys, wanted[order])
        return _index(slots)

    start = np.searchsorted(col, np.arange(sparse + 1))
    in_top = np.bincount(col[row >= sparse], minlength=sparse)
    in_panel = costs.column(in_top) > costs.panel_column(top)
    if not native and costs.sparse_product * np.square(in_top[in_panel]).sum() < 1e4:
        in_panel[:] = False
    stop = start[1:] - in_top * in_panel
    own = np.arange(row.size) < stop[col]
    panel = np.full((in_panel.sum(), top), row.size, np.uint32)
    panel[(np.cumsum(in_panel) - 1)[col[~own]], row[~own] - sparse] = np.flatnonzero(~own)

    walk = np.flatnonzero(own)
    later = start[col[walk] + 1] - walk  # each entry multiplies itself and those below
    tape = by_row = None
    if not native and later.sum() <= min(_LONGEST_TAPE, memory_limit / _BYTES_PER_ENTRY):
        left = np.repeat(walk, later)
        right = left + _places(later)
        diagonal, first = row.size + top**2, np.append(0, np.cumsum(later))
        inverse = _index(diagonal + n + 2 * col[left])
        inverse[first[:-1]] += signs[node[row[walk]]] == signs[node[col[walk]]]
        target = slot(row[right], row[left])
        target[first[:-1]] = diagonal + row[walk]
        levels = np.searchsorted(level, np.arange(level.max(initial=-1) + 2))
        bounds = first[np.searchsorted(col[walk], levels)]
        tape = _tape((target, left, right, inverse), bounds, levels, diagonal + n + 2 * sparse)
    else:
        # An entry is updated exactly if a child in the elimination tree has its row too.
        parent, active = row[start[col]], (stop > start[:-1])[col]
        handed = (parent < sparse) & (parent < row)
        active[slot(row[handed], parent[handed])] = True
        by_row = _index(np.flatnonzero(active)[np.argsort(row[active], kind="stable")])

    products = later.sum(), top**2 * (top / 3 + len(panel))
    factor_cost = _IN_JAX.sparse_product * products[0] + _IN_JAX.dense_product * products[1]
    solve_cost = 1 + _IN_JAX.sparse_entry * walk.size + 50 * n + top**2 + panel.size
    i, j, padding = position[rows], position[cols], (0, -walk.size % UNROLL)
    return Plan(
        sparse=sparse,
        top=top,
        longest=int(np.diff(start).max(initial=0)),
        affordable_solves=int(np.clip(1 + factor_cost / solve_cost, 1, 4)),
        node=_index(node),
        position=_index(position),
        bare=~has_pivot & (position < sparse) & (np.bincount(row, minlength=n) == 0)[position],
        slots=slot(np.maximum(i, j), np.minimum(i, j)),
        row=_index(row),
        col=_index(col),
        start=_index(start),
        stop=_index(stop),
        chunks=_chunks(level[col]),
        tape=tape,
        by_row=by_row,
        updates=_updates(n, row, col, start, own, slot) if native else None,
        panel_cols=_index(node[:sparse][in_panel]),
        panel=panel,
        walk=_index(np.pad(walk, padding, constant_values=row.size)),
        walk_row=_index(np.pad(node[row[walk]], padding)),
        walk_col=_index(np.pad(node[col[walk]], padding)),
        walk_chunks=_chunks(level[col[walk]]),
    )


def _index(array: Any) -> Any:
    return np.asarray(array, np.uint32)


def _updates(n: int, row: Any, col: Any, start: Any, own: Any, slot: Any) -> Updates:
    sparse, length = len(start) - 1, np.diff(start)
    is_long = length > _LONGEST_SHORT
    short = np.flatnonzero(own & ~is_long[col])
    below = start[col[short] + 1] - short - 1
    left = np.repeat(short, below)
    targets = slot(row[left + 1 + _places(below)], row[left])

    child = np.flatnonzero(length > _LONGEST_SHORT + 1)
    child = child[row[start[child]] < sparse]
    child = child[length[child] == length[row[start[child]]] + 1]
    nested = np.full(sparse, -1)
    nested[row[start[child]]] = child
    is_inner, is_first = np.isin(np.arange(sparse), nested), np.arange(row.size) == start[col]
    heads = np.flatnonzero(own & is_long[col] & (~is_inner[col] | is_first))
    heads = heads[np.argsort(row[heads], kind="stable")]
    bounds = np.searchsorted(row[heads], np.arange(n + 1))
    return Updates(_index(_LONGEST_SHORT), targets, *map(_index, (nested, heads, bounds)))


def _tape(products: tuple[Any, ...], bounds: Any, levels: Any, zero: int) -> Tape:
    """Pad each level to a multiple of UNROLL with products of the cell `zero`."""
    extra = -np.diff(bounds) % UNROLL
    where = np.repeat(bounds[1:], extra)
    cells = np.stack([np.insert(_index(column), where, zero) for column in products], 1)
    bounds = (bounds + np.append(0, np.cumsum(extra))) // UNROLL
    return Tape(cells.ravel(), _index(bounds), _index(levels))


def _sparse_rounds(
    graph: sp.csr_array, has_pivot: Bool[np.ndarray, " n"], costs: _Costs, memory_limit: float
) -> list[Round]:
    """The rounds to take before a dense top is the cheapest way to finish."""
    n = has_pivot.size

    def dense_cost(order: int) -> float:
        return costs.top(order) if 4 * 8 * order**2 <= memory_limit else np.inf

    rounds: list[Round] = []
    in_top, long_columns = np.ones(n), []
    spent, entries = 0.0, 0
    best, best_cost = 0, dense_cost(n)
    for this in elimination_rounds(graph, has_pivot):
        lengths, top = _lengths(this).astype(float), this.remaining - this.pivots.size
        spent, entries = spent + costs.column(lengths).sum(), entries + int(lengths.sum())
        if _BYTES_PER_ENTRY * entries > memory_limit:
            break
        rounds.append(this)
        in_top[this.pivots] = 0
        long = np.diff(this.borders.indptr) >= 6
        long_columns.append((this.borders[long], this.widths[long]))
        if top == 0 or dense_cost(top) < best_cost:
            savings = (
                widths @ np.maximum(costs.column(borders @ in_top) - costs.panel_column(top), 0)
                for borders, widths in long_columns
            )
            cost = spent - sum(savings)
            if cost + dense_cost(top) < best_cost:
                best, best_cost = len(rounds), cost + dense_cost(top)
            if cost > 2 * best_cost:
                break
        if _BYTES_PER_ENTRY * (entries + this.fill / 2) > memory_limit:
            break
    if best_cost == np.inf:
        raise too_large(memory_limit)
    return rounds[:best]


def too_large(memory_limit: float) -> MemoryError:
    return MemoryError(
        f"the factorisation needs more than its limit of {memory_limit / 2**30:.3g} GiB. "
        "Raise the linear solver's memory_limit, or --memory-limit in the command."
    )


def _places(widths: Int[np.ndarray, " k"]) -> Int[np.ndarray, " total"]:
    """0, 1, ... within each of several consecutive runs."""
    return np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)


def _lengths(this: Round) -> Int[np.ndarray, " pivots"]:
    border = np.diff(this.borders.indptr)
    return np.repeat(border + this.widths - 1, this.widths) - _places(this.widths)


def _columns(rounds: list[Round], has_pivot: Bool[np.ndarray, " n"]) -> tuple[Any, ...]:
    """The order, each sparse pivot's level, and the sorted entries of its column."""
    n = has_pivot.size
    empty = np.zeros(0, np.int64)
    pivots, levels, rows, cols, base = [empty], [empty], [empty], [empty], 0
    for this in rounds:
        place = _places(this.widths)
        border = this.borders[np.repeat(np.arange(this.widths.size), this.widths)]
        later = np.repeat(this.widths, this.widths) - place - 1
        owner = np.repeat(np.arange(place.size), later)
        rows += [border.indices, this.pivots[owner + 1 + _places(later)]]
        cols += [np.repeat(this.pivots, np.diff(border.indptr)), this.pivots[owner]]
        pivots.append(this.pivots)
        levels.append(base + place)
        base += this.widths.max()
    level = np.concatenate(levels)
    by_level = np.argsort(level, kind="stable")
    sparse = np.concatenate(pivots)[by_level]
    in_top = np.ones(n, bool)
    in_top[sparse] = False
    node = np.concatenate([sparse, np.flatnonzero(in_top)])
    position = np.argsort(node)
    keys = np.sort(position[np.concatenate(cols)] * n + position[np.concatenate(rows)])
    col, row = np.divmod(keys, n)
    return node, level[by_level], row, col


def _chunks(level: Int[np.ndarray, " entries"]) -> Int[np.ndarray, " bounds"]:
    place = np.arange(level.size) - np.searchsorted(level, level)
    return _index(np.append(np.flatnonzero(place % CHUNK == 0), level.size))
