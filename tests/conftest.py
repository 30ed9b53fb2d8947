import re
import subprocess
import sys

import pytest

from pearsoncorr.rbridge.startup import get_rinterface


@pytest.fixture(scope="session")
def r(tmp_path_factory):
    """Evaluate R code in a fresh environment of the embedded R. Without R, tests fail."""
    get_rinterface()  # Unlike rpy2's own start, this keeps R's library path from our subprocesses.
    from rpy2 import robjects

    # Tests write temporary paths into R strings, where Windows' backslashes would be escapes.
    temporary = re.compile(re.escape(str(tmp_path_factory.getbasetemp())) + r"[\w\\.-]*")

    def evaluate(code):
        code = temporary.sub(lambda path: path[0].replace("\\", "/"), code)
        return robjects.r(f"local({{\n{code}\n}})")

    return evaluate


@pytest.fixture
def command(tmp_path):
    """Run the pearsoncorr command as a real process in `tmp_path`."""

    def run(*arguments, **options):
        line = [sys.executable, "-m", "pearsoncorr", *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, encoding="utf-8", **options)
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run
