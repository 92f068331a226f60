"""Programs that were written for qpth."""

import pytest
import torch

import nsipm_jax as ns
from nsipm_jax.torch import QPFunction

pytestmark = pytest.mark.filterwarnings("error::nsipm_jax.NsipmWarning")
EMPTY = torch.Tensor()


def sparsemax(logits, total=1.0):
    eye, ones = torch.eye(3, dtype=logits.dtype), logits.new_ones(1, 3)
    return QPFunction(verbose=-1)(eye, -logits, -eye, 0 * ones[0], ones, total * ones[0, :1])


def test_every_argument_has_a_gradient_whether_it_is_batched_or_shared():
    random = torch.Generator().manual_seed(0)
    shapes = (3, 3), (2, 3), (2, 3, 3), (3,), (1, 1, 3), (2, 1)
    Q, *rest = (torch.randn(shape, generator=random).double() for shape in shapes)
    rest[2] = rest[2].abs()
    given = [tensor.requires_grad_() for tensor in (Q @ Q.T + torch.eye(3), *rest)]
    assert torch.autograd.gradcheck(QPFunction(verbose=-1), given)


def test_a_result_has_a_batch_axis_and_a_part_may_be_empty():
    p = torch.tensor([1.0, -2])
    x = QPFunction(1e-12, -1, 3, 2)(torch.eye(2), p, torch.eye(2), torch.ones(2), EMPTY, EMPTY)
    assert x.dtype == torch.float32 and torch.allclose(x, torch.tensor([[-1.0, 1]]), atol=1e-6)
    assert torch.allclose(QPFunction()(torch.eye(2), p, *[EMPTY] * 4), -p, atol=1e-6)


def test_a_whole_graph_compiles_and_a_failure_warns():
    logits = torch.tensor([[1.0, 0.5, -1]], requires_grad=True)
    torch.compile(sparsemax, fullgraph=True, backend="aot_eager")(logits)[0, 0].backward()
    assert torch.allclose(logits.grad, torch.tensor([0.5, -0.5, 0]), atol=1e-6)
    with pytest.warns(ns.StatusWarning, match="primal_infeasible"):
        sparsemax(logits, -1.0)


def test_errors_name_the_argument():
    Q, p = torch.eye(2), torch.ones(2)
    for given, message in (
        ((Q[0], p, *[EMPTY] * 4), r"Q has shape \(2,\)"),
        ((Q.expand(3, 2, 2), p.expand(4, 2), *[EMPTY] * 4), "batch do not agree"),
        ((Q, p, Q, *[EMPTY] * 3), "G and h must be given together"),
    ):
        with pytest.raises(ValueError, match=message):
            QPFunction()(*given)
