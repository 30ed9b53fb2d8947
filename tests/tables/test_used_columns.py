"""For `predict`, skipping unused CSV columns and casting numbers leave the result unchanged."""

import warnings

import pytest

import pearsoncorr as pc
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.tables.inputs import ReadOptions
from pearsoncorr.tables.reading import read_with_options

TYPES = {"x": ColumnType("numeric"), "g": ColumnType("factor", ("a", "b", "é"))}
ROWS = "".join(f"r{n},{n / 7},{('a', 'b', 'NA', 'é')[n % 4]},note\n" for n in range(300))
CSV = "id,x,g,other\n" + ROWS


def read_result(path, columns, types):
    """Return the used columns and the warnings, or the error message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = read_with_options(path, ReadOptions(columns=columns, types=types))
        except pc.InputError as error:
            return str(error)
    values = frame[columns].astype(object).fillna("missing").to_dict()
    return list(frame), values, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("columns", [["x", "g"], ["g"]])
@pytest.mark.parametrize(
    "content",
    [
        CSV,
        "\ufeff" + CSV.replace("\n", "\r\n").rstrip(),
        "Title\n\n" + CSV,
        CSV.replace("id,", '"",'),
        CSV.replace(",", ";").replace(".", ","),
        CSV + 'last,NA,"a","b, c"\n',
        CSV + 'last,"1,234.5",a,\n',
        CSV + "last,oops,a,\n",
        CSV + "last,0x10,a,\n",
        CSV + "last, 2 ,a,\n",
        CSV + CSV,
        "id,x,g,other\nid,x,g,other\n" + ROWS,
        CSV.replace("\n", ",\n"),
        CSV + "\n" + ROWS,
        CSV + ",,,\n" + ROWS,
        CSV + ",,,note\n" + ROWS,
        CSV + 'last,1, "a",\n',
        CSV + 'p,1,a,"open\nq,2,a,"open\n',
        CSV + 'p,1,a,"open\n',
        CSV + 'p,1,a,"two\nlines"\n',
        CSV + "short,1\n",
        CSV + "Total,,,\n",
        CSV.replace("other\n", "other\n--,-,-,-\n"),
    ],
    ids=lambda _: "",
)
def test_the_result_equals_that_of_reading_every_column(tmp_path, content, columns):
    (path := tmp_path / "new.csv").write_bytes(content.encode())
    assert read_result(path, columns, TYPES) == read_result(path, columns, None)


def test_unused_columns_are_not_parsed(tmp_path):
    (path := tmp_path / "new.csv").write_bytes(CSV.encode())
    frame = read_with_options(path, ReadOptions(columns=["x", "g"], types=TYPES))
    assert frame["x"].tolist() == [n / 7 for n in range(300)]
    assert frame["other"].isna().all()
