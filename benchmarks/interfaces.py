"""Time every public function and command on a small and a large Gamma model, beside R's fit.

The arguments are the numbers of rows. Each figure is the lesser time of two runs, in seconds.
A command's includes the start of its process.
"""

import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pearsoncorr as pc
from pearsoncorr.rbridge.startup import get_rinterface

REPEAT_COUNT = 2
FORMULA = "y ~ log(size) + age + zone + kind"
DATA = f"""set.seed(2)
d <- data.frame(size = rlnorm(n), age = sample(18:80, n, TRUE), zone = sample(LETTERS, n, TRUE),
                kind = sample(c("new", "used"), n, TRUE), id = sample(n / 5, n, TRUE))
d$y <- rgamma(n, 3, 3 / (d$size^0.3 * exp(d$age / 100)))
write.csv(d, "data.csv", row.names = FALSE)
saveRDS(fit <- glm({FORMULA}, Gamma("log"), d), "fit.rds")"""
COMMANDS = [
    "doctor",
    "correct fit.rds -o out.csv",
    f"fit data.csv --formula={FORMULA.replace(' ', '')} --family=Gamma(log) -o out.csv",
    "validate fit.rds",
    "convert fit.rds --out converted --force",
    "predict fit.npz data.csv -o out.csv",
    "diagnose fit.rds --seed 1 -o out.html",
]


def r(code: str) -> None:
    get_rinterface().evalr(code)  # robjects would pass R's library path on to the commands.


def list_tasks() -> dict[str, Callable[[], Any]]:
    """Return the tasks, for the files of `DATA` in the working directory."""
    data, model = pc.read_table("data.csv"), pc.load("fit.rds")
    model.save("fit.npz")
    correction, diagnosis = pc.correct(model), pc.diagnose(model, rng=1)
    prediction = pc.score(model, data, by="zone")
    tasks = {
        "R's glm": lambda: r(f'invisible(glm({FORMULA}, Gamma("log"), d))'),
        "read_table": lambda: pc.read_table("data.csv"),
        "fit": lambda: pc.fit(FORMULA, data, family="Gamma", link="log"),
        "load, .rds": lambda: pc.load("fit.rds"),
        "load, .npz": lambda: pc.load("fit.npz"),
        "Model.save": lambda: model.save("copy.npz"),
        "export": lambda: pc.export(pc.load("fit.npz"), "fit.json", min_group_size=1),
        "correct, printed": lambda: str(pc.correct(model)),
        "correct, resummed": lambda: pc.correct(model, method="resummed").table,
        "correct, clustered": lambda: pc.correct(model, cluster="id", data=data).coefficients,
        "Correction.join": lambda: correction.join(data),
        "Correction.save, .csv": lambda: correction.save("out.csv"),
        "Correction.plot_qq": lambda: correction.plot_qq(ax=Figure().add_subplot()),
        "cross_validate": lambda: pc.cross_validate("fit.rds"),
        "diagnose": lambda: str(pc.diagnose(model, rng=1)),
        "Diagnosis.save, .html": lambda: diagnosis.save("out.html"),
        "predict": lambda: pc.predict("fit.json", data),
        "score": lambda: str(pc.score(model, data, by="zone")),
        "Prediction.save, .html": lambda: prediction.save("out.html"),
        "study, 19 replicates": lambda: str(pc.study(model, replicates=19, rng=1)),
    }
    for command in map(str.split, COMMANDS):
        line = [sys.executable, "-m", "pearsoncorr", *command]
        tasks[f"pearsoncorr {command[0]}"] = partial(
            subprocess.run, line, check=True, capture_output=True
        )
    return tasks


def main() -> None:
    warnings.simplefilter("ignore", pc.PearsonCorrWarning)
    columns = {}
    for row_count in map(int, sys.argv[1:] or (300, 200_000)):
        with tempfile.TemporaryDirectory() as directory, chdir(directory):
            r(f"n <- {row_count}; {DATA}")
            columns[row_count] = {
                name: min(timeit.repeat(task, number=1, repeat=REPEAT_COUNT))
                for name, task in list_tasks().items()
            }
    print(pd.DataFrame(columns).round(3).to_string())


if __name__ == "__main__":
    main()
