"""What a solve returns."""

import html
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .inputs import is_traced
from .status import Status


class History(NamedTuple):
    """One entry for the start and one for each step; later entries are zero.

    Attributes:
        objective, dual_objective: In the user's units.
        primal, dual, gap: The relative errors that the tolerance applies to.
        mu, tau, kappa: The homogeneous model's own variables, in scaled units.
        step: The length of the step that led here.
        xi: Tuncel's bound on the scaling, over the exponential and power cones.
        centring: Whether the step was one of the final polishing.
    """

    objective: Float[Array, " *steps"]
    dual_objective: Float[Array, " *steps"]
    primal: Float[Array, " *steps"]
    dual: Float[Array, " *steps"]
    gap: Float[Array, " *steps"]
    mu: Float[Array, " *steps"]
    tau: Float[Array, " *steps"]
    kappa: Float[Array, " *steps"]
    step: Float[Array, " *steps"]
    xi: Float[Array, " *steps"]
    centring: Bool[Array, " *steps"]


class Errors(NamedTuple):
    """The relative errors of the returned x, s and z, on the user's own data."""

    primal: Float[Array, " *batch"]
    dual: Float[Array, " *batch"]
    gap: Float[Array, " *batch"]


class Report(eqx.Module):
    """How a solve went. Under `vmap` every field has a leading batch axis."""

    objective: Float[Array, " *batch"]
    status: Int[Array, " *batch"]
    iterations: Int[Array, " *batch"]
    factorisations: Int[Array, " *batch"]
    centring_steps: Int[Array, " *batch"]
    centred: Bool[Array, " *batch"]
    errors: Errors
    history: History | None
    x: Float[Array, "*batch n"]

    def _rows(self) -> dict[str, str]:
        def show(array: Array) -> str:
            return np.array2string(np.asarray(array), precision=6, threshold=6, max_line_width=200)

        if self.status.ndim:
            codes, counts = np.unique(self.status, return_counts=True)
            statuses = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            return {
                "batch": str(tuple(self.status.shape)),
                "status": ", ".join(statuses),
                "objective": show(self.objective.ravel()),
                "iterations": f"{np.min(self.iterations)} to {np.max(self.iterations)}",
            }
        status = Status(int(self.status))
        rows = {"status": status.name, "iterations": f"{self.iterations}"}
        if status != Status.optimal:
            rows["meaning"] = status.message
        if status not in (Status.primal_infeasible, Status.dual_infeasible):
            rows["objective"] = f"{self.objective:.9g}"
            rows["errors"] = ", ".join(f"{k} {v:.1e}" for k, v in self.errors._asdict().items())
        if status != Status.primal_infeasible:
            rows["x"] = show(self.x)
        return rows

    def _is_concrete(self) -> bool:
        return hasattr(self.status, "__array__") and not is_traced(self)

    def __repr__(self) -> str:
        if not self._is_concrete() or np.asarray(self.status).dtype.kind != "i":
            return eqx.tree_pformat(self)
        lines = (f"  {name:<11}{value}" for name, value in self._rows().items())
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str | None:
        if not self._is_concrete():
            return None
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', k)}{cell('td', html.escape(v))}</tr>" for k, v in self._rows().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"


class Solution(Report):
    """A solution, a certificate or the best iterate. Every array is finite.

    Attributes:
        x, s, z: With Ax + s = b and Px + A'z + c = 0 if the status is `optimal`. If it
            is `primal_infeasible`, A'z = 0 and b'z = -1. If it is `dual_infeasible`,
            Ax + s = 0, Px = 0 and c'x = -1.
        objective: Its value at x.
        status: An integer array; compare it with the members of `Status`.
        iterations: The method's own, without the steps of polishing.
        factorisations: Those of the iterations, and of any finish before the tolerance was met.
        centring_steps: The steps of the final polishing.
        centred: Whether the error of the derivative was measured, and is below 2e-3.
        errors: The three errors that the tolerance applies to.
        history: The record of the iterations, if it was asked for.
    """

    s: Float[Array, "*batch m"]
    z: Float[Array, "*batch m"]

    __repr__ = Report.__repr__


class StandardSolution(Report):
    """As `Solution`, in the papers' form: Ax = b and A'y + s = c, with x's = 0."""

    y: Float[Array, "*batch m"]
    s: Float[Array, "*batch n"]

    __repr__ = Report.__repr__
