"""Where a GPU's program runs a solve, and that its kernels compile for a real GPU."""

import ctypes
import importlib.metadata
from unittest import mock

import gpu
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import on_kernels
from helpers import on_engine, scanned_softmax, softmax_of_three
from primitives import CASES

from nsipm_jax._algebra.packed import _hermitian_eigh
from nsipm_jax._runtime import lowering
from nsipm_jax._runtime.engine.graph import Unsupported
from nsipm_jax._runtime.engine.library import library
from nsipm_jax._runtime.gpu import cuda, program
from nsipm_jax._runtime.host import seconds


def side_of(f, argument, asked=""):
    """Where it is lowered to."""
    own = {"Kernels": program.Kernels.__call__, "through_host": lowering.through_host}
    with (
        on_kernels(asked),
        mock.patch.object(
            program.Kernels, "__call__", autospec=True, side_effect=own["Kernels"]
        ) as device,
        mock.patch.object(lowering, "through_host", side_effect=own["through_host"]) as host,
    ):
        jax.jit(lambda v: f(v)).lower(argument)
    return "device" if device.called else "host" if host.called else "xla"


def test_the_batch_decides_the_side_unless_the_option_does():
    f, crossing = jax.vmap(on_engine(jnp.sin)), lowering.CROSSING * library().threads
    few, many = np.ones(crossing - 1), np.ones(crossing)
    assert side_of(f, few) == side_of(f, many, "host") == "host"
    assert side_of(f, many) == side_of(f, few, "device") == "device"
    with pytest.raises(ValueError, match="NSIPM_RUN_ON must be host or device"):
        side_of(f, few, "gpu")


@pytest.mark.falls_back
def test_what_no_kernel_can_run_goes_to_the_host_unless_the_device_is_asked_for(caplog):
    many = np.ones((lowering.CROSSING * library().threads, 3))
    large = jax.vmap(on_engine(lambda q: jnp.cumsum(q[0] * np.arange(2.0**20))[-1]))
    assert side_of(large, many) == "host" and side_of(large, many, "device") == "xla"
    assert "too large for one warp" in caplog.text
    assert side_of(jax.vmap(lambda q: softmax_of_three(q, verbose=True)), many) == "host"
    missing = mock.patch.object(cuda, "multiprocessors", side_effect=Unsupported("it is missing"))
    with missing, gpu.running_on(""):
        assert jax.jit(jax.vmap(on_engine(jnp.cos)))(many)[0, 0] == pytest.approx(np.cos(1))
    assert "Running on the host, since it is missing." in caplog.text


@pytest.mark.parametrize("x64", [True, False])
def test_the_kernels_give_the_engines_numbers_under_every_transformation(x64):
    f, Q = scanned_softmax(2), np.random.default_rng(0).normal(size=(2, 3))
    with jax.enable_x64(x64):
        with on_kernels():
            ours = jax.jit(f)(Q)
        engines = gpu.compiled(f, Q)[0]()
        assert ours[1].dtype == jnp.result_type(float)
    np.testing.assert_allclose(np.c_[ours], np.c_[engines], atol=1e-6)


def test_nvrtc_compiles_kernels_for_an_h100():
    try:
        (file,) = (
            f for f in importlib.metadata.files("nvidia-cuda-nvrtc") if f.name == "libnvrtc.so.13"
        )
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("NVRTC is not installed")
    ctypes.CDLL(str(file.locate()))  # as JAX's plug-in does
    random, texts = np.random.default_rng(0), []
    names = "unary", "binary", "sorting", "scatters", "side by side", "tall decompositions", "calls"
    work = [
        (jax.vmap(on_engine(CASES[n][0])), [draw(random) for draw in CASES[n][1:]]) for n in names
    ]
    work.append((gpu.gradients(gpu.WORKLOADS["entropy"](12, 2)), [np.ones((2, 12))]))
    work.append((jax.vmap(on_engine(_hermitian_eigh.bind)), [np.ones((2, 3, 3, 2))]))
    work.append((jax.vmap(on_engine(seconds)), [np.ones(2)]))

    def noted(_, text):
        texts.append(text)
        return lambda *given: [jnp.zeros(kind.shape, kind.dtype) for kind in given[-1]]

    for f, args in work:
        with on_kernels(), mock.patch.object(cuda, "Kernel", noted):
            jax.jit(f).lower(*args)
    assert len(texts) >= 2 * len(work)
    assert all(cuda.compiled(text, "90").startswith(b"\x7fELF") for text in texts)
