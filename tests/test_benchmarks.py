"""Every benchmark runs to its end, at a size that is too small to measure anything."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"

# Each benchmark's arguments, and the code that shrinks its constants.
SMALLEST = {
    "batch": ("2 --repeats 1", ""),
    "calibration": (
        "power count-size shapes separation false-terms tariffs "
        "--data-sets 1 --replicates 19 --jobs 1",
        "TABLES = {name: cells[:1] for name, cells in TABLES.items()}",
    ),
    "cluster_coverage": ("", "DATA_SETS = 1"),
    "cluster_speed": ("", "SHAPES = [(20, 3, 3)]"),
    "coverage": ("--data-sets 8", ""),
    "cures": ("square association --data-sets 1", "STRENGTHS = {'gross': STRENGTHS['gross']}"),
    "dharma": (
        "size power time --size-sets 1 --power-sets 1 --replicates 19",
        "CORRECT_MODELS, FAULTS, TIMED_ROW_COUNTS = ['inflated'], {'glm_gamma': ['square']}, [20]",
    ),
    "held_out": ("", "CASES, FOLDS, MIN_HELD_OUT_ROWS, SMALL_FIT_COUNT = CASES[:1], 2, 1, 1"),
    "interfaces": ("300", "REPEAT_COUNT, COMMANDS = 1, COMMANDS[1:2]"),
    "moments": ("--data-sets 5", ""),
    "prediction": ("40", "REPEATS, FITS = 1, {k: v for k, v in FITS.items() if 'spline' in k}"),
    "ratio_intervals": ("", "TABLES, SIZES = 1, [1, 3]"),
    "resummation": ("--data-sets 20 --plots 1", ""),
    "speed": (
        "",
        "REPEAT_COUNT, STUDY_REPLICATES, TWEEDIE_DISPERSIONS = 1, 20, {1.5: 2.0}\n"
        "SMALL_MODELS, CORRECTED_MODELS = ['20, 2'], ['fit_counts(50, 2, poisson())']\n"
        "FAMILIES, FACTOR_ROWS, FACTOR_LEVELS = FAMILIES[-1:], 40, (2, 3)\n"
        "LARGE_MODELS = ['fit_gamma(2000, 2)']",
    ),
    "studentized": ("--data-sets 3", ""),
    "study": ("", "REPLICATES, SIZES = 20, [20]"),
    "textbook": ("trees --replicates 39", ""),
}
RUN = """import importlib, sys
for name, (arguments, shrink) in {}.items():
    module = importlib.import_module(name)
    names = set(vars(module))
    exec(shrink, vars(module))
    assert set(vars(module)) == names, name
    sys.argv[1:] = arguments.split()
    module.main()"""


def test_every_benchmark_runs():
    scripts = {path.stem for path in BENCHMARKS.glob("*.py") if b"__main__" in path.read_bytes()}
    assert scripts == set(SMALLEST)
    line = [sys.executable, "-c", RUN.format(SMALLEST)]
    done = subprocess.run(line, cwd=BENCHMARKS, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
