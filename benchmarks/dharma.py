"""Size and power of `diagnose` beside DHARMa on the same fits, and its time on mixed models.

Run `python benchmarks/dharma.py size power time --rscript PATH`. That R needs lme4, glmmTMB, mgcv
and pscl. Without DHARMa, its columns are empty.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pearsoncorr as pc

LEVEL = 0.05
CORRECT_MODELS = [
    *("poisson", "few_groups", "binary_pairs", "slopes", "crossed", "gamma"),
    *("nbinom2", "nbinom1", "inflated_mixed", "inflated_nbinom1", "smooth", "inflated"),
]
FAULTS = {
    "poisson": ["square", "interaction", "overdispersion", "zeros", "outlier"],
    "binary": ["square", "interaction"],
    "slopes": ["interaction"],
    "inflated_mixed": ["square"],
    "smooth": ["interaction", "overdispersion"],
    "glm_poisson": ["square", "interaction", "overdispersion", "outlier"],
    "glm_binary": ["square", "interaction"],
    "glm_gamma": ["square", "outlier"],
}
TIMED_ROW_COUNTS = [500, 10_000, 50_000, 100_000]
TIMED_FITS = """set.seed(1); n <- {row_count}
data <- data.frame(x = runif(n), z = runif(n), g = gl(n / 10, 10))
data$y <- rpois(n, exp(1 + data$x - data$z + rnorm(n / 10, sd = 0.5)[data$g]))
saveRDS(lme4::glmer(y ~ x + z + (1 | g), data, poisson, nAGQ = 0), "mixed.rds")
data$y <- rpois(n, exp(1 + data$x - data$z))
saveRDS(glm(y ~ x + z, poisson, data), "glm.rds")"""


def measure_rejections(model: str, fault: str, count: int, options: argparse.Namespace) -> dict:
    """Return the percentages rejected by `diagnose`, and by the DHARMa test that rejects most."""
    directory = options.directory / f"{model}-{fault}-{count}"
    if not (directory / "dharma.csv").exists():
        directory.mkdir(parents=True, exist_ok=True)
        script = Path(__file__).with_suffix(".R")
        line = [options.rscript, "--vanilla", script, f"{model}:{fault}", str(count), directory]
        subprocess.run(line, check=True)
    pvalues = np.array(
        [
            pc.diagnose(directory / f"{k}.rds", rng=k, replicates=options.replicates).pvalue
            for k in range(1, count + 1)
        ]
    )
    row = {"model": model, "fault": fault, "diagnose": 100 * np.mean(pvalues <= LEVEL)}
    row["no verdict"] = np.isnan(pvalues).sum()
    if len(peer_pvalues := pd.read_csv(directory / "dharma.csv")):
        rejected = 100 * (peer_pvalues <= LEVEL).mean()
        row |= {"DHARMa": rejected.max(), "test": rejected.idxmax()}
    print(*row.values(), flush=True)
    return row


def measure_times(row_count: int, options: argparse.Namespace) -> dict:
    """Return the least CPU time of three default diagnoses of each fit, and Python's memory."""
    directory = options.directory / f"time-{row_count}"
    if not (directory / "glm.rds").exists():
        directory.mkdir(parents=True, exist_ok=True)
        code = TIMED_FITS.format(row_count=row_count).replace("\n", "; ")
        subprocess.run([options.rscript, "--vanilla", "-e", code], cwd=directory, check=True)
    seconds = {"glm": np.inf, "mixed": np.inf}
    for name in [*seconds] * 3:
        start = time.process_time()
        _ = pc.diagnose(directory / f"{name}.rds", rng=1, threads=1).qq
        seconds[name] = min(seconds[name], time.process_time() - start)
    tracemalloc.start()
    pc.diagnose(directory / "mixed.rds", rng=1, threads=1)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    ratio = seconds["mixed"] / seconds["glm"]
    return {"rows": row_count, **seconds, "ratio": ratio, "peak MB": peak_bytes / 1e6}


def print_tables(options: argparse.Namespace) -> None:
    if "size" in options.tables:
        rows = [measure_rejections(x, "none", options.size_sets, options) for x in CORRECT_MODELS]
        print(pd.DataFrame(rows).round(1).to_string(index=False))
    if "power" in options.tables:
        table = pd.DataFrame(
            measure_rejections(model, fault, options.power_sets, options)
            for model, faults in FAULTS.items()
            for fault in faults
        )
        print(table.round(1).to_string(index=False))
        kinds = np.where(table["model"].str.startswith("glm_"), "mean of glm", "mean of others")
        print(table.groupby(kinds).mean(numeric_only=True).round(1))
    if "time" in options.tables:
        rows = [measure_times(row_count, options) for row_count in TIMED_ROW_COUNTS]
        print(pd.DataFrame(rows).round(2).to_string(index=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=["size", "power", "time"])
    parser.add_argument("--rscript", default="Rscript", help="the R that fits, and runs DHARMa")
    parser.add_argument("--size-sets", type=int, default=150)
    parser.add_argument("--power-sets", type=int, default=50)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--directory", type=Path, help="keeps R's results for the next run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.PearsonCorrWarning)
    with tempfile.TemporaryDirectory() as temporary_directory:
        options.directory = options.directory or Path(temporary_directory)
        print_tables(options)


if __name__ == "__main__":
    main()
