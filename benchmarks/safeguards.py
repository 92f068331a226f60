"""Switch off each safeguard of the method in turn, and count what is lost.

    python benchmarks/safeguards.py claims [--structures 28]
    python benchmarks/safeguards.py files DATA
    python benchmarks/safeguards.py edges

A verdict's harm is its place in `claims.VERDICTS`. One traced program serves all the switches:
the choice rides on `max_steps`.
"""

import argparse
import collections
import contextlib
import functools
import importlib
import itertools
import os
from unittest import mock

import claims
import jax
import jax.numpy as jnp
import numpy as np
import planted
from problems import files, load, reference
from tracing import afresh

import nsipm_jax as ns
from nsipm_jax._program import search

MAX_STEPS, HUGE = 200, 1e100
MOST_ENTRIES = 25_000  # of a file


def _never_idle(is_off, progress):
    return progress._replace(was_idle=progress.was_idle & ~is_off)


# Where each is in `_methods`, and the value that switches it off, or what becomes of its result.
SAFEGUARDS = {
    "dropping rounding errors": ("embedding.ROUNDING_ERRORS", 0),
    "noise in b and c": ("embedding._SCALED_NOISE", 0),
    "greater shifts": ("directions._SHIFT", 1),
    "least-norm x": ("directions._X_CANCELLATION", HUGE),
    "caution": ("verdict._MORE_CAUTION", 1),
    "centring after an idle step": ("verdict._progress", _never_idle),
    "fraction for matrices": ("dahl_andersen._MATRIX_FRACTION", 0.99),
    "greater gap": ("stopping._GREATER_GAP", HUGE),
    "cap on the units of a ray": ("stopping._MOST_STRICTER_RAY", HUGE),
    "rounding of the objective": ("stopping._NOISE", 0),
    "least tau": ("verdict._LEAST_TAU", 15),
    "componentwise error": ("verdict._COMPONENTWISE", 0),
    "certificates by entries": ("stopping.holds_by_entries", jnp.logical_or),
    "noise in A": ("certificates._NEGLIGIBLE", 0),
    "floor": ("targets._FLOOR", 6),
    "further tries": ("polishing._MOST_FAILURES", 0),
    "growth of the terms": ("polishing._FAR", HUGE),
    "trend": ("polishing._TREND", 0),
    "lift": ("relaxation._LIFT", 0),
    "least stiffness": ("tangent._LEAST_STIFFNESS", 0),
}
CHOICES = ["none", *SAFEGUARDS]
POLISHING = CHOICES[CHOICES.index("further tries") :]  # which the files, unpolished, do not reach
HARM = {verdict: k for k, verdict in enumerate(claims.VERDICTS)}


def _switched(is_off, on, off):
    if callable(off):
        return lambda *args: off(is_off, on(*args))
    return jnp.where(is_off, float(off), on)


def _iterate(iterate, task, *args):
    choice = task.goal.max_steps - MAX_STEPS
    with contextlib.ExitStack() as stack:
        for k, (place, off) in enumerate(SAFEGUARDS.values(), 1):
            module, name = place.split(".")
            module = importlib.import_module(f"nsipm_jax._methods.{module}")
            value = _switched(choice == k, getattr(module, name), off)
            stack.enter_context(mock.patch.object(module, name, value))
        return iterate(task._replace(goal=task.goal._replace(max_steps=MAX_STEPS)), *args)


@contextlib.contextmanager
def switches():
    """Within this, a new trace has the safeguards that `steps_without` leaves on."""
    with (
        afresh(),
        mock.patch.object(search, "iterate", functools.partial(_iterate, search.iterate)),
    ):
        yield


def steps_without(name):
    return MAX_STEPS + CHOICES.index(name)


# Each of these yields what is switched off, the problem, the verdict and the steps.


def on_claims(structures, names=CHOICES):
    for k in structures:
        form = planted.structure(k, wide=True, habits=True)
        for seed in range(100 * k, 100 * k + 100):
            judged = claims.judge(form, planted.case(form, seed))
            for name in names:
                verdict, found = judged(steps_without(name))
                yield name, seed, verdict, int(found.iterations + found.centring_steps)
        jax.clear_caches()


def on_files(paths, names=CHOICES):
    for path in files(paths):
        if int((row := reference(path))["nnz"]) > MOST_ENTRIES:
            continue
        problem = load(path)
        for name in (name for name in names if name not in POLISHING):
            found = ns.solve(problem, polish=False, max_steps=steps_without(name))
            objective = float(row["objective"] or found.objective)
            is_near = abs(found.objective - objective) <= 1e-5 * max(1, abs(objective))
            is_right = ns.Status(found.status).name == row["status"] and is_near
            yield name, path.name, "right" if is_right else "unsolved", int(found.iterations)
        jax.clear_caches()


def on_edges(count, names=CHOICES):
    """Two kinds that neither of those has: weak infeasibility, and a P that rounding made
    indefinite. Only to run out of steps counts against the first."""
    for seed in range(count):
        random = np.random.default_rng([4, seed])
        a, b, c = 10 ** random.uniform(-1, 1, 3)
        weak = ns.Problem(
            [0, c], -np.array([[0, 0], [0, a], [1, 0]]), [b, 0, 0], [ns.Exponential()]
        )
        F, G = random.normal(size=(3, 12)), np.r_[np.eye(12), -np.eye(12)]
        rounded = ns.Problem(
            F[0],
            G @ np.linalg.qr(random.normal(size=(12, 12)))[0],
            np.ones(24),
            [ns.Nonnegative(24)],
            (F.T @ F).round(6),
        )
        for name, problem in itertools.product(names, (weak, rounded)):
            found = ns.solve(problem, max_steps=steps_without(name))
            fails = found.status == ns.Status.max_steps if problem is weak else found.status > 0
            yield name, seed, "unsolved" if fails else "right", int(found.iterations)


def totals(results):
    """For each choice, the count of each verdict, the sum of their harms, and the steps."""
    counts = collections.defaultdict(collections.Counter)
    with switches():
        for name, _, verdict, steps in results:
            counts[name].update({verdict: 1, "harm": HARM[verdict], "steps": steps})
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["claims", "files", "edges"])
    parser.add_argument("paths", nargs="*")
    parser.add_argument("--structures", type=int, default=28)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first structure")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["NSIPM_CACHE_SIZE"] = "0"  # no stored program knows of a patch
    results = {
        "claims": on_claims(range(args.first, args.first + args.structures)),
        "files": on_files(args.paths),
        "edges": on_edges(100),
    }
    columns = *claims.VERDICTS, "harm", "steps"
    print("| Switched off | " + " | ".join(columns) + " |\n|---" + "|--:" * len(columns) + "|")
    for name, count in totals(results[args.kind]).items():
        print(f"| {name} | " + " | ".join(str(count[column]) for column in columns) + " |")


if __name__ == "__main__":
    main()
