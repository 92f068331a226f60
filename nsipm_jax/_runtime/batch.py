"""Which arguments each of some nested `vmap`s maps over."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


class Batch(NamedTuple):
    """An argument leads with an axis for each level that maps it, and a result with all."""

    levels: tuple[tuple[bool, ...], ...] = ()  # the outermost first

    def of(self, places: Sequence[int | None]) -> "Batch":
        """For other arguments, each like the one at its place, or like a result if None."""
        return Batch(tuple(tuple(k is None or level[k] for k in places) for level in self.levels))

    def axes(self, k: int) -> list[int]:
        """The levels that map an argument."""
        return [axis for axis, level in enumerate(self.levels) if level[k]]

    def along(self, sequences: Sequence[Sequence[T]]) -> list[list[T]]:
        """For each level, what the arguments' sequences, such as their shapes, hold for it."""
        found: list[list[T]] = [[] for _ in self.levels]
        for k, sequence in enumerate(sequences):
            for axis, entry in zip(self.axes(k), sequence, strict=False):
                found[axis].append(entry)
        return found

    def shape(self, args: Sequence[Any]) -> tuple[int, ...]:
        if not self.levels:
            return ()
        return tuple(lengths[0] for lengths in self.along([arg.shape for arg in args]))

    def summed(self, result: Array, k: int) -> Array:
        """A result, summed over the levels that do not map an argument."""
        others = [axis for axis, level in enumerate(self.levels) if not level[k]]
        return result.sum(others) if others else result

    def flattened(self, args: Sequence[Any], xp: ModuleType = jnp) -> list[Any]:
        """With one axis for all levels, in each argument that any level maps."""
        shape, flat = self.shape(args), list(args)
        for k, arg in enumerate(args):
            if (axes := self.axes(k)) and len(shape) > 1:
                own, others = arg.shape[len(axes) :], sorted({*range(len(shape))} - {*axes})
                whole = xp.broadcast_to(xp.expand_dims(arg, others), shape + own)
                flat[k] = whole.reshape(math.prod(shape), *own)
        return flat
