"""A diagnosed batch: its adjusted p-values, further refits, summary and index."""

import math
import re
from html import unescape
from urllib.parse import unquote

import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.batch import verdicts
from pearsoncorr.batch.manifest import Manifest, iter_summary_lines, write_index
from pearsoncorr.batch.task import ConversionOptions, FollowUp
from pearsoncorr.display import progress

OPTIONS = ConversionOptions("csv", "pearson", False, True, None, 0, False, True, True, 5)
MODELS = """set.seed(1); x <- 1:30 / 30
fit <- function(y) lm(y ~ x, data.frame(x, y, row.names = paste0("SECRET", 1:30)))
correct <- replicate(9, fit(x + rnorm(30)), simplify = FALSE)
outlying <- fit(replace(rnorm(30), 7, 9.876))
"""


def make_rows(pvalues, **fields):
    shared = {"status": "ok", "name": "", "position": 0, "replicates": 999, "report": "."}
    return [shared | {"source": f"/in/{k}", "pvalue": p} | fields for k, p in enumerate(pvalues)]


def read_index_cells(index):
    """The text of each cell of each model's line."""
    rows = re.findall(r"(?s)<tr class.*?</tr>", index.read_text("utf-8"))
    cells = (re.findall(r"(?s)<t[dh].*?</t[dh]>", row) for row in rows)
    return [[unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in cells]


def test_the_adjustment_is_that_of_r(r):
    rows = verdicts.control_false_discoveries(
        make_rows([0.04, 0.001, math.nan, 0.025, 0.6], fault="shape")
    )
    expected = list(r("p.adjust(c(0.04, 0.001, 0.025, 0.6), 'BH')"))
    assert "rejected" not in rows.pop(2)
    assert [row["adjusted_pvalue"] for row in rows] == pytest.approx(expected)
    assert [row["rejected"] for row in rows] == [False, True, True, False]
    assert [row["fault"] for row in rows] == ["", "shape", "shape", ""]


@pytest.mark.parametrize(
    ("models", "bad", "expected"),
    [
        (5, 1, []),
        (30, 14, []),
        (30, 1, [6_000]),
        (1_000, 1, [5_999, 35_999, 200_000]),
        (10_000, 1, [5_999, 35_999, 215_999, 1_000_000]),
    ],
)
def test_only_a_model_at_the_floor_gets_more_refits(tmp_path, models, bad, expected):
    rows, counts = make_rows([0.004] * bad + [0.011] * min(models // 30, 3) + [0.5] * models), []
    rows = rows[:models]
    while more := [
        (source, follow_up.replicates)
        for source, follow_up in verdicts.plan_follow_ups(
            verdicts.control_false_discoveries(rows), OPTIONS, tmp_path
        )
        if not follow_up.needs_report
    ]:
        ((source, count),) = more
        assert source == "/in/0"
        counts.append(count)
        rows[0] |= {"replicates": count, "pvalue": 4 / (count + 1)}
    assert counts == expected
    assert verdicts.control_false_discoveries(rows)[0]["rejected"]
    assert not verdicts.build_refit_warnings(verdicts.control_false_discoveries(rows))


def test_a_rejected_model_is_diagnosed_as_before_for_its_report(tmp_path):
    rows = make_rows([0.02, 0.02, 0.02, 0.5])
    rows[1]["replicates"], rows[2]["report"] = 0, "there"
    (tmp_path / "there").touch()
    assert list(
        verdicts.plan_follow_ups(verdicts.control_false_discoveries(rows), OPTIONS, tmp_path)
    ) == [
        ("/in/0", FollowUp(0, 999, needs_report=True)),
        ("/in/1", FollowUp(0, None, needs_report=True)),
    ]


def test_failures_and_faults_that_matter_come_first(tmp_path):
    rows = make_rows([0.9, 0.8, math.nan, *[1e-20] * 4, 1e-3, 1e-4, 0.5], fault="shape")
    rows[0] |= {"warnings": "Separated.", "warning_kinds": ["separation"]}
    rows[7] |= {"harmed": ["means"], "matters_for": "means", "fault": "curvature"}
    rows[8] |= {"harmed": ["errors", "limits"], "matters_for": "errors, limits"}
    rows[9] = {"source": "/in/a/9", "status": "failed", "reason": "<SECRET>"}
    rows = Manifest.from_rows(verdicts.control_false_discoveries(rows), OPTIONS).rows
    write_index(rows, index := tmp_path / "index.html", out=tmp_path, with_rows=True)
    assert [line[0] for line in read_index_cells(index)] == ["a/9", *"783456201"]
    assert read_index_cells(index)[0][-1] == "<SECRET>"
    assert "1 failed, 6 rejected, 1 no verdict, 2 not rejected." in index.read_text("utf-8")
    write_index(rows, index, out=tmp_path, with_rows=False)
    assert "SECRET" not in index.read_text("utf-8")

    first, _, third, _, _, faults, warned = iter_summary_lines(rows)
    assert first == "Rejected: 7: curvature, which matters for its means (adjusted p 0.0013)."
    assert third == "Rejected: 3: shape (adjusted p < 1e-15)."
    assert faults == "Failed tests: shape in 5, curvature in 1."
    assert warned == "1 with a warning on separation: 0."


def test_a_growing_batch_is_judged_as_a_whole(r, tmp_path):
    (directory := tmp_path / "in").mkdir()
    index = (out := tmp_path / "out") / "index.html"
    r(f"{MODELS}; saveRDS(list(correct[[1]], `<b>` = outlying), '{directory}/a #&.rds')")
    first = pc.convert(directory, out, jobs=1, diagnose=True)
    assert first["pvalue"][1] >= 1 / 1000

    r(f"{MODELS}; saveRDS(correct[-1], '{directory}/correct.rds')")
    second = pc.convert(directory, out, jobs=1, diagnose=True)
    expected = pc.diagnose(r(f"{MODELS}; outlying"), replicates=2000, rng=0).pvalue
    assert second.attrs["reused"] == 1
    for manifest in (second, pd.read_csv(out / "manifest.csv")):
        assert list(manifest)[-4:] == ["adjusted_pvalue", "rejected", "fault", "matters_for"]
        (row,) = manifest[manifest["rejected"]].itertuples()
        assert (row.Index, row.fault, row.pvalue) == (1, "outlier", pytest.approx(expected))
        assert row.remedy == "Check row SECRET7 first"
        assert row.adjusted_pvalue == pytest.approx(10 * expected)
    assert len(lines := read_index_cells(index)) == 10
    assert lines[0][:2] == ["a #&.rds <b>", "rejected"]
    assert "SECRET7" in lines[0][-1]
    (link,) = re.findall(r'href="([^"#]*report.html)"', index.read_text("utf-8"))
    assert "2,000 at dispersion" in (out / unquote(link)).read_text("utf-8")


def test_a_model_that_only_the_diagnosis_refuses_is_counted_as_written(r, tmp_path, command):
    r(f"saveRDS(glm(c(3, 8, 5) ~ gl(3, 1), poisson), '{tmp_path}/m.rds')")
    printed = command("convert", "m.rds", "--out", "out", "--diagnose").stderr
    assert "\n0 converted, 1 failed (1 with files written); " in printed
    assert (tmp_path / "out" / "m.npz").exists()


def test_without_rows_nothing_names_one_and_given_replicates_are_kept(r, tmp_path, command):
    separated = "glm(y ~ g, poisson, data.frame(g = gl(2, 10), y = c(rep(0, 10), rpois(10, 5))))"
    fits = f"list(w = outlying, s = {separated}, o = correct[[1]])"
    r(f"{MODELS}; saveRDS({fits}, '{tmp_path}/m.rds')")
    line = "convert", "m.rds", "--out", "out", "--no-rows", "--diagnose", "--replicates"
    printed = command(*line, 39).stderr
    assert "Too few refits were made to judge 1 of the" in " ".join(printed.split())
    printed = command(*line, 399).stderr
    assert printed.startswith("Rejected: m.rds w: outlier")
    assert "\n1 with a warning on separation: m.rds s.\n" in printed
    assert "\n3 converted, 0 failed; 1 rejected" in printed
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert [path.name for path in files if path.suffix == ".html"] == ["index.html"]
    assert not any(re.search(rb"SECRET|9\.876\b", path.read_bytes()) for path in files)
    assert read_index_cells(tmp_path / "out" / "index.html")[0][-1].endswith(
        "of the kind outliers."
    )


def test_curves_past_the_limit_change_no_pvalue(r, monkeypatch):
    model = pc.load(r("lm(dist ~ speed, cars)"))
    whole, few = (pc.diagnose(model, replicates=count, rng=1) for count in (199, 59))
    monkeypatch.setattr("pearsoncorr.diagnostics.calibration._MAX_QQ_CURVES", 59)
    limited = pc.diagnose(model, replicates=199, rng=1, chunk_size=25)
    pd.testing.assert_frame_equal(limited.tests, whole.tests)
    pd.testing.assert_frame_equal(limited.qq, few.qq)


@pytest.mark.parametrize("is_worker", [False, True])
def test_a_worker_draws_no_progress_bar(monkeypatch, capsys, is_worker):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PROGRESS_DELAY_SECONDS", -1)
    monkeypatch.setattr(progress, "_is_hidden", False)
    if is_worker:
        progress.hide_progress()
    with progress.show_progress("Refitting", 2) as advance:
        advance(1)
    assert ("Refitting" in capsys.readouterr().err) != is_worker


def test_your_own_index_is_left_alone(tmp_path):
    (tmp_path / "m.rds").write_text("unread")
    (tmp_path / "index.html").write_text("<title>Mine</title>")
    with pytest.raises(pc.InputError, match=r"index\.html was not written by pearsoncorr"):
        pc.convert(tmp_path / "m.rds", tmp_path, diagnose=True)
