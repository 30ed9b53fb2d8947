"""A program that follows the last release's user documentation keeps working."""

import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import pearsoncorr as pc
from pearsoncorr.cli import app

LINES = Path(__file__).with_name("documented.txt").read_text(encoding="utf-8").splitlines()
COMMANDS = [line for line in LINES if line.startswith("pearsoncorr")]
NAMES = [line for line in LINES if line and not line.startswith(("#", "pearsoncorr"))]


@pytest.fixture(scope="module")
def instances():
    data = pd.DataFrame({"x": range(16), "y": np.exp(np.arange(16) / 8 + np.sin(range(16)) / 9)})
    model = pc.fit("y ~ x", data, family="Gamma", link="log")
    result = pc.correct(model)
    return {
        "pc": pc,
        "Model": model,
        "Correction": result,
        "Diagnosis": pc.diagnose(model, replicates=199, rng=1),
        "Study": pc.study(replicates=200, rng=1),
        "Validation": pc.cross_validate(model),
        "Family": pc.tweedie(2.5),
        "Link": pc.power_link(0.3),
        "CustomLink": pc.CustomLink("own", linkfun=np.log, linkinv=np.exp, mu_eta=np.exp),
        "TrueDistribution": result.true_distribution(0),
        "PearsonDistribution": result.pearson_distribution(0),
        "Prediction": pc.score(model, data),
    }


@pytest.mark.parametrize("line", NAMES)
def test_a_documented_name_exists(instances, line):
    path, arguments, columns = re.fullmatch(r"([\w.]+)(?:\((.*)\)|\[(.*)\])?", line).groups()
    owner, *attributes = path.split(".")
    value = reduce(getattr, attributes, instances[owner])
    if columns is not None:
        assert [name for name in value if name in columns.split()] == columns.split()
    if arguments is not None:
        signature = inspect.signature(value)
        positional = re.findall(r"\w+", arguments.partition("*")[0])
        assert list(signature.parameters)[: len(positional)] == positional
        signature.bind_partial(*positional)
        signature.bind(**dict.fromkeys(re.findall(r"\w+", arguments)))
        signature.bind(**dict.fromkeys(re.findall(r"\w+\b(?!=)", arguments)))


@pytest.mark.parametrize("line", COMMANDS)
def test_a_documented_flag_exists(line):
    _, name, *flags = line.split()
    command = typer.main.get_command(app).commands[name]
    assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


def test_exceptions_keep_their_base_classes():
    assert issubclass(pc.UnsupportedModelError, pc.InputError)
    assert issubclass(pc.InputError, ValueError)
    assert issubclass(pc.PearsonCorrWarning, UserWarning)
    for error in (pc.InputError, pc.RError, pc.SetupError):
        assert issubclass(error, pc.PearsonCorrError)


def test_a_custom_family_or_link_needs_no_new_method():
    methods = {"variance", "variance_derivatives", "unit_deviance", "log_density"}
    assert pc.Family.__abstractmethods__ <= methods
    assert pc.Link.__abstractmethods__ <= {"link", "inverse", "slope", "curvature"}
