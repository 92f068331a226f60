"""The papers' tables, beside the published figures.

    python benchmarks/papers.py DATA [dahl-andersen] [p-norm] [facility] [geometric]

DATA holds exp/ with the CBLIB files and lp/ with the Netlib ones. A cell for Skajaa and Ye's
method reads: iterations [by their rule for the gap], factorisations (the published two).
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
from optimality import solution_error
from problems import load, matlab_fields

import nsipm_jax as ns
from nsipm_jax import models

# Dahl and Andersen (2019), Tables 1 and 2: iterations with the corrector and without.
MOSEK = {
    "gams01": (48, 119), "rsyn0805h": (19, 30), "rijc787": (13, 21), "fiac81a": (10, 19),
    "gp_dave_3": (24, 45), "cx02-200": (18, 50), "beck753": (11, 20), "jha88": (14, 28),
    "fiac81b": (15, 22), "varun": (40, 99), "fang88": (14, 20), "demb761": (14, 19),
    "mra02": (25, 65),
}  # fmt: skip
# Skajaa and Ye (2014), Tables 2, 3 and 4: iterations and factorisations.
POWERS = 1.13, 1.57, 2.09, 4.71, 7.39
P_NORM = {
    "bandm": [(9, 19), (11, 23), (14, 29), (23, 37), (24, 43)],
    "blend": [(9, 19), (9, 20), (9, 16), (11, 19), (13, 21)],
    "stocfor1": [(9, 16), (8, 17), (9, 19), (18, 30), (22, 29)],
}
FACILITY = {
    (3, 4): (11.1, 18.2), (10, 4): (13.2, 20.1), (3, 20): (17.1, 27.5), (19, 4): (13.8, 21.0),
    (10, 12): (16.0, 25.1), (32, 4): (13.4, 20.9), (10, 20): (18.7, 30.5),
    (19, 20): (19.7, 30.5), (32, 20): (17.7, 31.5),
}  # fmt: skip
GEOMETRIC = {
    "beck751": (16, 30), "beck753": (13, 27), "car": (15, 28), "demb761": (12, 22),
    "demb781": (7, 10), "fang88": (9, 18), "jha88": (17, 34), "mra01": (16, 30),
    "mra02": (30, 57), "rijc786": (9, 16), "rijc787": (12, 23),
}  # fmt: skip
SKAJAA_YE = {"method": ns.SkajaaYe(), "tol": 1e-6, "polish": False, "history": True}


def show(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    jax.clear_caches()


def header(*cells):
    print()
    show(*cells)
    show("---", *["--:"] * (len(cells) - 1))


def iterations(problem, solution, tol=1e-8):
    solved = solution.status == ns.Status.optimal and solution_error(problem, solution) <= 100 * tol
    return int(solution.iterations) if solved else ns.Status(solution.status).name


def until_gap_closes(solution):
    """The iteration from which Skajaa and Ye's stopping rule (A) holds."""
    primal, dual = solution.history.objective, solution.history.dual_objective
    return np.flatnonzero(abs(primal - dual) > 1e-6 * (1 + abs(dual)))[-1] + 1


def counts(solutions, published):
    if any(solution.status != ns.Status.optimal for solution in solutions):
        return "not solved"
    ours = np.mean([[s.iterations, until_gap_closes(s), s.factorisations] for s in solutions], 0)
    return "{:.3g} [{:.3g}], {:.3g} ({}, {})".format(*ours, *published)


def dahl_andersen(data):
    header("file", "corrector", "MOSEK", "no corrector", "MOSEK", "largest xi")
    rows = []
    for name, published in MOSEK.items():
        problem = load(data / "exp" / f"{name}.cbf.gz")
        paper = ns.solve(problem, ns.DahlAndersen(max_correctors=1), polish=False, history=True)
        plain = ns.solve(problem, ns.DahlAndersen(corrector=False), polish=False, max_steps=400)
        rows.append(
            [iterations(problem, paper), published[0], iterations(problem, plain), published[1]]
        )
        show(name, *rows[-1], f"{paper.history.xi.max():.2f}")
    show(
        "total",
        *(sum(n for n in column if isinstance(n, int)) for column in zip(*rows, strict=True)),
        "",
    )


def p_norm(data):
    variants = {
        "": ns.SkajaaYe(),
        ", `quasi_newton=0`": ns.SkajaaYe(quasi_newton=0),
        ', `"whole"`': ns.SkajaaYe(neighbourhood="whole"),
    }
    header("file", *(f"p = {p}" for p in POWERS))
    for (label, method), (name, published) in itertools.product(variants.items(), P_NORM.items()):
        fields, options = matlab_fields(data / "lp" / f"{name}.mat"), SKAJAA_YE | {"method": method}
        A, b = fields["A"], fields["b"].astype(float)
        solutions = [[models.min_p_norm(A, b, p, **options).solution] for p in POWERS]
        show(name + label, *map(counts, solutions, published))


def facility(_):
    header("dimension, points", "mean of 10")
    random = np.random.default_rng(0)
    for (dimension, count), published in FACILITY.items():
        instances = [
            (
                random.normal(size=(count, dimension)),
                random.uniform(size=count),
                np.maximum(1, random.normal(2, 0.5, count)),
            )
            for _ in range(10)
        ]
        results = [models.facility_location(*instance, **SKAJAA_YE) for instance in instances]
        show(f"{dimension}, {count}", counts([r.solution for r in results], published))


def geometric(data):
    others = {
        "SkajaaYe": ns.SkajaaYe(),
        "optimal scaling": ns.DahlAndersen(scaling="optimal"),
        "DualBarrier": ns.DualBarrier(),
        "full embedding": ns.DualBarrier("full"),
    }
    header("file", "SkajaaYe at 1e-6", *others)
    for name, published in GEOMETRIC.items():
        problem = load(data / "exp" / f"{name}.cbf.gz")
        ours = (
            iterations(problem, ns.solve(problem, method, polish=False))
            for method in others.values()
        )
        show(name, counts([ns.solve(problem, **SKAJAA_YE)], published), *ours)


def main():
    tables = {
        "dahl-andersen": dahl_andersen,
        "p-norm": p_norm,
        "facility": facility,
        "geometric": geometric,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=list(tables))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in args.tables:
        tables[name](args.data)


if __name__ == "__main__":
    main()
