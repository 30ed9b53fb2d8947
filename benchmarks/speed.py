"""Time pearsoncorr against R, side by side in one run. Each time is the best of a few."""

import ctypes
import gc
import os
import platform
import re
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow
from rpy2 import robjects

import pearsoncorr as pc
from pearsoncorr.residuals.cross_validation import get_software_versions

r = robjects.r
REPEAT_COUNT = 5
SMALL_MODELS = [
    *(
        f"506, 6, {family}({link})"
        for family in ("Gamma", "inverse.gaussian")
        for link in ("'log'", "")
    ),
    "1500, 2, Gamma(), levels = 30",
]
LARGE_MODELS = [
    *(f"fit_gamma(1e5, 20, curvature = {curvature})" for curvature in (0, 0.5)),
    *(
        f"fit_claims(2e5, '{family}', shape = {shape})"
        for family in ("poisson", "binomial")
        for shape in ("Inf", 2)
    ),
    "fit_tariff(6e4)",
]
FAMILIES = ["binomial()", "poisson()", "Gamma('log')"]
CORRECTED_MODELS = [
    *(f"fit_factors(3e5, 12, {family})" for family in FAMILIES),
    *(f"fit_gamma({size})" for size in ("1e5, 20", "1e6, 20", "5000, 500")),
    *(f"fit_counts(1e6, 20, {family}())" for family in ("poisson", "binomial")),
]
FACTOR_ROWS, FACTOR_LEVELS = 5000, (50, 500)
TWEEDIE_DISPERSIONS = {1.1: 1.0, 1.5: 2.0, 2.5: 0.25, 4: 0.25}
STUDY_REPLICATES = 10_000


def time_interleaved(*tasks: Callable[[], Any], repeat_count: int | None = None) -> list[float]:
    """Return the minimum time of each task. Interleaving exposes all to the same machine load."""
    repeats = range(repeat_count or REPEAT_COUNT)
    times = [[timeit.timeit(task, number=1) for task in tasks] for _ in repeats]
    return list(np.min(times, axis=0))


def print_ratio(label: str, seconds: float, baseline: str, baseline_seconds: float) -> None:
    ratio = baseline_seconds / seconds
    print(
        f"{label}: {seconds:.3f} s; {baseline}: {baseline_seconds:.3f} s; {ratio:.2f}×",
        flush=True,
    )


def print_multiple(label: str, seconds: float, baseline: str, baseline_seconds: float) -> None:
    multiple = seconds / baseline_seconds
    print(f"{label}: {seconds:.3f} s, {multiple:.1f} times as long as {baseline}", flush=True)


def measure_peak_extra_bytes(task: Callable[[], Any]) -> float:
    """The rise in resident memory, R's included, at its peak. It needs Linux and glibc."""
    # Memory that is free but still resident would be reused unseen.
    gc.collect()
    r("invisible(gc())")
    pyarrow.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = psutil.Process().memory_info().rss
    task()
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0]) - before


def time_correction(code: str) -> None:
    fit, size = r(code), f"correct {code}"
    n, p = len(fit.rx2("y")), fit.rx2("rank")[0]
    if platform.libc_ver()[0] == "glibc":
        extra = measure_peak_extra_bytes(lambda: pc.correct(fit).table)
        print(f"{size}: {extra / 1e6:.0f} MB extra, {extra / (8 * n * p):.2f} model matrices")
    seconds, rstandard, studentized, rstudent = time_interleaved(
        lambda: pc.correct(fit).table,
        lambda: r["rstandard"](fit, type="pearson"),
        lambda: pc.correct(fit, studentized=True).table,
        lambda: r["rstudent"](fit),
    )
    print_ratio(size, seconds, "rstandard", rstandard)
    print_ratio(f"{size}, studentized", studentized, "rstudent", rstudent)


def time_small_diagnosis(arguments: str) -> None:
    fit = r(f"fit_gamma({arguments})")
    seconds, baseline_seconds = time_interleaved(
        lambda: pc.diagnose(fit, rng=1).table, lambda: r["run_bare_refits"](fit, 999)
    )
    print_ratio(f"diagnose({arguments})", seconds, "999 glm.fit", baseline_seconds)


def time_large_diagnosis(code: str) -> None:
    """A model that is rejected has its remedies refitted too."""
    fit = r(code)
    cells = len(fit.rx2("y")) * fit.rx2("rank")[0]

    def format_diagnosis() -> str:
        return str(pc.diagnose(fit, rng=1))

    seconds, baseline_seconds = time_interleaved(format_diagnosis, lambda: r["refit_model"](fit))
    print(f"diagnose {code}: {seconds:.2f} s; {seconds / baseline_seconds:.2f} glm fits")
    if platform.libc_ver()[0] == "glibc":
        print(
            f"  {measure_peak_extra_bytes(format_diagnosis) / (8 * cells):.1f} extra model matrices"
        )


def time_validation(family: str) -> None:
    with tempfile.TemporaryDirectory() as directory:
        r["saveRDS"](r(f"fit_factors(400, 3, {family})"), path := str(Path(directory, "fit.rds")))
        seconds, baseline_seconds = time_interleaved(
            lambda: pc.cross_validate(path), lambda: pc.correct(path).table
        )
    print_multiple(f"cross_validate, 400 rows, {family}", seconds, "correct", baseline_seconds)


def time_report(family: str) -> None:
    fit = r(f"fit_factors(300, 3, {family})")
    diagnosis = pc.diagnose(fit, rng=1)
    with tempfile.TemporaryDirectory() as directory:
        seconds, baseline_seconds = time_interleaved(
            lambda: diagnosis.save(Path(directory, "report.html")),
            lambda: str(pc.diagnose(fit, rng=1)),
        )
    print_multiple(f"HTML report, 300 rows, {family}", seconds, "diagnose", baseline_seconds)


def time_many_levels(family: str) -> None:
    """By default only the larger factor needs refits, so the smaller is also timed with them."""
    few, many = (r(f"fit_factors({FACTOR_ROWS}, {levels}, {family})") for levels in FACTOR_LEVELS)
    seconds, by_default, with_refits = time_interleaved(
        lambda: str(pc.diagnose(many, rng=1)),
        lambda: str(pc.diagnose(few, rng=1)),
        lambda: str(pc.diagnose(few, rng=1, replicates=999)),
        repeat_count=min(REPEAT_COUNT, 3),
    )
    label, baseline = f"diagnose, {FACTOR_LEVELS[1]} levels, {family}", f"{FACTOR_LEVELS[0]} levels"
    print_multiple(label, seconds, baseline, by_default)
    print_multiple(label, seconds, f"{baseline} with 999 refits", with_refits)


def time_study() -> None:
    seconds, baseline_seconds = time_interleaved(
        lambda: pc.study(replicates=STUDY_REPLICATES, rng=1).overview,
        lambda: r["run_paper_study"](STUDY_REPLICATES),
    )
    print_ratio("study, with all its tables", seconds, "R loop", baseline_seconds)


def time_tweedie_diagnoses() -> None:
    """Each call is the first in its process, so that it pays for the family's tables."""
    script = (
        "import sys, time; from pearsoncorr import diagnose, load; model = load(sys.argv[1])\n"
        "start = time.perf_counter(); diagnose(model, replicates=199, rng=1).table\n"
        "print(time.perf_counter() - start)"
    )
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(1000, 3)), columns=["a", "b", "c"])
    mu, weights = np.exp(data["a"] - data["b"]).to_numpy(), rng.uniform(0.5, 2, len(data))

    def time_first_call(power: float, dispersion: float, weights: Any) -> float:
        family = pc.tweedie(power)
        (data["y"],) = family.sampler(mu, dispersion / weights)(rng, 1)
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "fit.npz")
            pc.fit("y ~ a + b + c", data, family=family, link="log", weights=weights).save(path)
            command = [sys.executable, "-c", script, path]
            return min(float(subprocess.check_output(command)) for _ in range(REPEAT_COUNT))

    # Equal weights make the quickest Gamma model, and so the hardest baseline.
    gamma = time_first_call(2, 0.25, np.ones(len(data)))
    for power, dispersion in TWEEDIE_DISPERSIONS.items():
        seconds = time_first_call(power, dispersion, weights)
        print(
            f"diagnose, 1,000 × 4, tweedie({power}): {seconds:.3f} s; {seconds / gamma:.1f}× Gamma"
        )


def main() -> None:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    print(f"{match[1] if match else platform.processor()}, {os.cpu_count()} cores")
    print("; ".join(f"{name} {text}" for name, text in get_software_versions().items()))
    r["source"](str(Path(__file__).with_name("speed.R")))
    for code in CORRECTED_MODELS:
        time_correction(code)
    for arguments in SMALL_MODELS:
        time_small_diagnosis(arguments)
    for code in LARGE_MODELS:
        time_large_diagnosis(code)
    for family in FAMILIES:
        time_validation(family)
        time_report(family)
        time_many_levels(family)
    time_study()
    time_tweedie_diagnoses()


if __name__ == "__main__":
    main()
