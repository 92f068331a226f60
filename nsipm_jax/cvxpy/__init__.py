"""CVXPY models: `NSIPM` solves one, and `Layer` makes one a JAX function."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ImportError(
        "this part of nsipm_jax needs cvxpy. Install the extra nsipm-jax[cvxpy]: "
        "in a clone, pip install '.[cvxpy]'"
    )

from ._layer import Layer
from ._solver import NSIPM

CvxpyLayer = Layer  # the name in cvxpylayers, so that only the import changes

__all__ = ["NSIPM", "CvxpyLayer", "Layer"]
