"""Driving the loop from the host, one step at a time, as the command does.

JAX will not cache a program with a callback. Stepping gives a live table, a time limit
and a prompt Ctrl-C without one. The traced programs are cached as well, since tracing
them takes longer than solving a small problem.
"""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._formats.atomic import write_bytes
from ._methods.state import Goal, Options
from ._problem import Problem
from ._program import Program
from ._progress import History
from ._solution import Errors, Solution

_FIELDS = [
    "objective",
    "status",
    "iterations",
    "factorisations",
    "centring_steps",
    "centred",
    "x",
    "s",
    "z",
]


class Stepper:
    """Three programs on flat lists of arrays: begin, advance and finish."""

    def __init__(
        self, program: Program, options: Options, problem: Problem, goal: Goal, cache: Path | None
    ) -> None:
        self.inputs, tree = jax.tree.flatten(jax.device_put((program.plans, problem, goal)))
        files = [None] * 3
        if cache is not None:
            key = _key(repr((options, program.solver, tree)), self.inputs)
            files = [cache / f"{key}-{index}.export" for index in range(3)]  # type: ignore[misc]
        try:
            exports = [jax.export.deserialize(bytearray(file.read_bytes())) for file in files]  # type: ignore[attr-defined]
        except Exception:  # a cache that is missing or damaged is made again
            exports = _trace(program, options, tree, self.inputs)
            for file, export in zip(files, exports, strict=True):
                if file is not None:
                    write_bytes(file, export.serialize())

        def compiled(export: Any) -> Any:
            specs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in export.in_avals]
            arguments, _ = export.in_tree.unflatten(specs)
            return jax.jit(export.call).lower(*arguments).compile()

        self.begin, self.advance, self.finish = map(compiled, exports)

    def solve(self, time_limit: float, on_step: Callable[[int, History], None]) -> Solution:
        start = time.perf_counter()
        job, state, report = self.begin(self.inputs)
        while True:
            going, count, *row = np.asarray(report)
            on_step(int(count), History(*row))
            if not going:
                break
            expired = np.asarray(time.perf_counter() - start >= time_limit)
            state, report = self.advance(self.inputs, job, state, expired)
        fields, errors = jax.device_get(self.finish(self.inputs, job, state))
        return Solution(**fields, errors=Errors(*errors), history=None)


def _trace(program: Program, options: Options, tree: Any, inputs: list[Any]) -> list[Any]:
    trees: dict[str, Any] = {}

    def report(loop: Any, state: Any, centring: Any) -> Any:
        count = state.outcome.steps
        return jnp.array([loop.is_going(state), count, *loop.row(state, centring)], float)

    def restore(inputs: Any, job: Any, state: Any) -> Any:
        plans, problem, _ = tree.unflatten(inputs)
        job = trees["job"].unflatten(job)
        return (
            plans,
            problem,
            job,
            program.loop(options, job.task, plans.solver),
            trees["state"].unflatten(state),
        )

    def begin(inputs: Any) -> Any:
        plans, problem, goal = tree.unflatten(inputs)
        job = program.prepare(plans, problem, goal, None)
        loop = program.loop(options, job.task, plans.solver)
        state = loop.start(None, job.task.status, measured=True)
        (job_leaves, trees["job"]), (leaves, trees["state"]) = map(jax.tree.flatten, (job, state))
        return job_leaves, leaves, report(loop, state, False)

    def advance(inputs: Any, job: Any, state: Any, expired: Any) -> Any:
        *_, loop, state = restore(inputs, job, state)
        after = loop.advance(state, lambda _: expired)
        return jax.tree.leaves(after), report(loop, after, state.centring)

    def finish(inputs: Any, job: Any, state: Any) -> Any:
        plans, problem, job, loop, state = restore(inputs, job, state)
        solution = program.finish(plans, problem, job, *loop.conclude(state))
        return {name: getattr(solution, name) for name in _FIELDS}, list(solution.errors)

    first = jax.export.export(jax.jit(begin))(inputs)
    job, state, _ = jax.tree.unflatten(
        first.out_tree, [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in first.out_avals]
    )
    return [
        first,
        jax.export.export(jax.jit(advance))(inputs, job, state, np.asarray(False)),
        jax.export.export(jax.jit(finish))(inputs, job, state),
    ]


def _key(static: str, inputs: list[Any]) -> str:
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()} {static}".encode())
    digest.update(repr([(leaf.shape, leaf.dtype) for leaf in inputs]).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:32]
