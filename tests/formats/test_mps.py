"""MPS and QPS."""

import bz2
import gzip
import lzma
import sys

import numpy as np
import pytest
from helpers import ROOT

import nsipm_jax as ns
from nsipm_jax._command.main import run

TEXT = (ROOT / "examples" / "profit.qps").read_text()
pytestmark = pytest.mark.filterwarnings("error::nsipm_jax.NsipmWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, name="small.qps", **keywords):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return ns.read(tmp_path / name, **keywords)

    return read


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (TEXT, "small.QPS"),
        (TEXT, "no suffix"),
        (TEXT.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"), "small.mps"),
        (TEXT.replace("TOTAL", "TO AL"), "fixed.mps"),
        (
            "\n".join(
                " " * line.startswith(" ") + " ".join(line.split()) for line in TEXT.splitlines()
            ),
            "free.mps",
        ),
        (TEXT.replace("\n", "\r\n").encode("utf-16"), "small.mps"),
        (gzip.compress(TEXT.encode(), mtime=0), "small.mps.gz"),
        (bz2.compress(TEXT.encode()), "small.mps.bz2"),
        (lzma.compress(TEXT.encode()), "small.xz"),
    ],
    ids=range(9),
)
def test_the_objective_has_the_files_sense_and_constant(read, data, name):
    solution = ns.solve(read(data, name))
    np.testing.assert_allclose(solution.x, [1.75, -0.25, 2], atol=1e-7)
    assert solution.objective == pytest.approx(9.0625)


def test_integers_are_relaxed_and_a_semicontinuous_variable_may_be_zero(read):
    text = TEXT.replace(" FX BOUND     Z         2", " LO BOUND Z 1\n SC BOUND Z 2")
    with pytest.warns(ns.FormatWarning, match="relaxed"):
        problem = read(text.replace("Z         PROFIT    1", "Z PROFIT -1"))
    assert ns.solve(problem).objective == pytest.approx(7.0625)


def test_what_is_dropped_causes_a_warning(read):
    with pytest.warns(ns.FormatWarning, match="1e-13"):
        read(TEXT.replace("Z         PROFIT    1", "Z PROFIT 1 TOTAL 1e-13"))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "without ENDATA"),
        (TEXT[:-20], "without ENDATA"),
        ("NAME\nROWS\n N COST\nCOLUMNS\nRHS\nENDATA\n", "no variables"),
        (TEXT.replace("0.5", "0,5"), "0,5"),
        (TEXT.replace("Z         PROFIT", "Z         PROFET"), "PROFET.* not defined"),
        (TEXT.replace("RHS\n", "    X TOTAL 2\nRHS\n"), "same name"),
        (TEXT.replace("QUADOBJ", "QCMATRIX TOTAL"), "Quadratic rows"),
        (bz2.compress(TEXT.encode())[:-9], "bz2 data is truncated"),
        (lzma.compress(TEXT.encode())[:40] + bytes(400), "lzma data is truncated or damaged"),
    ],
    ids=range(9),
)
def test_a_broken_file_names_the_cause(read, data, cause):
    with pytest.raises(ns.FormatError, match=f"small.qps: .*{cause}"):
        read(data)


def test_the_limits_hold(read):
    with pytest.raises(ns.FormatError, match="exceed the limit of 2"):
        read(TEXT, limits=ns.Limits(size=2))


def test_the_command_names_the_missing_extra(tmp_path, monkeypatch, capsys):
    (tmp_path / "small.mps").write_text(TEXT)
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert run(["solve", str(tmp_path / "small.mps")]) == 1
    assert "nsipm-jax[mps]" in capsys.readouterr().err
