"""How each form of block enters the sparse quasi-definite matrix.

The nodes are the variables, then each group's rows, with two more for each rank of a
low-rank block.
Each class pairs index arrays, made on the host, with the numbers that fill them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from .._algebra.factors import (
    Blocks,
    Dense,
    Diagonal,
    Factor,
    Form,
    LowRank,
    join,
)
from .._algebra.matrix import take, take_or_zero
from .._algebra.types import Floats, Indices, Mask
from .._algebra.vectors import Short

Values = Float[Array, " _"]


class Entries(NamedTuple):
    """The entries of A in one group's rows."""

    source: Integer[np.ndarray, " k"]  # into A's values
    block: Integer[np.ndarray, " k"]
    place: Integer[np.ndarray, " k"]  # within the block
    col: Integer[np.ndarray, " k"]
    total: int  # entries in all of A
    n: int

    def pairs(self) -> tuple[Indices, Indices, Indices]:
        """The distinct (block, column) pairs, and the pair of each entry."""
        keys, pair = np.unique(self.block * self.n + self.col, return_inverse=True)
        return *np.divmod(keys, self.n), pair

    def where(self, mask: Mask) -> "Entries":
        source, block, place, col = (array[mask] for array in self[:4])
        return Entries(source, block, place, col, self.total, self.n)


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """One group's share of the matrix. By default its rows pass through unchanged."""

    name: str  # the group's

    def entries(self, W: Factor, A: Values) -> list[Values]:
        raise NotImplementedError

    def enter(self, W: Factor, rhs: Floats) -> Floats:
        """The right-hand side of the group's rows as the matrix has them."""
        return rhs

    def leave(self, W: Factor, solution: Floats) -> Floats:
        return solution


@dataclasses.dataclass(frozen=True, eq=False)
class ScaledRows(Part):
    """Each row of A times a number."""

    source: Integer[np.ndarray, " entries"]
    row: Integer[np.ndarray, " entries"]

    def entries(self, W: Factor, A: Values) -> list[Values]:
        assert isinstance(W, Diagonal)
        return [take(A, self.source) * take(W.diagonal.ravel(), self.row)]


@dataclasses.dataclass(frozen=True, eq=False)
class MixedRows(Part):
    """A dense factor fills each block's rows wherever one of them has an entry."""

    source: Integer[np.ndarray, "dim pairs"]
    block: Integer[np.ndarray, " pairs"]

    def entries(self, W: Factor, A: Values) -> list[Values]:
        W = jax.tree.map(lambda leaf: take(leaf, self.block), W)
        assert isinstance(W, Dense)
        columns = take_or_zero(A, self.source)
        if isinstance(W.matrix, Short):
            return [join(W.mv(Short(columns)))]
        return [jnp.einsum("pij,jp->ip", W.matrix, columns).ravel()]


@dataclasses.dataclass(frozen=True, eq=False)
class ExpandedRows(ScaledRows):
    """With W = M D, the rows are D A, and their block -(M'M)^-1 is bordered."""

    rank: int

    def entries(self, W: Factor, A: Values) -> list[Values]:
        assert isinstance(W, LowRank)
        rows = jax.vmap(lambda W: _border(W, self.rank))(W)
        return [*super().entries(W.base, A), rows.ravel()]

    def enter(self, W: Factor, rhs: Floats) -> Floats:
        assert isinstance(W, LowRank)
        blocks = rhs.reshape(W.updates[0][0].shape)
        return jax.vmap(lambda W, v: W.without_base().dual().rmv(v))(W, blocks)

    def leave(self, W: Factor, solution: Floats) -> Floats:
        assert isinstance(W, LowRank)
        blocks = solution.reshape(W.updates[0][0].shape)
        return jax.vmap(lambda W, v: W.without_base().dual().mv(v))(W, blocks)


def _border(W: LowRank, rank: int) -> Float[Array, "2 rank dim"]:
    """Orthogonal U and V with (M'M)^-1 = I + U'U - V'V, so that I - V'V is definite."""
    inverse = W.without_base().dual()
    if rank == 1:
        ((v, u, det),) = inverse.updates
        y = v + u * (v @ v) / 2  # (M'M)^-1 = I + u y' + y u'
        tiny = jnp.finfo(det.dtype).tiny

        def unit(vector: Floats) -> Floats:
            return vector * jax.lax.rsqrt(vector @ vector + tiny)

        large = jnp.maximum(jnp.sqrt((u @ u) * (y @ y)) + u @ y, 0)
        small = jnp.maximum(1 - det**2 / (1 + large), 0)
        plus, minus = unit(unit(u) + unit(y)), unit(unit(u) - unit(y))
        return jnp.stack([plus * jnp.sqrt(large), minus * jnp.sqrt(small)])[:, None]
    span = jnp.stack([vector for u, v, _ in W.updates for vector in (u, v)], axis=1)
    basis, _ = jnp.linalg.qr(span)
    _, sigma, directions = jnp.linalg.svd(basis.T @ jax.vmap(inverse.mv, 1, 1)(basis))
    vectors, excess = directions @ basis.T, sigma[:, None] ** 2 - 1
    plus, minus = (vectors * jnp.sqrt(jnp.maximum(sign * excess, 0)) for sign in (1, -1))
    halves = jnp.stack([plus, minus[::-1]])
    return jnp.pad(halves, ((0, 0), (0, rank), (0, 0)))[:, :rank]


def index(array: Indices) -> Indices:
    return np.asarray(array, np.uint32)


def plan_part(
    blocks: Blocks, entries: Entries, first_node: int
) -> tuple[Part, list[Indices], list[Indices]]:
    """A group's part, and the nodes at the two ends of each entry that it gives."""
    nodes = first_node + blocks.indices() - blocks.start
    if blocks.form in (Form.short, Form.dense):
        block, col, pair = entries.pairs()
        where = np.full((blocks.dim, block.size), entries.total)
        where[entries.place, pair] = entries.source
        part = MixedRows(blocks.name, index(where), index(block))
        return part, [nodes[block].T.ravel()], [np.tile(col, blocks.dim)]
    fields = blocks.name, index(entries.source), index(entries.block * blocks.dim + entries.place)
    rows, cols = [nodes[entries.block, entries.place]], [entries.col]
    if not blocks.borders:
        return ScaledRows(*fields), rows, cols
    extra = first_node + nodes.size + np.arange(blocks.count * 2 * blocks.rank)
    rows.append(np.repeat(extra, blocks.dim))
    cols.append(np.repeat(nodes, 2 * blocks.rank, axis=0).ravel())
    return ExpandedRows(*fields, blocks.rank), rows, cols
