"""Run CVXPY's own tests with Clarabel and with our solver in place of the solver that each names.

    python benchmarks/cvxpy_tests.py [--save FOLDER] [ARGUMENTS OF PYTEST]

Only the tests that solve a continuous model count, and ours is run on those that Clarabel passes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cvxpy as cp
import hypothesis
import pytest

# The others are for one solver's own interface, or are not solvers of conic problems.
REPLACED = None, "CLARABEL", "SCS", "ECOS", "OSQP"
OF_CVXPY = {"warm_start", "verbose", "gp", "qcp", "enforce_dpp", "ignore_dpp", "canon_backend"}
OF_CVXPY |= {"use_quad_obj", "low", "high", "bibtex"}
# A first solve would miss the deadline.
hypothesis.settings.register_profile("patient", deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("patient")


@pytest.fixture(autouse=True)
def _replace_the_solver(monkeypatch, record_property):
    name, usual = os.environ["TESTED_SOLVER"], cp.Problem._solve
    if name == "NSIPM":
        import nsipm_jax.cvxpy  # noqa: F401

    def solve(problem, solver=None, *args, **options):
        is_special = options.get("requires_grad") or options.get("nlp")
        if solver not in REPLACED or is_special or problem.is_mixed_integer():
            return usual(problem, solver, *args, **options)
        start = time.perf_counter()
        try:
            return usual(problem, name, *args, **{k: options[k] for k in OF_CVXPY & set(options)})
        finally:
            record_property("seconds", time.perf_counter() - start)

    monkeypatch.setattr(cp.Problem, "_solve", solve)


def pytest_collection_modifyitems(items):
    if chosen := os.environ.get("CHOSEN_TESTS"):
        passed = {row["test"] for row in rows_of(Path(chosen)) if row["passed"]}
        items[:] = [item for item in items if item.nodeid in passed]


def pytest_runtest_logreport(report):
    seconds = [value for name, value in report.user_properties if name == "seconds"]
    if report.when == "call" and seconds and "PYTEST_XDIST_WORKER" not in os.environ:
        row = {"test": report.nodeid, "passed": report.passed, "seconds": seconds}
        with open(os.environ["RESULTS"], "a") as file:
            print(json.dumps(row), file=file)


def rows_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def run(solver, results, arguments, chosen=""):
    folder = Path(cp.__file__).parent / "tests"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-c", os.devnull, "-W", "ignore"]
    command += ["-p", "cvxpy_tests", "-p", "no:cacheprovider", f"--rootdir={folder}", folder]
    settings = {"TESTED_SOLVER": solver, "RESULTS": str(results), "CHOSEN_TESTS": str(chosen)}
    here = Path(__file__).resolve().parent
    settings |= {"PYTHONPATH": f"{here}{os.pathsep}{here.parent}", "NSIPM_CACHE_SIZE": "0"}
    results.write_text("")
    with results.with_suffix(".log").open("w") as log:
        subprocess.run(
            [*command, f"--ignore={folder / 'nlp_tests'}", *arguments],
            env=os.environ | settings,
            cwd=results.parent,
            stdout=log,
        )
    return rows_of(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="for the results and pytest's output")
    args, rest = parser.parse_known_args()
    folder = (args.save or Path(tempfile.mkdtemp())).resolve()
    folder.mkdir(exist_ok=True)
    theirs = run("CLARABEL", folder / "clarabel.jsonl", rest)
    ours = run("NSIPM", folder / "nsipm.jsonl", rest, folder / "clarabel.jsonl")
    print("| Solver | Tests run | Passed | Solves | Seconds in them |\n|---|--:|--:|--:|--:|")
    for name, rows in ("Clarabel", theirs), ("nsipm-jax", ours):
        passed = [row for row in rows if row["passed"]]
        seconds = [each for row in passed for each in row["seconds"]]
        print(f"| {name} | {len(rows)} | {len(passed)} | {len(seconds)} | {sum(seconds):.0f} |")
    print(*(f"Failed: {row['test']}" for row in ours if not row["passed"]), sep="\n")
    print(f"pytest's output is in {folder}.")


if __name__ == "__main__":
    main()
