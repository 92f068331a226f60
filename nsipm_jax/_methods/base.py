"""What a method must provide."""

import abc
from typing import NamedTuple

import equinox as eqx

from .._algebra.types import Count, Flag, Number, Scalar
from .embedding import Embedding, Point, Residuals
from .targets import Target


class Step(NamedTuple):
    point: Point
    length: Scalar
    factorisations: Count | int = 1
    proximity: Number = 0.0  # of the point before it to its target, in the worst block


class Method(eqx.Module):
    """An interior-point method on the homogeneous model. Its fields are static."""

    @abc.abstractmethod
    def _step(self, model: Embedding, w: Point, r: Residuals, target: Target) -> Step:
        """One iteration from `w`, with residuals `r`. Only the default method gets a fixed tau."""

    @abc.abstractmethod
    def _admits(self, model: Embedding, w: Point) -> Flag:
        """Whether the method can start from the interior point `w`."""
