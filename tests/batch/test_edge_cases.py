"""Unusual names, name conflicts, and workers that die before their first task."""

import os
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.batch.planning import compute_relative_paths

# rpy2 also runs Rscript as it starts, and that must live.
EMBEDDED = 'commandArgs()[1] == "rpy2"'


@pytest.fixture
def input_directory(r, tmp_path):
    (tmp_path / "in").mkdir()
    r(f'saveRDS(lm(mpg ~ wt, mtcars), "{tmp_path}/in/fit.rds")')
    return tmp_path / "in"


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere, names must be Unicode.")
def test_a_name_that_is_not_utf8_does_not_cost_the_manifest(input_directory, tmp_path):
    (input_directory / os.fsdecode(b"caf\xe9.rds")).write_bytes(
        (input_directory / "fit.rds").read_bytes()
    )
    manifest = pc.convert(input_directory, tmp_path / "out", jobs=1)
    assert list(manifest.status) == ["ok", "ok"]
    assert "caf" in (tmp_path / "out" / "manifest.csv").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's limit on a path's length.")
def test_a_directory_that_cannot_be_read_is_not_passed_over_in_silence(
    input_directory, tmp_path, monkeypatch
):
    monkeypatch.chdir(input_directory)
    for _ in range(17):  # Too deep to open by its path: unlike a lack of rights, that stops root.
        Path(name := "d" * 250).mkdir()
        monkeypatch.chdir(name)
    monkeypatch.chdir(tmp_path)
    with pytest.warns(pc.PearsonCorrWarning, match="Any models in it were left out"):
        assert list(pc.convert(input_directory, tmp_path / "out", jobs=1).status) == ["ok"]


def test_a_users_own_arrays_and_table_are_not_overwritten(input_directory):
    np.savez(input_directory / "fit.npz", mine=[1])
    (input_directory / "fit.csv").write_text("mine")
    assert list(pc.convert(input_directory, input_directory, jobs=1).status) == ["ok"]
    assert (input_directory / "fit.csv").read_text() == "mine"
    with np.load(input_directory / "fit.npz") as arrays:
        assert list(arrays) == ["mine"]


def test_one_of_several_models_does_not_overwrite_an_input(r, input_directory):
    r(f'fit <- lm(trees); saveRDS(list(a = fit, b = fit), "{input_directory}/fits.rds")')
    pc.load(input_directory / "fit.rds").save(input_directory / "fits@a.npz")
    manifest = pc.convert(
        [input_directory / "fits.rds", input_directory / "fits@a.npz"], input_directory, jobs=1
    )
    assert list(manifest.status) == ["ok"] * 3
    assert pc.load(input_directory / "fits@a.npz").n == 32


def make_r_crash_on_start(tmp_path, monkeypatch, condition):
    """Make R kill its process as it starts, whenever the R expression `condition` holds."""
    profile = tmp_path / "Rprofile"
    profile.write_text(f"if ({EMBEDDED} && {condition}) tools::pskill(Sys.getpid(), 9)\n")
    monkeypatch.setenv("R_PROFILE", str(profile))


def test_a_worker_that_dies_while_starting_is_replaced(input_directory, tmp_path, monkeypatch):
    make_r_crash_on_start(tmp_path, monkeypatch, f'dir.create("{tmp_path}/died", FALSE)')
    assert list(pc.convert(input_directory, tmp_path / "out", jobs=1).status) == ["ok"]
    assert (tmp_path / "died").exists()


def test_workers_that_never_start_end_the_run(input_directory, tmp_path, monkeypatch):
    make_r_crash_on_start(tmp_path, monkeypatch, "TRUE")
    with pytest.raises(pc.SetupError, match="could not start"):
        pc.convert(input_directory, tmp_path / "out", jobs=1)


def test_the_manifest_keeps_text_as_text_and_has_the_types_of_the_result(
    r, input_directory, tmp_path
):
    r(f"""fit <- lm(mpg ~ wt, mtcars)
    saveRDS(list(`=a,"b"` = fit, c = MASS::rlm(carb ~ wt, mtcars)), "{input_directory}/two.rds")""")
    manifest = pc.convert(input_directory / "two.rds", tmp_path / "out", jobs=1)
    written = pd.read_csv(tmp_path / "out" / "manifest.csv", dtype_backend="numpy_nullable")
    assert list(manifest.name) == ['=a,"b"', "c"]
    assert list(written.name) == ['\'=a,"b"', "c"]
    for table in (manifest, written):
        assert table.n.equals(pd.Series([32, None], dtype="Int64"))
        assert table.dispersion[0] == pytest.approx(9.277398)


@pytest.mark.parametrize("table", ["csv", "parquet"])
def test_data_beside_a_saved_copy_are_not_overwritten(input_directory, table):
    pc.load(input_directory / "fit.rds").save(input_directory / "fit.npz")
    (input_directory / f"fit.{table}").write_text("mine")
    assert list(pc.convert(input_directory, input_directory, jobs=1, table=table).status) == ["ok"]
    assert (input_directory / f"fit.{table}").read_text() == "mine"


def test_a_users_own_manifest_is_not_overwritten(input_directory):
    (input_directory / "manifest.csv").write_text("mine")
    with pytest.raises(pc.InputError, match="would be lost"):
        pc.convert(input_directory, input_directory)
    assert (input_directory / "manifest.csv").read_text() == "mine"


@pytest.mark.parametrize("models", ["fit", "list(a = fit, b = fit)"])
def test_the_copies_of_a_source_that_has_gone_remain(r, tmp_path, models):
    for year, data in (("2024", "cars"), ("2025", "trees")):
        path = tmp_path / year / "fit.rds"
        path.parent.mkdir()
        r(f'fit <- lm({data}); saveRDS({models}, "{path}")')
        pc.convert(path, tmp_path / "out", jobs=1)
        path.unlink()
    assert {pc.load(path).n for path in (tmp_path / "out").glob("*.npz")} == {50, 31}


@pytest.mark.parametrize("table", ["csv", "parquet"])
def test_outputs_keep_their_names_when_the_record_or_the_source_moves(
    input_directory, tmp_path, table
):
    def convert_and_list_outputs(source):
        return list(pc.convert(source, tmp_path / "out", jobs=1, table=table).outputs)

    first = convert_and_list_outputs(input_directory)
    # Without a journal, only files that are identical to the new outputs are taken over.
    (tmp_path / "out" / ".pearsoncorr").rename(tmp_path / "record")
    for path in (tmp_path / "out").glob("*.csv"):
        if path.stem != "fit":
            path.unlink()
    assert (
        first
        == convert_and_list_outputs(input_directory)
        == convert_and_list_outputs(input_directory.rename(tmp_path / "moved"))
    )
    assert len(pd.read_csv(tmp_path / "out" / "manifest.csv")) == 1


def test_a_later_run_keeps_the_pvalues_of_an_earlier_one(input_directory, tmp_path):
    pc.convert(input_directory, tmp_path / "out", jobs=1, diagnose=True, replicates=19)
    (input_directory / "other.rds").write_bytes((input_directory / "fit.rds").read_bytes())
    assert "pvalue" not in pc.convert(input_directory / "other.rds", tmp_path / "out", jobs=1)
    assert list(pd.read_csv(tmp_path / "out" / "manifest.csv").pvalue.notna()) == [True, False]


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("c:/FITS/b/m.rds", ["a/m.rds", "b/m.rds"]),
        ("D:/fits/a/m.rds", ["C/fits/a/m.rds", "D/fits/a/m.rds"]),
        ("//host/share/m.rds", ["C/fits/a/m.rds", "host/share/m.rds"]),
    ],
)
def test_inputs_on_two_drives_get_a_directory_each(second, expected):
    files = [PureWindowsPath("C:/fits/a/m.rds"), PureWindowsPath(second)]
    below = compute_relative_paths(files, [file.parent for file in files])
    assert [path.as_posix() for path in below.values()] == expected
