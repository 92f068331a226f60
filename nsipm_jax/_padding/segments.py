"""Where padding can go in a sparse matrix without shifting its long diagonals.

Modelling a vector of length N leaves diagonals of that length, between rectangles of data. Their
ends cut the rows and columns into segments. Any cuts would give a right answer; these keep a frame
sparse, and do not move when some of the data is zero.

Columns and rows are numbered together as nodes, and a row of P is the node of its column. A block
of a cone is one node, whose rows are its places.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.types import Indices, Mask

_LONG = 16  # entries of a diagonal; a shorter one is cheap enough as a dense square
_BAND = 3  # diagonals within this distance of each other form a band, whose cuts count as one
_CROWD, _CROWD_LENGTH = 6, 12  # so many entries within that length of a row or column are data
_MOST_DIAGONALS, _MOST_CUTS = 500, 100  # a model with more is unlikely to recur at another size


class Entries(NamedTuple):
    node: Indices
    place: Indices
    col: Indices


def _is_crowded(keys: Indices) -> Mask:
    order, crowded = np.argsort(keys, kind="stable"), np.zeros(len(keys), bool)
    if len(keys) >= _CROWD:
        keys = keys[order]
        starts = keys[_CROWD - 1 :] - keys[: 1 - _CROWD] < _CROWD_LENGTH
        crowded[order] = np.convolve(starts, np.ones(_CROWD, int)) > 0
    return crowded


def long_diagonals(entries: Entries, strip: Indices) -> tuple[Indices, Mask]:
    """The first node, first column and length of each, and which entries lie on one.

    `strip` numbers each node's kind of cone. A diagonal stays within one, and may skip a zero.
    """
    (node, place, col), size = entries, len(strip) + _CROWD_LENGTH
    line = (place * (strip[-1] + 1) + strip[node]) * 2 * size
    is_data = _is_crowded((line + node) * size + col) & _is_crowded((line + col) * size + node)
    thin = np.flatnonzero(~is_data)
    keys = ((line + col - node + size) * size + node)[thin]
    order = np.argsort(keys, kind="stable")
    thin, starts = thin[order], np.flatnonzero(np.diff(keys[order], prepend=-size) > 2)
    counts = np.diff(starts, append=len(thin))
    is_long, is_on_one = counts >= _LONG, np.zeros(len(node), bool)
    is_on_one[thin] = np.repeat(is_long, counts)
    first, last = thin[starts[is_long]], thin[(starts + counts - 1)[is_long]]
    return np.stack([node[first], col[first], node[last] - node[first] + 1]), is_on_one


def cuts_for(diagonals: Indices, cuts: Indices) -> Indices | None:
    """Those, and the ends of the diagonals. A cut through a diagonal must cross it both ways."""
    rows, cols, lengths = diagonals[:, :, None]
    if len(rows) > _MOST_DIAGONALS:
        return None

    def across(cuts: Indices, starts: Indices, other_starts: Indices) -> Indices:
        return (cuts - starts + other_starts)[(cuts > starts) & (cuts < starts + lengths)]

    cuts = np.union1d(cuts, [rows, rows + lengths, cols, cols + lengths])
    while len(cuts) <= _MOST_CUTS:
        new = np.union1d(across(cuts, rows, cols), across(cuts, cols, rows))
        new = new[abs(new[:, None] - cuts).min(1) > _BAND]
        if new.size == 0:
            return np.union1d(cuts, across(cuts, rows, cols))
        cuts = np.union1d(cuts, new)
    return None


def may_hold_a_band(lengths: Indices) -> Mask:
    """A shorter segment is the end of one, whose offset depends on the length before it."""
    return lengths > 2 * _BAND
