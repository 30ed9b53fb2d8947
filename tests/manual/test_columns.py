"""docs/reference/columns.md defines every column of every result, once."""

import re
from pathlib import Path

import pandas as pd
import pytest

import gallery
import pearsoncorr as pc

PAGE = (Path(__file__).parents[2] / "docs/reference/columns.md").read_text(encoding="utf-8")


def read_defined_names(heading):
    """The names in the first column of the table under this heading, in alphabetical order."""
    (section,) = [text for text in PAGE.split("\n## ") if text.startswith(f"{heading}\n")]
    cells = re.findall(r"^\| (.+?) \|", section, re.MULTILINE)
    return sorted(re.findall(r"`(\w+)`", " ".join(cells)))


def collect_tables(result):
    public = (name for name in dir(result) if not name.startswith("_"))
    values = {name: getattr(result, name) for name in public}
    return {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}


@pytest.fixture(scope="module")
def fit(r):
    return r('glm(Volume ~ Girth, Gamma("log"), trees)')


@pytest.mark.parametrize(
    "make",
    [
        lambda fit: pc.correct(fit, studentized=True),
        lambda fit: pc.diagnose(fit, replicates=99, rng=1),
        lambda fit: pc.score(fit, pd.DataFrame({"Girth": [10.0], "Volume": [15.0]})),
        pc.cross_validate,
    ],
    ids=["correct", "diagnose", "score", "cross_validate"],
)
def test_the_tables_of_a_result(fit, make):
    result = make(fit)
    assert "table" in collect_tables(result)
    for name, table in collect_tables(result).items():
        if name == "covariance":  # Its columns are the coefficients' names.
            continue
        heading = f"{type(result).__name__}.{name}"
        inherited = read_defined_names("`Correction.table`") if heading == "Diagnosis.table" else []
        heading = heading.replace("Prediction.bands", "Prediction.experience")
        assert sorted(read_defined_names(f"`{heading}`") + inherited) == sorted(table), heading


def test_the_tables_of_a_study():
    columns = [
        name for table in collect_tables(pc.study(replicates=20, rng=1)).values() for name in table
    ]
    parts = {part for name in columns for part in name.split("_")}
    assert read_defined_names("The tables of `Study`") == sorted(parts)


def test_the_manifest(fit, tmp_path):
    pc.load(fit).save(path := tmp_path / "fit.npz")
    options = {"validate": True, "diagnose": True, "replicates": 39}
    assert read_defined_names("The manifest") == sorted(
        pc.convert(path, tmp_path / "out", jobs=1, **options)
    )


def test_the_gallery_shows_each_kind_of_remedy():
    (meaning,) = re.findall(r"^\| `kind` \| (.+)", PAGE, re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", meaning)) == {
        misfit.kind for misfit in gallery.MISSPECIFICATIONS
    }
