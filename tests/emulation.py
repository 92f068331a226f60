"""The GPU's kernels where there is no GPU: the system's compiler builds them for an emulator."""

import contextlib
import ctypes
import subprocess
import tempfile
import threading
from pathlib import Path
from unittest import mock

import gpu
import jax
import numpy as np

from nsipm_jax._runtime.callback import through_host
from nsipm_jax._runtime.gpu import cuda

EMULATOR = Path(__file__).parent / "runtime" / "gpu" / "emulator.h"
FLAGS = "-std=c++17 -shared -fPIC -ffp-contract=off -Wall -Wextra -Werror -Wno-unknown-pragmas"
FLAGS += " -Wno-unused-parameter -Wno-unused-variable -fno-gnu-unique -Wl,-Bsymbolic -pipe"


class Emulated:
    def __init__(self, _, text):
        with tempfile.TemporaryDirectory() as folder:
            for name, content in (cuda.HEADERS | {"kernel.cu": text}).items():
                Path(folder, name).write_text(content)
            command = [
                "c++",
                *FLAGS.split(),
                f"-I{folder}",
                "-xc++",
                EMULATOR,
                "-o",
                f"{folder}/run.so",
            ]
            subprocess.run(command, check=True)
            self._library, self._lock = ctypes.CDLL(f"{folder}/run.so"), threading.Lock()

    def __call__(self, blocks, threads, items, args, types):
        def fill(given, wanted):
            arrays = [np.array(v, arg.dtype, order="C") for v, arg in zip(given, args, strict=True)]
            results = [np.full(kind.size * kind.dtype.itemsize, 255, "u1") for kind in types]
            results[0] = arrays[0]
            buffers = np.array([array.ctypes.data for array in arrays + results], np.uint64)
            with self._lock:
                self._library.emulate(blocks, threads, buffers.ctypes, ctypes.c_uint64(items))
            for to, result, kind in zip(wanted, results, types, strict=True):
                to[...] = result.view(kind.dtype).reshape(kind.shape)

        return through_host(fill, args, types)


@contextlib.contextmanager
def on_kernels(side="device"):
    """What is lowered within it runs as kernels: on the GPU if there is one."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(gpu.running_on(side))
        if jax.default_backend() == "cpu":
            stack.enter_context(
                mock.patch.multiple(cuda, Kernel=Emulated, multiprocessors=lambda: 1)
            )
        yield
