"""Short vectors held as tuples of scalars.

Under `vmap` each entry becomes one contiguous array, which suits vector instructions.
The same arithmetic on an array of shape (cones, 3) is several times slower.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .types import Count, Mask, Scalar, Truth

T = TypeVar("T")
# An entry of a `Short` is a number known when tracing, a traced one, or a row. Its arithmetic
# goes by what it meets, which no static type expresses.
Entry: TypeAlias = Any
# A `Short` has an array's operators, so that one formula serves both. A checker sees one type.
if TYPE_CHECKING:
    from jax import Array as _ArrayLike
else:
    _ArrayLike = object


def _is(value: Entry, constant: int) -> bool:
    return type(value) in (int, float) and value == constant


def _times(a: Entry, b: Entry) -> Entry:
    # A compiler must keep a product with zero, in case the other factor is NaN.
    if isinstance(a, Short) or isinstance(b, Short):
        return a * b if isinstance(a, Short) else b * a
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _plus(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


@jax.tree_util.register_pytree_node_class
class Short(_ArrayLike):
    """A vector of scalars, or a matrix of such rows, with an array's operators."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.entries = tuple(entries)

    def tree_flatten(self) -> tuple[tuple[Entry, ...], None]:
        return self.entries, None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Iterable[Entry]) -> "Short":
        return cls(entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __getitem__(self, index: int) -> Entry:
        return self.entries[index]

    def __add__(self, other: Entry) -> "Short":
        return Short(map(_plus, self, other))

    def __neg__(self) -> "Short":
        return Short(-a for a in self)

    def __sub__(self, other: Entry) -> "Short":
        return self + -other

    def __rsub__(self, other: Entry) -> "Short":
        return -self + other

    def __mul__(self, scalar: Entry) -> "Short":
        return Short(_times(a, scalar) for a in self)

    def __truediv__(self, scalar: Entry) -> "Short":
        return self * (1 / scalar)

    def __matmul__(self, other: Entry) -> Entry:
        """The inner product; with a matrix on the right, the mix of its rows."""
        return functools.reduce(_plus, map(_times, self, other))

    __radd__, __rmul__, __rmatmul__ = __add__, __mul__, __matmul__


if TYPE_CHECKING:
    Vector: TypeAlias = Array
    Square: TypeAlias = Array
else:
    # The axes are not named, since `vmap` stacks the vectors of a group of blocks.
    Vector = Square = Float[Array | np.ndarray, "..."] | Short


def like(model: Vector, entries: Iterable[Entry]) -> Vector:
    """The entries, as the same kind of vector as `model`."""
    if isinstance(model, Short):
        return Short(entries)
    return jnp.array(list(entries), model.dtype)


def matvec(matrix: Square, vector: Vector) -> Vector:
    if isinstance(matrix, Short):
        return Short(row @ vector for row in matrix)
    return matrix @ vector


def outer(left: Vector, right: Vector) -> Square:
    if isinstance(left, Short) or isinstance(right, Short):
        return Short(right * entry for entry in left)
    return jnp.outer(left, right)


def select(condition: Truth | Bool[Array, "..."] | Mask, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if isinstance(condition, bool):
        return chosen if condition else other

    def pick(a: Entry, b: Entry) -> Entry:
        if a is b:
            return a
        # `jnp.where` is three or four equations to trace, and this is one.
        are_alike = jnp.shape(a) == jnp.shape(b) and jnp.result_type(a) == jnp.result_type(b)
        return (jax.lax.select if are_alike else jnp.where)(condition, a, b)

    return jax.tree.map(pick, chosen, other)


def both(known: Truth, other: Truth) -> Truth:
    """These three keep what is known when tracing known."""
    return select(known, other, False)


def either(known: Truth, other: Truth) -> Truth:
    return select(known, True, other)


def negation(truth: Truth) -> Truth:
    return select(truth, False, True)


def first_true(conditions: Sequence[Truth], codes: Sequence[int]) -> Count:
    """The code of the first condition that holds. The last code is for none."""
    code = np.int32(codes[-1])
    for condition, own in reversed(list(zip(conditions, codes[:-1], strict=True))):
        code = select(condition, np.int32(own), code)
    return jnp.asarray(code)


def when(condition: Truth, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """`lax.cond`, which traces only one branch if the condition is known."""
    if isinstance(condition, bool):
        return chosen() if condition else other()
    return jax.lax.cond(condition, chosen, other)


def max_norm(*vectors: Float[Array, " _"]) -> Scalar:
    """Of all of them together. If their lengths are symbols, one must have an entry."""
    norms = [jax.lax.reduce_max(jnp.abs(vector), [0]) for vector in vectors if vector.size != 0]
    return functools.reduce(jnp.maximum, norms) if norms else jnp.zeros(())


def least(values: Float[Array, " n"], among: Bool[Array, " n"], otherwise: Scalar) -> Scalar:
    value = jnp.min(values, where=among, initial=jnp.inf)
    return select(value < jnp.inf, value, otherwise)


# These three are of the working precision.


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def tiny() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def infinity() -> Scalar:
    return jnp.full((), jnp.inf, float)
