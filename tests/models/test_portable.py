import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc

VERSION_1 = Path(__file__).with_name("version1.npz")
FIT = "glm(mpg ~ wt + factor(cyl) + offset(-log(hp)/4), Gamma(power(1/3)), mtcars, weights = carb)"


def test_version_one_opens_whole(r):
    stored, fresh = pc.load(VERSION_1), pc.load(r(FIT))
    pd.testing.assert_frame_equal(pc.correct(stored).table, pc.correct(fresh).table, rtol=1e-9)
    assert (stored.formula, stored.column_names) == (fresh.formula, fresh.column_names)
    assert list(stored.factors["factor(cyl)"]) == list(fresh.factors["factor(cyl)"])


def test_a_copy_gives_identical_numbers_without_rpy2(r, tmp_path):
    model = pc.load(r(FIT))
    model.save(tmp_path / "m.npz")
    code = """import sys; sys.modules["rpy2"] = None; import pearsoncorr as pc
print(pc.correct("m.npz").table.corrected.tolist())"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert json.loads(printed) == pc.correct(model).table.corrected.tolist()


def test_newer_and_damaged_files(tmp_path):
    arrays = dict(np.load(VERSION_1, allow_pickle=False))
    metadata = json.loads(arrays["metadata"].item()) | {"format_version": 99}
    np.savez(tmp_path / "new.npz", **arrays | {"metadata": json.dumps(metadata)})
    with pytest.raises(pc.InputError, match="Upgrade pearsoncorr"):
        pc.load(tmp_path / "new.npz")
    content = VERSION_1.read_bytes()
    for broken in (content[:900], content[:400] + b"????" + content[404:]):
        (tmp_path / "bad.npz").write_bytes(broken)
        with pytest.raises(pc.InputError, match="damaged"):
            pc.load(tmp_path / "bad.npz")
