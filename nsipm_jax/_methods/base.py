"""What a method must provide."""

import abc
from typing import Any, NamedTuple

import equinox as eqx

from .._vectors import Scalar
from .embedding import Embedding, Point, Residuals


class Step(NamedTuple):
    point: Point
    length: Scalar
    factorisations: Any = 1
    off_centre: Any = 0.0  # of the point before a centring step


class Method(eqx.Module):
    """An interior-point method on the homogeneous model. Its fields are static."""

    @abc.abstractmethod
    def _step(self, model: Embedding, w: Point, r: Residuals) -> Step:
        """One iteration from `w`, whose residuals are `r`."""

    def _admits(self, model: Embedding, w: Point) -> Any:
        """Whether the method can start from the interior point `w`."""
        return True
