"""Square factors W of positive definite blocks W'W, and block diagonals of them.

A scaling's condition number grows as 1/mu^2, so W'W is never formed: that would lose
its small eigenvalues.
"""

import abc
import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer, PyTree, Shaped

from .._runtime.symbolic import Length, is_positive, is_symbolic
from .packed import Full, Packing
from .types import Scalar, Truth
from .vectors import Short, Square, Vector, matvec, outer


class Factor(eqx.Module):
    """An invertible linear map W on one block."""

    @abc.abstractmethod
    def mv(self, v: Vector) -> Vector:
        """W v."""

    @abc.abstractmethod
    def rmv(self, v: Vector) -> Vector:
        """W' v."""

    @abc.abstractmethod
    def dual(self) -> "Factor":
        """The inverse transpose of W."""

    @abc.abstractmethod
    def times(self, scalar: Scalar) -> "Factor":
        """A positive multiple of W."""

    def updated(self, u: Vector, v: Vector, determinant: Scalar | float) -> "Factor":
        """(I + u v') W, given 1 + v'u, which the caller knows without cancellation."""
        return LowRank(self).updated(u, v, determinant)


class Diagonal(Factor):
    diagonal: Float[Array, " dim"]

    def mv(self, v: Vector) -> Vector:
        return self.diagonal * v

    rmv = mv

    def dual(self) -> "Diagonal":
        return Diagonal(1 / self.diagonal)

    def times(self, scalar: Scalar) -> "Diagonal":
        return Diagonal(self.diagonal * scalar)


class Dense(Factor):
    matrix: Square
    inverse_transpose: Square

    def mv(self, v: Vector) -> Vector:
        return matvec(self.matrix, v)

    def rmv(self, v: Vector) -> Vector:
        return v @ self.matrix

    def dual(self) -> "Dense":
        return Dense(self.inverse_transpose, self.matrix)

    def times(self, scalar: Scalar) -> "Dense":
        return Dense(self.matrix * scalar, self.inverse_transpose / scalar)

    def updated(self, u: Vector, v: Vector, determinant: Scalar | float) -> "Dense":
        return Dense(
            self.matrix + outer(u, self.rmv(v)),
            self.inverse_transpose + outer(v / -determinant, self.dual().rmv(u)),
        )


class LowRank(Factor):
    """(I + u_r v_r') ... (I + u_1 v_1') B, for another factor B."""

    base: Factor
    updates: tuple[tuple[Vector, Vector, Scalar], ...] = ()

    def mv(self, v: Vector) -> Vector:
        v = self.base.mv(v)
        for left, right, _ in self.updates:
            v = v + left * (right @ v)
        return v

    def rmv(self, v: Vector) -> Vector:
        for left, right, _ in reversed(self.updates):
            v = v + right * (left @ v)
        return self.base.rmv(v)

    def dual(self) -> "LowRank":
        updates = tuple((v / -det, u, 1 / det) for u, v, det in self.updates)
        return LowRank(self.base.dual(), updates)

    def times(self, scalar: Scalar) -> "LowRank":
        return LowRank(self.base.times(scalar), self.updates)

    def updated(self, u: Vector, v: Vector, determinant: Scalar | float) -> "LowRank":
        return LowRank(self.base, (*self.updates, (u, v, jnp.asarray(determinant, u.dtype))))

    def without_base(self) -> "LowRank":
        return LowRank(Diagonal(jnp.ones_like(self.updates[0][0])), self.updates)


class Congruence(Factor):
    """X -> R X R' on packed matrices."""

    matrix: Full
    inverse_transpose: Full
    space: Packing = eqx.field(static=True)

    def mv(self, v: Vector) -> Vector:
        return self.space.congruent(self.matrix, v)

    def rmv(self, v: Vector) -> Vector:
        return self.space.congruent(self.matrix.T, v)

    def dual(self) -> "Congruence":
        return Congruence(self.inverse_transpose, self.matrix, self.space)

    def times(self, scalar: Scalar) -> "Congruence":
        root = jnp.sqrt(scalar)
        return Congruence(self.matrix * root, self.inverse_transpose / root, self.space)


class Eigenbasis(Factor):
    """Weighs each of some scalars, and each entry of Q'XQ for the packed X after them."""

    Q: Full
    weights: Float[Array, " dim"]
    space: Packing = eqx.field(static=True)

    def _turned(self, Q: Full, v: Vector) -> Vector:
        scalars, matrix = jnp.split(v, [len(v) - self.space.dim])
        return jnp.append(scalars, self.space.congruent(Q, matrix))

    def mv(self, v: Vector) -> Vector:
        return self.weights * self._turned(self.Q.T, v)

    def rmv(self, v: Vector) -> Vector:
        return self._turned(self.Q, self.weights * v)

    def congruence(self) -> Full:
        """R with this map equal to R X R', if each weight is a product for its row and column."""
        on_diagonal = np.flatnonzero(np.equal(*self.space.places)) - self.space.dim
        return jnp.sqrt(self.weights[on_diagonal])[:, None] * self.Q.T

    def dual(self) -> "Eigenbasis":
        return Eigenbasis(self.Q, 1 / self.weights, self.space)

    def times(self, scalar: Scalar) -> "Eigenbasis":
        return Eigenbasis(self.Q, self.weights * scalar, self.space)


class Form(enum.Enum):
    """What the linear algebra must know of a block before it has numbers."""

    equality = enum.auto()  # no scaling: the row holds exactly
    diagonal = enum.auto()
    short = enum.auto()  # dense, on `Short` vectors
    dense = enum.auto()
    low_rank = enum.auto()  # updates of a diagonal
    congruence = enum.auto()  # of real matrices
    near_congruence = enum.auto()  # updates of an `Eigenbasis` that is one, after two scalars
    operator = enum.auto()  # known only by its products
    # Sums of exponential cones, and their duals, which are taken apart before a solve.
    terms = enum.auto()
    dual_terms = enum.auto()

    def dual(self) -> "Form":
        return {Form.terms: Form.dual_terms, Form.dual_terms: Form.terms}.get(self, self)


# The forms whose rows the sparse solver eliminates first.
CONDENSED = Form.congruence, Form.near_congruence, Form.operator


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Where `count` like blocks of `dim` entries lie in a flat vector."""

    start: Length
    count: Length
    dim: int
    form: Form
    name: str = ""  # under which a template knows the group
    rank: int = 0  # the most updates that a low-rank factor has
    is_second_order: bool = False
    rotated: Length = 0  # one or zero, if it is
    workspace: int = 0  # numbers that a block holds at once, if far more than `dim`
    factors: int = 0  # of its geometric mean, if it is a generalised power cone or the dual of one

    @property
    def borders(self) -> int:
        """The nodes of either sign that each block adds to a sparse matrix."""
        return self.rank * (self.form is Form.low_rank)

    @property
    def tells_cone(self) -> bool:
        """Whether these fields are all that there is to know of it."""
        return self.is_second_order or isinstance(self, MatrixBlocks)

    @functools.cached_property
    def size(self) -> int:
        return self.count * self.dim

    @functools.cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def indices(self) -> Integer[np.ndarray, "count dim"]:
        flat = np.arange(self.span.start, self.span.stop)
        if self.form is Form.short:
            return flat.reshape(self.dim, self.count).T
        return flat.reshape(self.count, self.dim)

    def part(self, flat: Shaped[Array, " m"]) -> Shaped[Array, " entries"]:
        return jax.lax.slice(flat, [self.span.start], [self.span.stop])

    def split(self, flat: Shaped[Array, " m"]) -> Short | Shaped[Array, "count dim"]:
        if self.form is Form.short:
            return Short(jax.lax.split(self.part(flat), [self.count] * self.dim))
        return self.part(flat).reshape(self.count, self.dim)

    def spread(self, values: Float[Array, " count"]) -> Float[Array, " entries"]:
        """Each block's value at all of its entries."""
        if self.dim == 1 or self.form is Form.short:
            return jnp.concatenate([values] * self.dim)
        return jnp.broadcast_to(values[:, None], (self.count, self.dim)).ravel()

    def by_block(self, flat: Float[Array, " m"]) -> tuple[Float[Array, "_ _"], int]:
        """The group's entries as a matrix, and the axis along which a block lies."""
        if self.form is Form.short:
            return self.part(flat).reshape(self.dim, self.count), 0
        return self.part(flat).reshape(self.count, self.dim), 1


@dataclasses.dataclass(frozen=True)
class LongBlocks(Blocks):
    """Second-order cones, of which one trace serves every dimension."""

    dim: Length


@dataclasses.dataclass(frozen=True)
class MatrixBlocks(LongBlocks):
    """Semidefinite cones, likewise."""

    order: Length = 0


Layout: TypeAlias = tuple[Blocks, ...]


def placed(layout: Iterable[Blocks]) -> Layout:
    """The groups that have blocks, one after another."""
    found, start = [], 0
    for blocks in layout:
        if blocks.count != 0:
            found.append(blocks if blocks.start == start else replace(blocks, start=start))
            start = found[-1].span.stop
    return tuple(found)


def join(groups: Sequence[PyTree] | Vector) -> Float[Array, " m"]:
    """The inverse of `Blocks.split`, over all groups."""
    pieces = [piece.ravel() for piece in jax.tree.leaves(groups)]
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0)


def by_block(
    layout: Layout, v: Float[Array, " m"], reduce: Callable[..., Array]
) -> Float[Array, " m"]:
    """The sum, or the like, of each block's entries, in all of its rows."""
    return join([b.part(v) if b.dim == 1 else b.spread(reduce(*b.by_block(v))) for b in layout])


def rows_in(layout: Layout, chosen: Sequence[bool]) -> Bool[np.ndarray, " m"]:
    """Which rows lie in the chosen groups."""
    sizes = [blocks.size for blocks in layout]
    if not is_symbolic(layout[0].count):
        return _repeated(tuple(chosen), tuple(sizes))
    runs = itertools.groupby(zip(chosen, sizes, strict=True), lambda pair: pair[0])
    return join([jnp.full(sum(size for _, size in run), flag) for flag, run in runs])  # type: ignore[return-value]


_repeated = functools.lru_cache(16)(np.repeat)  # so that a trace has one constant for all its uses


def has_form(layout: Layout, *forms: Form) -> Bool[np.ndarray, " m"]:
    return rows_in(layout, [blocks.form in forms for blocks in layout])


def has_blocks(layout: Iterable[Blocks]) -> Truth:
    return is_positive(sum(blocks.count for blocks in layout))


class BlockDiagonal(eqx.Module):
    """A factor for each block, stacked group by group."""

    factors: tuple[Factor, ...]
    layout: Layout = eqx.field(static=True)

    @property
    def is_equation(self) -> Bool[np.ndarray, " m"]:
        return has_form(self.layout, Form.equality)

    def map(
        self, f: Callable[[Factor, Vector], Vector], v: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """The equations and the inequalities come first, and are taken as one block."""
        groups = list(zip(self.factors, self.layout, strict=True))
        linear = [*itertools.takewhile(lambda W: isinstance(W, Diagonal), self.factors)]
        diagonal = join(linear)
        first = [f(Diagonal(diagonal), jax.lax.slice(v, [0], [diagonal.size]))] if linear else []
        return join(first + [jax.vmap(f)(W, b.split(v)) for W, b in groups[len(linear) :]])

    def mv(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.map(lambda W, block: W.mv(block), v)

    def rmv(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.map(lambda W, block: W.rmv(block), v)

    def dual_mv(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        """W^-T v."""
        return self.map(lambda W, block: W.dual().mv(block), v)
