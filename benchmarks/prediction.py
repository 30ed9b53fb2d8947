"""Time `predict` against R's, side by side in one run, and see that its memory is linear.

The argument is the number of new rows, by default a million. Times are the best of three:
elapsed times in memory, and both elapsed and CPU times for the whole command.
"""

import platform
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from speed import measure_peak_extra_bytes, r

import pearsoncorr as pc

REPEATS = 3
FRAMES = """
make <- function(n) {
  d <- data.frame(x = matrix(runif(n * 8), n), age = runif(n, 18, 80), t = runif(n, 0.1, 1),
                  zone = factor(sample(letters[1:6], n, TRUE)), new = runif(n) < 0.3)
  transform(d, y = rgamma(n, 4, 4 / (t * exp(x.1 + age / 80))))
}
set.seed(1)
old <- make(5000)
new <- subset(make(rows), select = -y)
"""
FITS = {
    "main effects": 'glm(y ~ ., Gamma("log"), old)',
    "splines and interactions": """glm(
        y ~ splines::ns(age, 4) + poly(x.1, 2) + zone * log(x.2) + new + offset(log(t)),
        Gamma("log"), old)""",
    "Poisson": "glm(rpois(5000, exp(x.1)) ~ x.1 + x.2 + age + zone + new, poisson, old)",
    "logistic": "glm(y > 1 ~ ., binomial, old)",
    "linear": "lm(y ~ ., old)",
    "inverse Gaussian": 'glm(y ~ x.1 + age + zone + offset(log(t)), inverse.gaussian("log"), old)',
}

SEVEN_COLUMNS = """
columns <- c("x.1", "x.2", "x.3", "age", "t", "zone", "new")
saveRDS(glm(y ~ ., Gamma("log"), old[c(columns, "y")]), file.path(directory, "fit.rds"))
data.table::fwrite(new[columns], file.path(directory, "new.csv"))
"""
IN_R = """fit <- readRDS("fit.rds"); new <- {}("new.csv")
{}(data.frame(fitted = predict(fit, new, type = "response")), "out.csv")"""
COMMANDS = {
    "pearsoncorr predict --no-limits": [
        *(sys.executable, "-m", "pearsoncorr", "predict", "fit.npz", "new.csv"),
        *("--no-limits", "-o", "out.csv"),
    ],
    "data.table": ["Rscript", "-e", IN_R.format("data.table::fread", "data.table::fwrite")],
    "base R": ["Rscript", "-e", IN_R.format("read.csv", "write.csv")],
}
# A child starts with its parent's peak memory, so a small process runs it and reports.
MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)"""


def measure_best_time(function: Callable[[], Any]) -> float:
    return min(timeit.repeat(function, number=1, repeat=REPEATS))


def compare_with_r(name: str, model: pc.Model, frame: Any) -> None:
    for output, level, with_errors in (("fitted", None, "FALSE"), ("intervals", 0.95, "TRUE")):
        python_time = measure_best_time(partial(pc.predict, model, frame, level=level))
        code = f'invisible(predict(fit, new, type = "response", se.fit = {with_errors}))'
        r_time = measure_best_time(partial(r, code))
        print(
            f"{name}, {output}: {python_time:.3f} s; predict(se.fit = {with_errors}): "
            f"{r_time:.3f} s; {python_time / r_time:.2f} of R's time",
            flush=True,
        )


def report_memory(model: pc.Model, frame: Any) -> None:
    for rows in (len(frame) // 4, len(frame) // 2, len(frame)):
        extra = measure_peak_extra_bytes(partial(pc.predict, model, frame.iloc[:rows]))
        print(
            f"{rows:,} rows with intervals: {extra / 1e6:.0f} MB extra, {extra / rows:.0f} B a row"
        )


def report_command_times(directory: str) -> None:
    """From a CSV of seven columns to a CSV of means, with the start of the process."""
    r.assign("directory", directory)
    r(SEVEN_COLUMNS)
    pc.load(Path(directory, "fit.rds")).save(Path(directory, "fit.npz"))

    def measure_command(command: list[str]) -> list[float]:
        stdout = subprocess.check_output([sys.executable, "-c", MEASURE, *command], cwd=directory)
        return list(map(float, stdout.split()))

    runs = np.min([list(map(measure_command, COMMANDS.values())) for _ in range(REPEATS)], axis=0)
    to_megabytes = 1e-6 if sys.platform == "darwin" else 1024e-6
    for name, (elapsed, cpu, peak) in zip(COMMANDS, runs, strict=True):
        print(
            f"{name}: {elapsed:.2f} s, {elapsed / runs[1, 0]:.2f} of data.table's; "
            f"{cpu:.2f} s of CPU; {peak * to_megabytes:.0f} MB at the peak",
            flush=True,
        )


def main() -> None:
    warnings.filterwarnings("ignore", ".*intervals do not hold")  # All fits share one response.
    r(f"rows <- {int(sys.argv[1]) if sys.argv[1:] else 1_000_000}; {FRAMES}")
    with tempfile.TemporaryDirectory() as directory:
        r["saveRDS"](r["new"], path := str(Path(directory, "new.rds")), compress=False)
        frame = pc.read_table(path)
        report_command_times(directory)
    for name, code in FITS.items():
        compare_with_r(name, pc.load(r(f"(fit <- {code})")), frame)
    if platform.libc_ver()[0] == "glibc":
        report_memory(pc.load(r(FITS["splines and interactions"])), frame)


if __name__ == "__main__":
    main()
