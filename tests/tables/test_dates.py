"""Dates past the range of nanoseconds, and spreadsheet serial numbers in place of dates."""

import datetime

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

import pearsoncorr as pc

DAYS = [datetime.date(1600, 1, 1), datetime.date(2021, 1, 1), datetime.date(9999, 12, 31)]
FRAME = pd.DataFrame({"end": DAYS, "y": [1.0, 2.0, 4.0]})
R_FRAME = """data.frame(end = as.Date(c("1600-01-01", "2021-01-01", "9999-12-31")),
    y = c(0, 2, 3, 2, 1, 4, 1, 3, 5))"""

needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) < 3, reason="pandas 2 parses text to nanoseconds"
)


def write_int96(path):
    table = pyarrow.table({"end": np.array(DAYS, "datetime64[us]")})
    pyarrow.parquet.write_table(
        table, path, use_deprecated_int96_timestamps=True, store_schema=False
    )


@needs_pandas_3
@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_csv(path, index=False),
        lambda path: FRAME.iloc[[1, 1, 2]].to_excel(path, index=False),
        FRAME.to_parquet,
        write_int96,
        lambda path: pyreadstat.write_dta(FRAME, path),
        lambda path: pyreadstat.write_sav(FRAME, path),
    ],
)
def test_every_format_reads_the_year_9999(tmp_path, write):
    write(path := tmp_path / "data.xlsx")
    assert pd.Timestamp(pc.read_table(path)["end"][3]).date() == DAYS[2]


@pytest.mark.parametrize("convert", ["as.Date", "as.POSIXct"])
def test_an_r_file_reads_the_year_9999(r, tmp_path, convert):
    r(f"""saveRDS(data.frame(end = {convert}(c("9999-12-31", NA, "1600-01-01"), tz = "UTC")),
        "{tmp_path.as_posix()}/data.rds")""")
    assert pc.read_table(tmp_path / "data.rds")["end"].dt.date.tolist() == [
        DAYS[2],
        pd.NaT,
        DAYS[0],
    ]


@needs_pandas_3
@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize("term", ["end", "I(end > '2030-01-01')", "factor(end)"])
def test_the_year_9999_is_fitted_scored_and_saved(r, tmp_path, term):
    expected = r(f"predict(lm(y ~ {term}, {R_FRAME}))[1:3]")
    FRAME.to_csv(tmp_path / "new.csv", index=False)
    data = pd.DataFrame({"end": DAYS * 3, "y": [0, 2, 3, 2, 1, 4, 1, 3, 5]})
    for model in r(f"glm(y ~ {term}, data = {R_FRAME})"), pc.fit(f"y ~ {term}", data):
        for new in tmp_path / "new.csv", FRAME.set_axis(np.array(DAYS, "datetime64[s]")):
            result = pc.score(model, new, by="end")
            np.testing.assert_allclose(result.table["fitted"], expected)
            assert "9999-12-31" in str(result)
    for suffix in "csv", "json", "parquet", "xlsx", "rds":
        result.save(tmp_path / f"result.{suffix}")
    for suffix in "csv", "parquet", "xlsx", "rds":
        labels = pc.read_table(tmp_path / f"result.{suffix}", columns=["row"])["row"]
        assert labels[3].date() == DAYS[2]


@pytest.mark.parametrize("serial", [45294, 19725, 45294.5])
@pytest.mark.parametrize("term", ["day", "offset(as.numeric(day) / 1e4)", "I(day > '2024-01-05')"])
def test_numbers_in_place_of_dates_are_rejected(r, tmp_path, term, serial):
    fit = r(f"glm(y ~ {term}, data = data.frame(day = as.Date('2024-01-01') + 1:9, y = sin(1:9)))")
    new = pd.DataFrame({"day": [serial]})
    new.to_excel(tmp_path / "new.xlsx", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    for data in new, new.astype(object), tmp_path / "new.xlsx", tmp_path / "new.csv":
        with pytest.raises(pc.InputError, match=f"dates in 'day'.* {serial}.*1899-12-30"):
            pc.predict(fit, data)
