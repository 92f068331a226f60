"""Tracing the templates of an install. The build runs `python -m nsipm_jax._shipping`."""

import itertools
import multiprocessing
import shutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.sparse as sp

from ._cones.exponential import Exponential
from ._cones.linear import Nonnegative, Zero
from ._cones.power import Power
from ._cones.second_order import RotatedSecondOrder, SecondOrder
from ._model.problem import Problem
from ._model.statement import Numbers, Precision
from ._program.compiled import program_for
from ._runtime import templates
from ._runtime.cpu import in_float64
from ._runtime.engine.library import threads
from ._runtime.function import Function
from ._solve import NO_GUESS, settings

# A template serves any of its groups. Those of long second-order cones are for any dimensions.
_CONES = Zero(1), Nonnegative(1), Exponential(), Power(0.5)
_CONES += tuple(kind(n) for kind in (SecondOrder, RotatedSecondOrder) for n in (3, 4, 5, 17))  # type: ignore[assignment]
_FORMS = {"dense": np.ones, "sparse": lambda shape: sp.eye_array(*shape), "none": lambda _: None}


def _functions(A: str, P: str) -> Iterator[Function]:
    """The solve, and its first derivatives in both modes."""
    m = sum(cone.dim for cone in _CONES)
    problem = Problem(np.ones(2), _FORMS[A]((m, 2)), np.ones(m), _CONES, _FORMS[P]((2, 2)))
    program, (options, goal) = program_for(problem, None, True, False), settings()
    numbers, precision = Numbers.of(problem), Precision.of(problem)
    search, _, tree = program.search(options, precision).flattened((numbers, goal, NO_GUESS))
    solution, found = tree.unflatten(search.outputs)
    answer, _, _ = program.answer(precision).flattened((numbers, None, found, solution.status))
    tangent = answer.tangent(places := tuple(range(len(jax.tree.leaves(numbers)))))
    changes = tuple(len(answer.inputs) + k for k in places)
    yield from (search, tangent, tangent.transposed(changes, tuple(range(len(answer.outputs)))))


def _shipped(forms: tuple[str, str]) -> dict[str, list[str]]:
    with in_float64():
        named = {f"{'-'.join(forms)}-{f}.template": f for f in _functions(*forms)}
        return {name: templates.ship(f, templates.FOLDER / name) for name, f in named.items()}


def main() -> None:
    if templates.are_shipped():
        return
    shutil.rmtree(templates.FOLDER, ignore_errors=True)
    templates.FOLDER.mkdir()
    forms = list(itertools.product(("sparse", "dense"), _FORMS))
    with ProcessPoolExecutor(min(threads(), len(forms)), multiprocessing.get_context("spawn")) as pool:
        found = pool.map(_shipped, forms)
        templates.write_index({name: needs for each in found for name, needs in each.items()})


if __name__ == "__main__":
    main()
