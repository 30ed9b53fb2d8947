import datetime
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pearsoncorr as pc

DAYS = [datetime.date(2024, 1, day) for day in (3, 14, 25, 2, 9, 30, 17, 21)]
CLAIMS = pd.DataFrame(
    {
        "REGION": ["North", "South", "", "East Side", "North", "South", "East Side", "South"],
        "DAY": DAYS,
        "AGE": [43, 45, 57, 31, 62, np.nan, 28, 50],
        "COST": [1964.5, 633.25, 2040.75, 410, 980, 1500, 720, 1210.5],
    }
)
WRITERS = {
    "dta": pyreadstat.write_dta,
    "old dta": partial(pyreadstat.write_dta, version=10),
    "sav": pyreadstat.write_sav,
    "zsav": partial(pyreadstat.write_sav, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "old xpt": partial(pyreadstat.write_xport, file_format_version=5),
    "sas7bdat": pyreadstat.write_sas7bdat,
}
parametrize_all_formats = pytest.mark.parametrize("file_format", WRITERS)
parametrize_labelled_formats = pytest.mark.parametrize("file_format", ["dta", "old dta", "sav"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def write_codes(path):
    def write(file_format, codes, labels, **options):
        frame = pd.DataFrame({"x": codes, "y": 99.0})
        WRITERS[file_format](frame, path, variable_value_labels={"x": labels}, **options)

    return write


@parametrize_all_formats
@pytest.mark.parametrize("days", [DAYS, list(map(str, DAYS))])
def test_each_format_gives_the_fit_of_its_csv(path, file_format, days):
    CLAIMS.to_csv(path, index=False)
    expected = pc.fit("COST ~ REGION + DAY + AGE", pc.read_table(path))
    WRITERS[file_format](CLAIMS.assign(DAY=days), path)
    actual = pc.fit("COST ~ REGION + DAY + AGE", pc.read_table(path))
    assert list(actual.labels) == [1, 2, 4, 5, 7, 8]
    np.testing.assert_array_equal(actual.X, expected.X)
    np.testing.assert_array_equal(actual.y, expected.y)


def test_a_stata_file_written_by_pandas(path):
    frame = pd.DataFrame({"g": pd.Categorical(["low", None, "high"], ["low", "high"]), "n": 1})
    frame.to_stata(path, write_index=False)
    pd.testing.assert_extension_array_equal(pc.read_table(path).g.array, frame.g.array)


@parametrize_labelled_formats
def test_labelled_values_are_levels_in_the_order_of_their_codes(path, write_codes, file_format):
    write_codes(
        file_format, [10, 2, None, 3, 4], {2: "low", 3: "other", 4: "other", 10: "high", 7: "?"}
    )
    x = pc.read_table(path).x
    assert list(x.cat.categories) == ["low", "other (3)", "other (4)", "high"]
    assert (x.cat.codes.tolist(), x.cat.ordered) == ([3, 0, -1, 1, 2], False)


@pytest.mark.parametrize(
    ("file_format", "code", "declaration"),
    [
        ("dta", "a", {"missing_user_values": {"x": ["a"]}}),
        ("sav", 99, {"missing_ranges": {"x": [99]}}),
        ("sav", 99, {"missing_ranges": {"x": [{"lo": 97, "hi": 99}]}}),
    ],
)
def test_declared_missing_codes_are_missing(path, write_codes, file_format, code, declaration):
    write_codes(file_format, [31, code, 45], {code: "Refused"}, **declaration)
    np.testing.assert_array_equal(pc.read_table(path).x.to_numpy(), [31, np.nan, 45])
    write_codes(file_format, [1, code, 2], {1: "no", 2: "yes", code: "Refused"}, **declaration)
    x = pc.read_table(path).x
    assert (list(x.cat.categories), x.cat.codes.tolist()) == (["no", "yes"], [0, -1, 1])


@parametrize_labelled_formats
def test_a_few_labels_leave_numbers_as_numbers_and_the_advice_works(path, write_codes, file_format):
    write_codes(file_format, [31, 99, 45], {99: "Refused"})
    with pytest.warns(pc.PearsonCorrWarning, match="'x' was read as numbers.*99 is 'Refused'"):
        assert pc.read_table(path).x.tolist() == [31, 99, 45]
    assert pc.read_table(path, columns=["y"]).x.tolist() == [31, 99, 45]
    with_missing = pc.read_table(path, missing=["Refused"])
    np.testing.assert_array_equal(with_missing.to_numpy(), [[31, 99], [np.nan, 99], [45, 99]])
    assert pc.read_table(path, factors=["x"]).x.tolist() == ["31", "Refused", "45"]


def test_a_blank_column_of_text_is_missing(path):
    pyreadstat.write_sav(CLAIMS.assign(NOTE=""), path)
    assert pc.read_table(path).NOTE.isna().all()


def test_labelled_text(path, write_codes):
    write_codes("sav", ["m", "f", "", "u"], {"m": "Male", "f": "Female"})
    x = pc.read_table(path).x
    assert (list(x.cat.categories), x.cat.codes.tolist()) == (
        ["Female", "Male", "u"],
        [1, 0, -1, 2],
    )


@pytest.mark.parametrize("file_format", ["xpt", "sas7bdat"])
def test_a_sas_format_whose_labels_are_elsewhere_is_mentioned(path, file_format):
    frame = pd.DataFrame({"zone": [1.0, 2.0], "cost": [10.0, 20.0]})
    WRITERS[file_format](frame, path, variable_format={"zone": "ZONEF", "cost": "DOLLAR8.2"})
    with pytest.warns(pc.PearsonCorrWarning, match="'zone'.*ZONEF.*--factor"):
        pc.read_table(path)
    assert pc.read_table(path, factors=["zone"]).zone.cat.codes.tolist() == [0, 1]


def test_stata_dates_and_times_however_they_are_displayed(path):
    frame = pd.DataFrame({"day": [23378.0], "at": 23378.5 * 864e5, "time": datetime.time(9, 30)})
    pyreadstat.write_dta(frame, path, variable_format={"day": "%tdDD.NN.YY", "at": "%tcDD_HH"})
    noon = pd.Timestamp("2024-01-03 12:00")
    assert pc.read_table(path).loc[1].tolist() == [noon.normalize(), noon, pd.Timedelta("9.5h")]


def test_a_transport_file_in_a_code_page(path):
    pyreadstat.write_xport(pd.DataFrame({"g": ["caf_"]}), path)
    path.write_bytes(path.read_bytes().replace(b"caf_", b"caf\xe9"))
    with pytest.warns(pc.PearsonCorrWarning, match="cp1252"):
        assert pc.read_table(path).g[1] == "café"
    assert pc.read_table(path, encoding="cp1251").g[1] == "cafй"
    with pytest.raises(pc.InputError, match="--encoding"):
        pc.read_table(path, encoding="klingon")


@parametrize_all_formats
def test_a_truncated_file_is_refused(path, file_format):
    WRITERS[file_format](CLAIMS, path)
    path.write_bytes(path.read_bytes()[:-90])
    with pytest.raises(pc.InputError, match="truncated or damaged"):
        pc.read_table(path)


@pytest.mark.parametrize(
    ("file_format", "columns", "message"),
    [("old xpt", 3, "last row is incomplete"), ("xpt", 2, "it has 25 of its 30 rows")],
)
def test_a_transport_file_truncated_between_records_is_refused(path, file_format, columns, message):
    WRITERS[file_format](pd.DataFrame(np.ones((30, columns))).add_prefix("X"), path)
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(pc.InputError, match=message):
        pc.read_table(path)


@pytest.mark.parametrize("file_format", ["xpt", "old xpt"])
@pytest.mark.parametrize("width", [1, 32, 72, 150])
def test_a_transport_files_padding_is_not_taken_for_damage(path, file_format, width):
    for rows in range(1, 11):
        WRITERS[file_format](pd.DataFrame({"G": "a" * width, "X": np.arange(rows)}), path)
        assert pc.read_table(path).X.tolist() == list(range(rows))


def test_a_second_data_set_is_not_read_as_rows(path):
    pyreadstat.write_xport(CLAIMS, path)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(pc.InputError, match="several data sets"):
        pc.read_table(path)


@pytest.mark.parametrize("declares_rows", [True, False])
def test_the_limit_counts_what_is_compressed_within(path, monkeypatch, declares_rows):
    pyreadstat.write_sav(pd.DataFrame({"x": np.zeros(20_000)}), path, compress=True)
    if not declares_rows:
        content = path.read_bytes()
        path.write_bytes(content[:80] + b"\xff" * 4 + content[84:])
    assert len(pc.read_table(path)) == 20_000
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1e5")
    with pytest.raises(pc.InputError, match="uncompressed size"):
        pc.read_table(path)


@pytest.mark.parametrize(
    ("writer", "attribute", "display"),
    [
        ("write_sav", "format.spss", "DTIME12"),
        ("write_sav", "format.spss", "TIME8"),
        ("write_sav", "format.spss", "TIME11.2"),
        ("write_xpt", "format.sas", "TIME"),
        ("write_dta", "format.stata", "%tcHH:MM:SS"),
    ],
)
def test_durations_keep_their_days_and_sign(r, tmp_path, writer, attribute, display):
    hour = 3_600_000 if writer == "write_dta" else 3600
    r(f"""stay <- structure(c(10, 24, 50.5, -2, NA) * {hour}, {attribute} = "{display}")
        haven::{writer}(data.frame(stay, y = 1:5), "{tmp_path.as_posix()}/stays")""")
    hours = pc.read_table(tmp_path / "stays")["stay"] / pd.Timedelta(hours=1)
    np.testing.assert_array_equal(hours, [10, 24, 50.5, -2, np.nan])
