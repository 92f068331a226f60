"""Watching the loop: its record, its printed table and its clock."""

import jax
import jax.numpy as jnp

from .._algebra.types import Count, Scalar, Truth
from .._algebra.vectors import both, when
from .._model.solution import History
from .._runtime.host import print_line, seconds
from .base import Step
from .dahl_andersen import DahlAndersen
from .embedding import Point, Residuals
from .optimal_scaling import xi
from .phases import Phase
from .state import Log, State, Task
from .stopping import errors

_HEADING = "iter       objective  dual objective   primal     dual      gap       mu  step\n"
_FIGURES = " {:15.8e} {:15.8e} {:8.1e} {:8.1e} {:8.1e} {:8.1e} {:5.3f}"


def blank_history(rows: int) -> History | None:
    figures = jnp.zeros((len(History._fields) - 1, rows))
    return History._make([*figures, jnp.zeros(rows, bool)]) if rows else None


class Watch:
    """What nobody asked for is left out of the program."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._is_watched: Truth = task.options.history > 0 or task.options.verbose

    def is_late(self, step: Step) -> Truth:
        task = self._task
        has_deadline = task.options.has_deadline
        return has_deadline is not False and both(
            has_deadline, seconds(step.length) >= task.deadline
        )

    def started(self, state: State) -> State:
        return when(self._is_watched, lambda: self._started(state), lambda: state)

    def _started(self, state: State) -> State:
        r = self._task.model.residuals(state.w)

        def shown(phase: Count) -> State:
            log = self.recorded(state.log, state.w, r, jnp.zeros(()), False, _HEADING)
            return state._replace(phase=phase, log=log)

        # XLA orders prints only by what they lead to. So the loop's phase comes out of a branch.
        done = jnp.int32(Phase.DONE)
        return jax.lax.cond(state.phase == done, lambda: shown(done), lambda: shown(state.phase))

    def recorded(
        self, log: Log, w: Point, r: Residuals, length: Scalar, polishes: Truth, heading: str = ""
    ) -> Log:
        """The `log` has counted the step already."""
        if self._is_watched is False:
            return log
        model, units, options = self._task.model, self._task.units, self._task.options
        bound = jnp.zeros(())
        if options.history and isinstance(method := options.method, DahlAndersen):
            bound = model.cones.max(xi, model.cones.factor(method._scaling, w.s, w.z), w.s, w.z)
        objectives = (units.sign * (v + units.offset) for v in units.objectives(model.data, w, r))
        shown = *objectives, *errors(model.data, w, r, units), model.mu(w)
        row = History._make([*shown, w.tau, w.kappa, length, bound, jnp.asarray(polishes)])
        count = log.counts.iterations + log.counts.centring_steps
        if (verbose := options.verbose) is not False:  # under `vmap` a `cond` would always print
            print_line("   c" + _FIGURES, *shown, length, when=verbose & row.centring)
            line = heading + "{:4.0f}" + _FIGURES
            print_line(line, count, *shown, length, when=verbose & ~row.centring)
        history = log.history and jax.tree.map(
            lambda old, new: old.at[count].set(jnp.nan_to_num(new)), log.history, row
        )
        return log._replace(history=history)
