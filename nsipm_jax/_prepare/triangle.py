"""Telling one triangle of P, as other solvers take it, from a matrix that is merely unsymmetric."""

import jax.numpy as jnp

from .._algebra.matrix import Matrix, diagonal, scaled
from .._algebra.types import Flag, Number

_STEP = 5e-3  # on a unit diagonal; one entry up to this size is taken for a finite difference


def is_triangle(P: Matrix, rounding: Number) -> Flag:
    """Its symmetric part would halve the entries off the diagonal."""
    size, places = P.map(jnp.abs), jnp.arange(P.shape[0])
    own = diagonal(size)
    scale = jnp.where(own > 0, 1 / jnp.sqrt(own), 0)
    shares, side = scaled(size, scale, scale).values, P.spread(places, 1) - P.spread(places, 0)
    is_one_sided = ~jnp.any((size.values > 0) & (side > 0)) | ~jnp.any(
        (size.values > 0) & (side < 0)
    )
    shares *= side != 0
    return is_one_sided & (jnp.any(shares > _STEP) | (jnp.sum(shares > rounding**0.6) > 1))
