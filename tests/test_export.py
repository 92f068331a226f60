"""A layer is exported for any batch, saved, and run in another process."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from helpers import python

import nsipm_jax.cvxpy
import nsipm_jax.torch

Y = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
TRUTH = np.maximum(Y - 0.25, 0)


def model():
    x, y, root = cp.Variable(3), cp.Parameter(3), cp.Parameter(value=0.5)
    cost = cp.sum_squares(x - y) / 2 + cp.square(root) * cp.sum(x)
    return cp.Problem(cp.Minimize(cost), [x >= 0]), [y], [x]


def printed(code, folder):
    np.save(folder / "y.npy", Y)
    run = python("-c", f"import numpy as np; y = np.load('y.npy'); {code}", cwd=folder)
    assert run.returncode == 0, run.stderr
    return np.array(run.stdout.split(), float)


def test_jax_export_needs_nothing_of_ours_to_run(tmp_path):
    with jax.enable_x64(False):
        layer, shape = nsipm_jax.cvxpy.Layer(*model()), jax.export.symbolic_shape("batch, 3")
        exported = jax.export.export(jax.jit(layer))(jax.ShapeDtypeStruct(shape, jnp.float32))
    (tmp_path / "layer.bin").write_bytes(exported.serialize())
    code = "import jax; f = jax.export.deserialize(open('layer.bin', 'rb').read()).call; "
    found = printed(code + "print(*f(y)[0].ravel())", tmp_path)
    np.testing.assert_allclose(found, TRUTH.ravel(), atol=1e-7)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.qp = nsipm_jax.torch.CvxpyLayer(*model()), nsipm_jax.torch.QPFunction()

    def forward(self, y):
        (x,), eye, none = self.layer(y), torch.eye(3), torch.empty(0)
        return self.qp(eye, -2 * x, -eye, torch.ones(3), none, none)


def test_torch_export_keeps_the_gradient(tmp_path):
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(Network(), (torch.ones(2, 3),), dynamic_shapes=shapes)
    torch.export.save(exported, tmp_path / "network.pt2")
    code = (
        "import torch, nsipm_jax.torch; y = torch.tensor(y, requires_grad=True); "
        "x = torch.export.load('network.pt2').module()(y); x.sum().backward(); "
        "print(*torch.cat([x, y.grad]).ravel().tolist())"
    )
    truth = 2 * np.r_[TRUTH, TRUTH > 0].ravel()
    np.testing.assert_allclose(printed(code, tmp_path), truth, atol=1e-6)


class Floored(torch.nn.Module):
    def __init__(self):
        super().__init__()
        x, y, floor = cp.Variable(3), cp.Parameter(3), cp.Parameter()
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= floor])
        self.layer = nsipm_jax.torch.CvxpyLayer(problem, [y, floor], [x])

    def forward(self, y, floor):
        (x,) = self.layer(y, floor)
        return x.reshape(x.shape[0] * x.shape[1], 3)  # the graph keeps these lengths


def test_torch_export_tells_two_symbolic_axes_apart():
    rows, columns = torch.export.Dim("rows"), torch.export.Dim("columns")
    network, shapes = Floored(), ({0: rows, 1: columns}, {0: columns})
    example = torch.ones(3, 4, 3), torch.ones(4)
    exported = torch.export.export(network, example, dynamic_shapes=shapes).module()
    y, floor = torch.tensor(np.stack([Y, -Y])), torch.linspace(-1, 1, 5)
    truth = torch.maximum(y, floor[:, None]).reshape(10, 3)
    np.testing.assert_allclose(exported(y, floor), truth, atol=1e-6)

    with pytest.raises(Exception, match="must always be equal"):
        torch.export.export(network, (torch.ones(4, 4, 3), torch.ones(4)), dynamic_shapes=shapes)
