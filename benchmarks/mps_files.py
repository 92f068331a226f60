"""Have HiGHS write the linear and quadratic files as MPS, read them back, and solve them.

python benchmarks/mps_files.py DATA
"""

import sys
import tempfile
from pathlib import Path

import highspy
import jax
import numpy as np
import scipy.sparse as sp
from problems import files, general_form, reference

import nsipm_jax as ns


def write(path, target):
    """With the rows that bound one variable as bounds, as such files have them."""
    P, c, offset, A, low, high = general_form(path)
    is_bound = (np.diff(A.indptr) == 1) & (A.sum(1) == 1)
    least, most = np.full(len(c), -np.inf), np.full(len(c), np.inf)
    np.maximum.at(least, A[is_bound].indices, low[is_bound])
    np.minimum.at(most, A[is_bound].indices, high[is_bound])
    A, highs = A[~is_bound], highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.addVars(len(c), least, most)
    highs.changeColsCost(len(c), np.arange(len(c)), c)
    highs.changeObjectiveOffset(offset)
    highs.addRows(A.shape[0], low[~is_bound], high[~is_bound], A.nnz, A.indptr, A.indices, A.data)
    if P is not None:
        P = sp.tril(P, format="csc")
        highs.passHessian(len(c), P.nnz, 1, P.indptr, P.indices, P.data)
    highs.writeModel(str(target))


def main(paths):
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for path in (path for path in files(paths) if path.suffix == ".mat"):
        with tempfile.TemporaryDirectory() as folder:
            write(path, target := Path(folder, f"{path.stem}.mps"))
            found, row = ns.solve(ns.read(target), polish=False), reference(path)
        objective, status = float(row["objective"] or found.objective), ns.Status(found.status).name
        error = abs(found.objective - objective) / max(1, abs(objective))
        outcomes.append(status == row["status"] and error <= 1e-5)
        print(
            f"{path.stem:12} {status:18} {error:.0e} {'' if outcomes[-1] else 'WRONG'}", flush=True
        )
        jax.clear_caches()
    print(f"{sum(outcomes)} of {len(outcomes)} have the reference's status and objective.")


if __name__ == "__main__":
    main(sys.argv[1:])
