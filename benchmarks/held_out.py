"""Percent of held-out rows below and above the prediction intervals, on real data in five folds.

The baseline is split conformal prediction: it fits half of each training set, and takes order
statistics of the other half's Pearson residuals. Median widths are in brackets. Later tables give
the default after small fits, the coverage of ratio intervals, and the cost of an export's rounding.
The data are those of the R packages datasets, MASS, survival, AER and pscl.
"""

import argparse
import math
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from rpy2 import robjects

import pearsoncorr as pc
from pearsoncorr.core.arrays import Floats

LEVELS = (0.5, 0.95, 0.99)
METHODS = ("Default", "Family", "Empirical", "Split conformal")
FOLDS = 5
MIN_HELD_OUT_ROWS = 1000
"""A smaller data set is divided into folds repeatedly, until this many rows have been held out."""
SMALL_FIT_SIZE, SMALL_FIT_COUNT = 30, 20
GROUP_SIZES, MAX_GROUP_COUNT = (1, 3, 10), 200

Results = dict[tuple[float, str], Floats]
"""For each level and method: whether each held-out row is below, is above, and the width."""


class Case(NamedTuple):
    package: str
    data: str
    formula: str
    family: str


WAGES = "wage ~ education + experience + I(experience^2)"
VISITS = "visits ~ health + chronic + gender + school + insurance"
CASES = [
    Case("MASS", "Boston", "medv ~ log(lstat) + rm + ptratio + dis", "Gamma(log)"),
    Case("AER", "CPS1985", f"{WAGES} + gender", "gaussian"),
    Case("AER", "CPS1988", f"{WAGES} + ethnicity + parttime", "Gamma(log)"),
    Case(
        "AER", "HousePrices", "price ~ log(lotsize) + bathrooms + aircon", "inverse.gaussian(log)"
    ),
    Case("datasets", "quakes", "stations ~ mag + depth", "Gamma(log)"),
    Case("survival", "flchain", "kappa ~ age + sex", "Gamma(log)"),
    Case("AER", "CreditCard", "expenditure ~ log(income) + owner + reports", "tweedie(1.6)"),
    Case("AER", "CreditCard", "expenditure ~ log(income) + owner + reports", "quasipoisson"),
    Case("datasets", "quakes", "stations ~ mag + depth", "poisson"),
    Case("AER", "NMES1988", VISITS, "poisson"),
    Case("AER", "NMES1988", VISITS, "negative.binomial"),
    Case("pscl", "bioChemists", "art ~ fem + kid5 + ment", "quasipoisson"),
    Case("MASS", "quine", "Days ~ Eth + Sex + Age + Lrn", "poisson"),
    Case("MASS", "quine", "Days ~ Eth + Sex + Age + Lrn", "negative.binomial"),
    Case("datasets", "warpbreaks", "breaks ~ wool + tension", "poisson"),
    Case("datasets", "InsectSprays", "count ~ spray", "poisson"),
    Case("AER", "Affairs", "affairs ~ yearsmarried + religiousness + rating", "poisson"),
    Case("AER", "CASchools", "cbind(meals, students - meals) ~ log(income) + english", "binomial"),
]


def read_data(case: Case) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "data.csv")
        robjects.r(f"""data({case.data}, package = "{case.package}")
            write.csv({case.data}, "{path.as_posix()}", row.names = FALSE)""")
        frame = pd.read_csv(path)
    if case.data == "CASchools":
        frame["meals"] = (frame["lunch"] * frame["students"] / 100).round()
    return frame


def get_response_and_weights(case: Case, frame: pd.DataFrame) -> tuple[Floats, Floats]:
    if case.family == "binomial":
        return (frame["meals"] / frame["students"]).to_numpy(), frame["students"].to_numpy(float)
    return frame[case.formula.split()[0]].to_numpy(float), np.ones(len(frame))


def iter_splits(frame: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    rng = np.random.default_rng(1)
    for _ in range(math.ceil(MIN_HELD_OUT_ROWS / len(frame))):
        shuffled = frame.iloc[rng.permutation(len(frame))]
        for is_held_out in np.arange(len(frame)) % FOLDS == np.arange(FOLDS)[:, None]:
            yield shuffled[~is_held_out], shuffled[is_held_out]


def predict_bounds(model: pc.Model | Path, frame: pd.DataFrame, **options) -> Floats:
    return pc.predict(model, frame, **options)[["lower", "upper"]].to_numpy().T


def predict_split_conformal(
    case: Case, half_fit: pc.Model, calibration: pd.DataFrame, test: pd.DataFrame, level: float
) -> Floats:
    def predict_mean_and_sd(frame: pd.DataFrame) -> tuple[Floats, Floats]:
        mu = pc.predict(half_fit, frame, level=None)["fitted"].to_numpy()
        return mu, np.sqrt(half_fit.family.variance(mu) / get_response_and_weights(case, frame)[1])

    mu, sd = predict_mean_and_sd(calibration)
    residuals = (get_response_and_weights(case, calibration)[0] - mu) / sd
    residuals = np.r_[-np.inf, np.sort(residuals[~np.isnan(residuals)]), np.inf]
    rank = int((1 - level) / 2 * (len(residuals) - 1) + 1e-9)
    mu, sd = predict_mean_and_sd(test)
    minimum = 0 if half_fit.family.positive else -np.inf
    bounds = mu + sd * residuals[[rank, -1 - rank], None]
    return np.clip(bounds, minimum, half_fit.family.upper_bound)


def compare_with_bounds(case: Case, test: pd.DataFrame, bounds: Floats) -> Floats:
    """Return whether each row that has an interval is below it and above it, and its width."""
    (lower, upper), (y, _) = bounds, get_response_and_weights(case, test)
    return np.array([y < lower, y > upper, upper - lower])[:, ~np.isnan(lower)]


def measure_intervals(case: Case, frame: pd.DataFrame, export_path: Path) -> Results:
    results = defaultdict(list)
    for train, test in iter_splits(frame):
        fit, half_fit = (pc.fit(case.formula, d, family=case.family) for d in (train, train[::2]))
        pc.export(fit, export_path, min_group_size=1)
        for level in LEVELS:
            bounds = {
                "Default": predict_bounds(fit, test, level=level),
                "Default, exported": predict_bounds(export_path, test, level=level),
                "Family": predict_bounds(fit, test, level=level, empirical=False),
                "Split conformal": predict_split_conformal(
                    case, half_fit, train[1::2], test, level
                ),
            }
            if len(train) + 1 >= 2 / (1 - level):
                bounds["Empirical"] = predict_bounds(fit, test, level=level, empirical=True)
                bounds["Exported"] = predict_bounds(export_path, test, level=level, empirical=True)
            for method, method_bounds in bounds.items():
                results[level, method].append(compare_with_bounds(case, test, method_bounds))
    return {key: np.hstack(folds) for key, folds in results.items()}


def measure_small_fits(case: Case, frame: pd.DataFrame) -> Floats:
    """Test the default after fits to fewer rows than empirical 95% intervals need."""
    rng, results = np.random.default_rng(1), [np.empty((3, 0))]
    for _ in range(SMALL_FIT_COUNT):
        shuffled = frame.iloc[rng.permutation(len(frame))]
        train, test = shuffled[:SMALL_FIT_SIZE], shuffled[SMALL_FIT_SIZE:1000]
        try:
            fit = pc.fit(case.formula, train, family=case.family)
        except pc.PearsonCorrError:  # Such as for a factor that has one level in these rows.
            continue
        results.append(compare_with_bounds(case, test, predict_bounds(fit, test)))
    return np.hstack(results)


def measure_ratio_coverage(case: Case, frame: pd.DataFrame) -> list[float]:
    """Return the percentage of random groups of held-out rows whose ratio interval includes 1."""
    is_covered = defaultdict(list)
    for train, test in iter_splits(frame):
        fit = pc.fit(case.formula, train, family=case.family)
        for size in GROUP_SIZES:
            rows = test[: size * min(len(test) // size, MAX_GROUP_COUNT)]
            rows = rows.assign(group=(np.arange(len(rows)) // size).astype(str))
            groups = pc.score(fit, rows, by="group", level=None).experience[:-1]
            is_covered[size] += list((groups["ratio_lower"] <= 1) & (groups["ratio_upper"] >= 1))
    return [100 * np.mean(is_covered[size]) for size in GROUP_SIZES]


def format_cell(results: Floats | None) -> str:
    if results is None or not results.size:
        return "none"
    below, above, width = results
    median_width = float(f"{np.median(width):.3g}")
    return f"{100 * below.mean():.1f} / {100 * above.mean():.1f} ({median_width:,g})"


def compute_rounding_cost(full: Floats, exported: Floats) -> tuple[float, float]:
    """Return the export's extra coverage in points, and the percent growth of its mean width."""
    *full_misses, full_width = full.mean(axis=1)
    *export_misses, export_width = exported.mean(axis=1)
    return 100 * (sum(full_misses) - sum(export_misses)), 100 * (export_width / full_width - 1)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print()
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", pc.PearsonCorrWarning)
    frames = {case: read_data(case) for case in CASES}
    labels = {case: [f"`{case.data}`, {case.family}", f"{len(frames[case]):,}"] for case in CASES}
    with tempfile.TemporaryDirectory() as directory:
        export_path = Path(directory, "model.json")
        results = {case: measure_intervals(case, frames[case], export_path) for case in CASES}
    methods = [*METHODS, "Default, exported"]
    for level in LEVELS:
        rows = [
            labels[case] + [format_cell(results[case].get((level, name))) for name in methods]
            for case in CASES
        ]
        print_table([f"{level:.0%} intervals", "Rows", *methods], rows)

    rows = []
    for level in LEVELS:
        costs = [
            compute_rounding_cost(result[level, "Empirical"], result[level, "Exported"])
            for result in results.values()
            if (level, "Empirical") in result
        ]
        spans = np.quantile(costs, [0.5, 0, 1], axis=0, method="nearest").T
        rows.append([f"{level:.0%}", *("{:.1f} ({:.1f} to {:.1f})".format(*s) for s in spans)])
    print_table(["Level", "Points more covered", "Percent wider"], rows)

    rows = [
        [
            *labels[case],
            format_cell(measure_small_fits(case, frame)),
            ", ".join(f"{value:.0f}" for value in measure_ratio_coverage(case, frame)),
        ]
        for case, frame in frames.items()
    ]
    print_table(["Model", "Rows", f"Fit to {SMALL_FIT_SIZE}", f"Ratios of {GROUP_SIZES}"], rows)


if __name__ == "__main__":
    main()
