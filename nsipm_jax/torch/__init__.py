"""A CVXPY model or a quadratic program as a layer of a PyTorch network."""

import importlib.util

if missing := [name for name in ("torch", "cvxpy") if importlib.util.find_spec(name) is None]:
    raise ImportError(
        f"this part of nsipm_jax needs {' and '.join(missing)}. Install the extra "
        "nsipm-jax[torch]: in a clone, pip install '.[torch]'"
    )

from ._layer import CvxpyLayer
from ._qp import QPFunction

__all__ = ["CvxpyLayer", "QPFunction"]
