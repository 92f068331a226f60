"""The benchmark files as problems: CBF and SDPA, and the MATLAB files of LPs and QPs."""

import csv
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import nsipm_jax as ns

SUFFIXES = (".cbf", ".cbf.gz", ".dat-s", ".mat")


def files(paths):
    """The problem files at or below some paths."""
    found = [p for path in map(Path, paths) for p in [path, *sorted(path.rglob("*"))]]
    return [path for path in found if path.name.lower().endswith(SUFFIXES)]


def reference(path):
    """The file's row in a reference.csv of a folder above it, or an empty one."""
    for folder in Path(path).resolve().parents:
        if (folder / "reference.csv").exists():
            name = Path(path).resolve().relative_to(folder).as_posix()
            with open(folder / "reference.csv") as table:
                return next((r for r in csv.DictReader(table) if r["file"] == name), {})
    return {}


def matlab_fields(path):
    """A, b, c, lo, hi and z0 of an LP; P, q, r, A, l and u of a QP."""
    fields = scipy.io.loadmat(path, simplify_cells=True)
    if "Problem" in fields:
        return fields["Problem"] | fields["Problem"].get("aux", {})
    return fields


def general_form(path):
    """P, c, the offset, A and the bounds of Ax, from a MATLAB file."""
    fields = matlab_fields(path)

    def floats(*names):
        return np.concatenate([np.ravel(fields[name]).astype(float) for name in names])

    A = sp.csr_array(fields["A"], dtype=float)
    if "P" in fields:
        P = sp.csr_array(fields["P"], dtype=float)
        return P, floats("q"), floats("r")[0], A, floats("l"), floats("u")
    A = sp.vstack([A, sp.eye_array(A.shape[1])], format="csr")
    return None, floats("c"), floats("z0")[0], A, floats("b", "lo"), floats("b", "hi")


def load(path):
    if Path(path).suffix != ".mat":
        with warnings.catch_warnings(action="ignore"):
            return ns.read(path)
    P, c, offset, A, low, high = general_form(path)
    equal = low == high
    if P is None:  # a fixed variable keeps its two bounds
        equal[-len(c) :] = False
    below, above = ~equal & (high < 1e19), ~equal & (low > -1e19)
    return ns.Problem(
        c,
        sp.vstack([A[equal], A[below], -A[above]]),
        np.concatenate([high[equal], high[below], -low[above]]),
        [ns.Zero(equal.sum()), ns.Nonnegative(below.sum() + above.sum())],
        P,
        offset,
    )
