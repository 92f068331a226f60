"""The one loop: a method's iterations, then the final centring.

Centring steps are Dahl and Andersen's with another aim, so that both phases share one
compiled factorisation, and the items of a batch need not be in the same phase.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._data import Triple
from .._factors import Form
from .._progress import History, blank_history, print_start, print_step, record
from .._runtime.host import seconds
from .._status import Status
from .._vectors import Scalar, select
from .base import Step
from .dahl_andersen import Centring, DahlAndersen
from .embedding import Embedding
from .optimal_scaling import xi
from .start import newton_point, warm_start
from .state import Goal, Options, Outcome, Progress, State
from .stopping import Measures, Units, ill_posedness, measure

_RUNNING = -1
MOST_SMOOTHING_STEPS, _MOST_POLISHING_STEPS = 60, 12
_PATIENCE = 6  # iterations with no progress
_MARGIN = 0.999  # of the tolerance, since the final check rounds differently


class Loop(NamedTuple):
    model: Embedding
    units: Units
    goal: Goal
    options: Options
    fallback_tol: float | None = None  # will do if the iterates leave before they meet the goal

    def run(self, guess: Triple | None, status: Any) -> tuple[Triple, Outcome]:
        """Iterate, unless `status` is a failure already."""
        watched = self.options.verbose or self.options.history > 0
        state = self.start(guess, status, measured=watched)
        began = None if self.goal.time_limit is None else seconds()

        def watch(state: State, centring: Any, show: Any) -> State:
            if not watched:
                return state
            count, row = state.progress.outcome.steps, self.row(state, centring)
            if self.options.verbose:
                show(count, row)
            return state._replace(history=state.history and record(state.history, count, row))

        def body(before: State) -> State:
            return watch(self.advance(before, began), before.progress.centring, print_step)

        state = jax.lax.while_loop(self.is_going, body, watch(state, False, print_start))
        return self.conclude(state)

    def start(self, guess: Triple | None, status: Any, measured: bool) -> State:
        model, w, is_warm = self.model, self.model.start(), False
        if guess is not None:
            warm, is_warm = warm_start(model, guess)
            is_warm &= self.options.method._admits(model, warm)
            w = select(is_warm, warm, w)
        status = jnp.where((status < 0) & (self.goal.max_steps < 1), Status.max_steps, status)
        only_equations = all(blocks.form is Form.equality for blocks in model.cones.layout)
        if only_equations:
            direct = newton_point(model)
            error = measure(model.data, direct, model.residuals(direct), self.units).both().optimal
            solved = (status < 0) & (error <= _MARGIN * self.goal.tol)
            w, status = select(solved, (direct, int(Status.optimal)), (w, status))
        r, infinity = model.residuals(w), jnp.full((), jnp.inf, float)
        # The start is measured only for show, which keeps a second copy of the rules out.
        unknown = Measures.unknown()
        measures = measure(model.data, w, r, self.units) if measured else unknown
        zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
        progress = Progress(
            tol=self.goal.tol,
            measures=measures,
            length=jnp.zeros(()),
            best_measures=unknown,
            lowest_mu=infinity,
            idle=zero,
            caution=jnp.ones(()),
            centring=no,
            off_centre=infinity,
            outcome=Outcome(status.astype(jnp.int32), zero, zero + only_equations, zero, no, None),
        )
        anchor, history = None if self.goal.smoothing is None else w, self.options.history
        return State(w, r, w, anchor, jnp.asarray(is_warm), progress, blank_history(history))

    def is_going(self, state: State) -> Any:
        return (state.progress.outcome.status == _RUNNING) | state.progress.centring

    def _centres(self) -> bool:
        """A scalar block is central at its own mu, so polishing has nothing to do there."""
        curved = any(b.form not in (Form.equality, Form.diagonal) for b in self.model.cones.layout)
        return self.goal.smoothing is not None or (self.options.polish and curved)

    def _smoothing(self) -> Any:
        return 0.0 if self.goal.smoothing is None else self.goal.smoothing

    def _step(self, state: State) -> Step:
        w, r, progress, method = state.w, state.r, state.progress, self.options.method
        model = self.model._replace(caution=progress.caution, is_warm=state.is_warm)
        smoothed = self._smoothing() > 0
        # Polishing first makes room, so that the result still meets the tolerance.
        cut = jnp.where(progress.measures.both().optimal > progress.tol / 2, 0.6, 0)
        aim = Centring(progress.centring, jnp.where(smoothed, 1, cut), self._smoothing() * w.tau**2)

        def typed(step: Step) -> Step:
            return Step(*step[:2], jnp.asarray(step[2], jnp.int32), jnp.asarray(step[3], float))

        if not self._centres():
            return typed(method._step(model, w, r))
        if isinstance(method, DahlAndersen):
            return typed(method._step(model, w, r, aim))
        return jax.lax.cond(
            progress.centring,
            lambda: typed(DahlAndersen()._step(model, w, r, aim)),
            lambda: typed(method._step(model, w, r)),
        )

    def advance(self, state: State, began: Scalar | None) -> State:
        model, step = self.model, self._step(state)
        w, r, mu = step.point, model.residuals(step.point), model.mu(step.point)
        measures = measure(model.data, w, r, self.units)
        is_late = began is not None and seconds(mu) - began >= self.goal.time_limit
        progress = state.progress._replace(measures=measures, length=step.length)
        if self.fallback_tol is not None:
            best = progress.best_measures
            error, least = measures.both().optimal, best.both().optimal
            settles = ~progress.centring & (least <= _MARGIN * self.fallback_tol)
            is_last = is_late | (progress.outcome.iterations + 1 >= self.goal.max_steps)
            settles &= ~(error <= 10 * least) | (progress.idle >= _PATIENCE - 1) | is_last
            tol = jnp.where(settles, self.fallback_tol, progress.tol)
            progress = progress._replace(tol=tol, measures=select(settles, best, measures))
            w = select(settles, state.best, w)
            r = model.residuals(w)
        after, is_best = verdict = self._after_iteration(progress, step, mu, is_late)
        if self._centres():
            after, is_best = select(
                progress.centring, self._after_centring(progress, step), verdict
            )
        state = state._replace(w=w, r=r, best=select(is_best, w, state.best), progress=after)
        if state.anchor is None:
            return state
        is_above = ~progress.centring & (mu >= self._smoothing() * w.tau**2)
        anchor = select(is_above, w, state.anchor)
        w = select(after.centring & ~progress.centring & (self._smoothing() > 0), anchor, w)
        return state._replace(w=w, r=model.residuals(w), anchor=anchor)

    def _after_iteration(
        self, state: Progress, step: Step, mu: Scalar, is_late: Any
    ) -> tuple[Progress, Any]:
        """The progress after a step, and whether its point is the best so far."""
        measures, outcome, tol = state.measures, state.outcome, state.tol
        eps = jnp.finfo(mu.dtype).eps
        ratio = measures.nearest() / state.best_measures.nearest()
        progress = (ratio < 0.95) | (mu < 0.95 * state.lowest_mu) & (mu > eps**1.5)
        idle = jnp.where(progress, 0, state.idle + 1)
        iterations = outcome.iterations + 1
        # A step that collapses is most often the fault of a pivot that is too small.
        collapsed = ~(step.length > 1e-2)
        caution = jnp.where(collapsed, 100 * state.caution, jnp.maximum(state.caution / 3.0, 1))
        stuck = (caution > eps**-0.5) | ~(mu > eps**3) | (idle >= _PATIENCE)
        reached = {Status(k): error <= _MARGIN * tol for k, error in enumerate(measures.both())}
        done = functools.reduce(jnp.logical_or, reached.values())
        is_best = done | (ratio < 1)
        best_measures = select(is_best, measures, state.best_measures)
        # The caller verifies each claim, and lets these pass only if rounding explains them.
        nearly = {
            Status(k): stuck & (error <= 30 * tol) for k, error in enumerate(best_measures.scaled)
        }
        endings = [
            *reached.items(),
            *nearly.items(),
            (Status.inaccurate, stuck & (best_measures.both().optimal <= jnp.sqrt(tol))),
            (Status.stalled, stuck),
            (Status.max_steps, iterations >= self.goal.max_steps),
            (Status.time_limit, is_late),
        ]
        status = jnp.array(_RUNNING, jnp.int32)
        for ending, applies in reversed(endings):
            status = jnp.where(applies, int(ending), status)
        smoothed = self._smoothing() > 0
        is_solved = (status == Status.optimal) | (status == Status.inaccurate)
        centring = self._centres() & (reached[Status.optimal] | is_solved & smoothed)
        outcome = outcome._replace(
            status=status,
            iterations=iterations,
            factorisations=outcome.factorisations + step.factorisations,
        )
        after = state._replace(
            caution=caution,
            lowest_mu=jnp.fmin(mu, state.lowest_mu),
            best_measures=best_measures,
            idle=idle,
            centring=centring,
            outcome=outcome,
        )
        return after, is_best

    def _after_centring(self, state: Progress, step: Step) -> tuple[Progress, Any]:
        measures, outcome, smoothed = state.measures, state.outcome, self._smoothing() > 0
        # Convergence is quadratic, so a full step from this near leaves only rounding.
        eps = jnp.finfo(step.length.dtype).eps
        near = jnp.where(smoothed, eps ** (1 / 3), eps**0.22)
        at_floor = (step.off_centre < eps**0.15) & (step.off_centre > state.off_centre / 2)
        error = jnp.where(
            smoothed, jnp.maximum(measures.primal, measures.dual), measures.both().optimal
        )
        sound = error <= _MARGIN * state.tol
        centred = sound & (step.length > 0.99) & ((step.off_centre < near) | at_floor)
        steps = outcome.centring_steps + 1
        going = (
            ~centred
            & (step.length > 1e-3)
            & (steps < jnp.where(smoothed, MOST_SMOOTHING_STEPS, _MOST_POLISHING_STEPS))
        )
        status = jnp.where(centred, Status.optimal, Status.inaccurate).astype(jnp.int32)
        outcome = outcome._replace(
            status=jnp.where(smoothed, status, outcome.status),
            centring_steps=steps,
            centred=centred,
        )
        after = state._replace(centring=going, off_centre=step.off_centre, outcome=outcome)
        return after, centred | sound & jnp.logical_not(smoothed)

    def conclude(self, state: State) -> tuple[Triple, Outcome]:
        outcome, best = state.progress.outcome, state.best
        status = outcome.status
        ill_posed = ill_posedness(self.model.data, state.w, state.r) <= self.goal.tol
        status = jnp.where((status == Status.stalled) & ill_posed, int(Status.ill_posed), status)
        outcome = outcome._replace(status=status, history=state.history)
        if self.options.polish and not self._centres():
            outcome = outcome._replace(centred=status == Status.optimal)
        is_ray = (status == Status.primal_infeasible) | (status == Status.dual_infeasible)
        return best.divided(jnp.where(is_ray, 1, best.tau)), outcome

    def row(self, state: State, centring: Any) -> History:
        w, cones, method = state.w, self.model.cones, self.options.method
        m, length = state.progress.measures, state.progress.length
        bound = jnp.zeros(())
        if self.options.history and isinstance(method, DahlAndersen):
            bound = cones.max(xi, cones.factor(method._scaling, w.s, w.z), w.s, w.z)
        objectives = self.units.sign * m.objective, self.units.sign * m.dual_objective
        return History(
            *objectives, *m[:3], self.model.mu(w), w.tau, w.kappa, length, bound, centring
        )
