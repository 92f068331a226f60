"""The one loop: a method's iterations, then the final centring."""

import jax
import jax.numpy as jnp

from .._algebra.types import Count, Flag
from .._model.data import Triple
from .._model.solution import History
from .base import Step
from .dahl_andersen import Centring, DahlAndersen
from .progress import conclude, judge
from .start import first_state
from .state import RUNNING, Outcome, State, Task
from .stopping import measure
from .watch import Watch


def iterate(
    task: Task, guess: Triple | None, status: Count
) -> tuple[Triple, Outcome, History | None]:
    """Runs the method, unless `status` is a failure already."""
    watch, model = Watch(task), task.model

    def is_going(state: State) -> Flag:
        return (state.progress.outcome.status == RUNNING) | state.progress.centring

    def advance(state: State) -> State:
        step = _step(task, state)  # scaling, predictor, corrector and step length
        w, r = step.point, model.residuals(step.point)
        measures = measure(model.data, w, r, task.units)
        after = judge(task, state._replace(w=w, r=r), step, measures, watch.is_late(step))
        return watch.stepped(after, state.progress.centring)

    first = watch.started(first_state(task, guess, status))
    last = jax.lax.while_loop(is_going, advance, first)
    return *conclude(task, last), last.history


def _step(task: Task, state: State) -> Step:
    """A centring step is Dahl and Andersen's with another aim. So both phases share one
    factorisation in the program, and the items of a batch need not be in the same phase."""
    w, r, progress, method = state.w, state.r, state.progress, task.options.method
    model = task.model._replace(caution=progress.caution, is_warm=state.is_warm)
    if not task.centres:
        return method._step(model, w, r)
    # Polishing first makes room, so that the result still meets the tolerance.
    cut = jnp.where(progress.measures.both().optimal > progress.tol / 2, 0.6, 0)
    cut = jnp.where(task.smoothing > 0, 1, cut)
    aim = Centring(progress.centring, cut, task.smoothing * w.tau**2)
    if isinstance(method, DahlAndersen):
        return method._step(model, w, r, aim)
    step: Step = jax.lax.cond(
        progress.centring,
        lambda: DahlAndersen()._step(model, w, r, aim),
        lambda: method._step(model, w, r),
    )
    return step
