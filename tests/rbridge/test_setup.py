"""Finding R, and naming the cause and the cure when R or rpy2 does not work."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from pearsoncorr.rbridge import installation
from pearsoncorr.rbridge.installation import RInstallation, find_r
from pearsoncorr.rbridge.repair import make_missing_r_error

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has a registry and no sh.")


def make_environment_without_r(directory):
    return {k: v for k, v in os.environ.items() if k != "R_HOME"} | {"PATH": str(directory)}


def prepend_to_python_path(directory):
    path = filter(None, [str(directory), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(path)}


@posix_only
def test_missing_r_gives_one_message(command, tmp_path):
    done = command("doctor", env=make_environment_without_r(tmp_path))
    assert done.returncode == 2
    assert done.stderr.startswith("Error: R was not found. Install it with:")


@posix_only
def test_a_development_r_has_its_own_version(r, tmp_path, monkeypatch):
    banner = "R Under development (unstable) (2025-01-09 r87551)"
    script = f'#!/bin/sh\n[ "$1" = --version ] && echo "{banner}" || "{shutil.which("R")}" "$@"\n'
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "R").write_text(script)
    (tmp_path / "bin" / "R").chmod(0o755)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert str(find_r()) == r("paste('R', getRversion())")[0]


def test_windows_takes_the_newest_r_of_the_registry(r, tmp_path, monkeypatch):
    def open_key(parent, name):
        if name not in parent:
            raise FileNotFoundError
        return nullcontext(parent[name])

    old, new = {"InstallPath": str(tmp_path)}, {"InstallPath": r("R.home()")[0]}
    registry = SimpleNamespace(
        HKEY_CURRENT_USER={},
        HKEY_LOCAL_MACHINE={r"Software\R-core\R": {"4.9.1": old, "4.10.0": new, "5.0 Pre": old}},
        OpenKey=open_key,
        QueryInfoKey=lambda key: (len(key), 0, 0),
        EnumKey=lambda key, position: list(key)[position],
        QueryValueEx=lambda key, name: (key[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    monkeypatch.setattr(installation, "IS_WINDOWS", True)
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert Path(installation.find_r_executable()).parent == Path(new["InstallPath"], "bin")
    registry.HKEY_LOCAL_MACHINE.clear()
    assert installation.find_r_executable() is None
    assert "winget install" in str(make_missing_r_error())


@pytest.mark.parametrize(
    ("installed", "cause"),
    [
        ({"rpy2": "3.5.17"}, r"could not start R .* \(undefined symbol"),
        ({"rpy2": "3.5.17", "rpy2_rinterface": "3.6.5"}, "3.5.17 and rpy2-rinterface 3.6.5 are"),
        ({"rpy2": "3.6.9", "rpy2_robjects": "3.6.6"}, "rpy2-robjects 3.6.6 has lost files"),
    ],
)
def test_a_broken_rpy2_gets_its_cause_and_one_command(command, tmp_path, installed, cause):
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol: R_getVar')")
    for name, version in installed.items():
        (info := tmp_path / f"{name}-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (info / "RECORD").write_text(f"{name}.py,,\n")
    done = command("doctor", env=prepend_to_python_path(tmp_path))
    assert done.returncode == 2
    assert re.search(cause, done.stderr)
    assert done.stderr.endswith("pearsoncorr doctor --repair\n")


@pytest.mark.skipif(sys.platform != "linux", reason="It misleads the loader of Linux.")
def test_an_r_without_stats_is_a_setup_error_whose_hint_works(command, tmp_path):
    for name in ("liblapack.so.3", "libRlapack.so"):
        (tmp_path / name).write_text("not a library")
    done = command("doctor", env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)})
    assert done.returncode == 2
    assert done.stderr.startswith("Error: R started, but its stats package does not load")
    hint = done.stderr.rpartition("run: ")[2]
    line = ["sh", "-c", hint + '"$0" -m pearsoncorr doctor', sys.executable]
    assert subprocess.run(line, capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("r_version", "works", "fails"),
    [
        ((4, 2, 2), "3.5.17", "3.6.9"),
        ((4, 4, 2), "3.5.17", "3.6.7"),
        ((4, 6, 0), "3.6.9", "3.5.17"),
    ],
)
def test_the_range_of_rpy2_admits_what_works_with_r(r_version, works, fails):
    admitted = Requirement(RInstallation(r_version).rpy2_requirement).specifier
    assert list(admitted.filter([works, fails])) == [works]
