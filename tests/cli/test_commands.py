import io
import os
import subprocess
import sys

import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def _models(r, tmp_path):
    r(f"""fit <- glm(Volume ~ log(Girth) + log(Height), Gamma("log"), trees)
    saveRDS(fit, "{tmp_path}/trees.rds")
    saveRDS(MASS::rlm(carb ~ wt, mtcars), "{tmp_path}/robust.rds")
    write.csv2(trees, "{tmp_path}/trees.csv")""")


def read_first_corrected(done):
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("row,y,fitted,leverage,pearson,corrected,adjusted,reliable\n")
    return pd.read_csv(io.StringIO(done.stdout)).corrected[0]


def test_correct_and_fit_print_csv_when_piped(command):
    formula = "Volume ~ log(Girth) + log(Height)"
    fit = "fit", "trees.csv", "--formula", formula, "--family", "Gamma", "--link", "log"
    for arguments in (
        ("correct", "trees.rds"),
        (*fit, "--save", "new.rds"),
        ("correct", "new.rds"),
    ):
        assert read_first_corrected(command(*arguments)) == pytest.approx(
            0.0205027642673409, rel=1e-10
        )


def test_names_survive_the_c_locale(command, tmp_path):
    (tmp_path / "é.csv").write_text(",größe,y\nä,1,1.5\nb,2,1.9\nc,3,3.7\nd,5,4.1\n", "utf-8")
    environment = os.environ | {"LC_ALL": "C"}
    fitted = command("fit", "é.csv", "--formula", "y ~ größe", "--save", "é.rds", env=environment)
    assert '\n"ä",1.5,' in fitted.stdout
    assert command("correct", "é.rds", env=environment).stdout == fitted.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["robust.rds"], "a robust fit"),
        (["nowhere.rds"], "does not exist"),
        (["trees.rds", "-o", "trees.rds"], "would destroy the input"),
        (["trees.rds", "-o", "table.doc"], "Cannot tell a format"),
        (["trees.rds", "--dispersion", "mle"], "dispersion must be"),
    ],
)
def test_bad_input_exits_with_two(command, arguments, message):
    done = command("correct", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_validate_and_doctor(command):
    passed = command("validate", "trees.rds")
    assert passed.returncode == 0
    assert all(word in passed.stdout for word in ("Passed", "rpy2", "BLAS", "leverage"))
    assert command("validate", "trees.rds", "--tolerance", "1e-30").returncode == 1
    assert command("doctor").returncode == 0


def test_validate_prints_a_line_for_each_model_of_a_directory(r, command, tmp_path):
    r(f'saveRDS(list(a = lm(cars), b = lm(trees)), "{tmp_path}/fits.rds")')
    done = command("validate", ".", "nowhere.rds")
    assert [line.partition(": the worst")[0] for line in done.stdout.splitlines()] == [
        "fits.rds a: Passed",
        "fits.rds b: Passed",
        "trees.rds: Passed",
    ]
    assert done.returncode == 2
    assert "robust.rds: " in done.stderr
    assert "nowhere.rds" in done.stderr
    assert command("validate", "fits.rds").returncode == 0
    assert command("validate", "fits.rds", "--name", "b").stdout.startswith("fits.rds b: Passed")
    assert command("validate", "f*.rds", "--tolerance", "1e-30").stdout.count("FAILED") == 2


def test_diagnose_and_study_write_their_files(command, tmp_path):
    done = command("diagnose", "trees.rds", "--seed", "1", "-o", "r.html", "-o", "r.pdf")
    assert "No evidence against the model" in done.stdout
    assert (tmp_path / "r.pdf").read_bytes().startswith(b"%PDF")
    assert command("study", "--out", "s", "--replicates", "500", "--seed", "1").returncode == 0
    assert {"table4.csv", "table7.csv", "figure2.png"} < {
        p.name for p in (tmp_path / "s").iterdir()
    }


def test_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "pearsoncorr", "--help"]
    imported = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    assert "typer" in imported
    assert not [name for name in ("pandas", "scipy", "rpy2") if f" {name}" in imported]


def test_fit_takes_counts_and_says_which_outcome_is_the_event(r, command, tmp_path):
    r(f"""d <- transform(MASS::quine, Lrn = replace(Lrn, 1:2, NA))
    write.csv(d, "{tmp_path}/quine.csv", row.names = FALSE)""")
    counts = command("fit", "quine.csv", "--formula", "Days ~ Sex", "--family", "negative.binomial")
    pearson = r("residuals(MASS::glm.nb(Days ~ Sex, MASS::quine), 'pearson')")
    assert list(pd.read_csv(io.StringIO(counts.stdout)).pearson) == pytest.approx(list(pearson))
    binary = command("fit", "quine.csv", "--formula", "Lrn ~ Days", "--family", "binomial")
    assert "Event: SL, against AL." in binary.stderr
    assert "Rows left out: 2 (missing values)." in binary.stderr
