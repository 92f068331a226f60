"""The engine within a GPU's program. Without a GPU, a CPU stands in for one."""

import json

import gpu
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, on_engine, python, scanned_softmax, softmax_of_three

import nsipm_jax as ns


def callbacks(f, argument, side=""):
    with gpu.running_on(side):
        text = jax.jit(lambda v: f(v)).lower(argument).as_text()
    return text.count("custom_call @xla_ffi_python"), "stablehlo.while" in text


@pytest.mark.parametrize("x64", [True, False])
def test_it_gives_the_engines_own_numbers_under_every_transformation(x64):
    f, Q = scanned_softmax(3), np.random.default_rng(0).normal(size=(20, 3))
    with jax.enable_x64(x64):
        ours, engines = (gpu.compiled(f, Q, side)[0]() for side in ("host", None))
        assert callbacks(f, Q)[0] == 2 and ours[1].dtype == jnp.result_type(float)
    np.testing.assert_array_equal(np.c_[ours], np.c_[engines])


def test_every_type_crosses_whole():
    arrays = [np.array([[1, 0, 200]]).astype(dtype) for dtype in "?fdeiIlb"]
    arrays += [np.array(np.pi), np.zeros((2, 0)), np.array([np.nan, -np.inf])]
    found = gpu.compiled(on_engine(lambda given: given), arrays, "host")[0]()
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, arrays)


def test_a_gradient_takes_two_callbacks_and_compiles_no_loop():
    assert callbacks(jax.grad(lambda q: softmax_of_three(q)[0]), np.zeros(3)) == (2, False)


def test_it_prints_and_a_layer_warns(capsys):
    layer = ns.ConicLayer(ns.Problem([1.0], [[-1]], [0], [ns.Nonnegative(1)]))
    with pytest.warns(ns.StatusWarning, match="dual_infeasible"):
        jax.block_until_ready(gpu.compiled(layer, -np.ones(1), "host")[0]())
    run, _ = gpu.compiled(lambda q: softmax_of_three(q, verbose=True), np.zeros(3), "host")
    jax.block_until_ready(run())
    assert "Running on the CPU engine" in capsys.readouterr().out


def test_the_benchmark_runs(tmp_path):
    output = tmp_path / "results.jsonl"
    result = python(ROOT / "benchmarks" / "gpu.py", "--small", "--output", output)
    assert result.returncode == 0, result.stdout + result.stderr
    assert [json.loads(line)["right"] for line in output.read_text().splitlines()] == [True] * 3
