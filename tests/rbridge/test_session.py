import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pearsoncorr as pc
from pearsoncorr.rbridge.session import call

DATA = pd.DataFrame({"x": range(8), "y": [1.2, 0.9, 2.1, 2.0, 3.9, 3.1, 6.5, 7.4]})
PRELUDE = f"import pandas as pd, pearsoncorr as pc; data = pd.DataFrame({DATA.to_dict('list')})\n"


def run_python(code, **options):
    line = [sys.executable, "-c", PRELUDE + code]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_core_works_without_importing_rpy2():
    code = """
import sys
model = pc.Model.from_arrays([[1]] * 8, data.y, family="Gamma", fitted=[data.y.mean()] * 8)
print(pc.correct(model).table.leverage.round(9).unique(), "rpy2" in sys.modules)"""
    assert run_python(code) == "[0.125] False"


def test_a_printed_diagnosis_does_not_import_matplotlib():
    code = """
import sys
model = pc.Model.from_arrays([[1]] * 8, data.y, family="Gamma", fitted=[data.y.mean()] * 8)
str(pc.diagnose(model, rng=1))
print("matplotlib" in sys.modules)"""
    assert run_python(code) == "False"


@pytest.mark.parametrize("is_windows", sorted({True, os.name == "nt"}))
def test_starting_r_keeps_the_handler_and_directory_and_restores_no_workspace(tmp_path, is_windows):
    subprocess.run(["Rscript", "-e", "stray <- 1; save.image()"], cwd=tmp_path, check=True)
    code = f"""
import os, signal, pearsoncorr.rbridge.installation as installation
installation.IS_WINDOWS = {is_windows}
from pearsoncorr.rbridge.startup import get_rinterface
signal.signal(signal.SIGINT, print)
workspace = list(get_rinterface().globalenv)
print(signal.getsignal(signal.SIGINT) is print, workspace, os.listdir())"""
    assert run_python(code, cwd=tmp_path) == "True [] ['.RData']"


@pytest.mark.skipif(os.name != "posix", reason="On Windows, pskill ends the process.")
def test_ctrl_c_stops_r_and_leaves_it_usable():
    code = """
pc.fit("y ~ x", data)
try:
    pc.fit("y ~ I({tools::pskill(Sys.getpid(), 2); repeat sum(1:9)})", data)
except KeyboardInterrupt:
    print(pc.fit("y ~ x", data).n)"""
    assert run_python(code) == "8"


def test_the_users_session_stays_as_it_was(r):
    from rpy2 import robjects

    snapshot = """toString(list(ls(globalenv(), all = TRUE), .Random.seed, options(), search(),
                              compiler::enableJIT(-1)))"""
    r("set.seed(1); loadNamespace('splines'); assign('glm', function(...) stop(), globalenv())")
    try:
        before, converter = r(snapshot)[0], robjects.conversion.get_conversion()
        assert pc.cross_validate(pc.fit("y ~ jitter(x)", DATA, family="Gamma")).passed
        assert r(snapshot)[0] == before
        assert robjects.conversion.get_conversion() is converter
    finally:
        r("rm('glm', envir = globalenv())")


def test_the_jit_compiler_is_off_during_a_call_and_restored_after_an_error(r):
    previous_level = r("compiler::enableJIT(2)")[0]
    try:
        with pytest.raises(pc.RError, match="level 0"):
            pc.fit("y ~ I(stop('level ', compiler::enableJIT(-1)))", DATA)
    finally:
        level = r(f"compiler::enableJIT({previous_level})")[0]
    assert level == 2


def test_the_host_keeps_its_variables_and_handlers(tmp_path):
    code = """
import os, signal
import threadpoolctl  # Importing it sets a variable.
def state():
    return dict(os.environ), {each: signal.getsignal(each) for each in signal.valid_signals()}
_, handlers = state()
model = pc.fit("y ~ x", data, save="fit.rds")
variables, _ = state()  # R adds its own as it starts.
pc.diagnose(model, replicates=19)
pc.convert("fit.rds", "out", jobs=1)
print(state() == (variables, handlers))"""
    assert run_python(code, cwd=tmp_path) == "True"


def test_threads_each_get_their_own_answer():
    def slope(k):
        return pc.fit("y ~ x", DATA.assign(y=DATA.y * k)).coefficients[1] / k

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_allclose(list(pool.map(slope, range(1, 65))), slope(1), rtol=1e-12)


def test_a_link_from_r_is_diagnosed_while_the_caller_holds_the_lock():
    code = """
from rpy2.rinterface_lib.openrlib import rlock
from rpy2.robjects import r
r("built_in <- custom <- glm(Volume ~ Girth, Gamma('log'), trees); custom$family$link <- 'custom'")
with rlock:
    pvalues = [pc.diagnose(r[name], replicates=599, rng=1, chunk_size=300).pvalue
               for name in ("built_in", "custom")]
print(pvalues[0] == pvalues[1])"""
    assert run_python(code) == "True"


def test_warnings_and_errors_from_r_become_package_exceptions():
    with pytest.warns(pc.PearsonCorrWarning, match="NaNs produced"):
        pc.fit("y ~ sqrt(x - 1)", DATA)
    with pytest.raises(pc.RError, match="nonesuch"):
        pc.fit("y ~ nonesuch(x)", DATA)


def test_values_round_trip(r):
    parts = r("""latin1 <- iconv("\\u00e9", "UTF-8", "latin1")
    list(text = c("", latin1), none = NULL, flags = c(TRUE, NA), empty = matrix(0, 2, 0),
         x = matrix(1:6, 2), long = matrix(as.double(1:2e5), ncol = 2), items = list(0.5))""")
    reply = call("session", "call_capturing_conditions", r("identity"), parts)["value"]
    assert (reply["text"], reply["none"], reply["items"]) == (["", "é"], None, [[0.5]])
    assert (reply["flags"].tolist(), reply["empty"].shape) == ([True, False], (2, 0))
    assert reply["x"].tolist() == [[1, 3, 5], [2, 4, 6]]
    assert reply["long"][1].tolist() == [2, 100_002]
