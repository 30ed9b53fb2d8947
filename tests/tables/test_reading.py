import csv
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import pearsoncorr as pc

CSV = "größe,y,g\n1.5,2,a\n2.25,NA,b\n3,4.125,a\n"
EXPECTED = pd.DataFrame(
    {"größe": [1.5, 2.25, 3], "y": [2, None, 4.125], "g": list("aba")}, pd.RangeIndex(1, 4)
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def read(path):
    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pc.read_table(path, **options)

    return read


@pytest.fixture
def read_column(read):
    """Read cells as the column x of a tab-separated file."""

    def read_column(cells, **options):
        lines = (f"r{n}\t{cell}\n" for n, cell in enumerate(cells))
        return read("id\tx\n" + "".join(lines), **options).x

    return read_column


@pytest.fixture
def read_workbook(path):
    def read_workbook(sheets, **options):
        workbook = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(path)
        return pc.read_table(path, **options)

    return read_workbook


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        CSV.replace("ö", "o\u0308"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace("NA", ""),
        CSV.replace(",", "   "),
        CSV.replace(",", " , ").replace("\n", "\r\n\r\n").replace("NA", "#N/A"),
        CSV.replace(",", "\u00a0,").replace("\n", "\r").replace("NA", "."),
        "Survey of trees\n\n" + CSV,
        "Survey of trees,,\n,,\n" + CSV,
        CSV.replace("a\n", "a,,\n"),
        CSV.replace(",a", ', "a"'),
        "sep=|\n" + CSV.replace(",", "|"),
    ],
)
def test_text_variants_match_the_plain_csv(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("\n", ",\n") + ",,,\n\x1a", "line 5 .* empty"),
        (CSV.replace("\n3", "\n\ufeffgröße,y,g\n3"), "line 4 .* a copy of the header"),
        (CSV.replace("g\n", "g\n---,-,\n"), "line 2 .* a rule"),
        ("Trees, shrubs, herbs\n\n" + CSV, "line 1 .* above the header"),
        ("# trees, shrubs, herbs\n" + CSV, "line 1 .* above the header"),
        ("Exported,2024-01-01\nRows,3\n" + CSV, "lines 1, 2 .* above the header"),
    ],
)
def test_a_line_that_could_be_a_row_is_dropped_with_a_warning(read, content, message):
    with pytest.warns(pc.PearsonCorrWarning, match=message) as caught:
        pd.testing.assert_frame_equal(read(content), EXPECTED, check_exact=True)
    assert len(caught) == 1


def test_multiline_cells_of_a_single_column_are_not_empty_rows(read):
    with pytest.warns(pc.PearsonCorrWarning, match="Left out line 5 of"):
        table = read('note\n"a\n\nb"\n\n"c\nd"\ne\n')
    assert table["note"].tolist() == ["a\n\nb", "c\nd", "e"]


def test_a_single_column_drops_no_row_without_a_warning(read):
    assert read("arm\narm\ncontrol\narm\n\n").arm.tolist() == ["arm", "control", "arm"]
    assert len(read("x\n-\n1\n2\n")) == 3
    for content in ("x\n1\n\n2\n", 'x\n1\n""\n2\n', "x\n1\nx\n2\n"):
        with pytest.warns(pc.PearsonCorrWarning, match="Left out line 3 of"):
            assert read(content).x.tolist() == [1, 2]


def test_a_code_page_is_read_with_a_warning_unless_named(read):
    with pytest.warns(pc.PearsonCorrWarning, match="cp1252"):
        pd.testing.assert_frame_equal(read(CSV.encode("cp1252")), EXPECTED)
    assert list(read("цена,y\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["цена", "y"]


def test_floats_are_exact(read_column):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)).tolist()
    assert read_column(map(repr, values)).tolist() == values
    assert read_column(repr(v).replace(".", ",") for v in values).tolist() == values


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234.5", "2,000", "7"], {}, [1234.5, 2000, 7]),
        (["1.234,5", "2.000", "7"], {}, [1234.5, 2000, 7]),
        (["1\u00a0234,5", "−2", "+,5"], {}, [1234.5, -2, 0.5]),
        (["1'234.5", "1e3", "-Inf"], {}, [1234.5, 1000, -np.inf]),
        (["0.5"] * 2000 + ["1,234.5"], {}, [0.5] * 2000 + [1234.5]),
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1.234", "2.500"], {}, [1.234, 2.5]),
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["1,234", "5"], {"thousands": ","}, [1234, 5]),
        (["1.234", "5"], {"thousands": "."}, [1234, 5]),
        (["1", "None", "-", "n/a", "?"], {}, [1, *[np.nan] * 4]),
        (["1.5", "-99.0", "-99"], {"missing": "-99"}, [1.5, np.nan, np.nan]),
        (["1.5", "-99"], {"missing": -99}, [1.5, np.nan]),
        (["NA", ""], {}, [np.nan, np.nan]),
    ],
)
def test_numbers(read_column, cells, options, values):
    np.testing.assert_array_equal(read_column(cells, **options).to_numpy(), values)


def test_long_integers_keep_every_digit(read_column):
    assert read_column(["9007199254740993", "1"]).tolist() == [9007199254740993, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "oops", "3"], r"'x' holds numbers.* row 2 \('oops'\).*--missing"),
        (["1.5", "2.5", *["refused"] * 5], "rows 3, 4, 5, 6, 7"),
        (["1,234", "2,500"], "decimals or thousands in rows 1, 2"),
        (["0.5", "1.234", "3,456"], r"row 3 \('3,456'\)"),
        (["0.5", "1.5", "2,5"], r"row 3 \('2,5'\).*--decimal"),
        *(([cell] * 2, "plain numbers") for cell in ("$1,200", "5%", "(3)", "3-", "4 kg", "１２")),
        *(
            ([cell] * 2, "dates as 2024-12-31")
            for cell in ("1.2.24", "31 Jan 24", "Jan 2024", "2024-01", "3 Okt 2024", "9:30")
        ),
        (["2024-01-31", "2024-02-30"], "row 2"),
        (["31 Jan 2024", "30 Feb 2024"], "row 2"),
        (["01/01/2024", "01/02/2024"], "day or the month first in row 2.*--date-order"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "cannot be read in row 3"),
        (["2024-02-01", "13/01/2024"], "mixes two date formats.* row 2"),
        (["3 Jan 2024 13:00 PM"] * 2, "cannot be read"),
        (["2024-01-31 10:00Z", "2024-01-31 10:00"], "row 2"),
        (["a", "?", "b"], "a level or a missing value in row 2"),
    ],
)
def test_ambiguous_columns_are_rejected_only_if_used(read_column, cells, message):
    with pytest.raises(pc.InputError, match=message):
        read_column(cells)
    assert read_column(cells, columns=["id", "absent"]).tolist() == cells
    assert read_column(cells, factors=["x"]).tolist() == cells


@pytest.mark.parametrize(
    "cells",
    [["None", "Mild"], ["Na", "K"], ["18-25", "26-35", "65+"], ["1st", "2nd"], ["A1", "B2"]],
)
def test_text_stays_text(read_column, cells):
    assert read_column(cells).tolist() == cells


def test_missing_replaces_the_default_missing_strings(read_column):
    assert read_column(["NA", "ZA", "?"], missing=["?"]).fillna("").tolist() == ["NA", "ZA", ""]


def test_dates_and_booleans(read_column):
    dates = read_column(["2024-01-31", "NA", "2024-02-01T10:30:00"])
    assert dates.tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT, pd.Timestamp(2024, 2, 1, 10, 30)]
    assert read_column(["2024-01-31T10:00+02:00"])[1] == pd.Timestamp("2024-01-31 08:00Z")
    assert read_column(["TRUE", "false", "NA"]).tolist() == [True, False, pd.NA]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *(
            (cell, "2024-01-03")
            for cell in ("2024/01/03", "2024.1.3", "2024-1-3", "2024年1月3日", "2024-Jan-03")
        ),
        *(
            (cell, "2024-01-03")
            for cell in ("3 Jan 2024", "03JAN2024", "January 3rd, 2024", "Wed, 3-Jan-2024")
        ),
        ("Sept. 3, 2024", "2024-09-03"),
        ("03/03/2024", "2024-03-03"),
        ("03JAN2024:09:30:15.5", "2024-01-03 09:30:15.5"),
        ("2024/01/03 12:05 AM", "2024-01-03 00:05"),
        ("1/13/2024 12:05:00 PM", "2024-01-13 12:05"),
        ("2024-01-03 01:05 pm", "2024-01-03 13:05"),
        ("2024-01-03 10:00:00 UTC", "2024-01-03 10:00Z"),
        ("3 Jan 2024 10:00 +0200", "2024-01-03 08:00Z"),
    ],
)
def test_unambiguous_dates(read_column, cell, expected):
    assert read_column([cell, "NA", cell]).tolist()[1:] == [pd.NaT, pd.Timestamp(expected)]


@pytest.mark.parametrize(
    ("cells", "order", "month"),
    [
        (["01.02.2024", "13.02.2024"], None, 2),
        (["01/02/2024", "02/13/2024"], None, 1),
        (["01/02/2024"], "dmy", 2),
        (["01/02/2024", "2024-05-06"], "mdy", 1),
    ],
)
def test_the_column_or_the_option_determines_the_date_order(read_column, cells, order, month):
    assert read_column(cells, date_order=order)[1].month == month


def test_a_date_that_contradicts_the_order_is_refused(read_column):
    with pytest.raises(pc.InputError, match="row 2"):
        read_column(["01/02/2024", "13/02/2024"], date_order="mdy")


def test_numeric_codes_become_levels_in_numeric_order(read_column):
    factor = read_column(["10", "02", ".", "9"], factors=["x"])
    assert list(factor.cat.categories) == ["02", "9", "10"]
    assert factor.cat.codes.tolist() == [2, 0, -1, 1]


@pytest.mark.parametrize(
    "call",
    [
        "write.csv(d, f)",
        "write.csv2(d, f)",
        "write.csv2(d, f, fileEncoding = 'UTF-16LE')",
        "write.table(d, f)",
        "write.table(d, f, dec = ',')",
        "write.table(d, f, sep = ',')",
        "write.table(d, f, sep = '\\t', quote = FALSE)",
        "saveRDS(d, f)",
    ],
)
@pytest.mark.parametrize("data", ["mtcars", "mtcars['wt']", "airquality[5:40, ]", "iris"])
def test_files_written_by_r(r, path, call, data):
    r(f"d <- {data}; f <- '{path}'; {call}")
    frame = pc.read_table(path)
    assert list(frame.index.astype(str)) == list(r(f"rownames({data})"))
    assert list(frame) == list(r(f"names({data})"))
    for name, column in frame.select_dtypes("number").items():
        np.testing.assert_array_equal(column, r(f"as.numeric({data}${name})"))
    assert frame.select_dtypes("number").shape[1] == r(f"sum(sapply({data}, is.numeric))")[0]


@pytest.mark.parametrize("writer", ["write.csv", "write.table"])
def test_quotes_and_line_breaks_written_by_r(r, path, writer):
    r(rf"""{writer}(data.frame(g = c('say "a" b', 'c, d\ne', 'f'), y = 1:3 / 2), '{path}')""")
    frame = pc.read_table(path)
    assert frame.to_dict("list") == {"g": ['say "a" b', "c, d\ne", "f"], "y": [0.5, 1, 1.5]}


def test_appended_write_table_output_drops_the_repeated_header(read):
    with pytest.warns(pc.PearsonCorrWarning, match="line 3 .* a copy of the header"):
        frame = read('"x" "y"\n"a" 1 2\n"x" "y"\n"b" 3 4\n')
    assert frame.y.to_dict() == {"a": 2, "b": 4}


def test_row_names(read):
    assert read("id,x\n007,1\nNA,2\n", row_names="id").x.to_dict() == {"007": 1, "NA": 2}
    assert read(",x\na,1\nb,2\n", row_names=False).V1.to_dict() == {1: "a", 2: "b"}
    assert read(",x\na,1\na,2\n").V1.to_dict() == {1: "a", 2: "a"}
    assert read("x,y\n1,2,5\n2,3,5\n", decimal=".").x.to_dict() == {"1": 2, "2": 3}


def test_skip_and_delimiter_override_detection(read):
    frame = read('"Title\n2023:2024\n1:2\n', skip=1, delimiter=":")
    assert frame.to_dict("list") == {"2023": [1], "2024": [2]}


def test_a_delimiter_can_be_any_character(read):
    frame = read('g¦y\n"a¦b"¦1\nc¦2¦\n', delimiter="¦")
    assert frame.to_dict("list") == {"g": ["a¦b", "c"], "y": [1, 2]}


def test_a_column_named_like_the_parquet_signature(read):
    assert read("PAR1,y\n1,2\n").PAR1.tolist() == [1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("x,y\n", {}, "no data"),
        ("\n \n", {}, "no data"),
        ("1,2\n3,4\n", {}, "--skip 0"),
        ("x,y,z\n1,2,3\n2,3\n3,4,5\n", {}, "Line 3 .* 2 fields"),
        ('x,g\n1,"a\nb"\n2,c\n3,d,e\n4,f\n', {}, "Line 5 .* 3 fields"),
        ('x,g\n1,"a\n2,b\n3,"c\n4,d\n', {}, "Line 2 .* unclosed quote"),
        ('x,g\n1,a\n2,"b', {}, "Line 3 .* unclosed quote"),
        ("x,y\n1,2,5\n2,3,5\n", {}, "decimal comma"),
        ("x\n1 234\n2 345\n5 678\n", {}, "split at a space"),
        ("x;y\n1.234;2\n2.500;3\n", {}, "decimals or thousands"),
        ("x;y\n1.234;2,5\n2.500;3\n", {}, "decimals or thousands"),
        ("g,y\na,1\nb,2\nTotal,3\n", {}, "looks like a total"),
        ("g,y\na,1\nTotal,1\nb,2\nTotal,2\n", {}, "looks like a total"),
        ("g,y\né,1\n".encode() + "é,2\n".encode("cp1252"), {}, "Line 3 .* not UTF-8"),
        (CSV, {"date_order": "ymd"}, "date_order.*got 'ymd'"),
        ('[{"x": 1}]', {}, "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "is not text"),
        ("x,g\n1,a\n2,b\0\n", {}, "has NUL bytes"),
        ("x,g\n1,a\n2,b\0\n".encode("utf-16"), {}, "has NUL bytes"),
        ("x,y\n1,2\n3,4\nend\n", {}, "Line 4 .* 1 field,"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"PAR1\x15 cut short", {}, "damaged"),
        (CSV, {"encoding": "klingon"}, "--encoding"),
        (CSV, {"delimiter": "::"}, "--delimiter"),
        (CSV, {"decimal": ",", "thousands": ","}, "--thousands"),
        (CSV, {"row_names": 1}, "True for the first"),
        (CSV, {"sheet": 0}, "a worksheet's name"),
        (CSV, {"skip": -1}, "--skip"),
        (CSV, {"sheet": "a"}, "sheet.* does not apply"),
        (CSV, {"factors": ["G"]}, "Did you mean 'g'"),
    ],
)
def test_invalid_files_are_rejected(read, content, options, message):
    with pytest.raises(pc.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_cell_can_be_of_any_length(read, quote):
    limit, long = csv.field_size_limit(), "word" * 100_000
    frame = read(f"x,note\n1,{quote}{long}{quote}\n2,short\n")
    assert frame.to_dict("list") == {"x": [1, 2], "note": [long, "short"]}
    assert csv.field_size_limit() == limit


def test_unlabelled_totals_warn_and_a_level_named_total_does_not(read):
    with pytest.warns(pc.PearsonCorrWarning, match="sum of the others"):
        assert len(read("x,y\n" + "1,2\n" * 5 + "5,10\n")) == 6
    assert len(read("y,loss\n1,Total\n2,Partial\n3,Total\n")) == 3
    assert len(read("resection,age\npartial,74\npartial,65\ntotal,60\ntotal,77\n")) == 4
    with pytest.warns(pc.PearsonCorrWarning, match="labelled as a total"):
        assert len(read("resection,age\npartial,74\npartial,65\ntotal,60\n")) == 3


def test_excel_and_parquet_match_the_plain_csv(path):
    with path.open("wb") as file:
        EXPECTED.to_excel(file, index=False, startrow=2, startcol=1, engine="xlsxwriter")
    pd.testing.assert_frame_equal(pc.read_table(path), EXPECTED, check_exact=True)
    EXPECTED.to_parquet(path, index=False)
    pd.testing.assert_frame_equal(pc.read_table(path), EXPECTED, check_exact=True)


def test_numeric_worksheet_cells_ignore_the_number_format(read_workbook):
    day = datetime.datetime(2024, 1, 31)
    rows = [["Title"], ["x", "day"], [1.234, day], ["1.234,5", "2024-01-31"], [1e-7, day]]
    for options in ({}, {"thousands": "."}):
        frame = read_workbook({"data": rows}, **options)
        assert frame.to_dict("list") == {"x": [1.234, 1234.5, 1e-7], "day": [day] * 3}


@pytest.mark.parametrize("cell", ["#DIV/0!", "oops"])
def test_invalid_worksheet_cells_are_reported(read_workbook, cell):
    with pytest.raises(pc.InputError, match=f"row 2 .*{cell}"):
        read_workbook({"data": [["x", "y"], [1, 2], [2, cell], [3, 4]]})


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("cells", [[1, "=1+1", 3], ["=B2*2", "=B3*2", "=B4*2"]])
def test_uncalculated_formulas_are_rejected_only_if_used(path, engine, cells):
    with path.open("wb") as file:
        pd.DataFrame({"x": cells, "y": [0, 1, 2]}).to_excel(file, index=False, engine=engine)
    with pytest.raises(pc.InputError, match=r"'x' .* uncalculated formula in cell A[23] \(="):
        pc.read_table(path)
    assert pc.read_table(path, columns=["y"]).y.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("is_calculated", "value"), [(True, 0), (False, 2)])
def test_the_stored_result_of_a_formula_is_read(path, is_calculated, value):
    with xlsxwriter.Workbook(path) as workbook:
        workbook.calc_on_load = not is_calculated
        sheet = workbook.add_worksheet()
        sheet.write_column("A1", ["x", 1])
        sheet.write_formula("A3", f"={value}*A2", value=value)
    assert pc.read_table(path).x.tolist() == [1, value]


def test_a_workbook_with_only_a_header(read_workbook):
    with pytest.raises(pc.InputError, match="no data under a header"):
        read_workbook({"data": [["x", "y"]]})


def test_sheet_selection(read_workbook):
    sheets = {"notes": [["Read me"], ["Made in May"]], "motor": [["x", "y"], [1, 2]]}
    assert read_workbook(sheets).y.tolist() == [2]
    sheets["home"] = [["x", "y"], [3, 4]]
    assert read_workbook(sheets, sheet="home").y.tolist() == [4]
    with pytest.raises(pc.InputError, match=r"motor, home.*--sheet"):
        read_workbook(sheets)
    with pytest.raises(pc.InputError, match="Did you mean 'home'"):
        read_workbook(sheets, sheet="Home")


def test_parquet_keeps_its_types_and_labels(path):
    frame = pd.DataFrame({"code": ["1", "2"], "g": ["NA", "-"], "y": [-9, 2]}, ["a", "b"])
    frame.to_parquet(path)
    with pytest.raises(pc.InputError, match="'code' holds numbers that were saved as text"):
        pc.read_table(path)
    actual = pc.read_table(path, decimal=".", missing=["-9"], factors=["y"])
    assert (actual.code.to_dict(), actual.g.tolist()) == ({"a": 1, "b": 2}, ["NA", "-"])
    assert actual.y.cat.codes.tolist() == [-1, 0]
    frame.set_index("y").to_parquet(path)
    assert pc.read_table(path, columns=["y"]).y.to_dict() == {1: -9, 2: 2}


@pytest.mark.parametrize("options", [{"row_names": "x"}, {"factors": ["x"]}])
def test_nested_values_cannot_be_labels(path, options):
    pd.DataFrame({"x": [[1], [2]]}).to_parquet(path)
    with pytest.raises(pc.InputError, match="nested values"):
        pc.read_table(path, **options)


def write_distant_cell(path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["Z5000"] = 1
    workbook.save(path)


def write_compressed_zeros(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(200_000))


@pytest.mark.parametrize(
    "write",
    [
        write_distant_cell,
        write_compressed_zeros,
        lambda path: path.write_text("x\n" + "1\n" * 100_000),
        lambda path: pd.DataFrame({"x": np.zeros(100_000)}).to_parquet(path),
        lambda path: pd.DataFrame({"x": ["a" * 1000] * 1000}).to_parquet(path),
    ],
)
def test_the_size_limit(path, monkeypatch, write):
    write(path)
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1e5")
    with pytest.raises(pc.InputError, match="exceeds the limit of 100,000 bytes"):
        pc.read_table(path)
