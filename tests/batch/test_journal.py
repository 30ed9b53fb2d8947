"""`convert` replaces only files that its journal records as its own and unchanged."""

import os
import shutil
from pathlib import Path

import pytest

import pearsoncorr as pc
from pearsoncorr.batch.journal import Journal

VERSION4 = Path(__file__).parents[1] / "compatibility" / "version4"


@pytest.fixture
def source(r, tmp_path):
    r(f'saveRDS(lm(dist ~ speed, cars), "{tmp_path}/fit.rds")')
    return tmp_path / "fit.rds"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def edit_one_byte(path):
    content = path.read_bytes()[:-2] + b"#\n"
    path.write_bytes(content)
    return content


def test_an_edited_table_is_kept_and_the_new_one_gets_a_suffix(source, out):
    pc.convert(source, out, jobs=1)
    edited = edit_one_byte(out / "fit.csv")
    first, second = (pc.convert(source, out, jobs=1, force=force) for force in (False, True))
    assert (out / "fit.csv").read_bytes() == edited
    (table,) = out.glob("fit-*.csv")
    assert first.outputs[0] == second.outputs[0] == f"fit.npz; {table.name}"
    assert "fit.csv is not an unchanged output" in first.warnings[0]


def test_a_table_of_another_command_is_kept(source, out):
    out.mkdir()
    pc.correct(source, studentized=True).save(out / "fit.csv")
    pc.convert(source, out, jobs=1)
    assert "studentized" in (out / "fit.csv").read_text()


def test_an_edited_manifest_stops_the_run(source, out):
    pc.convert(source, out, jobs=1)
    edited = edit_one_byte(out / "manifest.csv")
    with pytest.raises(pc.InputError, match="has been edited"):
        pc.convert(source, out, jobs=1)
    assert (out / "manifest.csv").read_bytes() == edited


def test_a_copied_directory_is_resumed(source, out, tmp_path):
    pc.convert(source, out, jobs=1)
    copy = shutil.copytree(out, tmp_path / "copy", copy_function=shutil.copy)
    assert pc.convert(source, copy, jobs=1).attrs["reused"] == 1


@pytest.mark.skipif(os.name != "posix", reason="It needs permission bits.")
def test_a_replaced_output_keeps_its_permissions(source, out):
    pc.convert(source, out, jobs=1)
    (out / "fit.npz").chmod(0o600)
    pc.convert(source, out, jobs=1, force=True)
    assert (out / "fit.npz").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("method", ["_add_fingerprints", "_append_record"])
def test_an_export_keeps_its_name_after_an_interruption(r, source, out, monkeypatch, method):
    """The two methods run just before and just after a file is moved to its final name."""
    original = getattr(Journal, method)

    def interrupt(journal, entry):
        if "source" in entry or hasattr(entry.get("fit.json"), "digest"):
            raise KeyboardInterrupt
        original(journal, entry)

    pc.convert(source, out, jobs=1, rows=False)
    r(f'saveRDS(lm(Volume ~ Girth, trees), "{source}")')
    with monkeypatch.context() as patch:
        patch.setattr(Journal, method, interrupt)
        with pytest.raises(KeyboardInterrupt):
            pc.convert(source, out, jobs=1, rows=False)
    r(f'saveRDS(lm(mpg ~ wt, mtcars), "{source}")')
    pc.convert(source, out, jobs=1, rows=False)
    assert [path.name for path in out.rglob("*.json")] == ["fit.json"]
    assert "mpg ~ wt" in (out / "fit.json").read_text()


def test_edits_in_a_directory_of_an_earlier_release_are_kept(tmp_path):
    project = shutil.copytree(VERSION4, tmp_path / "project")
    journal = project / "out" / ".pearsoncorr" / "journal.jsonl"
    journal.write_text(journal.read_text().replace("/tmp/project", project.as_posix()))
    with (table := project / "out" / "motor" / "fit.csv").open("a") as file:
        file.write("checked\n")
    pc.convert(project / "in", project / "out", jobs=1)
    assert table.read_text().endswith("checked\n")
    assert [path.parent.name for path in project.glob("out/**/*-*.*")] == ["motor"]


def test_an_old_residual_table_with_the_name_of_a_summary_is_kept(source, tmp_path):
    project = shutil.copytree(VERSION4, tmp_path / "project")
    journal, table = project / "out/.pearsoncorr/journal.jsonl", project / "out/coefficients.csv"
    journal.write_text(journal.read_text().replace("motor/fit.csv", table.name))
    expected = (project / "out/motor/fit.csv").rename(table).read_bytes()
    with pytest.raises(pc.InputError, match=r"residual table of .*fit\.rds"):
        pc.convert(source, project / "out", jobs=1)
    assert table.rename(tmp_path / "moved.csv").read_bytes() == expected
    for _ in range(2):
        pc.convert(source, project / "out", jobs=1)
    assert table.read_text().startswith("source,name,coefficient")


def test_a_note_in_the_manifest_of_an_earlier_release_stops_the_run(tmp_path):
    project = shutil.copytree(VERSION4, tmp_path / "project")
    with (project / "out" / "manifest.csv").open("a") as file:
        file.write("checked\n")
    with pytest.raises(pc.InputError, match="has been edited"):
        pc.convert(project / "in", project / "out", jobs=1)


def test_other_formats_and_reports_become_stale_with_their_source(r, source, out):
    r(f'saveRDS(lm(exp(dist / 10) ~ speed, cars), "{source}")')
    pc.convert(source, out, jobs=1, diagnose=True, replicates=99)
    assert "stale" not in pc.convert(source, out, jobs=1, table="parquet").warnings[0]
    r(f'saveRDS(lm(mpg ~ wt, mtcars), "{source}")')
    manifest = pc.convert(source, out, jobs=1, table="parquet")
    assert manifest.warnings[0].endswith("stale: fit.csv, fit.report.html.")


def test_a_qs_file_is_reported(source, out):
    source.with_name("south.qs").write_bytes(bytes.fromhex("0b0e0a0c") + bytes(60))
    manifest = pc.convert(source.parent, out, jobs=1)
    assert list(manifest.status) == ["ok", "failed"]
    assert "qs2 package" in manifest.reason[1]
