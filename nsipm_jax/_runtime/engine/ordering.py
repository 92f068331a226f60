"""The engine's order of elimination for a symmetric matrix, from support.cc."""

import ctypes
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer

from .handles import pointer
from .library import Library


class Ordering(NamedTuple):
    """The sparse columns come first, clique by clique. The rest, the top, is one dense matrix."""

    node: Integer[np.ndarray, " n"]  # at each position
    widths: Integer[np.ndarray, " cliques"]
    bare: Bool[np.ndarray, " n"]  # the nodes whose pivot is nothing but the regularisation
    top: int
    entries: float  # of the sparse columns
    products: float  # that those hand out


def order(
    library: Library,
    rows: Integer[np.ndarray, " entries"],
    cols: Integer[np.ndarray, " entries"],
    has_pivot: Bool[np.ndarray, " n"],
    must_dissect: bool = False,
) -> Ordering:
    """Each pair off the diagonal is given one way round."""
    n, (rows, cols) = len(has_pivot), (np.ascontiguousarray(v, np.int32) for v in (rows, cols))
    has_pivot, (node, widths) = np.ascontiguousarray(has_pivot, bool), np.zeros((2, n), np.int32)
    bare, costs = np.zeros(n, bool), np.zeros(5)
    given = n, ctypes.c_size_t(len(rows)), *map(pointer, (rows, cols, has_pivot)), must_dissect
    library.support.nsipm_order.restype = ctypes.c_bool
    if not library.support.nsipm_order(*given, *map(pointer, (node, widths, bare, costs))):
        raise MemoryError("the ordering of the factorisation does not fit in memory")
    cliques, top, entries, products, _ = costs.tolist()
    return Ordering(node, widths[: int(cliques)], bare, int(top), entries, products)
