"""XLA does not take the engine's place in silence, unless the user asked for it."""

import os
import sys
import warnings

import gpu
import jax
import numpy as np
import pytest
import workloads
from helpers import on_engine, python

import nsipm_jax as ns
from nsipm_jax._runtime import lowering
from nsipm_jax._runtime.engine.graph import Unsupported


def lacking():
    return jax.jit(on_engine(lambda x: jax.scipy.special.i0e(x)))


@pytest.mark.falls_back
def test_a_warning_gives_the_reason_at_the_users_line():
    with pytest.warns(ns.EngineWarning, match="since the engine lacks `bessel_i0e`") as caught:
        assert lacking()(0.0) == pytest.approx(1)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.falls_back
@pytest.mark.parametrize("request_", ["NSIPM_NATIVE=0", "NSIPM_FLOAT32=1", "export"])
def test_there_is_none_if_the_user_asked_for_xla(request_, monkeypatch):
    with warnings.catch_warnings(action="error"), jax.enable_x64(False):
        if request_ == "export":
            f = jax.export.export(lacking())(np.float32(0)).call
        else:
            monkeypatch.setenv(*request_.split("="))
            f = lacking()
        assert f(np.float32(0)) == pytest.approx(1)


@pytest.mark.falls_back
def test_xla_can_take_over_a_derivative_alone(monkeypatch):
    def for_solves(function, *args):
        if function.steps:
            raise Unsupported("this is a derivative")
        return program_for(function, *args)

    workload, program_for = workloads.entropy(41, 3), lowering.program_for
    monkeypatch.setattr(lowering, "program_for", for_solves)
    lowered = jax.jit(gpu.gradients(workload)).lower(np.ones((2, workload.n))).as_text()
    assert "stablehlo.while" in lowered


def test_it_fails_a_process_that_a_test_starts():
    code = "import jax, helpers; helpers.on_engine(jax.scipy.special.i0e)(0.0)"
    result = python("-c", code, env={"PYTHONPATH": os.pathsep.join(sys.path)})
    assert result.returncode == 1 and "EngineWarning" in result.stderr
