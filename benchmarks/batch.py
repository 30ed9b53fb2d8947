"""Time `pearsoncorr convert` against the R reference under mclapply, on the same cores."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import pearsoncorr
from pearsoncorr.rbridge.startup import get_script_path

JOBS = 2
RSCRIPT = "Rscript", "--vanilla", Path(__file__).with_name("batch.R")


def measure(*line: object) -> tuple[float, float]:
    """Seconds taken, and the largest resident memory of any child process, in MB."""
    os.sync()  # So that neither side pays for writing out the other's files.
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(list(map(str, line)), stderr=subprocess.PIPE, text=True) as process:
        while True:
            try:
                _, errors = process.communicate(timeout=0.5)
                break
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    children = psutil.Process(process.pid).children()
                    peak = max([peak, *(child.memory_info().rss for child in children)])
    if process.returncode:
        raise SystemExit(errors)
    return time.perf_counter() - started, peak / 1e6


def time_both(models: Path) -> tuple[float, float, float]:
    """Return the seconds of the R baseline and of convert, and the memory of a worker."""
    with tempfile.TemporaryDirectory() as directory:
        expected, actual = Path(directory, "r"), Path(directory, "python")
        reference = get_script_path("reference")
        baseline_seconds, _ = measure(*RSCRIPT, "correct", models, reference, expected, JOBS)
        command = sys.executable, "-m", "pearsoncorr", "convert", models, "--out", actual
        seconds, memory = measure(*command, "--jobs", JOBS)
        tables = (pd.read_csv(path / "1.csv", index_col=0) for path in (actual, expected))
        pd.testing.assert_frame_equal(*tables, check_names=False, rtol=1e-8)
    return baseline_seconds, seconds, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[1000])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    compileall.compile_dir(Path(pearsoncorr.__file__).parent, quiet=1)  # As pip does.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For R's processes, as convert sets it for its own.
    for count in options.counts:
        with tempfile.TemporaryDirectory() as directory:
            measure(*RSCRIPT, "make", models := Path(directory, "in"), count)
            runs = np.array([time_both(models) for _ in range(options.repeats)])
        baseline_seconds, seconds, memory = np.median(runs, axis=0)
        ratios = runs[:, 0] / runs[:, 1]
        print(
            f"{count:,} models: convert {seconds:.1f} s ({memory:.0f} MB a worker); mclapply "
            f"{baseline_seconds:.1f} s; {np.median(ratios):.2f}× "
            f"({ratios.min():.2f} to {ratios.max():.2f} in {len(runs)} runs)",
            flush=True,
        )


if __name__ == "__main__":
    main()
