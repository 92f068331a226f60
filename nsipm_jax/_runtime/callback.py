"""The engine within a GPU's program, by one callback to the host.

All arrays cross as one of 32-bit words. That is one transfer each way, and a callback's thread may
be in 32-bit mode whatever the caller's.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .function import Type

T = TypeVar("T", Array, np.ndarray)
Fill = Callable[[list[np.ndarray], list[np.ndarray]], None]  # from arguments, the results


def through_host(fill: Fill, args: Sequence[Array], results: Sequence[Type]) -> list[Array]:
    """Each array has 32 or 64 bits, or holds truth values, which `fill` sees as integers."""
    given, wanted = _Layout([Type(arg.shape, arg.dtype) for arg in args]), _Layout(results)

    def on_host(words: UInt32[Array, " given"]) -> UInt32[np.ndarray, " results"]:
        found = np.empty(wanted.size, np.uint32)
        fill(given.parts(np.asarray(words)), wanted.parts(found))
        return found

    words = jax.pure_callback(on_host, Type((wanted.size,), np.uint32), given.joined(args))
    return [v.astype(kind.dtype) for v, kind in zip(wanted.parts(words), results, strict=True)]


class _Layout:
    """The arrays of 64 bits come first, so that they are aligned."""

    def __init__(self, types: Sequence[Type]) -> None:
        self._types = [Type(t.shape, np.uint32 if t.dtype == bool else t.dtype) for t in types]
        order = sorted(range(len(types)), key=lambda k: -self._types[k].dtype.itemsize)
        self._spans: dict[int, slice] = {}
        self.size = 0
        for k in order:
            length = math.prod(types[k].shape) * self._types[k].dtype.itemsize // 4
            self._spans[k], self.size = slice(self.size, self.size + length), self.size + length

    def joined(self, arrays: Sequence[Array]) -> UInt32[Array, " words"]:
        """A sum is one kernel, as a concatenation is, and on a CPU it is far quicker."""
        words = jnp.zeros(self.size, np.uint32)
        for k, span in self._spans.items():
            own = arrays[k].ravel().astype(self._types[k].dtype).view(np.uint32)
            words += jnp.pad(own, (span.start, self.size - span.stop))
        return words

    def parts(self, words: T) -> list[T]:
        pairs = enumerate(self._types)
        return [words[self._spans[k]].view(kind.dtype).reshape(kind.shape) for k, kind in pairs]
