"""Carrying float64 numbers from one routine to the next, where JAX has only 32 bits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_PIECES = 3  # of 24 bits


def carrier(size: int) -> jax.ShapeDtypeStruct:
    """The type that holds that many numbers in the present mode."""
    dtype = jnp.result_type(float)
    return jax.ShapeDtypeStruct((1 if dtype == jnp.float64 else _PIECES, size), dtype)


def in_pieces(values: Float[Array, " n"], kind: jax.ShapeDtypeStruct) -> Float[Array, "pieces n"]:
    pieces = []
    for _ in range(kind.shape[0]):
        # A compiler may skip a conversion there and back, but not this rounding.
        pieces.append(jax.lax.reduce_precision(values, *_bits(values, kind)))
        values -= pieces[-1]
    return jnp.stack(pieces).astype(kind.dtype)


def _bits(values: Array, kind: jax.ShapeDtypeStruct) -> tuple[int, int]:
    return jnp.finfo(values.dtype).nexp, jnp.finfo(kind.dtype).nmant


def whole(pieces: Float[Array, "pieces n"]) -> Float[Array, " n"]:
    return pieces.astype(float).sum(axis=0)
