"""The HTML report and the plots: escaping, size and omitted plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pearsoncorr as pc


def test_the_report_has_its_plots_and_escapes_labels(tmp_path):
    y = np.append(np.random.default_rng(1).normal(size=29), 30)
    labels = [f"<script>${row}^$" for row in range(30)]
    model = pc.Model.from_arrays(
        np.ones((30, 1)), y, family="gaussian", coefficients=[y.mean()], labels=labels
    )
    diagnosis = pc.diagnose(model, replicates=99, rng=1)
    diagnosis.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4
    for html in (page, diagnosis._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;$29" in html


@pytest.mark.parametrize("n", [30, 20_000])
def test_plots_draw_on_the_given_axes_with_a_bounded_number_of_marks(n):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(n), rng.uniform(size=n)])
    y = np.append(rng.normal(size=n - 1), 30)
    model = pc.Model.from_arrays(X, y, family="gaussian", coefficients=np.linalg.lstsq(X, y)[0])
    diagnosis = pc.diagnose(model, replicates=39, rng=1)
    for draw in (
        diagnosis.plot_qq,
        diagnosis.plot_residuals,
        diagnosis.plot_leverage,
        diagnosis.plot_correction,
    ):
        ax = Figure().add_subplot()
        assert draw(ax=ax) is ax
        assert str(n - 1) in [label.get_text() for label in ax.texts]
        assert sum(len(line.get_xdata()) for line in ax.lines) < 3000


def test_the_report_says_which_plots_it_leaves_out(r, tmp_path, monkeypatch):
    monkeypatch.setattr("pearsoncorr.diagnostics.report.plots.MAX_PLOTTED_PREDICTORS", 1)
    against = {name: np.array(r(f"mtcars${name}")) for name in ("qsec", "drat")}
    diagnosis = pc.diagnose(r("lm(mpg ~ wt + hp, mtcars)"), against=against, replicates=19, rng=1)
    diagnosis.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "has 2 predictors, and only the strongest" in page
    assert "Of the 2 columns outside the model" in page
