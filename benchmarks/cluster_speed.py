"""The time of clustered errors, with all else that `correct` does, beside sandwich::vcovCL."""

import timeit
import tracemalloc
import warnings

import numpy as np
from rpy2.robjects import r

import pearsoncorr as pc

SHAPES = [(200_000, 3, 6), (20, 30_000, 6), (20_000, 3, 100), (20, 3_000, 100)]
"""Clusters, the rows in each, and columns."""

fit_in_r = r("""function(clusters, size, columns) {
  set.seed(1)
  n <- clusters * size
  d <- data.frame(matrix(rnorm(n * (columns - 1)), n), id = sample(rep(seq_len(clusters), size)))
  d$y <- rpois(n, exp(d$X1 / 5 + rnorm(clusters, sd = 0.3)[d$id]))
  glm(reformulate(paste0("X", seq_len(columns - 1)), "y"), poisson, d)
}""")
run_vcov_cl = r("function(fit) sandwich::vcovCL(fit, cluster = fit$data$id)")


def compare_times(clusters, size, columns):
    fit = fit_in_r(clusters, size, columns)
    model, identifiers = pc.load(fit), np.array(fit.rx2("data").rx2("id"))
    tasks = {
        "from a Model": lambda: pc.correct(model, cluster=identifiers).coefficients,
        "from R": lambda: pc.correct(fit, cluster=identifiers).coefficients,
        "from R, by name": lambda: pc.correct(fit, cluster="id").coefficients,
        "vcovCL": lambda: run_vcov_cl(fit),
    }
    seconds = {name: min(timeit.repeat(task, number=1, repeat=3)) for name, task in tasks.items()}
    tracemalloc.start()
    tasks["from R"]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = "; ".join(f"{name} {duration:.2f} s" for name, duration in seconds.items())
    print(f"{clusters:,} of {size:,} rows, {columns} columns: {times}; {peak / 1e6:.0f} MB")


def main() -> None:
    warnings.simplefilter("ignore", pc.PearsonCorrWarning)
    for shape in SHAPES:
        compare_times(*shape)


if __name__ == "__main__":
    main()
