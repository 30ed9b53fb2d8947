import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pearsoncorr as pc

FIT = 'glm(Volume ~ Girth, Gamma("log"), trees, epsilon = 1e-14)'
FIT_COMMAND = (
    "fit",
    "trees.csv",
    "--formula",
    "Volume ~ Girth",
    "--family",
    "Gamma",
    "--link",
    "log",
)


@pytest.fixture
def result(r, tmp_path):
    r(f"""saveRDS({FIT}, "{tmp_path.as_posix()}/fit.rds")
    write.csv(trees, "{tmp_path.as_posix()}/trees.csv", row.names = FALSE)""")
    return pc.correct(tmp_path / "fit.rds")


def test_the_summary_shows_the_outlier_that_the_correction_hides(r):
    with pytest.warns(pc.PearsonCorrWarning, match="row 21: .* by `studentized`"):
        result = pc.correct(r('glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)'))
    assert "-7.56" in repr(result)
    assert "studentized" not in result.table


@pytest.mark.parametrize("line", [("correct", "fit.rds"), FIT_COMMAND])
def test_the_flag_adds_a_last_column(result, command, line):
    table = pd.read_csv(io.StringIO(command(*line, "--studentized").stdout), index_col="row")
    assert list(table) == [*result.table, "studentized"]
    assert_allclose(table["studentized"], result.studentized, atol=1e-4)


def test_convert_reprocesses_a_file_only_when_the_option_changes(result, command, tmp_path):
    source, out = tmp_path / "fit.rds", tmp_path / "out"
    pc.convert(source, out, jobs=1)

    process = command("convert", source, "--out", out, "--studentized", "--validate")
    assert process.returncode == 0, process.stderr
    assert_allclose(pd.read_csv(out / "fit.csv")["studentized"], result.studentized)
    assert pc.convert(source, out, studentized=True, validate=True).attrs["reused"] == 1


@pytest.mark.parametrize(("option", "in_r"), [("pearson", "NULL"), (0.5, 0.5)])
def test_coefficients_are_those_of_summary(r, option, in_r):
    fit = """m <- glm(mpg ~ wt + I(2 * wt) + factor(cyl) + offset(qsec / 900), Gamma, mtcars,
        weights = gear)
    update(m, start = replace(coef(m), 3, 0))"""
    expected = r(f"coef(summary({{{fit}}}, {in_r}))")
    result = pc.correct(r(fit), dispersion=option)
    table = result.coefficients
    assert list(table.index) == list(expected.rownames)
    assert_allclose(table.iloc[:, :4], np.array(expected), rtol=1e-6)
    assert_allclose(table["estimate"] - table["bias_corrected"], result.bias_beta)


@pytest.mark.skipif(os.name != "posix", reason="It needs a pseudo-terminal.")
def test_fit_shows_the_coefficients_on_a_terminal(result, tmp_path):
    screen, terminal = os.openpty()
    line = [sys.executable, "-m", "pearsoncorr", *FIT_COMMAND]
    subprocess.run(line, cwd=tmp_path, stdout=terminal, check=True)
    os.close(terminal)
    output = os.read(screen, 10_000).decode()
    os.close(screen)
    assert output.index("Formula") < output.index("std_error") < output.index("studentized")
    assert f"{result.coefficients.loc['Girth', 'std_error']:.4g}" in output
