import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.tables.writing import write_table

LABELS = ["=1+1", "-2", "@x", 'é, "q"', "-a"]


@pytest.fixture(scope="module")
def result():
    y = [1.0, 2.0, 4.0, 3.0, 7.1]
    model = pc.Model.from_arrays([[1]] * 5, y, family="Gamma", fitted=[3.42] * 5, labels=LABELS)
    return pc.correct(model)


def test_csv_keeps_every_digit_and_escapes_formulas(result, tmp_path):
    result.save(tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv", index_col="row", engine="pyarrow")
    assert list(table.index) == ["'=1+1", "-2", "'@x", 'é, "q"', "'-a"]
    assert (table.to_numpy() == result.table.to_numpy()).all()


def test_other_formats_keep_labels_and_values(result, tmp_path, r):
    for suffix in ("xlsx", "json", "parquet", "rds"):
        result.save(tmp_path / f"t.{suffix}")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in LABELS]
    records = json.loads((tmp_path / "t.json").read_text(encoding="utf-8"))
    for table in (pd.DataFrame(records), pd.read_parquet(tmp_path / "t.parquet")):
        pd.testing.assert_frame_equal(table.set_index("row"), result.table, check_exact=True)
    r_frame = r(f"readRDS('{tmp_path / 't.rds'}')")
    assert list(r_frame.rx2("row")) == LABELS
    assert list(r_frame.rx2("corrected")) == list(result.table.corrected)


def test_a_failed_write_leaves_nothing_behind(result, tmp_path):
    (tmp_path / "t.csv").mkdir()
    with pytest.raises(pc.InputError, match="Cannot write"):
        result.save(tmp_path / "t.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


@pytest.mark.parametrize(("suffix", "delimiter"), [("csv", ","), ("tsv", "\t")])
@pytest.mark.parametrize("extreme", [2e-9, np.nan, -np.inf])
def test_delimited_text_holds_every_column_type(tmp_path, suffix, delimiter, extreme):
    table = pd.DataFrame(
        {
            "a": [0.1, extreme],
            "b": [1e22, 2.5],
            "count": [1, -2],
            "flag": [True, False],
            "some": pd.array([None, 3], dtype="Int64"),
            "text": ["null", "x,\ty\n"],
            "day": pd.to_datetime(["2020-02-29", None]).as_unit("s"),
        }
    )
    write_table(dict(table.items()), path := tmp_path / f"t.{suffix}")
    options = {"keep_default_na": False, "na_values": [""]}
    actual = pd.read_csv(path, sep=delimiter, dtype={"some": "Int64"}, **options)
    actual["day"] = pd.to_datetime(actual["day"]).dt.as_unit("s")
    pd.testing.assert_frame_equal(actual, table, check_exact=True)


def test_a_long_table_is_written_completely(tmp_path):
    write_table({"k": np.arange(150_000)}, tmp_path / "t.csv")
    assert list(pd.read_csv(tmp_path / "t.csv").k) == list(range(150_000))


def test_integer_valued_floats_have_no_decimal_point(tmp_path):
    write_table({"a": np.array([1.0, 10.05]), "b": np.array([0.5, -20.0])}, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "a,b\n1,0.5\n10.05,-20\n"


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_missing_label_is_written_as_missing(tmp_path, dtype):
    X, labels = np.ones((3, 1)), pd.Index(["a", np.nan, 1], dtype=dtype)
    model = pc.Model.from_arrays(X, [1, 2, 6], family="gaussian", fitted=[3] * 3, labels=labels)
    pc.correct(model).save(tmp_path / "table.parquet")
    assert pd.read_parquet(tmp_path / "table.parquet")["row"].isna().tolist() == [0, 1, 0]
