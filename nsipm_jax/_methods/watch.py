"""Watching the loop: its record, its printed table and its clock."""

import jax
import jax.numpy as jnp

from .._algebra.types import Scalar, Truth
from .._model.solution import History
from .._runtime.host import print_line, seconds
from .base import Step
from .dahl_andersen import DahlAndersen
from .optimal_scaling import xi
from .state import State, Task
from .stopping import measure

_HEADING = "iter       objective  dual objective   primal     dual      gap       mu  step\n"
_FIGURES = " {:15.8e} {:15.8e} {:8.1e} {:8.1e} {:8.1e} {:8.1e} {:5.3f}"


def blank_history(rows: int) -> History | None:
    if rows == 0:
        return None
    return History._make([*jnp.zeros((len(History._fields) - 1, rows)), jnp.zeros(rows, bool)])


class Watch:
    """What nobody asked for is left out of the program."""

    def __init__(self, task: Task) -> None:
        self._task, self._options = task, task.options
        self._is_idle = not (task.options.verbose or task.options.history)
        self._deadline = None if task.goal.time_limit is None else seconds() + task.goal.time_limit

    def is_late(self, step: Step) -> Truth:
        return self._deadline is not None and seconds(step.length) >= self._deadline

    def started(self, state: State) -> State:
        if self._is_idle:
            return state
        measures = measure(self._task.model.data, state.w, state.r, self._task.units)
        progress = state.progress._replace(measures=measures)
        state = state._replace(progress=progress, history=blank_history(self._options.history))
        row = self._row(state, False)
        if self._options.verbose:
            print_line(_HEADING + "   0" + _FIGURES, *_shown(row))
        return _recorded(state, row)

    def stepped(self, state: State, was_centring: Truth) -> State:
        if self._is_idle:
            return state
        row, count = self._row(state, was_centring), state.progress.outcome.steps
        if self._options.verbose:
            # Under `vmap` both branches of a `cond` would print.
            print_line("   c" + _FIGURES, *_shown(row), when=row.centring)
            print_line("{:4.0f}" + _FIGURES, count, *_shown(row), when=~row.centring)
        return _recorded(state, row)

    def _row(self, state: State, centring: Truth) -> History:
        model, sign, method = self._task.model, self._task.units.sign, self._options.method
        w, m, bound = state.w, state.progress.measures, jnp.zeros(())
        if self._options.history and isinstance(method, DahlAndersen):
            bound = model.cones.max(xi, model.cones.factor(method._scaling, w.s, w.z), w.s, w.z)
        return History(
            objective=sign * m.objective,
            dual_objective=sign * m.dual_objective,
            primal=m.primal,
            dual=m.dual,
            gap=m.gap,
            mu=model.mu(w),
            tau=w.tau,
            kappa=w.kappa,
            step=state.progress.length,
            xi=bound,
            centring=jnp.asarray(centring),
        )


def _recorded(state: State, row: History) -> State:
    if state.history is None:
        return state
    count = state.progress.outcome.steps
    history = jax.tree.map(
        lambda old, new: old.at[count].set(jnp.nan_to_num(new)), state.history, row
    )
    return state._replace(history=history)


def _shown(row: History) -> tuple[Scalar, ...]:
    return row.objective, row.dual_objective, row.primal, row.dual, row.gap, row.mu, row.step
