"""Plots of convergence."""

import importlib.util
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ._model.solution import Report

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError(
        "this part of nsipm_jax needs matplotlib. Install the extra nsipm-jax[plots]: "
        "in a clone, pip install '.[plots]'"
    )

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

__all__ = ["compare", "convergence"]


def _errors(solution: Report) -> dict[str, Float[np.ndarray, " _"]]:
    if solution.history is None:
        raise ValueError("the solution has no history: call solve(..., history=True)")
    if solution.status.ndim:
        raise ValueError("the solution is a batch: pick an item with jax.tree.map")
    history, steps = solution.history, int(solution.iterations) + 1
    errors = {"primal residual": history.primal, "dual residual": history.dual, "gap": history.gap}
    return {name: np.asarray(values[:steps]) for name, values in errors.items()}


def _draw(curves: Mapping[str, Float[np.ndarray, " _"]], label: str, ax: Axes | None) -> Axes:
    ax = ax or plt.subplots(figsize=(6, 3.6), layout="constrained")[1]
    for name, values in curves.items():
        ax.semilogy(np.where(values > 0, values, np.nan), marker="o", markersize=3, label=name)
    ax.set(xlabel="iteration", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def convergence(solution: Report, ax: Axes | None = None) -> Axes:
    """The three errors of one solve, which needs `history=True`."""
    return _draw(_errors(solution), "relative error", ax)


def compare(solutions: Mapping[str, Report], ax: Axes | None = None) -> Axes:
    """The largest error of each of several named solves."""
    curves = {name: np.max(list(_errors(s).values()), axis=0) for name, s in solutions.items()}
    return _draw(curves, "largest relative error", ax)
