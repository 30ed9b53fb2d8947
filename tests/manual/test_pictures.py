import io

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

import pictures


def draw(low=-7.6, band=1.0, bar=2.0, label="Residual", row="21", level="a", top=3, font=10):
    with mpl.rc_context({"font.size": font}):
        ax = Figure((font / 4, 2), layout="constrained").add_subplot(ylabel=label, ylim=(-10, top))
        ax.plot([0, 1, 2], [low, 0, 2], "o")
        ax.fill_between([0, 2], -1, band)
        ax.bar(1, bar)
        ax.annotate(row, (0, low))
        ax.set_xticks([0], [level])
    return ax.figure


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    figure, path = draw(), tmp_path_factory.mktemp("pictures") / "plot.png"
    figure.savefig(image := io.BytesIO())
    pictures.save(image, pictures.record_figure(figure), path)
    return path


@pytest.mark.parametrize("change", [{}, {"font": 16}, {"low": -7.601}], ids=str)
def test_fonts_and_rounding_leave_a_picture_current(saved, change):
    assert pictures.is_current(saved, pictures.record_figure(draw(**change)))


CHANGES = {"low": -7.7, "band": 1.1, "bar": 2.1, "label": "y", "row": "2", "level": "b", "top": 4}


@pytest.mark.parametrize("name", CHANGES)
def test_other_data_words_or_limits_make_it_stale(saved, name):
    assert not pictures.is_current(saved, pictures.record_figure(draw(**{name: CHANGES[name]})))


def test_a_picture_with_no_record_is_stale(tmp_path):
    draw().savefig(path := tmp_path / "plot.png")
    assert not pictures.is_current(path, pictures.record_figure(draw()))
