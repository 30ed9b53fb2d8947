"""New columns are brought to the fit's types: R's answer, or a refusal."""

import json

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.models.row_matching import resolve_column

NAN = np.nan

pytestmark = pytest.mark.filterwarnings("ignore:.*(case or spacing|only some of its values)")


@pytest.fixture
def model(copy):
    """A stored fit of g's two or three values, whose means are 10, 20 and 30."""

    def fit(values, term="g", fitter="glm"):
        data = f"g <- {values}; d <- data.frame(y = 10 * seq_along(g)); d$g <- g"
        return copy(f"{data}; d <- rbind(d, d); d$y <- d$y + sign(1:nrow(d) - length(g) - 0.5)\n"
                    f"{fitter}(y ~ {term}, data = d)")  # fmt: skip

    return fit


@pytest.fixture
def csv(tmp_path):
    def write(*cells):
        lines = (f"{n},{cell}\n" for n, cell in enumerate(cells))
        (tmp_path / "new.csv").write_text("id,g\n" + "".join(lines), encoding="utf-8")
        return tmp_path / "new.csv"

    return write


def assert_means(model, data, expected):
    frame = pd.DataFrame({"g": data}) if isinstance(data, list | pd.Series) else data
    np.testing.assert_allclose(pc.predict(model, frame, level=None)["fitted"], expected, 1e-9)


def as_version_two(path):
    arrays = dict(np.load(path))
    metadata = json.loads(arrays["metadata"].item()) | {"format_version": 2}
    for kind in metadata["terms"]["kinds"].values():
        del kind["units"], kind["na_level"], kind["value_labels"]
        kind["levels"] = [] if kind["type"] == "character" else kind["levels"]
    np.savez(path, **arrays | {"metadata": json.dumps(metadata)})
    return path


@pytest.mark.parametrize("fitter", ["glm", "lm"])
@pytest.mark.parametrize("term", ["g", "factor(g)", "I(g == {!r})", "I(g %in% c({!r}, 'z'))"])
@pytest.mark.parametrize("value", ["", "NA", "None", "N/A", " a", "u\u0308", "007", "1.10", "-"])
def test_a_value_that_the_fit_knew_is_kept(model, csv, value, term, fitter):
    other = {" a": "b", "007": "008", "1.10": "1.2", "None": "2"}.get(value, "a")
    path = model(f"c({other!r}, {value!r})", term.format(value), fitter)
    for data in ([value, other], csv(value, other)):
        assert_means(path, data, [20, 10])
    assert_means(as_version_two(path), csv(value, other), [20, 10])


@pytest.mark.parametrize(
    "values", [("a", " a"), ("\u00fc", "u\u0308"), ("1.1", "1.10"), ("7", "07")]
)
@pytest.mark.parametrize("term", ["g", "I(g == {!r})"])
def test_values_that_look_alike_stay_apart_in_a_file(model, csv, values, term):
    assert_means(model(f"c{values}", term.format(values[1])), csv(*values), [10, 20])


@pytest.mark.parametrize(
    ("values", "term", "given"),
    [
        ("c(FALSE, TRUE)", "I(g == TRUE)", ["F", "T"]),
        ("c(FALSE, TRUE)", "g", ["false", "True"]),
        ("c(FALSE, TRUE)", "ifelse(g, 3, 0)", [0, 1]),
        ("0:1", "I(g == 1)", ["F", "T"]),
        ("c(0.5, 2)", "log(g)", ["0.50", "2"]),
        ("c('003', '007')", "I(g == '007')", [3, 7]),
        ("c('003', '007')", "g", ["3", "7"]),
        ("c('F', 'T')", "g", [False, True]),
        ("c('a', 'b')", "I(g == 'b')", ["a ", " b"]),
        ("c('2024-01-01', '2024-01-02')", "g", list(pd.date_range("2024-01-01", periods=2))),
        ("addNA(c('a', NA))", "g", ["a", None]),
        ("haven::labelled(1:2, c(M = 1, W = 2))", "I(g == 2)", ["M", "W"]),
    ],
)
def test_what_has_one_reading_is_converted(model, csv, values, term, given):
    path = model(values, term)
    assert_means(path, given, [10, 20])
    assert_means(path, csv(*("" if item is None else item for item in given)), [10, 20])


@pytest.mark.parametrize(
    ("values", "term", "given", "message"),
    [
        ("c('1.2', '1.1', '1.10')", "g", [1.2, 1.1], "1.1 in g may be '1.1' or '1.10'"),
        ("c('5', '7', '07')", "I(g == '5')", [5, 7], "may be '07' or '7'"),
        ("c('a', 'b')", "I(g == 'b')", ["a", "B"], "never saw the level 'B' of g"),
        ("c('a', 'b')", "I(g %in% 'b')", ["a", 2], "never saw the level 2 of g"),
        ("factor(1:2)", "I(g == 2)", ["1", "Female"], "never saw the level 'Female'"),
        ("c(FALSE, TRUE)", "I(g == TRUE)", ["F", "yes"], "never saw the level 'yes'"),
        ("c(FALSE, TRUE)", "I(g == TRUE)", [0, 2], "never saw the level 2"),
        ("c('2', 'None')", "I(g %in% 'None')", [2, NAN], "may be the level 'None'"),
        ("c('003', '007')", "g", ["003", "3"], "never saw the level '3'"),
    ],
)
def test_what_has_two_readings_or_none_gets_no_number(model, values, term, given, message):
    with pytest.warns(pc.PearsonCorrWarning, match=message):
        assert_means(model(values, term), given, [10, NAN])


def test_a_new_word_is_simply_not_the_one_compared_with(model):
    assert_means(model("c('a', 'b')", "I(g == 'b')"), ["c"], [10])


@pytest.mark.parametrize("fitter", ["glm", "lm"])
def test_unlike_types_are_never_just_unequal(model, csv, fitter):
    with pytest.raises(pc.InputError, match="needs numbers, but gets text such as 'no'"):
        pc.predict(model("0:1", "I(g == 1)", fitter), csv("no", "yes"))
    with pytest.warns(pc.PearsonCorrWarning, match="No prediction for 2 of 2"):
        assert_means(model("c('M', 'W')", "I(g == 'W')", fitter), csv(1, 2), [NAN, NAN])


def test_readers_that_lose_a_spelling_are_not_trusted(model, csv, tmp_path):
    with pytest.warns(pc.PearsonCorrWarning, match="may be ' a' or 'a'"):
        assert_means(model("c('a', ' a', 'b')"), pc.read_table(csv(" a", "b")), [NAN, 30])
    pd.DataFrame({"id": 0, "g": ["7", 7, "07"]}).to_excel(tmp_path / "new.xlsx", index=False)
    with pytest.warns(pc.PearsonCorrWarning, match="7 in g may be '07' or '7'"):
        assert_means(model("c('7', '07')"), tmp_path / "new.xlsx", [10, NAN, 20])


def test_the_text_na_beside_the_level_na(model, table, csv):
    values = "addNA(factor(c('EU', 'NA', NA), exclude = NULL))"
    assert_means(path := model(values), table(f"data.frame(g = {values})"), [10, 20, 30])
    with pytest.raises(pc.InputError, match="--missing ''"):
        pc.predict(path, csv("EU", "NA"))


@pytest.mark.parametrize("labels", ["c(M = 1, W = 2)", "c(W = 2)", "c(`0` = 1, `1` = 2)"])
@pytest.mark.parametrize("writer", ["haven::write_dta", "haven::write_sav", "saveRDS"])
@pytest.mark.parametrize(
    ("values", "term"),
    [("{}", "I(g == 2)"), ("{}", "factor(g)"), ("c(1, 2)", "g"), ("haven::as_factor({})", "g")],
)
def test_codes_where_the_fit_used_codes_and_labels_where_it_used_labels(
    live, model, tmp_path, labels, writer, values, term
):
    column, file = f"haven::labelled(c(1, 2), {labels})", tmp_path / "new"
    live(f"d <- data.frame(id = 1:2); d$g <- {column}; {writer}(d, '{file}')")
    assert_means(model(values.format(column), term), file, [10, 20])


def test_a_frame_from_read_table_keeps_its_codes(live, model, tmp_path):
    column = "haven::labelled(c(1, 2), c(M = 1, W = 2))"
    live(f"haven::write_dta(data.frame(g = {column}), '{tmp_path}/new.dta')")
    assert_means(model("c(1, 2)", "I(g == 2)"), pc.read_table(tmp_path / "new.dta")[::-1], [20, 10])
    frame = pc.read_table(tmp_path / "new.dta").iloc[[0, 0, 1, 1]].assign(y=[9, 11, 19, 21])
    np.testing.assert_allclose(pc.fit("y ~ I(g == 2)", frame).coefficients, [10, 10])


DAYS = "as.Date(c('2024-06-30', '2024-07-01'))"


@pytest.mark.parametrize("fitter", ["glm", "lm"])
@pytest.mark.parametrize(
    "term",
    [
        "I(g == '2024-07-01')",
        "I(g >= '2024/7/1')",
        "I(as.Date('2024-06-30') < g)",
        "I(g %in% as.Date(c('2024-07-01', '2024-12-25')))",
        "cut(g, as.Date(c('2024-01-01', '2024-07-01', '2025-01-01')))",
        "cut(g, as.Date(c('2024-01-01', '2024-06-30', '2025-01-01')), right = TRUE)",
        "as.numeric(g - as.Date('2024-01-01'))",
        "factor(g)",
    ],
)
def test_dates_follow_rs_methods(model, csv, term, fitter):
    path = model(DAYS, term, fitter)
    for data in (csv("30/06/2024", "01/07/2024"), ["2024-06-30", "2024-07-01"]):
        assert_means(path, data, [10, 20])


def test_a_time_takes_its_own_calendar_day(model, csv, table):
    path, times = model(DAYS), ["2024-06-30 23:30-07:00", "2024-07-01 00:00+02:00"]
    berlin = pd.Series(pd.to_datetime(["2024-06-30 18:00", "2024-07-01 00:00"]))
    from_r = table("data.frame(g = as.POSIXct(c('2024-06-30', '2024-07-01'), 'Asia/Tokyo'))")
    for data in (csv(*times), times, berlin, berlin.dt.tz_localize("Europe/Berlin"), from_r):
        assert_means(path, data, [10, 20])
    with pytest.raises(pc.InputError, match="moved its times to UTC"):
        pc.predict(path, pc.read_table(csv(*times)))


@pytest.mark.parametrize("value", ["2024-07", "01/07/2024", True, [1]])
def test_what_is_no_whole_date_is_refused(model, value):
    with pytest.raises(pc.InputError, match="must hold dates"):
        pc.predict(model(DAYS), pd.DataFrame({"g": [value]}))


def test_a_time_with_no_zone_gets_a_fix_hint(model, csv):
    path = model(".POSIXct(c(0, 3600))")
    with pytest.raises(pc.InputError, match=r"no time zone.*09:30-05:00"):
        pc.predict(path, csv("1970-01-01 00:00"))
    assert_means(path, csv("1970-01-01 02:00+02:00", "1969-12-31 20:00-05:00"), [10, 20])


def test_durations_take_the_fits_units(model, table):
    path = model("as.difftime(1:2, units = 'days')")
    assert_means(path, pd.Series(pd.to_timedelta([24, 48], "h")), [10, 20])
    assert_means(path, table("data.frame(g = as.difftime(c(24, 48), units = 'hours'))"), [10, 20])


@pytest.mark.parametrize(
    ("values", "term"),
    [
        (".POSIXct(c(0, 9e4), 'UTC')", "I(g > '1970-01-02')"),
        (".POSIXct(c(0, 9), 'UTC')", "as.numeric(g - (g - 2 * as.numeric(g)))"),
        ("c('a', 'c')", "I(g > 'b')"),
    ],
)
def test_what_cannot_be_matched_exactly_comes_ready_made(model, values, term):
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(model(values, term), pd.DataFrame({"g": [0]}))


@pytest.mark.parametrize("term", ["as.numeric(g)", "log(as.integer(g))", "ifelse(y > 0, g, 0)"])
def test_an_lm_asks_for_a_term_that_may_have_taken_a_factors_codes(model, term):
    with pytest.raises(pc.InputError, match=r"ready-made.*whether 'g' was a factor"):
        pc.predict(model("factor(c(10, 50))", term, "lm"), pd.DataFrame({"g": [10], "y": 1}))
    # No factor has these codes.
    assert_means(model("c(1e4, 3e4)", term, "lm"), pd.DataFrame({"g": [3e4], "y": 1}), [20])


def test_a_response_that_may_be_a_factors_codes_is_not_scored(live):
    fit = live("lm(I(as.numeric(am) - 1) ~ wt, transform(mtcars, am = factor(am)))")
    frame = pd.DataFrame({"wt": [2.62], "am": [1]})
    with pytest.warns(pc.PearsonCorrWarning, match="not scored.*whether 'am' was a factor"):
        assert "studentized" not in pc.predict(fit, frame)
    assert pc.predict(fit, frame, response="am")["studentized"][0] == pytest.approx(1.007, abs=1e-3)


def test_is_na_warns_where_the_fits_values_are_unknown(model, csv):
    path = model("c('N/A', NA)", "is.na(g)")
    assert_means(path, csv("N/A", "NA"), [10, 20])
    with pytest.warns(pc.PearsonCorrWarning, match="whether blanks or N/A were values"):
        pc.predict(as_version_two(path), csv("a", "N/A"), level=None)


@pytest.mark.parametrize(("values", "rare"), [("1:3000", 1234), ("1:20000 / 7", 1234)])
def test_the_check_sees_a_rare_value_and_a_value_on_a_break(live, values, rare):
    """The fit's `>` is R's `>=`, which differs in one row, and is gone when the fit is read."""
    fit = f"""d <- data.frame(x = {values}); d$y <- sin(d$x); e <- list2env(list(`>` = `>=`))
        m <- glm(as.formula("y ~ I(x > {rare})", e), data = d); rm(`>`, envir = e); m"""
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(live(fit), pd.DataFrame({"x": [rare]}))
    assert len(pc.load(live(fit)).sample.rows) < 5300


def test_an_order_takes_the_fits_type(live, table):
    data = "transform(old, day = as.Date('2024-01-01') + 60:1, o = ordered(f, c('c', 'a', 'b')))"
    model, old = pc.load(live(f"glm(y ~ day + o, G, {data})")), table(data)
    assert resolve_column(model, old["day"].astype(str)).tolist() == old["day"].tolist()
    actual = resolve_column(model, old["o"].astype(str))
    assert actual.cat.ordered
    assert actual.cat.codes.tolist() == old["o"].cat.codes.tolist()


def test_labels_that_are_other_numbers_have_two_readings_for_an_lm(live, tmp_path):
    live(f"haven::write_dta(transform(new, k = factor(k)), '{tmp_path.as_posix()}/new.dta')")
    model = live("lm(y ~ as.numeric(as.character(k)), transform(old, k = factor(k)))")
    with pytest.raises(pc.InputError, match="codes or the labels of 'k'"):
        pc.predict(model, tmp_path / "new.dta")


def test_a_blanked_level_is_predicted_only_where_it_makes_no_difference(live):
    fit = "glm(y ~ I(g %in% c('EU', {})), data = data.frame(y = (1:6)^2, g = c('EU', 'NA', 'UK')))"
    new = pd.DataFrame({"g": [None, "EU"]})
    assert pc.predict(live(fit.format("'UK'")), new)["fitted"].tolist() == pytest.approx(
        [14.5, 15.5]
    )
    with pytest.warns(pc.PearsonCorrWarning, match="may be the level 'NA'"):
        assert pc.predict(live(fit.format("'NA'")), new)["fitted"].isna().tolist() == [True, False]


@pytest.mark.parametrize("term", ["I(0.1 < v)", "I(v %in% c(0.1, 2))", "cut(v, c(0, 0.1, 1))"])
def test_single_precision_on_a_threshold_is_warned_of(live, term):
    model = pc.load(live(f"glm(y ~ {term}, G, transform(old, v = w / 10))"))
    new = pd.DataFrame({"v": [0.1, 0.2]}, dtype="float32")
    with pytest.warns(pc.PearsonCorrWarning, match=r"single precision: in row 0, .* not 0\.1,"):
        pc.predict(model, new)
    assert pc.predict(model, new.astype(float).round(6))["fitted"].is_unique
