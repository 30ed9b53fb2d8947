"""The route from an R cell to a diagnosis, in a real Jupyter kernel."""

import pytest

from pages import start_kernel


@pytest.fixture(scope="module")
def cell():
    with start_kernel() as run:
        run("%load_ext rpy2.ipython\nimport pearsoncorr as pc\nfrom rpy2.robjects import r")
        run(
            "%%R -o fit\n"
            "fit <- glm(Ozone ~ Temp + factor(Month), Gamma('log'), airquality, weights = Day)"
        )
        run("found = pc.diagnose(fit, replicates=39, rng=1)")
        yield run


@pytest.mark.parametrize("fetch", ["got = fit", "got = %R fit", "got = %Rget fit"])
def test_each_magic_gives_the_live_fit(cell, fetch):
    cell(fetch)
    (output,) = cell(
        "pc.correct(got).table.equals(pc.correct(r['fit']).table), pc.cross_validate(got).passed"
    )
    assert output["text/plain"] == "(True, True)"


@pytest.mark.parametrize(
    "code",
    [
        "found.plot()",
        "figure = found.plot()",
        "display(found.plot())",
        "found.plot_qq()",
        "pc.correct(fit).plot_density('1')",
    ],
)
def test_a_plot_shows_once(cell, code):
    assert sum("image/png" in output for output in cell(code)) == 1
