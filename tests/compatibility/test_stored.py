"""What the releases stored still opens. The R script beside item directory says how it was made."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

STORED = Path(__file__).parent
VERSION3 = STORED / "version3"
VERSION4 = STORED / "version4"
WRITTEN_IN = "/tmp/project/"

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


def copy_project(version, tmp_path, out="out", has_moved=False):
    """A stored project, with its journal pointed at the copy or at sources that are gone."""
    project = shutil.copytree(STORED / version, tmp_path / "project")
    journal = project / out / ".pearsoncorr" / "journal.jsonl"
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    for record in records:
        source = project / record["source"].removeprefix(WRITTEN_IN)
        os.utime(source, ns=(record["inputs"]["source"][1],) * 2)  # Git keeps no times.
        for item in (record, *record["rows"]):
            item["source"] = str(tmp_path / "gone" / source.name if has_moved else source)
    journal.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return project


def assert_gives_its_stored_table(model, name):
    stored = pd.read_csv((STORED / name).with_suffix(".csv"), index_col=0)
    if stored["corrected"].isna().all():  # The release corrected only families with a density.
        stored = stored.drop(columns=["corrected", "reliable"])
    else:  # The releases stored the formula's value in unreliable rows too.
        stored["corrected"] = stored["corrected"].where(stored["reliable"], stored["pearson"])
    table = pc.correct(model, studentized=True).table
    np.testing.assert_allclose(table[stored.columns].astype(float), stored.astype(float), 1e-9)
    assert list(table.index.astype(str)) == [str(row).split(" 00:")[0] for row in stored.index]


@pytest.mark.parametrize(
    "name", sorted(p.relative_to(STORED) for p in STORED.rglob("*.npz")), ids=str
)
def test_a_stored_model_opens_whole_and_can_be_saved_again(name, tmp_path):
    pc.load(STORED / name).save(tmp_path / "again.npz")
    with np.load(STORED / name) as arrays:
        metadata = json.loads(arrays["metadata"].item())
        for model in map(pc.load, (STORED / name, tmp_path / "again.npz")):
            assert_gives_its_stored_table(model, name)
            for field in ("X", "y", "eta", "weights", "offset", "coefficients", "positions"):
                np.testing.assert_array_equal(getattr(model, field), arrays.get(field))
            for field in ("column_names", "aliased", "notes"):
                assert list(getattr(model, field)) == metadata[field]
            for field in ("formula", "omitted", "converged", "provenance"):
                assert getattr(model, field) == metadata[field]
            levels = {name: list(item.categories) for name, item in model.factors.items()}
            assert levels == metadata["factors"]


@pytest.mark.parametrize(
    "name", ["motor/fit", *(f"several@{item}" for item in ("curved", "dated", "linear", "zeros"))]
)
def test_a_stored_model_predicts_as_it_did(name, tmp_path):
    directory = STORED / "version2"
    stored = pd.read_csv(directory / "predicted" / f"{name}.csv", index_col=0).astype(float)
    pc.load(path := directory / "out" / f"{name}.npz").save(tmp_path / "again.npz")
    # The release took the limits of a model with zeros at Pearson's dispersion, which was wrong.
    columns = ["fitted", "extrapolated"] if name.endswith("zeros") else stored.columns
    for model in (path, tmp_path / "again.npz"):
        table = pc.predict(model, pc.read_table(directory / "new.csv"))
        np.testing.assert_allclose(table[columns].astype(float), stored[columns], 1e-7)


def list_table_names(directory):
    return sorted(path.relative_to(directory).with_suffix("") for path in directory.rglob("*.csv"))


@pytest.mark.parametrize("name", list_table_names(VERSION3 / "predicted"), ids=str)
def test_a_stored_model_and_its_export_predict_as_they_did(name):
    stored = pd.read_csv(VERSION3 / "predicted" / f"{name}.csv", index_col=0).astype(float)
    if name.name == "tables@both":  # These are fitted rows, which the release called extrapolated.
        stored["extrapolated"] = 0.0
    for model in (VERSION3 / "out" / f"{name}.npz", VERSION3 / "exported" / f"{name}.json"):
        table = pc.predict(model, VERSION3 / "new.csv", empirical=False)
        np.testing.assert_allclose(table[stored.columns].astype(float), stored, 1e-7)


@pytest.mark.parametrize("name", list_table_names(VERSION3 / "empirical"), ids=str)
def test_a_stored_export_keeps_its_empirical_limits(name):
    stored = pd.read_csv(VERSION3 / "empirical" / f"{name}.csv", index_col=0).astype(float)
    table = pc.predict(VERSION3 / "exported" / f"{name}.json", VERSION3 / "new.csv", empirical=True)
    np.testing.assert_allclose(table[stored.columns].astype(float), stored, 1e-7)


@pytest.mark.parametrize("name", list_table_names(VERSION4 / "predicted"), ids=str)
@pytest.mark.parametrize(
    ("source", "directory", "empirical"),
    [
        ("out/{}.npz", "predicted", False),
        ("exported/{}.json", "from_export", False),
        ("exported/{}.json", "empirical", True),
    ],
)
def test_version4_files_give_their_stored_predictions(name, source, directory, empirical):
    stored = pd.read_csv(VERSION4 / directory / f"{name}.csv", index_col=0).astype(float)
    table = pc.predict(VERSION4 / source.format(name), VERSION4 / "new.csv", empirical=empirical)
    np.testing.assert_allclose(table[stored.columns].astype(float), stored, 1e-7)


@pytest.mark.parametrize("version", ["version3", "version4"])
def test_a_new_run_resumes_in_a_stored_directory_of_exports(tmp_path, version):
    project = copy_project(version, tmp_path, "exported")
    before = set((project / "exported").rglob("*.json"))
    manifest = pc.convert(project / "in", project / "exported", jobs=1, rows=False)
    assert set(manifest["status"]) == {"ok"}
    assert {project / "exported" / name for name in manifest["outputs"]} == before
    assert set((project / "exported").rglob("*.json")) == before


@pytest.mark.parametrize("version", ["version1", "version2", "version3", "version4"])
@pytest.mark.parametrize("has_moved", [False, True])
def test_a_new_run_resumes_in_a_stored_output_directory(tmp_path, has_moved, version):
    project = copy_project(version, tmp_path, has_moved=has_moved)
    out = project / "out"
    before, old = set(out.rglob("*.*")), pd.read_csv(out / "manifest.csv")

    shutil.copy(project / "in" / "motor" / "fit.rds", project / "in" / "new.rds")
    returned = pc.convert(project / "in", out, jobs=1, validate=True, diagnose=True, replicates=19)

    new = pd.read_csv(out / "manifest.csv")
    for manifest in (new, returned):
        assert [name for name in manifest if name in old] == list(old)
    stable_columns = ["name", "status", "family", "link", "n", "rank", "dispersion", "outputs"]
    # Version 1's directory records a Poisson fit as refused, and it now converts.
    was_ok = ~old.source.str.endswith("counts.rds")
    is_new = new.source.str.endswith(("new.rds", "counts.rds"))
    assert list(new.status[is_new]) == ["ok"] * (1 + sum(~was_ok))
    both = (item[stable_columns].reset_index(drop=True) for item in (new[~is_new], old[was_ok]))
    pd.testing.assert_frame_equal(*(item.astype({"n": int, "rank": int}) for item in both))
    assert returned["can_predict"].all()
    added = {out / name for names in new.outputs[is_new] for name in names.split("; ")}
    summaries = {*out.rglob("*.html"), out / "coefficients.csv"}
    assert out / "index.html" in summaries
    assert len(pd.read_csv(out / "coefficients.csv")) == new["rank"].sum()
    changed = set(out.rglob("*.*")) ^ before
    assert {out / "new.npz", out / "new.csv"} <= added == changed - summaries
    for path in (path for path in before if path.suffix == ".npz"):
        assert_gives_its_stored_table(path, version / path.relative_to(project))


def test_sources_outside_a_run_gain_their_statistics(tmp_path):
    project = copy_project("version4", tmp_path)
    pc.convert(project / "in" / "tables.RData", project / "out", jobs=1)
    manifest = pd.read_csv(project / "out" / "manifest.csv").set_index("name")
    expected = pc.correct(project / "in" / "several.RData", name="theta").fit_statistics["aic"]
    assert manifest.loc["theta", "aic"] == pytest.approx(expected)
    assert len(pd.read_csv(project / "out" / "coefficients.csv")) == manifest["rank"].sum()
