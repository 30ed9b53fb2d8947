"""The option min_group_size: which models an export refuses, and that its advice works."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

pytestmark = pytest.mark.filterwarnings("ignore::pearsoncorr.PearsonCorrWarning")


@pytest.fixture(scope="module")
def staff():
    rng, index = np.random.default_rng(1), np.arange(201)
    return pd.DataFrame(
        {
            "dept": ["ops"] * 150 + ["sales"] * 48 + ["Board", "Board", "CEO"],
            "sex": np.where(index % 2, "f", "m"),
            "site": np.where((index % 2 == 0) & (index < 100) | (index < 6), "north", "south"),
            "income": rng.lognormal(10, 1, 201).round(2),
            "age": rng.integers(18, 81, 201),
            "grade": index % 10,
            "is_director": (index > 197).astype(int),
            "salary": rng.gamma(30, 1700, 201).round(),
        }
    )


def fit_salary(terms, data):
    return pc.fit(f"salary ~ {terms}", data, family="Gamma(log)")


def get_refusal(model, directory, **options):
    """Return the error message, after checking that an earlier export is left intact."""
    (path := directory / "earlier.json").write_text("earlier")
    with pytest.raises(pc.InputError, match="min_group_size") as error:
        pc.export(model, path, **options)
    assert path.read_text() == "earlier"
    return str(error.value)


def export_text(model, directory, **options):
    pc.export(model, directory / "model.json", **options)
    return (directory / "model.json").read_text("utf-8")


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("dept", "'CEO' (1 row), 'Board' (2 rows). Merge 'CEO', 'Board', 'sales' into one"),
        ("C(factor(dept), contr.sum)", "'Board' (2 rows)"),
        ("age:dept", "'Board' (2 rows)"),
        ("sex * site", "sex:site has 1 small cell: ('f', 'north') (3 rows)"),
        ("age:sex:site", "('f', 'north') (3 rows)"),
        ("is_director", "is_director of the model matrix is constant on all but 3 rows"),
        ("I(1 - is_director)", "constant on all but 3 rows"),
        ("I(dept == 'CEO')", "constant on all but 1 row"),
        ("I(age * is_director)", "constant on all but 3 rows"),
        ("I(dept == 'ops') + I(dept == 'sales')", "the mean of a group of 3 rows"),
        ("I(sex == 'm') * I(site == 'south')", "the mean of a group of 3 rows"),
        ("cut(income, c(0, 2e4, 2e5, Inf))", "small level"),
        ("splines::ns(income, 4)", "has 5 knots"),
        ("splines::bs(age, knots = 40)", "Boundary.knots = c("),
        ("splines::ns(income, 2, Boundary.knots = c(0, 1e6))", "has 1 knot"),
        ("splines::ns(income, 2):sex", "has 3 knots"),
        ("cut(income, quantile(income), include.lowest = TRUE)", "has 5 breaks"),
    ],
)
def test_a_small_group_is_refused_from_a_fit_and_from_its_npz(staff, tmp_path, terms, expected):
    model = fit_salary(terms, staff)
    model.save(tmp_path / "model.npz")
    for source in (model, tmp_path / "model.npz"):
        assert expected in get_refusal(source, tmp_path)
    assert json.loads(export_text(model, tmp_path, min_group_size=1))["n"] == 201


@pytest.mark.parametrize(
    "terms",
    [
        "sex + site + log(income) + poly(age, 3)",
        "sex + dept - dept",
        "splines::ns(grade, 2)",
        "splines::ns(age, knots = c(30, 45, 60), Boundary.knots = c(18, 80))",
        "cut(age, c(17, 30, 45, 80))",
        "I(income > 12570)",
    ],
)
def test_a_model_without_small_groups_is_exported(staff, tmp_path, terms):
    assert json.loads(export_text(fit_salary(terms, staff), tmp_path))["n"] == 201


def test_the_threshold_is_the_smallest_allowed_size(staff, tmp_path):
    model = fit_salary("sex * site + age", staff)
    assert export_text(model, tmp_path, min_group_size=3)
    assert "(3 rows)" in get_refusal(model, tmp_path, min_group_size=4)
    assert "The whole fit has 4 rows" in get_refusal(fit_salary("1", staff[:4]), tmp_path)
    assert export_text(fit_salary("age", staff[:5]), tmp_path)


@pytest.mark.parametrize("value", [0, 2.5, "5", None])
def test_an_invalid_threshold_is_refused(staff, tmp_path, value):
    assert repr(value) in get_refusal(fit_salary("age", staff), tmp_path, min_group_size=value)


def test_the_suggested_merge_allows_the_export(staff, tmp_path):
    message = get_refusal(fit_salary("dept", staff), tmp_path)
    levels = re.findall("'(.*?)'", re.search("Merge (.*) into", message)[1])
    merged = staff.assign(dept=staff["dept"].replace(levels, "other"))
    assert "CEO" not in export_text(fit_salary("dept", merged), tmp_path)


@pytest.mark.parametrize("function", ["ns", "bs"])
@pytest.mark.parametrize("argument", ["income", "log(income)", "age", "I(age + 1940)", "-income"])
def test_the_suggested_knots_allow_the_export(staff, tmp_path, function, argument):
    model = fit_salary(f"splines::{function}({argument}, df = 5)", staff)
    message = get_refusal(model, tmp_path)
    knots = re.search(r"knots = c\(.*?\), Boundary.knots = c\(.*?\)", message)[0]
    rounded = fit_salary(f"splines::{function}({argument}, {knots})", staff)
    text = message + export_text(rounded, tmp_path)
    assert not [income for income in staff["income"] if income % 1 and str(income) in text]
    np.testing.assert_allclose(rounded.eta, model.eta, atol=0.03)


@pytest.mark.parametrize(
    "template",
    [
        "splines::ns(income, knots = {}, Boundary.knots = c(0, 1e6))",
        "cut(income, c(0, {}, Inf))",
        "I(income > {})",
    ],
)
def test_a_data_value_pasted_into_the_formula_is_refused(staff, tmp_path, template):
    message = get_refusal(fit_salary(template.format(staff["income"].median()), staff), tmp_path)
    rounded = re.search(r"(?:df: knots = c\(|rounded values: (?:0, )?)(\d+)", message)[1]
    assert export_text(fit_salary(template.format(rounded), staff), tmp_path)


def test_a_rare_reference_level_is_found_in_plain_arrays(tmp_path):
    rng, groups = np.random.default_rng(2), np.repeat([0, 1, 2], [2, 30, 30])
    X = np.c_[np.ones(62), groups == 1, groups == 2, rng.normal(size=62)]
    y = rng.normal(size=62)
    model = pc.Model.from_arrays(X, y, family="gaussian", coefficients=np.linalg.lstsq(X, y)[0])
    assert "the mean of a group of 2 rows" in get_refusal(model, tmp_path)


def test_convert_refuses_without_quoting_a_threshold_from_the_data(r, tmp_path):
    r(f"""d <- data.frame(x = c(1:20, 47472.19, 50001:50020), y = sin(1:41))
    saveRDS(glm(y ~ I(x > 47472.19), data = d), "{tmp_path}/fit.rds")""")
    manifest = pc.convert(tmp_path / "fit.rds", tmp_path / "out", rows=False, jobs=1)
    assert "I(x > …) has 1 break" in manifest["reason"][0]
    paths = filter(Path.is_file, (tmp_path / "out").rglob("*"))
    assert not any(b"47472" in path.read_bytes() for path in paths)


def test_convert_refuses_without_naming_a_level_in_its_manifest(staff, tmp_path):
    fit_salary("dept", staff).save(source := tmp_path / "model.npz")
    manifest = pc.convert(source, output_directory := tmp_path / "out", rows=False, jobs=1)
    assert manifest["status"].tolist() == ["failed"]
    assert "dept has 2 small levels" in manifest["reason"].iloc[0]
    assert not (output_directory / "model.json").exists()
    paths = filter(Path.is_file, output_directory.rglob("*"))
    assert not any(b"CEO" in path.read_bytes() for path in paths)
    pc.convert(source, output_directory, rows=False, jobs=1, min_group_size=1)
    assert (output_directory / "model.json").exists()
