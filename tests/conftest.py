import importlib.metadata
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

# What XLA compiles here is tiny, so it is done cheaply. Tests of the solver on XLA that
# depend on its rounding or its kernels run in processes with its defaults.
FAST_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes="
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
)
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FAST_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = FAST_FLAGS
os.environ.setdefault("NSIPM_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "nsipm"))
os.environ["NSIPM_CACHE_SIZE"] = "0"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes may share a GPU
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["PYTHONWARNINGS"] = "error:nsipm_jax runs on XLA"  # in the processes that tests start

import jax  # noqa: E402
from hypothesis import Phase, settings  # noqa: E402
from tracing import afresh  # noqa: E402

from nsipm_jax._runtime.engine import library  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Shrinking a seed tells nothing, and takes minutes.
settings.register_profile(
    "seeded",
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--engine", type=Path, help="a build of the engine to test in place of the best"
    )


def pytest_configure(config):
    if build := config.getoption("--engine"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        library.FOLDER = Path(folder.name)
        shutil.copy(build, library.FOLDER / "engine-baseline.so")
        for name in "support.so", "linker.so":
            shutil.copy(build.with_name(name), library.FOLDER)


@pytest.fixture
def xla(monkeypatch):
    """Solves within the test run on XLA."""
    monkeypatch.setenv("NSIPM_NATIVE", "0")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def fresh():
    """For a test that alters the code, and so needs templates of its own."""
    with afresh():
        yield


@pytest.fixture
def traces(caplog):
    """Gives the number since it was last asked."""

    def count():
        found = sum(record.message.startswith("Tracing") for record in caplog.records)
        caplog.clear()
        return found

    return count


@pytest.fixture(scope="session")
def data():
    """The folder of benchmark problems."""
    folder = Path(os.environ.get("NSIPM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "reference.csv").exists():
        pytest.skip("no benchmark problems; set NSIPM_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def _no_silent_fallback(caplog, request):
    """A test of the engine must not pass because XLA took over."""
    caplog.set_level("INFO", "nsipm_jax")
    yield
    records = caplog.get_records("setup") + caplog.get_records("call")
    reasons = [record.message for record in records if record.name == "nsipm_jax"]
    if not request.node.get_closest_marker("falls_back"):
        chosen = re.compile("NSIPM_NATIVE|NSIPM_RUN_ON|exported|not worth a callback")
        assert all(map(chosen.search, reasons)), reasons
