"""Tracing the templates of an install. The build runs `python -m nsipm_jax._shipping`."""

import itertools
import multiprocessing
import shutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from ._cones.exponential import Exponential
from ._cones.linear import Nonnegative, Zero
from ._cones.power import Power
from ._cones.psd import PSD
from ._cones.second_order import RotatedSecondOrder, SecondOrder
from ._model.problem import Problem
from ._model.statement import Numbers, Precision
from ._prepare.decompose import ORDERS
from ._program.compiled import Settings, arguments, program_for
from ._runtime import templates
from ._runtime.cpu import in_float64
from ._runtime.engine.library import threads
from ._runtime.function import Function
from ._solve import settings

# A template serves any of its groups. Those of long second-order cones are for any dimensions.
_CONES = Zero(1), Nonnegative(1), Exponential(), Power(0.5)
_CONES += tuple(kind(n) for kind in (SecondOrder, RotatedSecondOrder) for n in (3, 4, 5, 17))  # type: ignore[assignment]
_MATRICES = tuple(PSD(20 + k) for k in range(ORDERS))
_FORMS: dict[str, Any] = {
    "dense": np.ones,
    "sparse": lambda shape: sp.eye_array(*shape),
    "none": lambda _: None,
}
# The forms of A and P, and what becomes of matrix cones. The first that serves a problem is taken.
_EXAMPLES = [(A, P, "") for A, P in itertools.product(("sparse", "dense"), _FORMS)]
_EXAMPLES += [
    ("sparse", "none", "primal"),
    ("sparse", "sparse", "primal"),
    ("sparse", "none", "dual"),
]


def _functions(A: str, P: str, matrices: str) -> Iterator[Function]:
    """The solve, and without matrix cones its first derivatives in both modes."""
    cones = _CONES + _MATRICES * bool(matrices)
    m = sum(cone.dim for cone in cones)
    n = m if matrices == "dual" else 2
    problem = Problem(np.ones(n), _FORMS[A]((m, n)), np.ones(m), cones, _FORMS[P]((n, n)))
    program, (options, goal) = program_for(problem, None, True, False), settings()
    numbers, precision = Numbers.of(problem), Precision.of(problem)
    search, _, tree = program.search(Settings(options, precision, True)).flattened(
        arguments(problem, goal)
    )
    yield search
    if matrices:
        return
    solution, found = tree.unflatten(search.outputs)
    answer, _, _ = program.answer(precision).flattened((numbers, None, found, solution.status))
    tangent = answer.tangent(places := tuple(range(len(jax.tree.leaves(numbers)))))
    changes = tuple(len(answer.inputs) + k for k in places)
    yield from (tangent, tangent.transposed(changes, tuple(range(len(answer.outputs)))))


def _shipped(example: tuple[str, str, str]) -> dict[str, list[str]]:
    with in_float64():
        named = {f"{'-'.join(filter(None, example))}-{f}.template": f for f in _functions(*example)}
        return {name: templates.ship(f, templates.FOLDER / name) for name, f in named.items()}


def main() -> None:
    if templates.are_shipped():
        return
    shutil.rmtree(templates.FOLDER, ignore_errors=True)
    templates.FOLDER.mkdir()
    with ProcessPoolExecutor(
        min(threads(), len(_EXAMPLES)), multiprocessing.get_context("spawn")
    ) as pool:
        found = pool.map(_shipped, _EXAMPLES)
        templates.write_index({name: needs for each in found for name, needs in each.items()})


if __name__ == "__main__":
    main()
