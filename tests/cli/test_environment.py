"""A narrow terminal, awkward paths, a full disk, too little memory, and the wrong command."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import pearsoncorr as pc


@pytest.fixture
def model(r, tmp_path):
    r(f'saveRDS(glm(Volume ~ Girth, Gamma("log"), trees), "{tmp_path}/fit.rds")')
    return tmp_path / "fit.rds"


@pytest.mark.parametrize("columns", [60, 80])
def test_sentences_fit_the_terminal_with_their_words_whole(model, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    summary = pc.diagnose(model, replicates=99, rng=1).summary()
    opening = summary.to_text().split("\n\n")[:2]
    assert max(map(len, "\n".join(opening).splitlines())) <= columns
    assert summary.headline in " ".join(opening[1].split())


@pytest.mark.parametrize("line", [["-h"], ["convert", "-h"]])
def test_h_is_help(command, line):
    done = command(*line)
    assert (done.returncode, "Usage" in done.stdout) == (0, True)


@pytest.mark.parametrize("name", ["fit.rds", "fit.npz"])
def test_fit_points_to_correct_for_a_saved_model(model, command, name):
    pc.load(model).save(model.with_suffix(".npz"))
    done = command("fit", name, "--formula", "Volume ~ Girth")
    assert (done.returncode, "pearsoncorr correct" in done.stderr) == (2, True)


def test_a_tilde_means_home_in_inputs_and_outputs_alike(model, command, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(model.parent))
    assert "would destroy the input" in command("correct", "~/fit.rds", "-o", model).stderr
    pc.correct("~/fit.rds").save("~/table.csv")
    assert len(pc.read_table("~/table.csv")) == 31


@pytest.mark.skipif(os.name != "posix", reason="Windows takes any ~name for a user.")
def test_a_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("~old.csv").write_text("x\n7\n")
    assert pc.read_table("~old.csv").x.tolist() == [7]


@pytest.mark.parametrize("line", [["correct", "fit.rds", "-o"], ["convert", "--out", "out"]])
def test_a_path_that_the_system_refuses_is_one_error(model, command, line):
    done = command(*line, "x" * 300 + ".csv")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="Links need privileges there.")
@pytest.mark.parametrize("line", [["convert", "fit.rds", "--out", "loop"], ["correct", "~$m.rds"]])
def test_a_path_that_leads_nowhere_is_one_error(model, command, line):
    (model.parent / "loop").symlink_to("loop")
    done = command(*line)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="It needs /dev/full.")
@pytest.mark.parametrize("line", [["correct", "fit.rds"], ["--version"]])
def test_a_full_disk_behind_stdout_is_one_error(model, line):
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-m", "pearsoncorr", *line]
        done = subprocess.run(
            line, cwd=model.parent, stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert message.startswith("Error: Cannot write the output: No space left")


@pytest.mark.parametrize("language", ["en", "tr"])
def test_r_out_of_memory_is_not_called_damage(r, tmp_path, command, language):
    r(f'saveRDS(numeric(1.2e7), "{tmp_path}/big.rds")')
    limited = {"R_MAX_VSIZE": "80M", "LANGUAGE": language}
    done = command("correct", "big.rds", env=os.environ | limited)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: R ran out of memory")


def test_r_out_of_memory_is_not_called_trimming(r, tmp_path, command):
    r(f"""d <- data.frame(y = sin(1:1e5), f = gl(2, 1, 1e5)); fit <- lm(y ~ f, d, qr = FALSE)
        fit$model$f <- gl(200, 1, 1e5); fit$contrasts <- NULL
        saveRDS(fit, "{tmp_path}/big.rds")""")
    done = command("correct", "big.rds", env=os.environ | {"R_MAX_VSIZE": "100M"})
    assert done.stderr.startswith("Error: R ran out of memory")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_python_out_of_memory_is_not_called_damage(r, tmp_path, suffix):
    save = {".json": partial(pc.export, min_group_size=1), ".npz": pc.Model.save}[suffix]
    for name, levels in [("small", 2), ("big", 600)]:
        fit = r(f"lm(y ~ f, data.frame(y = sin(1:1800), f = gl({levels}, 1, 1800)))")
        save(pc.load(fit), tmp_path / f"{name}{suffix}")
    script = f"""
import resource, pandas, psutil, pearsoncorr as pc
rows = pandas.DataFrame(dict(f=["1"]))
pc.predict("small{suffix}", rows)  # So that the limit meets no import.
limit = psutil.Process().memory_info().vms + 2**21
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    pc.predict("big{suffix}", rows)
except pc.InputError as error:
    print(error)
"""
    message = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert message.startswith("Out of memory")


@pytest.mark.parametrize("name", ["", "convert", "predict"])
def test_help_shows_no_value_after_a_flag(command, name):
    help_text = command(*name.split(), "--help").stdout
    assert "--help" in help_text
    assert "bool" not in help_text.lower()
