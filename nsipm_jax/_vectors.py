"""Short vectors held as tuples of scalars.

Under `vmap` each entry becomes one contiguous array, which XLA turns into SIMD code.
The same arithmetic on an array of shape (cones, 3) is several times slower.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = "Float[Array, ' dim'] | Short"
Square: TypeAlias = "Float[Array, 'dim dim'] | Short"

_LONG = 4096  # from here XLA has one fast kernel for an inner product


def _is(value: Any, constant: int) -> bool:
    return type(value) in (int, float) and value == constant


def _times(a: Any, b: Any) -> Any:
    # XLA keeps a product with zero, in case the other factor is NaN.
    if isinstance(a, Short) or isinstance(b, Short):
        return a * b if isinstance(a, Short) else b * a
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _plus(a: Any, b: Any) -> Any:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


@jax.tree_util.register_pytree_node_class
class Short:
    """A vector of scalars, or a matrix of such rows, with an array's operators."""

    def __init__(self, entries: Iterable[Any]) -> None:
        self.entries = tuple(entries)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.entries, None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Iterable[Any]) -> "Short":
        return cls(entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def __getitem__(self, index: int) -> Any:
        return self.entries[index]

    def __add__(self, other: Any) -> "Short":
        return Short(map(_plus, self, other))

    def __neg__(self) -> "Short":
        return Short(-a for a in self)

    def __sub__(self, other: Any) -> "Short":
        return self + -other

    def __rsub__(self, other: Any) -> "Short":
        return -self + other

    def __mul__(self, scalar: Any) -> "Short":
        return Short(_times(a, scalar) for a in self)

    def __truediv__(self, scalar: Any) -> "Short":
        return self * (1 / scalar)

    def __matmul__(self, other: Any) -> Any:
        """The inner product; with a matrix on the right, the mix of its rows."""
        return functools.reduce(_plus, map(_times, self, other))

    __radd__, __rmul__, __rmatmul__ = __add__, __mul__, __matmul__


def like(model: Vector, entries: Iterable[Any]) -> Vector:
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


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


# The time to compile is in proportion to the number of kernels. XLA splits a reduction
# of one array into several, but keeps a reduction of two or more arrays as one.


def _reduce(combine: Any, arrays: Sequence[Array]) -> list[Scalar]:
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    axes = range(arrays[0].ndim)
    return list(jax.lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(combine, a, b)), axes))


def largest(*arrays: Array) -> list[Scalar]:
    """The largest entry of each of several arrays of one shape, or zero."""
    if len(arrays) == 1:
        return [jax.lax.max(*_reduce(jax.lax.max, arrays * 2))]
    return _reduce(jax.lax.max, arrays)


def dots(*pairs: tuple[Float[Array, " n"], Float[Array, " n"]]) -> list[Scalar]:
    """Several inner products of one length."""
    if len(pairs[0][0]) > _LONG:
        return [a @ b for a, b in pairs]
    if len(pairs) == 1:
        return [sum(dots(*pairs * 2)) / 2]  # type: ignore[list-item]
    return _reduce(jax.lax.add, [a * b for a, b in pairs])


def max_norms(*vectors: Float[Array, " n"]) -> list[Scalar]:
    return largest(*map(jnp.abs, vectors))


def max_norm(vector: Float[Array, " n"]) -> Scalar:
    return max_norms(vector)[0]
