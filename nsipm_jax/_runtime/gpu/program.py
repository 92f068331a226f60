"""A program as two kernels: one block computes what the items share, and then each has a warp."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..engine.graph import Unsupported
from ..engine.handles import Handle, Words
from ..engine.instructions import header_of
from ..engine.library import Library
from ..function import Type
from . import cuda
from .source import Shape, source_of

_SHAPES = Shape(128, 1, 1), Shape(32, 16, 2)
# In doubles, for one item and for all that run at once.
_MOST_FOR_ONE, _MOST_FOR_ALL = 2**19, 2**28


class Kernels:
    def __init__(
        self,
        library: Library,
        words: Words,
        arguments: Sequence[np.dtype[np.generic]],
        results: list[np.dtype[np.generic]],
    ) -> None:
        self._multiprocessors, self._header = cuda.multiprocessors(), header_of(words)
        if self._header.memory - self._header.apart > _MOST_FOR_ONE:
            raise Unsupported("the problem is too large for one warp of the GPU")
        Handle(library, words, writes_machine_code=False)  # which verifies it
        last = self._header.lanes  # without a batch, all code is shared
        self._sources = [
            source_of(library, words, not k, shape, arguments, results * (k == last))
            for k, shape in enumerate(_SHAPES[: last + 1])
        ]
        load = functools.partial(cuda.Kernel, library)
        with ThreadPoolExecutor() as pool:
            self._kernels = list(pool.map(load, [source.text for source in self._sources]))

    def __call__(
        self, args: Sequence[Array], results: Sequence[Type], items: int
    ) -> Sequence[Array]:
        common = Type((self._header.apart,), np.float64)
        if not self._header.lanes:
            return self._start(0, args, [*results, common])[:-1]
        return self._start(1, args, results, items, *self._start(0, args, [common]))

    def _start(
        self, k: int, args: Sequence[Array], results: Sequence[Type], items: int = 1, *common: Array
    ) -> Sequence[Array]:
        source, count = self._sources[k], jnp.zeros(1, np.uint32)
        threads, teams, resident = source.shape
        most = min(self._multiprocessors * resident * teams, _MOST_FOR_ALL // source.memory)
        waves = _pieces(max(items, 1), most)
        at_once = _pieces(max(items, 1), waves)  # so that the last wave is full too
        teams = min(teams, _pieces(at_once, self._multiprocessors))
        blocks = _pieces(at_once, teams)
        given = [count, jnp.asarray(source.tables), *(args[j] for j in source.arguments), *common]
        made = [Type(count.shape, count.dtype), Type((blocks * teams, source.memory), np.float64)]
        return self._kernels[k](blocks, teams * threads, items, given, [*made, *results])[2:]


def _pieces(n: int, length: int) -> int:
    return -(-n // length)
