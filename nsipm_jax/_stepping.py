"""Driving the loop from the host, one step at a time, as the command does.

JAX will not cache a program with a callback. Stepping gives a live table, a time limit
and a prompt Ctrl-C without one. The cache holds whole executables, since tracing alone
takes longer than solving a small problem.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ._cache import instruction_sets
from ._cpu.library import is_available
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
        key = _key(repr((options, program.solver, tree)), self.inputs)
        file = cache and cache / f"{key}.programs"
        if file is None or (programs := _load(file)) is None:
            # Each is compiled while the next is traced.
            with ThreadPoolExecutor() as pool:
                lowered = _lower(program, options, tree, self.inputs)
                programs = list(pool.map(_compile, lowered))
            if file is not None:
                with contextlib.suppress(OSError):
                    write_bytes(file, pickle.dumps([serialize(each) for each in programs]))
        self.begin, self.advance, self.finish = programs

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


def _compile(lowered: Any) -> Any:
    with jax.enable_x64(True):  # a thread does not inherit it
        return lowered.compile()


def _load(file: Path) -> list[Any] | None:
    try:
        stored, device = pickle.loads(file.read_bytes()), jax.local_devices()[:1]
        # JAX links LAPACK only when it lowers a call of it.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1)))
        return [
            deserialize_and_load(code, inputs, outputs, execution_devices=device)
            for code, inputs, outputs in stored
        ]
    except Exception:  # a cache that is missing or damaged is made again
        return None


def _lower(program: Program, options: Options, tree: Any, inputs: list[Any]) -> Iterator[Any]:
    trees: dict[str, Any] = {}

    def report(loop: Any, state: Any, centring: Any) -> Any:
        count = state.progress.outcome.steps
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
        return jax.tree.leaves(after), report(loop, after, state.progress.centring)

    def finish(inputs: Any, job: Any, state: Any) -> Any:
        plans, problem, job, loop, state = restore(inputs, job, state)
        solution = program.finish(plans, problem, job, *loop.conclude(state))
        return {name: getattr(solution, name) for name in _FIELDS}, list(solution.errors)

    yield (first := jax.jit(begin).lower(inputs))
    job, state, _ = first.out_info
    yield jax.jit(advance).lower(inputs, job, state, np.asarray(False))
    yield jax.jit(finish).lower(inputs, job, state)


def _key(static: str, inputs: list[Any]) -> str:
    software = jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), is_available()
    machine = platform.platform(), instruction_sets(), jax.local_devices()[0].device_kind
    shapes = [(leaf.shape, leaf.dtype) for leaf in inputs]
    digest = hashlib.sha256(repr((software, machine, static, shapes)).encode())
    for pattern in ("*.py", "*.cc"):
        for source in sorted(Path(__file__).parent.rglob(pattern)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:32]
