"""No output replaces an input or a saved model, and a failed write leaves the old file."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.files import write_atomically

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")

WRITE_WITH_SIZE_LIMIT = """
import resource, signal, sys
from pathlib import Path
import pearsoncorr as pc

def fit(**options):
    return pc.fit("Volume ~ Girth", pc.read_table("trees.csv"), **options)

model = fit()
writers = {
    "saved.rds": lambda path: fit(save=path),
    "model.npz": model.save,
    "export.json": lambda path: pc.export(model, path),
    "plot.png": pc.score(model, "trees.csv").save,
    "report.html": pc.score(model, "trees.csv").save,
}
for suffix in "csv", "parquet", "json", "xlsx", "rds":
    writers[f"table.{suffix}"] = pc.correct(model).save
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for name, write in writers.items():
    write(name)
    content = Path(name).read_bytes()
    for limit in 0, len(content) - 20:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            write(name)
        except pc.InputError as error:
            print(str(error).startswith(f"Cannot write {name}"), Path(name).read_bytes() == content)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
"""


@pytest.fixture(autouse=True)
def input_directory(r, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    r(f"""saveRDS(glm(Volume ~ Girth, Gamma("log"), trees), "{tmp_path.as_posix()}/fit.rds")
    saveRDS(trees, "{tmp_path.as_posix()}/trees.rds")
    write.csv(trees, "{tmp_path.as_posix()}/trees.csv", row.names = FALSE)""")


def assert_write_is_refused(write, path, message="would destroy the input"):
    content = Path(path).read_bytes()
    with pytest.raises(pc.InputError, match=message):
        write(path)
    assert Path(path).read_bytes() == content


def fit_trees(path="trees.csv", **options):
    return pc.fit("Volume ~ Girth", pc.read_table(path).query("Height > 0"), **options)


def read_clusters():
    return pc.read_table("trees.csv")["Height"]


@pytest.mark.parametrize(
    ("compute", "path"),
    [
        (lambda: pc.load("fit.rds"), "fit.rds"),
        (lambda: pc.correct("fit.rds"), "fit.rds"),
        (lambda: pc.correct(pc.load("fit.rds")), "fit.rds"),
        (lambda: pc.diagnose("fit.rds", replicates=19, rng=1), "fit.rds"),
        (lambda: pc.score("fit.rds", "trees.csv"), "fit.rds"),
        (lambda: pc.score("fit.rds", "trees.csv"), "trees.csv"),
        (lambda: pc.score("fit.rds", pc.read_table("trees.csv").head(9)), "trees.csv"),
        (lambda: pc.correct("fit.rds", data=pc.read_table("trees.csv")), "trees.csv"),
        (lambda: pc.correct("fit.rds", cluster=read_clusters()), "trees.csv"),
        (lambda: pc.diagnose("fit.rds", against={"h": read_clusters()}, rng=1), "trees.csv"),
        (fit_trees, "trees.csv"),
        (lambda: pc.correct(fit_trees()), "trees.csv"),
        (lambda: pc.score(fit_trees(), pd.DataFrame({"Girth": [12.0]})), "trees.csv"),
    ],
)
@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
def test_a_result_does_not_replace_its_input(compute, path, tmp_path, monkeypatch):
    result = compute()
    assert_write_is_refused(result.save, path)
    (tmp_path / "other").mkdir()
    monkeypatch.chdir("other")
    assert_write_is_refused(result.save, f"../{path}")
    result.save(path)
    assert Path(path).stat().st_size > 0


def test_fit_export_and_study_do_not_replace_their_inputs():
    assert_write_is_refused(lambda path: fit_trees("trees.rds", save=path), "trees.rds")
    Path("trees.csv").rename("overview.csv")
    model = fit_trees("overview.csv")
    study = pc.study(model, replicates=19, rng=1)
    assert_write_is_refused(lambda _: study.save("."), "overview.csv")
    model.save("model.json")
    assert_write_is_refused(lambda path: pc.export(pc.load(path), path), "model.json")


@posix_only
@pytest.mark.parametrize("make_link", [os.symlink, os.link])
def test_an_input_is_recognised_through_a_link(make_link):
    make_link("trees.csv", "link.csv")
    assert_write_is_refused(pc.score("fit.rds", "trees.csv").save, "link.csv")
    assert_write_is_refused(pc.score("fit.rds", "link.csv").save, "trees.csv")


def test_a_table_replaces_a_table_but_not_a_saved_model(r, tmp_path):
    model = fit_trees()
    pc.export(model, "export.json")
    model.save("model.parquet")
    r(f"""local({{fit <- lm(dist ~ speed, cars)
    save(fit, file = "{tmp_path.as_posix()}/workspace.rds")
    saveRDS(data.frame(fit = I(list(fit))), "{tmp_path.as_posix()}/nested.rds")}})""")
    result = pc.correct(model)
    for path in "fit.rds", "export.json", "model.parquet", "workspace.rds", "nested.rds":
        assert_write_is_refused(result.save, path, "holds a saved model")
    for path in ["table.rds", "table.json", "table.xlsx"] * 2:
        result.save(path)
    assert len(pc.read_table("table.rds", columns=[])) == 31


def test_the_input_path_stays_out_of_the_users_files_and_does_not_affect_concat():
    Path("a.csv").write_text("g,y\n a,1\n")
    Path("b.csv").write_text("g,y\n b,2\n")
    frame = pd.concat([pc.read_table("a.csv"), pc.read_table("b.csv")])
    assert frame.attrs["pearsoncorr"] == {"g": {"was_trimmed": True}}
    frame.to_pickle("frame.pickle")
    assert b"a.csv" not in frame.to_parquet() + Path("frame.pickle").read_bytes()


@posix_only
def test_a_short_write_is_reported_and_keeps_the_old_file():
    output = subprocess.check_output([sys.executable, "-c", WRITE_WITH_SIZE_LIMIT], text=True)
    assert output.splitlines() == ["True True"] * 20
    assert not list(Path().glob(".partial-*"))


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_permissions_and_its_symbolic_link(mode):
    Path("trees.csv").chmod(mode)
    Path("link.csv").symlink_to("trees.csv")
    with write_atomically(Path("link.csv")) as temporary:
        temporary.write_text("new")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600
    assert Path("link.csv").is_symlink()
    assert Path("trees.csv").read_text() == "new"
    assert stat.S_IMODE(Path("trees.csv").stat().st_mode) == mode


@posix_only
def test_a_new_file_gets_the_default_permissions():
    Path("expected").touch()
    pc.correct("fit.rds").save("table.rds")
    assert Path("table.rds").stat().st_mode == Path("expected").stat().st_mode


@posix_only
def test_a_named_pipe_is_not_replaced():
    os.mkfifo("pipe.csv")
    with pytest.raises(pc.InputError, match="not a regular file"):
        pc.correct("fit.rds").save("pipe.csv")
    assert Path("pipe.csv").is_fifo()
