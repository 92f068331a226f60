"""Putting problems into a frame, with zeros around them, and taking their solutions out."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from .._algebra.types import Indices
from .._model.data import Triple
from .._model.fields import with_fields
from .._model.problem import Problem
from .._model.solution import Solution
from .._runtime.gather import Gather, Shape
from .frame import Places

_HERE = np.zeros(1, int)


class Padding:
    """For one problem, or for several that become a batch.

    Args:
        frame: Its leaves give the shapes of one item's.
        places: Of each problem in it.
        is_batch: Whether the results have a leading axis for the problems.
    """

    def __init__(self, frame: Problem, places: Sequence[Places], is_batch: bool = False) -> None:
        self.frame, self.places = frame, places
        self._batch = (len(places),) * is_batch

    def _gather(self, whole: Shape, places: Sequence[Indices], parts: Sequence[Shape]) -> Gather:
        """From the items, each of the shape `whole`, to each problem's own part."""
        index = np.concatenate([k * math.prod(whole) + own for k, own in enumerate(places)])
        return Gather([self._batch + whole], parts, index)

    def _padded(self, whole: Shape, places: Sequence[Indices], arrays: Sequence[Array]) -> Array:
        gather = self._gather(whole, places, [array.shape for array in arrays])
        return gather.transposed()(*arrays)[0]

    def _repeated(self, whole: Shape, arrays: Sequence[Array]) -> Array:
        """The cones' parameters, which zeros would make invalid."""
        sizes, index = [array.size for array in arrays], np.arange(math.prod(whole))
        starts = np.cumsum(sizes) - sizes
        index = np.concatenate(
            [at + index % max(n, 1) for at, n in zip(starts, sizes, strict=True)]
        )
        return Gather([array.shape for array in arrays], [self._batch + whole], index)(*arrays)[0]

    def problem(self, problems: Sequence[Problem]) -> Problem:
        cols, rows, A, P = zip(*self.places, strict=True)
        frame, new = self.frame, {}
        fields = {"c": cols, "b": rows, "offset": [_HERE] * len(cols), "_A": A, "_P": P}
        for name, places in fields.items():
            if (whole := getattr(frame, name)) is not None:
                arrays = [getattr(problem, name) for problem in problems]
                new[name] = self._padded(whole.shape, places, arrays)
        wholes, groups = jax.tree.flatten(frame._groups)
        given = zip(wholes, *(jax.tree.leaves(p._groups) for p in problems), strict=True)
        leaves = [self._repeated(whole.shape, own) for whole, *own in given]
        return with_fields(frame, **new, _groups=jax.tree.unflatten(groups, leaves))

    def around(
        self,
        solve: Callable[[Problem, Triple | None], Solution],
        problem: Problem,
        guess: Triple | None,
    ) -> Solution:
        """`solve` for one problem, by way of the frame."""
        return self.solutions(solve(self.problem([problem]), guess and self.guess([guess])))[0]

    def _vectors(self) -> list[tuple[Shape, Sequence[Indices]]]:
        """The shape in the frame and the places of x, s and z."""
        cols, rows, *_ = zip(*self.places, strict=True)
        return [(self.frame.c.shape, cols), *[(self.frame.b.shape, rows)] * 2]

    def guess(self, guesses: Sequence[Triple]) -> Triple:
        pairs = zip(self._vectors(), zip(*guesses, strict=True), strict=True)
        return Triple(*(self._padded(*where, arrays) for where, arrays in pairs))

    def solutions(self, solution: Solution) -> list[Solution]:
        rest, count = with_fields(solution, x=None, s=None, z=None), len(self.places)
        vectors = [
            self._gather(whole, places, [own.shape for own in places])(getattr(solution, name))
            for name, (whole, places) in zip(Triple._fields, self._vectors(), strict=True)
        ]
        results = [rest]
        if self._batch:
            leaves, tree = jax.tree.flatten(rest)
            items = (Gather([v.shape], [v.shape[1:]] * count, np.arange(v.size))(v) for v in leaves)
            results = [jax.tree.unflatten(tree, own) for own in zip(*items, strict=True)]
        parts = zip(results, *vectors, strict=True)
        return [with_fields(result, x=x, s=s, z=z) for result, x, s, z in parts]
