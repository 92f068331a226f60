"""Problems of different sizes and patterns, side by side."""

import collections
from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from ._model.data import Triple
from ._model.inputs import is_traced
from ._model.problem import Problem, StandardProblem
from ._model.solution import Solution, StandardSolution
from ._runtime.engine.library import threads
from ._solve import checked_guess, checked_problem, in_form_of, solve

Pair = tuple[Problem, Triple | None]


def solve_all(
    problems: Iterable[Problem | StandardProblem],
    *,
    warm_start: Sequence[Solution | StandardSolution] | None = None,
    **options: Any,
) -> list[Any]:
    """Solve problems of any sizes and patterns, on all cores.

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
    pairs = list(zip(plain, guesses, strict=True))
    solutions = (_in_batches if is_traced((pairs, options)) else _in_threads)(pairs, options)
    return list(map(in_form_of, given, solutions))


def _in_threads(pairs: list[Pair], options: dict[str, Any]) -> list[Solution]:
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def one(pair: Pair) -> Solution:
        with jax.enable_x64(x64), jax.default_device(device):
            return solve(pair[0], warm_start=pair[1], **options)

    with ThreadPoolExecutor(1 if options.get("verbose") else threads()) as pool:
        return list(pool.map(one, pairs))


def _in_batches(pairs: list[Pair], options: dict[str, Any]) -> list[Solution]:
    """One for each structure. XLA runs them side by side."""
    alike = collections.defaultdict[Hashable, list[int]](list)
    for k, pair in enumerate(pairs):
        leaves, tree = jax.tree.flatten(pair)
        alike[tree, *(leaf.dtype for leaf in leaves)].append(k)

    def one(pair: Pair) -> Solution:
        return solve(pair[0], warm_start=pair[1], **options)

    solutions: dict[int, Solution] = {}
    for numbers in alike.values():
        if len(numbers) == 1:
            solutions[numbers[0]] = one(pairs[numbers[0]])
            continue
        batch = jax.tree.map(lambda *v: jnp.stack(v), *(pairs[k] for k in numbers))
        leaves, tree = jax.tree.flatten(jax.vmap(one)(batch))
        items = zip(*map(jnp.unstack, leaves), strict=True)
        solutions |= dict(
            zip(numbers, (jax.tree.unflatten(tree, item) for item in items), strict=True)
        )
    return [solutions[k] for k in range(len(pairs))]
