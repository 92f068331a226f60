"""Each way in, as a function from models of one form to what it finds for each.

That is `x`, whichever of the objective, the multipliers and `centred` it gives, and the `gradient`
of the model's loss in those arrays that it differentiates.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import torch
from active_set import MULTIPLIERS, PATTERNS, N
from jax.experimental.sparse import BCOO

import nsipm_jax as ns
import nsipm_jax.cvxpy
import nsipm_jax.torch
from nsipm_jax._command.main import run


class Form(NamedTuple):
    parts: frozenset
    precision: str  # a float type, "mixed" for a float32 q alone, or "32-bit mode"
    is_sparse: bool
    transformation: str  # "none", "jit" or "vmap"

    def dtype(self, name):
        special = {"mixed": "float32" if name == "q" else "float64", "32-bit mode": "float32"}
        return np.dtype(special.get(self.precision, self.precision))


def _matrix(form, values, pattern):
    if not form.is_sparse:
        return values
    if isinstance(values, np.ndarray) and values.itemsize > 2:  # SciPy has no 16 bits
        return sp.coo_array((values[pattern], np.nonzero(pattern)), pattern.shape)
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(np.argwhere(pattern))
    return BCOO((values[pattern], indices), shape=pattern.shape)


def _with_matrices(form, data):
    return data | {k: _matrix(form, v, PATTERNS[k]) for k, v in data.items() if k in PATTERNS}


def _joined(*arrays):
    """Concrete if they all are."""
    return (np if all(isinstance(v, np.ndarray) for v in arrays) else jnp).concatenate(arrays)


def _stacked(models):
    return jax.tree.map(lambda *v: np.stack(v), *((m.data, m.weights) for m in models))


def _unstacked(found):
    found = jax.device_get(found)
    return [jax.tree.map(lambda v, k=k: v[k], found) for k in range(len(found["x"]))]


def _in_jax(form, models, solve):
    """Without a transformation the matrices stay concrete, and so have no gradient."""

    def loss(moving, fixed, weights):
        found = solve(moving | fixed)
        return weights @ found["x"], found

    def with_gradient(data, weights):
        is_concrete = form.transformation == "none"
        fixed = {name: v for name, v in data.items() if is_concrete and name in PATTERNS}
        moving = {name: v for name, v in data.items() if name not in fixed}
        gradient, found = jax.grad(loss, has_aux=True)(moving, fixed, weights)
        return (solve(data) if is_concrete else found) | {"gradient": gradient}

    if form.transformation == "vmap":
        return _unstacked(jax.vmap(with_gradient)(*_stacked(models)))
    one = jax.jit(with_gradient) if form.transformation == "jit" else with_gradient
    return [one(model.data, model.weights) for model in models]


def _in_torch(form, models, solve):
    def with_gradient(data, weights):
        tensors = {name: torch.tensor(v, requires_grad=True) for name, v in data.items()}
        found = solve(tensors)
        (torch.tensor(weights) * found["x"]).sum().backward()
        found["gradient"] = {name: tensor.grad for name, tensor in tensors.items()}
        return jax.tree.map(lambda tensor: tensor.detach().numpy(), found)

    if form.transformation == "vmap":
        return _unstacked(with_gradient(*_stacked(models)))
    return [with_gradient(model.data, model.weights) for model in models]


def _report(solution):
    return {name: getattr(solution, name) for name in ("x", "objective", "status", "centred")}


def by_solve_qp(form, models):
    def solve(data):
        solution = ns.solve_qp(**{"P": None} | _with_matrices(form, data))
        names = (MULTIPLIERS[part] for part in form.parts - {"P"})
        return _report(solution) | {name: getattr(solution, name) for name in names}

    return _in_jax(form, models, solve)


def _blocks(data):
    """The rows of A, their pattern, those of b, and the cone; by the name of the multipliers."""
    blocks, eye = {}, np.eye(N, dtype=data["q"].dtype)
    for name, side, cone in ("G", "h", ns.Nonnegative), ("A", "b", ns.Zero):
        if name in data:
            blocks[name] = data[name], PATTERNS[name], data[side], cone
    if "B" in data:
        B, pattern = (_joined(np.zeros((1, N), M.dtype), M) for M in (data["B"], PATTERNS["B"]))
        blocks["B"] = B, pattern, _joined(data["radius"], data["centre"]), ns.SecondOrder
    for name, sign in ("lb", -1), ("ub", 1):
        if name in data:
            blocks[name] = sign * eye, eye != 0, sign * data[name], ns.Nonnegative
    return {MULTIPLIERS[name]: block for name, block in blocks.items()}


def _problem(form, data):
    nothing = np.zeros((0, N), data["q"].dtype), np.zeros((0, N), bool), data["q"][:0], ns.Zero
    A, pattern, b, kinds = zip(*_blocks(data).values() or [nothing], strict=True)
    cones = [kind(len(rows)) for kind, rows in zip(kinds, b, strict=True)]
    A, P = _matrix(form, _joined(*A), _joined(*pattern)), _with_matrices(form, data).get("P")
    return ns.Problem(data["q"], A, _joined(*b), cones, P)


def _from_conic(data, solution):
    found, z = _report(solution), solution.z
    for name, (_, _, b, _) in _blocks(data).items():
        found[name], z = z[: 1 if name == "z_ball" else len(b)], z[len(b) :]
    return found


def by_solve(form, models):
    return _in_jax(form, models, lambda data: _from_conic(data, ns.solve(_problem(form, data))))


def by_solve_all(form, models):
    """Beside the same model with a further variable and row."""

    def solve(data):
        problem = _problem(form, data)
        (m, n), dtype = problem.A.shape, problem.A.dtype
        A = np.eye(m + 1, n + 1, dtype=dtype)
        P = None if problem.P is None else np.eye(n + 1, dtype=dtype)
        if form.is_sparse:
            A, P = (M if M is None else _matrix(form, M, M != 0) for M in (A, P))
        c, b = np.ones(n + 1, problem.c.dtype), np.ones(m + 1, problem.b.dtype)
        other = ns.Problem(c, A, b, [*problem.cones, ns.Nonnegative(1)], P)
        return _from_conic(data, ns.solve_all([other, problem])[1])

    return _in_jax(form, models, solve)


def by_conic_layer(form, models):
    def solve(data):
        problem = _problem(form, data)
        layer = ns.ConicLayer(problem, "c", trainable=("b", "A"))
        return _from_conic(data, layer.solve(data["q"]))

    return _in_jax(form, models, solve)


def by_another_process(form, models):
    code = (
        "import pickle, sys, jax, nsipm_jax as ns\n"
        f"jax.config.update('jax_enable_x64', {jax.config.jax_enable_x64})\n"
        "pickle.dump([ns.solve(p) for p in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)"
    )
    sent = pickle.dumps([_problem(form, model.data) for model in models])
    done = subprocess.run(
        [sys.executable, "-c", code], input=sent, stdout=subprocess.PIPE, check=True
    )
    return list(map(_from_conic, (model.data for model in models), pickle.loads(done.stdout)))


def _in_cvxpy(data):
    """The problem, its variable, and its constraints by the name of their multipliers."""
    x = cp.Variable(N)
    makers = {
        "A": lambda: data["A"] @ x == data["b"],
        "G": lambda: data["G"] @ x <= data["h"],
        "lb": lambda: x >= data["lb"],
        "ub": lambda: x <= data["ub"],
        "B": lambda: cp.norm(data["B"] @ x - data["centre"]) <= data["radius"],
    }
    constraints = {MULTIPLIERS[name]: make() for name, make in makers.items() if name in data}
    cost = data["q"] @ x
    if "P" in data:
        cost += cp.quad_form(x, data["P"], assume_PSD=not isinstance(data["P"], cp.Parameter)) / 2
    return cp.Problem(cp.Minimize(cost), list(constraints.values())), x, constraints


def _layer(kind, model):
    """The layer, and the names of its parameters and of its outputs."""
    parameters = {name: cp.Parameter(v.shape, PSD=name == "P") for name, v in model.data.items()}
    problem, x, constraints = _in_cvxpy(parameters)
    outputs = {"x": x} | {name: rule.dual_variables[0] for name, rule in constraints.items()}
    return kind(problem, list(parameters.values()), list(outputs.values())), parameters, outputs


def by_jax_layer(form, models):
    layer, inputs, outputs = _layer(nsipm_jax.cvxpy.Layer, models[0])

    def solve(data):
        values, solution = layer.solve(*(data[name] for name in inputs))
        return _report(solution) | dict(zip(outputs, values, strict=True))

    return _in_jax(form, models, solve)


def by_torch_layer(form, models):
    layer, inputs, outputs = _layer(nsipm_jax.torch.CvxpyLayer, models[0])

    def solve(data):
        values, solution = layer.solve(*(data[name] for name in inputs))
        return _report(solution) | dict(zip(outputs, values, strict=True))

    return _in_torch(form, models, solve)


def by_qp_function(form, models):
    def solve(data):
        given = (data.get(name, torch.empty(0)) for name in "PqGhAb")
        return {"x": nsipm_jax.torch.QPFunction()(*given).reshape(data["q"].shape)}

    return _in_torch(form, models, solve)


def _as_constants(data):
    """CVXPY and files hold only doubles, and only finite costs."""
    data = {name: v.astype(float) for name, v in data.items()}
    return data | {"q": np.minimum(data["q"], 1e36)}


def by_cvxpy_solver(form, models):
    def solve(data):
        problem, x, constraints = _in_cvxpy(_with_matrices(form, _as_constants(data)))
        problem.solve(solver="NSIPM")
        found = {"x": x.value, "status": problem.solver_stats.extra_stats.status}
        return found | {name: rule.dual_value for name, rule in constraints.items()}

    return [solve(model.data) for model in models]


def _qps(data):
    rows = {"cost": ("N", data["q"], 0)}
    for name, side, sense in ("A", "b", "E"), ("G", "h", "L"):
        for i, pair in enumerate(zip(data.get(name, []), data.get(side, []), strict=True)):
            rows |= {f"{name}{i}": (sense, *pair)} if pair[1] < np.inf else {}
    lines = ["NAME model", "ROWS", *(f" {row[0]} {name}" for name, row in rows.items()), "COLUMNS"]
    lines += [f" x{j} {name} {row[1][j]}" for j in range(N) for name, row in rows.items()]
    lines += ["RHS", *(f" rhs {name} {row[2]}" for name, row in rows.items() if row[2]), "BOUNDS"]
    for j in range(N):
        lb, ub = data["lb"][j], data["ub"][j]
        lines.append(f" LO b x{j} {lb}" if lb > -np.inf else f" MI b x{j}")
        lines.append(f" UP b x{j} {ub}" if ub < np.inf else f" PL b x{j}")
    if "P" in data:
        P = np.triu(data["P"])
        lines += ["QUADOBJ", *(f" x{i} x{j} {P[i, j]}" for i, j in np.argwhere(P))]
    return "\n".join([*lines, "ENDATA", ""])


def by_command(form, models):
    def solve(data, folder):
        given = _as_constants(data)
        data = {"lb": np.full(N, -np.inf), "ub": np.full(N, np.inf)} | given
        (folder / "model.qps").write_text(_qps(data))
        code = run(
            ["solve", str(folder / "model.qps"), "--quiet", "-o", str(folder / "found.json")]
        )
        result = json.loads((folder / "found.json").read_text())
        found, z = {"status": code, "x": result["x"], "objective": result["objective"]}, result["z"]
        for part, side in ("A", "b"), ("G", "h"), ("ub", "ub"), ("lb", "lb"):
            if part in given:
                is_row = np.isfinite(data[side])
                found[name := MULTIPLIERS[part]] = np.zeros(len(is_row))
                found[name][is_row], z = z[: is_row.sum()], z[is_row.sum() :]
        return found

    with tempfile.TemporaryDirectory() as folder:
        return [solve(model.data, Path(folder)) for model in models]


# Each with the parts that it cannot take.
WAYS = {
    by_solve: set(),
    by_solve_qp: {"B"},
    by_solve_all: set(),
    by_conic_layer: set(),
    by_jax_layer: set(),
    by_torch_layer: set(),
    by_qp_function: {"lb", "ub", "B"},
    by_cvxpy_solver: set(),
    by_command: {"B"},
    by_another_process: set(),
}
