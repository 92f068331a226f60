"""The rows of matrix cones stay out of the sparse matrix: each block adds (WA)'(WA) to it.

That is a dense matrix among the block's own variables. As Fujisawa, Kojima and Nakata do, it is
found entry by entry for the thin columns of a block whose scaling is about a congruence,
and by products for the thick.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from .._algebra.factors import Blocks, Congruence, Eigenbasis, Factor, Form, LowRank
from .._algebra.matrix import take, take_or_zero
from .._algebra.packed import packing, triangle
from .._algebra.types import Indices, Mask
from .._algebra.vectors import Vector
from .assembly import Entries, Part, Values, index
from .memory import BYTES_PER_ENTRY, require

Gram = Float[Array, "count width width"]
_LEADS = {Form.congruence: 0, Form.near_congruence: 2}  # the forms that may have thin columns


class _Thin(eqx.Module):
    """Columns that touch few places of a block."""

    source: Indices  # of each entry, into A's values
    places: Integer[np.ndarray, "count places"]
    # Each entry's place and column, counted through all blocks. Without them, a place is a column.
    ends: tuple[Indices, Indices] | None
    scales: Float[np.ndarray, " entries"]  # for each of A's: 1 off a diagonal, sqrt(1/2) on it
    width: int = eqx.field(static=True)
    lead: int = eqx.field(static=True)  # the block's rows before its matrix

    def transposed_times(
        self, A: Values, rows: Float[Array, "count places k"]
    ) -> Float[Array, "count width k"]:
        values, (count, _, k) = take_or_zero(A, self.source), rows.shape
        if self.ends is None:
            return values[..., None] * rows
        terms = values[:, None] * take(rows.reshape(-1, k), self.ends[0])
        sums = jnp.zeros((count * self.width, k), A.dtype).at[self.ends[1]].add(terms)
        return sums.reshape(count, self.width, k)

    def _of_congruence(self, R: Float[Array, "count order order"], A: Values) -> Gram:
        G, rows = R.mT @ R, jax.vmap(take)
        i, j = index(packing(G.shape[1]).places[:, np.maximum(self.places, self.lead) - self.lead])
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
    thin: _Thin | None
    source: Indices  # of the thick columns' entries
    cell: Indices  # of each, in an array of shape (count, dim, thick columns)
    shape: tuple[int, int, int]
    cols: Integer[np.ndarray, "count width"]  # the thin ones first; past the end for padding
    lower: Indices  # the real cells below the diagonal of the result

    def gram(self, W: Factor, A: Values) -> Gram:
        if self.shape[-1]:
            columns = (
                jnp.zeros(np.prod(self.shape), A.dtype).at[self.cell].set(take(A, self.source))
            )
            WA = jax.vmap(lambda W, M: jax.vmap(W.mv, 1, 1)(M))(W, columns.reshape(self.shape))
            thick: Gram = WA.mT @ WA
        if self.thin is None:
            return thick
        thin = self.thin.gram(W, A)
        if not self.shape[-1]:
            return thin
        back = jax.vmap(lambda W, M: jax.vmap(W.rmv, 1, 1)(M))(W, WA)
        mixed = self.thin.transposed_times(A, jax.vmap(take)(back, self.thin.places))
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
    scales = np.zeros(entries.total)
    scales[entries.source] = triangle(blocks.dim - lead).weights[entries.place - lead] / np.sqrt(2)
    if np.count_nonzero(cols.table < entries.n) == block.size:
        source, places = np.full(cols.table.shape, entries.total), np.zeros_like(cols.table)
        source[block, cols.slot], places[block, cols.slot] = entries.source, entries.place
        return _Thin(index(source), index(places), None, scales, width, lead)
    slot, places = _Numbering.of(blocks.count, block, entries.place, 0)
    ends = index(block * places.shape[1] + slot), index(block * width + cols.slot)
    return _Thin(index(entries.source), index(places), ends, scales, width, lead)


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
        _plan_thin(blocks, thin, thin_cols) if is_thin.any() else None,
        index(thick.source),
        index((thick.block * blocks.dim + thick.place) * width + thick_cols.slot),
        (blocks.count, blocks.dim, width),
        index(cols),
        index(np.flatnonzero(is_lower)),
    )
    ends = (
        np.broadcast_to(side, is_lower.shape)[is_lower] for side in (cols[..., None], cols[:, None])
    )
    return part, [next(ends)], [next(ends)]
