"""CVXPY models: `NSIPM` solves one, and `Layer` makes one a JAX function."""

from .._extras import require

require("cvxpy", "cvxpy")

from ._layer import Layer  # noqa: E402
from ._solver import NSIPM  # noqa: E402

CvxpyLayer = Layer  # the name in cvxpylayers, so that only the import changes

__all__ = ["NSIPM", "CvxpyLayer", "Layer"]
