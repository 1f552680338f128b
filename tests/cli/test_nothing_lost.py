import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._cli import commands
from pyomo_fov._cli.main import main
from tests.files.samples import LASSO, written

ENDLESS = {  # at a gap of zero, no run of this ends by itself
    "iterations": 40,
    "problem": {
        "kind": "lasso",
        "D": np.random.default_rng(0).normal(size=(12, 16)).tolist(),
        "lam": 0.5,
    },
    "parameters": {"lower": -3, "upper": 3},
    "algorithm": {"name": "fista"},
}
VERIFY = ["verify", "problem.json", "--output", "r.json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, LASSO)


@contextmanager
def running(folder):
    """Yield the command's process once it has written its first result."""
    written(folder, ENDLESS)
    line = [sys.executable, "-m", "pyomo_fov", *VERIFY, "--gap", "0", "--time-limit", "100"]
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not (folder / "r.json").exists():
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


def test_ctrl_c_gives_the_table_and_the_file(tmp_path):
    with running(tmp_path) as process:
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert (process.returncode, err) == (4, "")
    assert "At K=40 the worst-case residual lies in" in out
    assert fov.load_result("r.json")[40].status == "interrupted"


def test_resume_after_a_kill(tmp_path):
    with running(tmp_path) as process:
        process.kill()
    before = fov.load_result("r.json")
    assert before[40].upper < np.inf
    weak = "affine_forms,changes,dual_ascent,splitting,regions,theory,obbt,milp,witness_search"
    assert main([*VERIFY, "--resume", "--without", weak, "--gap", "0.001"]) == 4
    after = fov.load_result("r.json")
    assert after.settings["gap"] == 0.001
    for old, new in zip(before, after, strict=True):
        assert old.lower * (1 - 1e-9) <= new.lower <= new.upper <= old.upper


def test_resume_starts_afresh_and_keeps_its_length():
    assert main([*VERIFY, "--resume", "--iterations", "5"]) == 0
    assert main([*VERIFY, "--resume"]) == 0
    assert len(fov.load_result("r.json")) == 5


def test_resume_refuses_and_leaves_the_file(tmp_path, capsys):
    def refused(message, *flags):
        before = (tmp_path / "r.json").read_bytes()
        assert main([*VERIFY, "--resume", *flags]) == 2
        assert message in capsys.readouterr().err
        assert (tmp_path / "r.json").read_bytes() == before

    main(VERIFY)
    refused("would be lost", "--iterations", "2")
    refused("different problem", "--measure", "kkt_1norm")
    document = json.loads((tmp_path / "r.json").read_text())
    document["certificates"][3]["upper"] = document["certificates"][3]["lower"]
    (tmp_path / "r.json").write_text(json.dumps(document))
    refused("changed after it was written")


def test_resume_never_writes_less_than_it_read(tmp_path, monkeypatch):
    def forgetful(problem, iterations, resume, **options):
        return replace(resume, certificates=tuple(replace(c, upper=9.0) for c in resume))

    main(VERIFY)
    before = (tmp_path / "r.json").read_bytes()
    monkeypatch.setattr(commands, "verify", forgetful)
    assert main([*VERIFY, "--resume"]) == 4
    assert (tmp_path / "r.json").read_bytes() == before


def test_a_full_disk_keeps_the_last_file_and_the_table(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    main([*VERIFY, "--iterations", "2"])
    monkeypatch.setattr(os, "fsync", full)
    assert main([*VERIFY, "--resume"]) == 4
    out, err = capsys.readouterr()
    assert "4 of 4 K are closed" in out
    assert err.count("cannot write r.json: No space left") == 1
    assert len(fov.load_result("r.json")) == 2
    assert sorted(os.listdir()) == ["problem.json", "r.json"]


def test_an_array_file_is_not_overwritten(tmp_path):
    np.savetxt("D.csv", LASSO["problem"]["D"], delimiter=",")
    written(tmp_path, LASSO, problem__D="D.csv")
    (tmp_path / "link.csv").symlink_to("D.csv")
    assert main([*VERIFY, "--csv", "link.csv"]) == 2
    assert np.loadtxt("D.csv", delimiter=",").tolist() == LASSO["problem"]["D"]
