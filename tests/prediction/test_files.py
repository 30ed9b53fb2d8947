import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

VERSION_1 = Path(__file__).parents[1] / "models" / "version1.npz"
X = {"column": "x"}


def call(name, *arguments, names=None):
    return {"call": name, "arguments": list(arguments), "names": names or [""] * len(arguments)}


def make_nested_call(depth):
    return call("(", make_nested_call(depth - 1)) if depth else X


def rewrite(path, change):
    arrays = dict(np.load(path))
    metadata = json.loads(arrays["metadata"].item())
    change(metadata["terms"])
    np.savez(path, **arrays | {"metadata": json.dumps(metadata)})


@pytest.mark.parametrize(
    "expression",
    [
        call("system", {"text": ["touch run"]}),
        call("__import__", {"text": ["os"]}),
        call("log", X, X, X),
        call("log"),
        call("exp", X, names=["out"]),
        call("list", X),
        call("%in%", X, call(":", {"numbers": [1]}, {"numbers": [1e12]})),
        call("poly", X, {"numbers": [1e9]}, {"logicals": [1]}, names=["", "", "raw"]),
        call("+", X, {"numbers": [{"a": 1}]}),
        {"null": True},
    ],
)
def test_an_expression_outside_the_list_is_only_ever_a_name(copy, new, expression):
    path = copy("glm(y ~ log(x), G, old)")
    rewrite(path, lambda terms: terms["variables"][1].update(expression=expression))
    with pytest.raises(pc.InputError, match=r"cannot compute 'log\(x\)'"):
        pc.predict(path, new)


@pytest.mark.parametrize(
    "change",
    [
        lambda terms: terms["variables"][1].update(expression=make_nested_call(70)),
        lambda terms: terms["variables"][1].update(expression=call("pmax", *[X] * 3000)),
        lambda terms: terms["variables"][1].update(expression={"numbers": [1] * 20_000}),
        lambda terms: terms["variables"][1].update(expression="log(x)"),
        lambda terms: terms["variables"][2].update(contrasts=[[1, 2]]),
        lambda terms: terms["products"].append([[2, True]] * 40),
        lambda terms: terms["products"].append([[9, False]]),
        lambda terms: terms.update(aliased=[7]),
        lambda terms: terms.pop("offsets"),
    ],
)
def test_malformed_or_oversized_terms_are_damage(copy, change):
    rewrite(path := copy("glm(y ~ log(x) + f, G, old)"), change)
    with pytest.raises(pc.InputError, match="damaged"):
        pc.load(path)


def test_a_very_deep_term_does_not_stop_a_conversion(copy, new):
    path = copy(f"glm(y ~ I({' + '.join(['x'] * 90)}), G, old)")
    with pytest.raises(pc.InputError, match="ready-made"):
        pc.predict(path, new)


def test_version_one_predicts_from_ready_made_columns(r):
    cars = pd.DataFrame({name: r(f"mtcars${name}") for name in ("wt", "cyl", "hp", "carb")})
    with pytest.raises(pc.InputError, match=r"'factor\(cyl\)6'.*convert the R model again"):
        pc.predict(VERSION_1, cars)
    made = cars.assign(**{f"factor(cyl){count}": cars["cyl"] == count for count in (6, 8)})
    actual = pc.predict(VERSION_1, made, offset="-log(hp) / 4", weights="carb")
    np.testing.assert_allclose(actual["fitted"], pc.correct(VERSION_1).table["fitted"], rtol=1e-10)


def test_the_command_needs_no_r(live, copy, table, tmp_path):
    path = copy("glm(y ~ splines::ns(x, 3) + g, G, transform(old, g = c('07', '7', 'x')))")
    new = table("new").assign(g=["07", "7"] * 4)
    new.to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    code = "import sys; sys.modules['rpy2'] = None; from pearsoncorr.cli import main; main()"
    line = [sys.executable, "-c", code, "predict", path, "new.csv", "--plot", "limits.svg"]
    printed = pd.read_csv(io.BytesIO(subprocess.check_output(line, cwd=tmp_path)), index_col="row")
    np.testing.assert_allclose(printed.astype(float), pc.predict(path, new).astype(float), 1e-12)
    assert "<svg" in (tmp_path / "limits.svg").read_text()


def test_the_manifest_reports_which_models_predict(live, tmp_path):
    fits = "list(a = glm(y ~ log(x), G, old), b = glm(y ~ rank(x), G, old, offset = old$z))"
    live(f"saveRDS({fits}, '{tmp_path.as_posix()}/fits.rds')")
    manifest = pc.convert(tmp_path / "fits.rds", tmp_path / "out", jobs=1)
    assert manifest["can_predict"].tolist() == [True, False]
    assert manifest["ready_made"].tolist() == ["", "rank(x); the offset"]


def test_an_infinite_bound_is_saved_as_such(r, tmp_path):
    result = pc.score(r("glm(Volume ~ Girth, Gamma, trees)"), pd.DataFrame({"Girth": [22.5]}))
    for name in ("t.json", "t.xlsx"):
        result.save(tmp_path / name)
    (row,) = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    sheet = pd.read_excel(tmp_path / "t.xlsx", engine="calamine")
    assert row["upper"] == float(sheet["upper"][0]) == np.inf


def test_the_command_names_all_that_a_file_lacks(copy, new, command, tmp_path):
    path = copy("glm(y ~ f + z + cut(x, 3), G, old)")
    new[["x"]].to_csv(tmp_path / "new.csv")
    done = command("predict", path, "new.csv")
    assert done.returncode == 2
    assert "no column 'f', 'z'" in done.stderr
    assert "cannot compute 'cut(x, 3)'" in done.stderr
