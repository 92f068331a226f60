"""What a method must provide."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._algebra.types import Count, Number, Scalar, Truth
from .embedding import Embedding, Point, Residuals


class Step(NamedTuple):
    point: Point
    length: Scalar
    factorisations: Count
    off_centre: Scalar  # of the point before a centring step

    @staticmethod
    def of(
        point: Point, length: Scalar, factorisations: Count | int = 1, off_centre: Number = 0
    ) -> "Step":
        return Step(
            point, length, jnp.asarray(factorisations, jnp.int32), jnp.asarray(off_centre, float)
        )


class Method(eqx.Module):
    """An interior-point method on the homogeneous model. Its fields are static."""

    @abc.abstractmethod
    def _step(self, model: Embedding, w: Point, r: Residuals) -> Step:
        """One iteration from `w`, whose residuals are `r`."""

    def _admits(self, model: Embedding, w: Point) -> Truth:
        """Whether the method can start from the interior point `w`."""
        return True
