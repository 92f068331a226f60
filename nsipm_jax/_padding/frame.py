"""Frames: structures with room for every problem whose outline lies within theirs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from .._algebra.matrix import Pattern
from .._algebra.types import Indices
from .._cones.grouping import group_cones
from .._model.fields import with_fields
from .._model.problem import Problem, Structure
from .outline import Nodes, Outline, Tile, covering

_SHORT = 32  # room in a segment of this length costs little, so it need not have changed yet


class Places(NamedTuple):
    """Where each number of a problem goes in its frame, as an index into a flat array."""

    cols: Indices
    rows: Indices
    A: Indices
    P: Indices | None


def outline_of(frame: Problem) -> Outline:
    return cast(Outline, frame._structure.outline)


def widened(outlines: Sequence[Outline], old: Outline | None, room: float) -> Outline:
    """One that holds them all and the `old` frame's, with `room` times each length that changes."""
    lengths = np.array([outline.lengths for outline in outlines])
    most = lengths.max(0)
    if old is None:
        grows = most > lengths.min(0)
        grows |= grows.any() & (most > 1) & (most <= _SHORT)
    else:
        grows, most = most > old.lengths, np.maximum(most, old.lengths)
    first, tiles = outlines[0], None
    if first.tiles is not None:
        tiles = covering(tile for each in (*outlines, old or first) for tile in each.tiles or ())
    most = np.where(grows, np.ceil(room * most), most).astype(int)
    return dataclasses.replace(first, lengths=tuple(most.tolist()), tiles=tiles)


def _first_rows(outline: Outline) -> tuple[Indices, Indices]:
    """The first row of each segment, or column if it is of those; and the places of its nodes."""
    places = np.array([1, *(strip.places for strip in outline.kind.strips)])[list(outline.strips)]
    sizes = places * outline.lengths
    first = np.cumsum(sizes) - sizes
    return first - outline.totals()[0] * (np.array(outline.strips) > 0), places


def _patterns(outline: Outline, m: int) -> tuple[Pattern, Pattern | None]:
    n, has_P = int(outline.totals()[0]), outline.kind.has_P
    if outline.tiles is None:
        return Pattern((m, n)), Pattern((n, n)) if has_P else None
    first, places = _first_rows(outline)

    def entries(tile: Tile) -> Indices:
        height, width = outline.lengths[tile.rows], outline.lengths[tile.cols]
        if tile.is_full:
            i, j = np.indices((height, width)).reshape(2, -1)
        else:
            i = np.arange(max(0, -tile.offset), min(height, width - tile.offset))
            j = i + tile.offset
        return np.stack(
            [first[tile.rows] + i * places[tile.rows] + tile.place, first[tile.cols] + j]
        )

    def pattern(height: int, found: Indices) -> Pattern:
        keys = np.unique(found[0] * n + found[1])
        return Pattern((height, n), np.stack(np.divmod(keys, n), 1).astype(np.int32))

    of_A, of_P = [np.zeros((2, 0), int)], [np.zeros((2, 0), int)]
    for tile in outline.tiles:
        (of_A if outline.strips[tile.rows] else of_P).append(entries(tile))
    P = np.hstack(of_P)
    return pattern(m, np.hstack(of_A)), pattern(n, np.hstack([P, P[::-1]])) if has_P else None


def frame_of(outline: Outline, like: Problem) -> Problem:
    """A problem whose leaves are only shapes."""
    kind, totals = outline.kind, outline.totals().tolist()
    cones = [
        cone for strip, n in zip(kind.strips, totals[1:], strict=True) for cone in strip.cones(n)
    ]
    grouping, groups = group_cones(cones)
    A, P = _patterns(outline, int(np.sum(grouping.rows >= 0)))
    m, n = A.shape
    A_shape, P_shape = _shape_of_values(A), _shape_of_values(P) if P else None
    shapes = {"c": (n,), "b": (m,), "offset": (), "_A": A_shape, "_P": P_shape}
    frame = with_fields(
        like,
        **{name: None if v is None else np.broadcast_to(0.0, v) for name, v in shapes.items()},
        _groups=groups,
        _structure=Structure(A, P, grouping, kind.negated, kind.rounding, outline),
    )
    return frame._blank()


def _shape_of_values(pattern: Pattern) -> tuple[int, ...]:
    return pattern.shape if pattern.is_dense else (pattern.size,)


def places_in(frame: Problem, nodes: Nodes) -> Places | None:
    """None unless every row, column and entry has one."""
    outer = outline_of(frame)
    inner = nodes.outline(is_dense=outer.tiles is None)
    if (
        inner is None
        or inner.strips != outer.strips
        or np.greater(inner.lengths, outer.lengths).any()
    ):
        return None
    (first, places), lengths = _first_rows(outer), np.array(inner.lengths)
    segment = np.repeat(np.arange(len(lengths)), lengths)
    within = np.arange(len(segment)) - (np.cumsum(lengths) - lengths)[segment]
    new = first[segment] + within * places[segment]
    cols, rows = new[: nodes.totals[0]], new[nodes.node] + nodes.place
    ours, theirs = frame._structure, nodes.structure
    A = _slots(ours.A, theirs.A, rows, cols)
    P = _slots(ours.P, theirs.P, cols, cols) if ours.P and theirs.P else None
    return None if A is None or (ours.P and P is None) else Places(cols, rows, A, P)


def _slots(outer: Pattern, inner: Pattern, rows: Indices, cols: Indices) -> Indices | None:
    (i, j), n = inner.coordinates(), outer.shape[1]
    keys = rows[i] * n + cols[j]
    if outer.is_dense:
        return keys
    known = np.append(outer.coordinates().T @ [n, 1], math.prod(outer.shape))
    slots = np.searchsorted(known, keys)
    return slots if np.array_equal(known[slots], keys) else None
