"""The rows of matrix cones stay out of the sparse matrix: each block adds (WA)'(WA) to it.

That is a dense matrix among the block's own variables. As Fujisawa, Kojima and Nakata do, it is
found entry by entry for the thin columns of a block whose scaling is about a congruence,
and by products for the thick.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from .._algebra.factors import Blocks, Congruence, Eigenbasis, Factor, Form, LowRank
from .._algebra.matrix import DenseMatrix, diagonal, take, take_or_zero
from .._algebra.packed import triangle
from .._algebra.types import Indices, Mask
from .._algebra.vectors import Vector, when
from .._runtime.symbolic import Length, Switch, resized, sized
from .assembly import Entries, Part, Values, index
from .memory import BYTES_PER_ENTRY, require

Gram = Float[Array, "count width width"]
_LEADS = {Form.congruence: 0, Form.near_congruence: 2}  # the forms that may have thin columns


class _Thin(NamedTuple):
    """Columns that touch few places of a block."""

    source: Integer[np.ndarray, " terms"]  # of each entry, into A's values
    places: Integer[np.ndarray, "count places"]
    cells: Integer[np.ndarray, "2 count places"]  # the row and the column of each in the matrix
    # Each entry's place and column, counted through all blocks. Without them, a place is a column.
    ends: Integer[np.ndarray, "2 terms"]
    has_ends: Switch
    scales: Float[np.ndarray, " entries"]  # for each of A's: 1 off a diagonal, sqrt(1/2) on it
    width: Length

    def transposed_times(
        self, A: Values, rows: Float[Array, "count places k"]
    ) -> Float[Array, "count width k"]:
        values, (count, places, k) = take_or_zero(A, self.source), rows.shape
        shape = count, self.width, k

        def summed() -> Float[Array, "count width k"]:
            terms = values[:, None] * take(rows.reshape(count * places, k), self.ends[0])
            sums = jnp.zeros((count * self.width, k), A.dtype).at[self.ends[1]].add(terms)
            return sums.reshape(shape)

        def scaled() -> Float[Array, "count width k"]:
            return resized(resized(values, (count, places, 1)) * rows, shape)

        return when(self.has_ends, summed, scaled)

    def _of_congruence(self, R: Float[Array, "count order order"], A: Values) -> Gram:
        G, rows, (i, j) = R.mT @ R, jax.vmap(take), self.cells
        G_i, G_j = rows(G, i).mT, rows(G, j).mT
        pairs = rows(G_i, i) * rows(G_j, j) + rows(G_j, i) * rows(G_i, j)
        A *= self.scales.astype(A.dtype)
        return self.transposed_times(A, self.transposed_times(A, pairs).mT)

    def gram(self, W: Factor, A: Values) -> Gram:
        if isinstance(W, Congruence):
            return self._of_congruence(W.matrix, A)
        assert isinstance(W, LowRank) and isinstance(W.base, Eigenbasis)
        changes = jax.vmap(take)(jax.vmap(_changes)(W), self.places)
        left, right = jnp.split(self.transposed_times(A, changes), 2, axis=-1)
        change = left @ right.mT
        return self._of_congruence(jax.vmap(lambda B: B.congruence())(W.base), A) + change


def _changes(W: LowRank) -> Float[Array, "dim columns"]:
    """U beside V, with W'W = B'B + U V' for W's base B."""
    left: list[Vector] = []
    right: list[Vector] = []
    for k, (u, v, _) in enumerate(W.updates):
        p, q = map(LowRank(W.base, W.updates[:k]).rmv, (u, v))
        left, right = [*left, p, q], [*right, q, p + q * (u @ u)]
    return jnp.stack(left + right, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Condensed(Part):
    thin: _Thin | None  # None if the form allows none
    source: Integer[np.ndarray, " thick"]  # of the thick columns' entries
    cell: Integer[np.ndarray, " thick"]  # of each, in an array of shape (count, dim, width)
    width: Length  # of the thick columns
    cols: Integer[np.ndarray, "count all"]  # the thin ones first; past the end for padding
    lower: Integer[np.ndarray, " lower"]  # the real cells below the diagonal of the result

    def terms(
        self, blocks: Blocks, W: Factor, A: Values
    ) -> tuple[Values, Float[Array, "count all"], Indices]:
        """Those below the diagonal, and those on it with their columns."""
        gram = self._gram(blocks, W, A)
        own = sized(self, count=blocks.count, all=gram.shape[1])
        on_diagonal = jax.vmap(lambda M: diagonal(DenseMatrix(M)))(gram)
        return take(gram.ravel(), own.lower), on_diagonal, own.cols

    def _gram(self, blocks: Blocks, W: Factor, A: Values) -> Gram:
        own, shape = sized(self), (blocks.count, blocks.dim, self.width)
        if self.width != 0:
            columns = jnp.zeros(math.prod(shape), A.dtype).at[own.cell].set(take(A, own.source))
            WA = jax.vmap(lambda W, M: jax.vmap(W.mv, 1, 1)(M))(W, columns.reshape(shape))
            thick: Gram = WA.mT @ WA
        if self.thin is None or self.thin.width == 0:
            return thick if self.width != 0 else jnp.zeros((blocks.count, 0, 0))
        narrow = sized(self.thin, count=blocks.count, entries=A.size)
        thin = narrow.gram(W, A)
        if self.width == 0:
            return thin
        back = jax.vmap(lambda W, M: jax.vmap(W.rmv, 1, 1)(M))(W, WA)
        mixed = narrow.transposed_times(A, jax.vmap(take)(back, narrow.places))
        return jnp.block([[thin, mixed], [mixed.mT, thick]])


class _Numbering(NamedTuple):
    """The distinct values in each block, side by side."""

    slot: Indices  # of each entry's value
    table: Integer[np.ndarray, "count most"]

    @staticmethod
    def of(count: int, block: Indices, values: Indices, padding: int) -> "_Numbering":
        size = int(values.max(initial=0)) + 1
        keys, inverse = np.unique(block * size + values, return_inverse=True)
        slots = np.arange(keys.size) - np.searchsorted(keys, keys - keys % size)
        table = np.full((count, slots.max(initial=-1) + 1), padding)
        table[keys // size, slots] = keys % size
        return _Numbering(slots[inverse], table)


def _split(blocks: Blocks, entries: Entries) -> tuple[Mask, float]:
    """The entries of the columns that are best taken as thin, and the numbers to be held."""
    (block, _, pair), order = entries.pairs(), np.sqrt(2 * blocks.dim)
    # A column with an entry before the matrix is never thin.
    lengths = np.bincount(pair, np.where(entries.place < _LEADS.get(blocks.form, 0), np.inf, 1))

    def most(blocks: Indices) -> float:
        return float(np.bincount(blocks, minlength=1).max())

    def cost(longest: int) -> tuple[float, float, int]:
        """In nanoseconds on one core, roughly."""
        is_thin = lengths[pair] <= longest
        used = np.unique(entries.block[is_thin] * blocks.dim + entries.place[is_thin])
        thin, thick = most(block[lengths <= longest]), most(block[lengths > longest])
        places, terms = most(used // blocks.dim), (longest > 1) * is_thin.sum() / blocks.count
        pairs = (places if longest > 1 else thin) ** 2 + terms * (places + thin) / 2
        products = thick * (1 + (thin > 0)) * (order**3 / 8 + 12 * blocks.dim)
        time = 8 * pairs + products + thick**2 * blocks.dim / 30
        held = 4 * pairs + 8 * thick * blocks.dim
        return blocks.count * time + 3000 * (thin > 0), blocks.count * held, longest

    choices = (2 ** np.unique(np.ceil(np.log2(lengths[lengths < np.inf]))).astype(int)).tolist()
    _, held, longest = min(map(cost, [0, *choices] if blocks.form in _LEADS else [0]))
    return lengths[pair] <= longest, held + BYTES_PER_ENTRY / 16 * blocks.count * most(block) ** 2


def _plan_thin(blocks: Blocks, entries: Entries, cols: _Numbering) -> _Thin:
    block, width, lead = entries.block, cols.table.shape[1], _LEADS[blocks.form]
    scales, space = np.zeros(entries.total), triangle(blocks.dim - lead)
    scales[entries.source] = space.weights[entries.place - lead] / np.sqrt(2)
    source, ends = entries.source, np.zeros((2, 0), int)
    if has_ends := bool(np.count_nonzero(cols.table < entries.n) != block.size):
        slot, places = _Numbering.of(blocks.count, block, entries.place, 0)
        ends = np.stack([block * places.shape[1] + slot, block * width + cols.slot])
    else:
        source, places = np.full(cols.table.shape, entries.total), np.zeros_like(cols.table)
        source[block, cols.slot], places[block, cols.slot] = entries.source, entries.place
    cells = space.places[:, np.maximum(places, lead) - lead]
    source, places, cells, ends = map(index, (source.ravel(), places, cells, ends))
    return _Thin(source, places, cells, ends, has_ends, scales, width)


def plan_condensed(
    blocks: Blocks, entries: Entries, memory_limit: float
) -> tuple[Condensed, list[Indices], list[Indices]]:
    is_thin, held = _split(blocks, entries)
    require(8 * held, memory_limit)
    thin, thick = entries.where(is_thin), entries.where(~is_thin)
    thin_cols, thick_cols = (
        _Numbering.of(blocks.count, some.block, some.col, entries.n) for some in (thin, thick)
    )
    cols = np.hstack([thin_cols.table, thick_cols.table])
    is_real, width = cols < entries.n, thick_cols.table.shape[1]
    is_lower = np.tri(cols.shape[1], k=-1, dtype=bool) & is_real[:, None] & is_real[..., None]
    part = Condensed(
        blocks.name,
        _plan_thin(blocks, thin, thin_cols) if blocks.form in _LEADS else None,
        index(thick.source),
        index((thick.block * blocks.dim + thick.place) * width + thick_cols.slot),
        width,
        index(cols),
        index(np.flatnonzero(is_lower)),
    )
    ends = (
        np.broadcast_to(side, is_lower.shape)[is_lower] for side in (cols[..., None], cols[:, None])
    )
    return part, [next(ends)], [next(ends)]
