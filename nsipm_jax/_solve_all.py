"""Problems of different sizes and patterns, as a few batches."""

import collections
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ._model.data import Triple
from ._model.problem import Problem, StandardProblem
from ._model.solution import Solution, StandardSolution
from ._padding.frame import Places
from ._padding.padding import Padding
from ._padding.reuse import batches_of
from ._solve import checked_guess, checked_problem, in_form_of, solve


def solve_all(
    problems: Iterable[Problem | StandardProblem],
    *,
    warm_start: Sequence[Solution | StandardSolution] | None = None,
    **options: Any,
) -> list[Any]:
    """Solve problems of any sizes and patterns. Similar ones are padded, and run as one batch.

    It is differentiable, and works under every transformation.

    Args:
        problems: Each a `Problem` or a `StandardProblem`.
        warm_start: An earlier solution for each.
        **options: As for `solve`, and the same for all.

    Returns:
        What `solve` would return for each, in their order.
    """
    if isinstance(problems, Problem | StandardProblem):
        raise TypeError("problems must be a list of problems; for one, use solve")
    given = list(problems)
    plain = [checked_problem(f"problems[{k}]", problem) for k, problem in enumerate(given)]
    guesses: list[Triple | None] = [None] * len(given)
    if warm_start is not None:
        if not isinstance(warm_start, Sequence) or len(warm_start) != len(given):
            raise ValueError(f"warm_start must be a list of {len(given)} solutions, one a problem")
        guesses = list(map(checked_guess, warm_start, plain))
    of_one_type = collections.defaultdict[Hashable, list[int]](list)
    for k, pair in enumerate(zip(plain, guesses, strict=True)):
        leaves = jax.tree.leaves(pair)
        of_one_type[tuple((leaf.dtype, leaf.shape[2:]) for leaf in leaves)].append(k)

    @jax.vmap
    def solve_batch(problem: Problem, guess: Any) -> Solution:
        return solve(problem, warm_start=guess, **options)

    solutions: dict[int, Solution] = {}
    for numbers in of_one_type.values():
        for members, padding in batches_of([plain[k] for k in numbers]):
            chosen = [numbers[k] for k in members]
            padding = padding or _stacking(plain[chosen[0]], len(chosen))
            starts = [guess for k in chosen if (guess := guesses[k])]
            batch = padding.problem([plain[k] for k in chosen])
            solved = solve_batch(batch, padding.guess(starts) if starts else None)
            solutions |= dict(zip(chosen, padding.solutions(solved), strict=True))
    return [in_form_of(problem, solutions[k]) for k, problem in enumerate(given)]


def _stacking(problem: Problem, count: int) -> Padding:
    """For problems of one structure, which is then the frame."""
    cols, rows, A = (np.arange(v.size) for v in (problem.c, problem.b, problem._A))
    P = None if problem._P is None else np.arange(problem._P.size)
    return Padding(problem._blank(), [Places(cols, rows, A, P)] * count, is_batch=True)
