import json
import os
import warnings

import pandas as pd
import pytest

import pearsoncorr as pc

IDENTIFIED = """
old$id <- paste0("SECRET", 1:60); rownames(old) <- paste0("SECRET-ROW", 1:60); old$z[7] <- NA
new$id <- c("A", "SECRET2", rep("B", 6))
"""


@pytest.fixture
def path(live, tmp_path):
    pc.export(live("glm(y ~ x + f, G, old)"), tmp_path / "m.json")
    return tmp_path / "m.json"


def try_predict(*arguments, **options):
    """The table, or the error."""
    try:
        return pc.predict(*arguments, **options)
    except pc.InputError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    "fit",
    [
        "glm(y ~ splines::ns(x, 3) * f + offset(log(e)), G, old, weights = w)",
        "lm(y ~ poly(x, 2) + z + I(2 * z) + ordered(k), old)",
        "glm(y * (f != 'a') * (z > -1) ~ x + f, statmod::tweedie(1.5, 0), old)",
        "MASS::glm.nb(round(y^2) ~ x, old)",
        "glm(cbind(w, k) ~ x, binomial, old)",
        "glm(k ~ x, poisson, old, weights = w)",
        "glm(y * (z > -1) ~ x, quasipoisson, old)",
        "glm(y ~ 1, inverse.gaussian, old)",
    ],
)
def test_an_export_predicts_as_its_model_does(live, new, tmp_path, fit):
    model = pc.load(live(fit))
    pc.export(model, path := tmp_path / "m.json", min_group_size=1)
    json.loads(path.read_text("utf-8"), parse_constant=pytest.fail)
    for options in (
        {"empirical": False},
        {"level": None},
        {"dispersion": "ml", "empirical": False},
        {"dispersion": 0.3, "empirical": False},
    ):
        actual, expected = (try_predict(item, new, **options) for item in (path, model))
        assert actual == expected if isinstance(actual, str) else actual.equals(expected)
    for level in (0.5, 0.9, 0.95):
        actual, expected = (try_predict(m, new, level=level, empirical=True) for m in (path, model))
        if isinstance(expected, str):
            assert actual == expected
            continue
        assert not (
            (actual["lower"] > expected["lower"]) | (actual["upper"] < expected["upper"])
        ).any()
        assert actual["upper"].isna().equals(expected["upper"].isna())
    assert pc.score(path, new, level=None).describe() == pc.score(model, new, level=None).describe()


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    "fit",
    [
        "glm(y ~ . - id, G, old)",
        "glm(y ~ x + I(id == 'A' | z > 0), G, transform(old, id = factor(id)))",
        "glm(k * (f != 'a') ~ . - id, poisson, old)",
        "glm(y ~ x + ifelse(id %in% c('A', 'B'), 0, z), G, old)",
        "glm(y ~ factor(w), G, transform(old, w = c(9, w[-1])))",
    ],
)
def test_no_identifier_label_or_path_is_exported(live, table, tmp_path, fit):
    live(f"{IDENTIFIED}; saveRDS({fit}, '{tmp_path}/SECRET.rds')")
    pc.export(tmp_path / "SECRET.rds", tmp_path / "m.json", min_group_size=1)
    assert "SECRET" not in (tmp_path / "m.json").read_text("utf-8")
    new = table(f"{IDENTIFIED}; new")
    full, exported = (
        pc.predict(tmp_path / item, new, empirical=False) for item in ("SECRET.rds", "m.json")
    )
    known = full["fitted"].notna()
    assert known.any()
    pd.testing.assert_frame_equal(exported[known], full[known])


@pytest.mark.parametrize("term", ["as.numeric(g)", "I(ordered > 'g20')", "g"])
def test_many_levels_stay_if_the_means_need_them(live, table, tmp_path, term):
    data = "old$g <- factor(paste0('g', 40:11)); old$ordered <- as.ordered(old$g)"
    model = pc.load(live(f"{data}; glm(y ~ {term}, G, old)"))
    pc.export(model, tmp_path / "m.json", min_group_size=1)
    rows = table(f"{data}; old[7:1, ]").astype({"g": str, "ordered": str})
    assert pc.predict(tmp_path / "m.json", rows).equals(pc.predict(model, rows))


@pytest.mark.parametrize("term", ["I(g == 'A')", "I(g %in% c('A', '7'))", "I(kept != 'A')"])
def test_values_that_could_be_misread_stay_when_the_rest_go(live, tmp_path, term):
    data = """
        old$g <- c('A', 'A', ' A', 'a', 'N/A', '', '007', '7', paste0('SECRET', 1:52))
        old$kept <- addNA(factor(replace(old$g, 9, NA)))"""
    fit = f"{data}; m <- glm(y ~ {term}, G, old)"
    pc.export(live(fit), tmp_path / "m.json", min_group_size=1)
    assert "SECRET" not in (tmp_path / "m.json").read_text("utf-8")
    live(f"{data}; write.csv(old, '{tmp_path.as_posix()}/old.csv')")
    table = pc.predict(tmp_path / "m.json", tmp_path / "old.csv", level=None)
    assert table["fitted"].tolist() == pytest.approx(list(live(f"{fit}; fitted(m)")))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("offset(.(log(old$e)))", "a value for each row"),
        ("I(.(paste0(seq_along(old$x), ' (ward A)')) > '3')", "a value for each row"),
        ("I(old$e + file.exists('/data/private.csv'))", "the path of a file"),
    ],
)
def test_a_formula_that_inlines_a_column_or_a_path_is_refused(live, tmp_path, term, message):
    fit = live(f"eval(bquote(glm(y ~ x + {term}, G, old)))")
    with pytest.raises(pc.InputError, match=message):
        pc.export(fit, tmp_path / "m.json")
    assert not list(tmp_path.iterdir())


def test_the_size_does_not_grow_with_the_rows(live, tmp_path):
    sizes = []
    for n in (100, 30_000):
        pc.export(live(f"glm(y ~ x + f, G, make({n}))"), tmp_path / "m.json")
        sizes.append((tmp_path / "m.json").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0] < 10_000


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ("lm(y ~ factor(c(9, w[-1])), old)", "exactly through 1 of its rows"),
        ("glm(k * (f != 'a') ~ f, poisson, old)", "exactly through 20 of its rows"),
        ("lm(y ~ x, old[1:6, ])", "has 6 rows and rank 2"),
    ],
)
def test_a_row_that_the_coefficients_reveal_is_warned_of(live, tmp_path, fit, message):
    with pytest.warns(pc.PearsonCorrWarning) as caught:
        pc.export(live(fit), tmp_path / "m.json", min_group_size=1)
    assert message in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")
@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("y ~ g", "factor(g)"),
        ("y ~ factor(g)", "g"),
        ("y ~ relevel(g, 'b')", "factor(g)"),
        ("y ~ I(g == 'a')", "g"),
        ("y ~ as.numeric(g)", "factor(g, c('a', 'SECRET', 'b', 'c'))"),
        ("y ~ I(g > 'ab')", "ordered(g, c('a', 'SECRET', 'ab', 'b', 'c'))"),
        ("y ~ factor(g)", "structure(match(g, letters, 9), labels = c(a = 1, SECRET = 9))"),
        ("g ~ x, family = binomial", "factor(g)"),
    ],
)
def test_a_level_that_no_fitted_row_had_is_left_out(live, table, tmp_path, formula, column):
    data = (
        f"g <- c('SECRET', as.character(old$f[-1])); old$g <- {column}; old$x[1] <- old$y[1] <- NA"
    )
    fit = f"{data}; m <- glm({formula}, data = old)"
    pc.export(live(fit), path := tmp_path / "m.json")
    assert "SECRET" not in path.read_text("utf-8")
    actual = pc.predict(path, table(f"{data}; old[-1, ]"), level=None)["fitted"]
    assert actual.tolist() == pytest.approx(list(live(f"{fit}; fitted(m)")))


def test_a_portable_copy_exports_no_value_that_it_cannot_verify(copy, tmp_path):
    data = "transform(old, g = c('SECRET', as.character(f[-1])))"
    pc.export(copy(f"glm(y ~ I(g == 'a'), G, {data}, subset = -1)"), tmp_path / "m.json")
    assert "SECRET" not in (tmp_path / "m.json").read_text("utf-8")


def test_empirical_intervals_can_be_left_out(live, new, tmp_path, command):
    live(f"saveRDS(glm(y ~ x, G, old), '{tmp_path}/m.rds')")
    assert command("convert", "m.rds", "--out", ".", "--no-rows", "--no-empirical").returncode == 0
    pc.export(tmp_path / "m.rds", path := tmp_path / "own.json", empirical=False)
    assert path.read_bytes() == (tmp_path / "m.json").read_bytes()
    assert json.loads(path.read_bytes())["limits"]["residual_quantiles"] is None
    assert pc.predict(path, new).equals(pc.predict(tmp_path / "m.rds", new))
    assert "exported without the residuals' quantiles" in try_predict(path, new, empirical=True)
    with pytest.raises(pc.InputError, match="Add rows=False"):
        pc.convert(tmp_path / "m.rds", tmp_path, empirical=False)


def test_an_export_keeps_the_summary_of_its_models_warnings(live, new, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        pc.export(live("glm(y ~ x, G, old, maxit = 1)"), tmp_path / "m.json")
    with pytest.warns(pc.PearsonCorrWarning, match="had not converged"):
        pc.predict(tmp_path / "m.json", new, level=None)


@pytest.mark.parametrize("function", [pc.correct, pc.diagnose, pc.cross_validate, pc.load])
def test_functions_that_need_rows_refuse_an_export(path, function):
    with pytest.raises(pc.InputError, match=r"hold no rows.*pass the full model"):
        function(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated or damaged"),
        (lambda text: text[9:], "truncated or damaged"),
        (lambda text: text.replace('"n": 60', '"n": 61'), "checksum"),
        (lambda text: text.replace('"sha256"', '"sha"'), "truncated or damaged"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "Upgrade"),
        (lambda text: '{"x": [1, 2]}', "not a model written by pearsoncorr"),
        (lambda text: '{"x":' * 100_000, "truncated or damaged"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(path, new, damage, message):
    path.write_text(damage(path.read_text("utf-8")), "utf-8")
    with pytest.raises(pc.InputError, match=message):
        pc.predict(path, new)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_layout_is_no_damage(path, new, encoding):
    expected = pc.predict(path, new)
    document = json.loads(path.read_text("utf-8")) | {"weight_range": [1, 1]}
    path.write_text(json.dumps(document, indent=4, sort_keys=True), encoding)
    assert pc.predict(path, new).equals(expected)


def test_convert_leaves_no_rows_and_the_command_predicts_without_r(live, new, tmp_path, command):
    rare = "old$f <- replace(as.character(old$f), 1, 'rare')"
    live(f"{IDENTIFIED}; {rare}; saveRDS(glm(y ~ x + f, G, old), '{tmp_path}/m.rds')")
    arguments = "convert", "m.rds", "--out", "out", "--no-rows"
    assert "f has 1 small level" in command(*arguments).stderr
    assert command(*arguments, "--min-group-size", 1).returncode == 0
    files = [item for item in (tmp_path / "out").rglob("*") if item.is_file()]
    assert {item.name for item in files} - {"lock"} == {
        "m.json",
        "manifest.csv",
        "coefficients.csv",
        "journal.jsonl",
    }
    assert not any(b"SECRET" in item.read_bytes() for item in files)

    new.to_csv(tmp_path / "new.csv", index=False)
    without_r = {k: v for k, v in os.environ.items() if k != "R_HOME"} | {"PATH": ""}
    options = "--empirical", "--level", 0.9, "--dispersion", "ml", "-o", "p.csv"
    assert command("predict", "out/m.json", "new.csv", *options, env=without_r).returncode == 0
    with warnings.catch_warnings(action="ignore"):
        expected = pc.predict(
            tmp_path / "out/m.json", new, empirical=True, level=0.9, dispersion="ml"
        )
    actual = pd.read_csv(tmp_path / "p.csv")[expected.columns]
    pd.testing.assert_frame_equal(actual, expected.reset_index(drop=True))


def test_convert_preserves_your_own_json_and_warns_of_earlier_rows(live, tmp_path):
    live(f"saveRDS(lm(y ~ x, old), '{tmp_path}/m.rds')")
    pc.convert(tmp_path / "m.rds", tmp_path / "out", jobs=1)
    (own := tmp_path / "out" / "m.json").write_text("{}")
    with pytest.warns(pc.PearsonCorrWarning, match="also holds data"):
        manifest = pc.convert(tmp_path / "m.rds", tmp_path / "out", jobs=1, rows=False)
    assert own.read_text() == "{}"
    assert manifest["outputs"].str.fullmatch(r"m-\w{8}\.json").all()
