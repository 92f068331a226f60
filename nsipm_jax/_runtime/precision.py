"""Types of float, and carrying float64 numbers between routines where JAX has only 32 bits."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .kernel import kernel
from .symbolic import Length, Setting, is_symbolic, resized

_PIECES = 3  # of 24 bits


class Format(NamedTuple):
    """Of a type of float."""

    bits: Length  # of its fraction
    eps: Setting
    largest: Setting
    tiny: Setting  # the least normal number

    @staticmethod
    @functools.cache
    def of(dtype: np.dtype[np.generic]) -> "Format":
        info = jnp.finfo(dtype)
        return Format(int(info.nmant), float(info.eps), float(info.max), float(info.tiny))

    def rounded(self, v: Float[Array, "..."]) -> Float[Array, "..."]:
        """To its fraction. A compiler may skip a conversion there and back, but not this."""
        if is_symbolic(self.bits):
            return kernel("round_fraction", [jax.typeof(v)], [v], operands=(self.bits,))[0]
        return jax.lax.reduce_precision(v, jnp.finfo(v.dtype).nexp, self.bits)


class Carrier(NamedTuple):
    """Arrays of the caller's own floats, whose sum is a vector."""

    pieces: Length
    format: Format

    @staticmethod
    def of(dtype: np.dtype[np.generic]) -> "Carrier":
        return Carrier(1 if dtype == np.float64 else _PIECES, Format.of(dtype))

    def in_pieces(self, values: Float[Array, " n"]) -> Float[Array, "pieces n"]:
        pieces = []
        for _ in range(_PIECES):
            pieces.append(self.format.rounded(values))
            values -= pieces[-1]
        return resized(jnp.stack(pieces), (self.pieces, values.size))

    def whole(self, pieces: Float[Array, "..."], size: int) -> Float[Array, " size"]:
        return resized(pieces, (self.pieces, size)).astype(float).sum(axis=0)
