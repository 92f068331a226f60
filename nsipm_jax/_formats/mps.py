"""Reading MPS and QPS, through HiGHS's reader: optimise x'Qx/2 + c'x with l <= (Ax, x) <= u."""

import importlib.util
import re
import tempfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._cones.linear import Nonnegative, Zero
from .._model.problem import Problem
from .._runtime.notices import FormatWarning, warn
from .text import FormatError, Lines, over_the_limit

Model: TypeAlias = Any  # highspy's, which may be absent
# By default HiGHS drops entries below 1e-9, and takes no large ones. These are its limits.
_OPTIONS = {"small_matrix_value": 1e-12, "large_matrix_value": np.inf, "infinite_cost": np.inf}
# It reads on after these, and would give another problem than was meant.
_FAULT = re.compile("^ERROR|is not defined|duplicate nonzero|have the same name")
_LOSS = re.compile("^WARNING.*(: ignored$|inconsistent bounds)")
# It misreads some spellings of the sense, and takes none in the fixed form.
_SENSE = re.compile(r"^[ \t]*OBJSENSE(?:\s|^\*.*\n)+(MAX|MIN)\w*", re.MULTILINE | re.IGNORECASE)


def read_mps(lines: Lines) -> Problem:
    model, sense = _model(lines), _SENSE.search(lines.text)
    lp, hessian = model.lp_, model.hessian_
    m, n = lp.num_row_, lp.num_col_
    if n == 0:
        raise FormatError(f"{lines.path}: the problem has no variables")
    if max(m, n) > lines.limits.size:
        cause = over_the_limit(max(m, n), "variables or rows", lines.limits)
        raise FormatError(f"{lines.path}: {cause}")
    lower, upper = np.append(lp.row_lower_, lp.col_lower_), np.append(lp.row_upper_, lp.col_upper_)
    kinds = [kind.name for kind in lp.integrality_]
    if set(kinds) - {"kContinuous"}:
        warn("the integer variables are relaxed to continuous ones", FormatWarning)
        semi = m + np.flatnonzero([kind.startswith("kSemi") for kind in kinds])  # may also be 0
        lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)

    rows = sp.vstack([_matrix(lp.a_matrix_, m, n), sp.eye_array(n)], format="csr")
    is_equation = lower == upper
    above, below = (~is_equation & np.isfinite(side) for side in (upper, lower))
    A = sp.vstack([rows[is_equation], rows[above], -rows[below]])
    b = np.concatenate([upper[is_equation], upper[above], -lower[below]])
    cones = Zero(int(is_equation.sum())), Nonnegative(int(above.sum() + below.sum()))
    sign, P = -1 if sense and sense[1].upper() == "MAX" else 1, None
    if hessian.dim_:
        triangle = _matrix(hessian, n, n)
        P = sign * (triangle + sp.tril(triangle, -1).T)
    return Problem(sign * lp.col_cost_, A, b, cones, P, sign * lp.offset_, negated=sign < 0)


def _matrix(columns: Model, m: int, n: int) -> sp.csc_array:
    indices = np.array(columns.index_, np.int32)
    return sp.csc_array((np.array(columns.value_, float), indices, columns.start_), (m, n))


def _model(lines: Lines) -> Model:
    if importlib.util.find_spec("highspy") is None:
        raise ImportError(
            "reading MPS or QPS needs highspy. Install the extra nsipm-jax[mps]: "
            "in a clone, pip install '.[mps]'"
        )
    import highspy

    if not re.search(r"^[ \t]*ENDATA", lines.text, re.MULTILINE | re.IGNORECASE):
        raise FormatError(f"{lines.path}: the file ends without ENDATA; is it empty or truncated?")
    highs, log = highspy.Highs(), list[str]()
    for name, value in ({"log_to_console": False} | _OPTIONS).items():
        highs.setOptionValue(name, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message.strip()))
    # It reads only plain text from a file, which it knows by its suffix.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "problem.mps")
        text = _SENSE.sub("*", lines.text)
        copy.write_bytes(text.replace("\xa0", " ").encode() + b"\n")
        status = highs.readModel(str(copy))
    causes = [line.partition(":")[2].strip() for line in log if _FAULT.search(line)]
    if causes or status == highspy.HighsStatus.kError:
        cause = next(iter(causes), "it is not MPS").replace(str(copy), "it")
        raise FormatError(f"{lines.path}: {cause.removesuffix(': ignored')}")
    for line in filter(_LOSS.search, log):
        warn(f"{lines.path}: {' '.join(line.split()[1:])}", FormatWarning)
    return highs.getModel()
