import importlib.metadata
import os
from pathlib import Path

import pytest

# The problems are tiny and compiling is nearly all of the time, so it is done cheaply.
# The command's tests and test_compilation.py use XLA's defaults.
FAST_FLAGS = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FAST_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = FAST_FLAGS
os.environ.setdefault("NSIPM_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "nsipm"))
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax  # noqa: E402
from hypothesis import Phase, settings  # noqa: E402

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
    reasons = [record.message for record in caplog.get_records("call") if record.name == "nsipm_jax"]
    if not request.node.get_closest_marker("falls_back"):
        assert all("NSIPM_NATIVE" in reason or "exported" in reason for reason in reasons), reasons


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Compiled code holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
