"""The sdist and the wheel, as an installer builds them."""

import os
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from pearsoncorr.rbridge.installation import RInstallation, find_r

ROOT = Path(__file__).parents[1]


def build(target, source, directory, python=sys.executable, **variables):
    """As under pip, the build's tools come through PYTHONPATH, and hide the target's packages."""
    line = [python, "-m", "hatchling", "build", "--target", target, "--directory", directory]
    environment = os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")} | variables
    subprocess.run(line, cwd=source, env=environment, check=True, capture_output=True)
    (built,) = directory.iterdir()
    return built


def read_rpy2_specifiers(wheel):
    (package,) = metadata.distributions(path=[str(wheel)])
    return [
        requirement.specifier
        for requirement in map(Requirement, package.requires)
        if requirement.name == "rpy2"
    ]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """An unpacked sdist that was made where there is no R."""
    directory = tmp_path_factory.mktemp("sdist")
    with tarfile.open(build("sdist", ROOT, directory, R_HOME=str(directory))) as archive:
        archive.extractall(directory, filter="data")
    return next(path for path in directory.iterdir() if path.is_dir())


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return build("wheel", source, tmp_path_factory.mktemp("wheel"))


def test_the_wheel_works_outside_the_checkout(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site := tmp_path / "site")
    code = """import pandas as pd, pearsoncorr as pc, pearsoncorr.cli
data = pd.DataFrame({"x": range(8), "y": [1, 2, 2, 4, 3, 7, 6, 9]})
pc.diagnose(pc.fit("y ~ x", data), replicates=19).save("report.html")
pearsoncorr.cli.main()"""
    environment = os.environ | {"PYTHONPATH": str(site)}
    line = [sys.executable, "-c", code, "doctor"]
    printed = subprocess.check_output(line, cwd=tmp_path, env=environment, text=True)
    assert str(site / "pearsoncorr" / "r_scripts" / "reference.R") in printed
    assert "<html" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (site / "pearsoncorr" / "py.typed").exists()


def test_a_wheel_keeps_this_rpy2_and_gives_a_working_one_elsewhere(wheel):
    (admitted,) = read_rpy2_specifiers(wheel)
    assert metadata.version("rpy2") in admitted
    assert ("3.6.9" in admitted) == find_r().supports_newest_rpy2


@pytest.mark.parametrize(
    ("r_version", "installed", "required"),
    [
        ((4, 2), {"rpy2": "3.5.8"}, ["rpy2>=3.5,<3.6"]),
        ((4, 2), {"rpy2": "3.6.9", "rpy2-rinterface": "3.6.7"}, ["rpy2>=3.5,<3.6"]),
        (
            (4, 2),
            {"rpy2": "3.6.6", "rpy2-rinterface": "3.6.5"},
            ["rpy2==3.6.6", "rpy2-rinterface==3.6.5"],
        ),
        ((4, 5), {"rpy2": "3.5.17"}, ["rpy2>=3.5,<4"]),
    ],
)
def test_the_requirements_beside_each_rpy2(r_version, installed, required):
    assert RInstallation(r_version).list_rpy2_requirements(installed) == required


def test_a_fresh_environment_gets_the_rpy2_for_its_r(source, tmp_path):
    venv.create(tmp_path / "fresh", symlinks=os.name == "posix")
    python = tmp_path / "fresh" / ("Scripts" if os.name == "nt" else "bin") / "python"
    (admitted,) = read_rpy2_specifiers(build("wheel", source, tmp_path / "wheel", python))
    newest = max(admitted.filter(["3.5.17", "3.6.9"]))
    assert newest in Requirement(find_r().rpy2_requirement).specifier


def test_without_r_nothing_asks_for_rpy2(source, tmp_path):
    assert read_rpy2_specifiers(build("wheel", source, tmp_path, R_HOME=str(tmp_path))) == []
