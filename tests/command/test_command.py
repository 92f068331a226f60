"""The command, in processes of its own and with XLA's default settings."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, python
from tracing import afresh

from nsipm_jax._command.main import run

DICE = ROOT / "examples" / "dice.cbf"


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    return {
        "NSIPM_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "NSIPM_CACHE_SIZE": "",
        "XLA_FLAGS": "",
    }


def nsipm(env, *arguments):
    return python("-m", "nsipm_jax", "solve", *arguments, env=env)


def test_a_terminal_shows_each_stage_and_then_the_iterations(env):
    screen, terminal = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "nsipm_jax", "solve", DICE, "--no-cache"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=os.environ | env):
        os.close(terminal)
        shown = b""
        while b"Iterations:" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    stages = rb"\rReading dice.cbf [\d.]+ s .*\rPreparing .*dual objective.*optimal"
    assert re.search(stages, shown, re.DOTALL)


def test_a_solve_prints_its_table_and_needs_no_trace(env, tmp_path):
    result = nsipm(env, DICE, "--output", tmp_path / "out.json")
    assert result.returncode == 0 and re.fullmatch(r"Preparing\.* [\d.]+ s\n", result.stderr)
    for text in (
        "maximise; 12 variables",
        "Running on the CPU engine",
        "dual objective",
        "Status:     optimal",
        "Objective:  1.613581",
    ):
        assert text in result.stdout
    p = np.array(json.loads((tmp_path / "out.json").read_text())["x"][:6])
    assert p @ np.arange(1, 7) == pytest.approx(4.5) and np.ptp(np.diff(np.log(p))) < 1e-6

    assert not os.listdir(env["NSIPM_CACHE_DIR"])
    answer = json.loads(nsipm(env, DICE, "--json").stdout)
    assert answer["status"] == "optimal" and answer["objective"] == pytest.approx(-p @ np.log(p))


def test_a_stored_template_is_used_unless_it_is_damaged(tmp_path, monkeypatch, capsys, traces):
    monkeypatch.setenv("NSIPM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("NSIPM_CACHE_SIZE")
    (tmp_path / "tiny.dat-s").write_text("1\n1\n-1\n2\n0 1 1 1 3\n1 1 1 1 1\n")

    def compiles():
        with afresh(stores=True):
            assert run(["solve", str(tmp_path / "tiny.dat-s"), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(6)
        return bool(traces())

    assert compiles() and not compiles()
    (file,) = (tmp_path / "cache").iterdir()
    sound = file.read_bytes()
    for damaged in (b"", sound[:-5], sound[:900] + bytes([sound[900] ^ 1]) + sound[901:]):
        file.write_bytes(damaged)
        assert compiles() and file.stat().st_size == len(sound)
    monkeypatch.setenv("NSIPM_CACHE_DIR", str(file / "below a file"))
    assert compiles()


def test_each_ending_has_its_exit_code(env, tmp_path):
    (tmp_path / "loaded.cbf").write_text(DICE.read_text().replace("-4.5", "-6.5"))
    for arguments, status, code in (
        ([tmp_path / "loaded.cbf"], "primal_infeasible", 3),
        ([DICE, "--max-steps", 2], "max_steps", 7),
        ([DICE, "--time-limit", 0], "time_limit", 8),
    ):
        result = nsipm(env, *arguments, "--json")
        assert (json.loads(result.stdout)["status"], result.returncode) == (status, code)


def test_bad_input_is_one_line(tmp_path, capsys):
    (tmp_path / "bad.cbf").write_text(DICE.read_text().replace("-4.5", "-4,5"))
    for arguments, message in (
        ([tmp_path / "bad.cbf"], "bad.cbf, line 65"),
        ([tmp_path / "none.cbf"], "No such file"),
        ([DICE, "--output", DICE], "would overwrite"),
        ([DICE, "--output", tmp_path / "none" / "x"], "cannot write"),
        ([DICE, "--max-size", 5], "--max-size"),
        ([DICE, "--memory-limit", 1e-9, "--no-cache", "--quiet"], "--memory-limit"),
    ):
        assert run(["solve", *map(str, arguments)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line


@pytest.mark.skipif(os.name == "nt", reason="signals")
def test_ctrl_c_ends_it_while_it_compiles(tmp_path):
    command = [sys.executable, "-m", "nsipm_jax", "solve", DICE, "--no-cache", "-o", tmp_path / "x"]

    on_xla = os.environ | {"NSIPM_NATIVE": "0"}  # the engine could be done before the signal

    def hear_signals():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=subprocess.PIPE, stdout=subprocess.PIPE, preexec_fn=hear_signals, env=on_xla
    ) as process:
        assert process.stderr.read(11) == b"Preparing.."
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 130 and b"Traceback" not in errors
    assert b"Status" not in output and not list(tmp_path.iterdir())
