"""An order of elimination in rounds, for XLA's fronts and for the cliques of a matrix cone.

Each round eliminates an independent set of nodes of nearly least degree. That gives the factor's
pattern, keeps the tree shallow on chains, and can hold back a node whose pivot is still zero.
On a mesh the rounds soon get small, and the engine's nested dissection may then guide the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Integer

from .._runtime.engine import ordering as engine
from .._runtime.engine.library import Library, built

_SMALL_ROUND = 0.1  # of the nodes that remain


class Round(NamedTuple):
    """Cliques of pivots, no two of them adjacent, and the nodes that they touch."""

    pivots: Integer[np.ndarray, " pivots"]  # clique by clique
    widths: Integer[np.ndarray, " cliques"]
    borders: sp.csr_array  # one row a clique, one column a node of the whole graph
    remaining: int  # nodes before this round
    fill: int  # entries of the remaining graph after this round, at most


def elimination_rounds(
    graph: sp.csr_array, has_pivot: Bool[np.ndarray, " n"], dissects: bool = False
) -> Iterator[Round]:
    """Eliminate the nodes of a symmetric graph. The caller stops when it has enough."""
    order = graph.shape[0]
    graph = (graph.astype(bool) + sp.eye_array(order, dtype=bool)).tocsr()
    nodes, rank, library = np.arange(order), None, built() if dissects else None
    weights = np.random.default_rng(0).integers(1 << 62, size=order)
    while nodes.size:
        # Nodes with one closed neighbourhood share a hash, and go out as one clique.
        _, leader, clique, width = np.unique(
            graph @ weights[nodes],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        degree = np.diff(graph.indptr)[leader] - width
        ready = np.bincount(clique, has_pivot) > 0
        chosen = _independent(graph, leader, np.where(ready, degree, 4 * degree + 16))
        if library and rank is None and width[chosen].sum() < _SMALL_ROUND * nodes.size:
            rank = np.zeros(order, int)
            rank[nodes] = _dissection(library, graph)
        if rank is not None:
            chosen = _earliest(graph, leader, clique, rank[nodes] + order * ~ready[clique])
        leaving = np.isin(clique, chosen)
        pivots, rest = np.flatnonzero(leaving), np.flatnonzero(~leaving)
        pivots = pivots[np.lexsort((~has_pivot[pivots], clique[pivots]))]
        borders = graph[leader[chosen]][:, rest]
        _, distinct = np.unique(borders @ weights[nodes[rest]], return_index=True)
        new = borders[distinct]
        growth = int(np.square(np.diff(new.indptr), dtype=np.int64).sum())
        yield Round(
            pivots=nodes[pivots],
            widths=width[chosen],
            borders=sp.csr_array(
                (borders.data, nodes[rest][borders.indices], borders.indptr),
                shape=(chosen.size, order),
            ),
            remaining=nodes.size,
            fill=min(graph.nnz + growth, rest.size**2),
        )
        graph = graph[rest][:, rest] + new.T.tocsr() @ new
        has_pivot, nodes = has_pivot[rest], nodes[rest]
        has_pivot[new.indices] = True


def _dissection(library: Library, graph: sp.csr_array) -> Integer[np.ndarray, " n"]:
    """Each node's place in that order."""
    (rows, cols), every = sp.tril(graph, -1).coords, np.ones(graph.shape[0], bool)
    return np.argsort(engine.order(library, rows, cols, every, must_dissect=True).node)


def places(widths: Integer[np.ndarray, " k"]) -> Integer[np.ndarray, " total"]:
    """0, 1, ... within each of several consecutive runs."""
    return np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)


def _earliest(
    graph: sp.csr_array,
    leader: Integer[np.ndarray, " k"],
    clique: Integer[np.ndarray, " n"],
    rank: Integer[np.ndarray, " n"],
) -> Integer[np.ndarray, " chosen"]:
    """The cliques with a node that comes before all of its neighbours."""
    own, around = np.full(leader.size, rank.max()), graph[leader]
    np.minimum.at(own, clique, rank)
    return np.flatnonzero(own == np.minimum.reduceat(rank[around.indices], around.indptr[:-1]))


def _independent(
    graph: sp.csr_array, leader: Integer[np.ndarray, " k"], score: Integer[np.ndarray, " k"]
) -> Integer[np.ndarray, " chosen"]:
    """Cliques of low score with no edge between them, by Luby's method."""
    # The quantile stops a few stragglers from each taking a round of their own.
    low = np.quantile(score, 0.01, method="lower")
    candidates = np.flatnonzero(score <= 1.3 * low + 2)
    candidates = candidates[np.argsort(score[candidates], kind="stable")]
    edges = graph[leader[candidates]][:, leader[candidates]].tocoo()
    downhill = edges.row > edges.col
    worse, better = edges.row[downhill], edges.col[downhill]
    undecided = np.ones(candidates.size, dtype=bool)
    chosen = np.zeros_like(undecided)
    while undecided.any():
        winners = undecided.copy()
        winners[worse] = False
        chosen |= winners
        undecided &= ~winners
        undecided[worse[winners[better]]] = False
        live = undecided[worse] & undecided[better]
        worse, better = worse[live], better[live]
    return np.sort(candidates[chosen])
