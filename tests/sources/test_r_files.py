"""Finding models and data frames in R's files, within the size limits."""

import numpy as np
import pandas as pd
import pyarrow
import pytest

import pearsoncorr as pc

NESTED = "list(north = list(fit = g(y ~ x), g(y ~ z)), south = list(fit = g(y ~ f)), n = 3)"


@pytest.mark.parametrize("writer", ["saveRDS(m, ", "save(m, d, file = "])
@pytest.mark.parametrize(
    "option",
    [
        "compress = FALSE",
        "compress = 'gzip'",
        "compress = 'bzip2'",
        "compress = 'xz'",
        "ascii = TRUE",
        "version = 2",
    ],
)
def test_format_goes_by_content(live, assert_same_residuals, tmp_path, writer, option):
    path = tmp_path / "modèle.csv"
    live(f"m <- g(y ~ x); {writer}'{path.as_posix()}', {option})")
    assert_same_residuals(path, live("g(y ~ x)"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(pc.InputError, match=r"damaged|truncated"):
        pc.load(path)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"y,x\n1,2\n", r"not an \.rds"), (None, "fit.rds")]
)
def test_file_without_an_r_object(tmp_path, content, message):
    if content is not None:
        (tmp_path / "fit.rds").write_bytes(content)
    with pytest.raises(pc.InputError, match=message):
        pc.load(tmp_path / "fit.rds")


def test_workspace_with_several_models(live, r, tmp_path):
    path = tmp_path / "work.rda"
    live(
        "one <- g(y ~ x); .two <- g(y ~ z); counts <- g(w ~ x, family = poisson)\n"
        f"save(one, .two, counts, d, file = '{path.as_posix()}')"
    )
    assert pc.load(path, name=".two").formula == "y ~ z"
    assert not r("exists('one', globalenv())")[0]
    with pytest.raises(pc.InputError, match=r"3 models: one, \.two, counts"):
        pc.load(path)
    with pytest.raises(pc.InputError, match="Did you mean 'one'"):
        pc.load(path, name="onne")


def test_nested_lists(saved, live, assert_same_residuals):
    path = saved(NESTED)
    assert_same_residuals(path, live("g(y ~ z)"), name="north/2")
    assert pc.load(path, name="south$fit").formula == "y ~ f"
    with pytest.raises(pc.InputError, match=r"ambiguous.*north/fit, south/fit"):
        pc.load(path, name="fit")


def test_list_column(saved, live, assert_same_residuals):
    path = saved("t <- data.frame(k = 1:2); t$fit <- list(g(y ~ x), g(y ~ z)); t")
    assert_same_residuals(path, live("g(y ~ z)"), name="fit/2")


@pytest.mark.parametrize(
    ("nested", "names"),
    [
        ("dplyr::nest_by(d, f)", "fit/a, fit/b, fit/c"),
        ("tidyr::nest(d, data = -w)", "fit/w=2, fit/w=3, fit/w=4, fit/w=1"),
        ("dplyr::nest_by(d, f, big = z > 76)", "fit/a/FALSE, fit/a/TRUE, fit/b/FALSE"),
        ("t <- dplyr::nest_by(d, f); names(t$data) <- c('p', 'q', 'r'); t", "fit/p, fit/q, fit/r"),
        ("tidyr::nest(d, data = -f)[c(1, 1), ]", "fit/1, fit/2"),
    ],
)
def test_nested_models_are_named_by_group(saved, nested, names):
    path = saved(f"t <- {{{nested}}}; t$fit <- lapply(t$data, lm, formula = y ~ x); t")
    with pytest.raises(pc.InputError, match=f"models: {names}"):
        pc.load(path)


def test_a_number_is_a_position_and_never_a_group(saved, live, assert_same_residuals):
    path = saved("t <- tidyr::nest(d, data = -w); t$fit <- lapply(t$data, lm, formula = y ~ x); t")
    assert_same_residuals(path, live("lm(y ~ x, d[d$w == 2, ])"), name="w=2", labels=False)
    assert_same_residuals(path, live("lm(y ~ x, d[d$w == 3, ])"), name="fit/2", labels=False)


def test_repeated_names_can_each_be_picked(saved):
    assert pc.load(saved("list(a = g(y ~ x), a = g(y ~ z))"), name="a~1").formula == "y ~ z"


def test_absent_package_is_no_warning(live, tmp_path):
    path = tmp_path / "fit.rds"
    live(
        "m <- g(y ~ x); m$helper <- list2env(list(f = splines::ns))\n"
        f"saveRDS(m, '{path.as_posix()}', compress = FALSE)"
    )
    path.write_bytes(path.read_bytes().replace(b"splines", b"no.such"))
    assert pc.load(path).warnings == ()


@pytest.mark.parametrize("compress", ["FALSE", "'gzip'", "'bzip2'", "'xz'"])
def test_limit_on_unpacked_size(live, tmp_path, monkeypatch, compress):
    path = tmp_path / "big.rds"
    live(f"saveRDS(list(g(y ~ x), numeric(2e5)), '{path.as_posix()}', compress = {compress})")
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1e6")
    with pytest.raises(pc.InputError, match="PEARSONCORR_MAX_BYTES"):
        pc.load(path)
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1e7")
    assert pc.load(path).n == 31


def test_limit_on_cells(saved, frame, monkeypatch):
    path = saved("g(y ~ x * f)")
    for make in (lambda: pc.load(path), lambda: pc.fit("y ~ x * f", frame)):
        monkeypatch.setenv("PEARSONCORR_MAX_CELLS", "185")
        with pytest.raises(pc.InputError, match="PEARSONCORR_MAX_CELLS"):
            make()
        monkeypatch.setenv("PEARSONCORR_MAX_CELLS", "186")
        assert make().X.size == 186
    monkeypatch.setenv("PEARSONCORR_MAX_CELLS", "lots")
    with pytest.raises(pc.InputError, match="positive number"):
        pc.load(path)


def test_identifier_as_factor_is_refused_before_the_matrix_is_built():
    n = 40_000
    data = pd.DataFrame({"y": np.arange(n) + 1.0, "id": pd.Categorical(range(n))})
    with pytest.raises(pc.InputError, match="PEARSONCORR_MAX_CELLS"):
        pc.fit("y ~ id", data)


def test_data_frame_keeps_its_types(saved):
    frame = pc.read_table(
        saved("""
        data.frame(
          x = c(1.5, NA), i = c(NA, 2L), b = c(TRUE, NA), s = c("é", NA),
          latin = iconv(c("ü", "a"), "UTF-8", "latin1"), f = ordered(c("lo", "hi"), c("lo", "hi")),
          na_level = addNA(factor(c("a", NA))), day = as.Date(c("2020-02-29", NA)),
          time = as.POSIXct(c("2020-01-01 12:30", NA), "UTC"), none = NA_character_,
          `a b` = 1:2, row.names = c("p", "q"), check.names = FALSE
        )""")
    )
    assert list(frame.index) == ["p", "q"]
    assert frame.loc["p", ["x", "b", "s", "latin", "a b"]].tolist() == [1.5, True, "é", "ü", 1]
    assert frame.loc["q", ["x", "b", "s", "day", "time", "none"]].isna().all()
    assert frame["f"].dtype == pd.CategoricalDtype(["lo", "hi"], ordered=True)
    assert frame["na_level"].notna().all()
    assert frame.loc["p", "day"] == pd.Timestamp("2020-02-29")
    assert frame.loc["p", "time"] == pd.Timestamp("2020-01-01 12:30", tz="UTC")


def test_data_frame_with_matrix_and_list_columns(saved):
    path = saved("d$s <- scale(d$x); d$l <- as.list(1:31); d[c('y', 's', 'l')]")
    with pytest.warns(pc.PearsonCorrWarning, match="'l' is a list or a matrix"):
        pc.read_table(path)
    assert list(pc.read_table(path, columns=["y", "s"])) == ["y", "s"]


def test_choosing_among_data_frames(saved):
    path = saved("list(trees = trees, cars = cars)")
    assert list(pc.read_table(path, name="cars")) == ["speed", "dist"]
    for name, message in ((None, "trees, cars"), ("car", "Did you mean 'cars'")):
        with pytest.raises(pc.InputError, match=message):
            pc.read_table(path, name=name)
    with pytest.raises(pc.InputError, match="no data frame"):
        pc.read_table(saved("1:3"))
    assert list(pc.read_table(saved("list(a = trees, cars)"), name="2")) == ["speed", "dist"]


@pytest.mark.parametrize("writer", ["saveRDS(m, ", "save(m, file = "])
def test_a_wrong_checksum_is_damage(live, tmp_path, writer):
    path = tmp_path / "fit.rds"
    live(f"m <- g(y ~ x); {writer}'{path.as_posix()}')")
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(pc.InputError, match="damaged"):
        pc.load(path)


@pytest.mark.parametrize("writer", ["saveRDS(m, ", "save(m, file = "])
def test_zstd(live, assert_same_residuals, tmp_path, writer):
    """R writes these from 4.5."""
    path = tmp_path / "fit.rds"
    live(f"m <- g(y ~ x); {writer}'{path.as_posix()}', compress = FALSE)")
    path.write_bytes(pyarrow.compress(path.read_bytes(), "zstd", asbytes=True))
    assert_same_residuals(path, live("g(y ~ x)"))


@pytest.mark.parametrize("compress", ["TRUE", "FALSE"])
def test_a_file_too_large_to_unpack_in_memory(
    live, assert_same_residuals, tmp_path, monkeypatch, compress
):
    path = tmp_path / "fit.rds"
    live(f"saveRDS(list(g(y ~ x), numeric(5e6)), '{path.as_posix()}', compress = {compress})")
    assert_same_residuals(path, live("g(y ~ x)"), validate=False)
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "3.9e7")
    with pytest.raises(pc.InputError, match="PEARSONCORR_MAX_BYTES"):
        pc.load(path)


def test_any_flipped_byte_of_a_compressed_file_is_refused(saved):
    path = saved("g(y ~ x)")
    content = path.read_bytes()
    for at in range(10, len(content) - 9, 97):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        with pytest.raises(pc.InputError, match=r"damaged|not an \.rds"):
            pc.load(path)
