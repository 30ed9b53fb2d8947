"""Measure how often the first remedy matches a simulated misspecification, or is harmful.

Each data set has a random family, 15 to 3,000 rows, small or large means, and one misspecification
at one of three strengths. cures.R simulates and fits it, and R runs the first remedy's code.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from rpy2.rinterface_lib.embedded import RRuntimeError
from rpy2.robjects import NULL, globalenv, r

import pearsoncorr as pc
from pearsoncorr.diagnostics.pipeline import diagnose_correction
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS
from pearsoncorr.residuals.simulation import ReplicationPlan

CONTINUOUS_FAMILIES = ("gaussian", "Gamma", "inverse.gaussian", "tweedie")
COUNT_FAMILIES = ("poisson", "negative.binomial", "binomial")
ALL_FAMILIES = (*CONTINUOUS_FAMILIES, *COUNT_FAMILIES, "binary", "quasipoisson", "quasibinomial")
CURVE_KINDS = ("square", "transform")
MISSPECIFICATIONS = {
    "square": (CURVE_KINDS, ALL_FAMILIES),
    "logarithm": (CURVE_KINDS, ALL_FAMILIES),
    "log1p": (CURVE_KINDS, ALL_FAMILIES),
    "cubic": (CURVE_KINDS, ALL_FAMILIES),
    "seasonal": (CURVE_KINDS, ALL_FAMILIES),
    "interaction": (("interaction",), ALL_FAMILIES),
    "omitted": (("omitted",), ALL_FAMILIES),
    "link": (("link",), ("gaussian", "Gamma", "inverse.gaussian", "binomial", "binary")),
    "association": (("interaction",), ("poisson",)),
    "variance power": (("variance",), CONTINUOUS_FAMILIES[:3]),
    "lognormal": (("lognormal",), ("gaussian", "Gamma")),
    "spread": (("spread",), CONTINUOUS_FAMILIES[:3]),
    "serial": (("serial",), ("gaussian",)),
    "outliers": (("outliers",), (*CONTINUOUS_FAMILIES, *COUNT_FAMILIES)),
    "overdispersion": (("variance",), ("poisson", "binomial")),
    "NB1": (("variance",), ("poisson",)),
    "clustered overdispersion": (("cluster", "variance"), ("poisson",)),
    "heavy tails": (("variance", "lognormal", ""), ("gaussian", "Gamma", "tweedie")),
    "underdispersion": (("variance",), ("poisson",)),
    "extra zeros": (("zeros",), COUNT_FAMILIES),
    "truncation": (("zeros",), COUNT_FAMILIES[:2]),
}
"""For each misspecification: the correct kinds of remedy, and the families to simulate it in.

The kind "" means that no remedy is a correct outcome.
"""
STRENGTHS = {"slight": 0.0, "plain": 0.5, "gross": 1.0}
FAILURE_MODES = ["too many rows", "needless term", "worse than promised", "trims a tail"]


def simulate_outcome(
    scenario: str, strength: str, rng: np.random.Generator
) -> dict[str, object] | None:
    """Return the outcome for one data set; None if R cannot fit it, or diagnose refuses it."""
    expected_kinds, families = MISSPECIFICATIONS[scenario]
    family, scale = str(rng.choice(families)), int(rng.integers(1, 3))
    n = round(15 * (10 if scenario == "association" else 200) ** rng.uniform())
    r["set.seed"](seed := int(rng.integers(2**31)))
    if scenario == "association":
        fit = r["simulate_table_fit"](n, scale, STRENGTHS[strength])
    else:
        fit = r["simulate_regression_fit"](family, scenario, n, scale, STRENGTHS[strength])
    if fit is NULL:
        return None
    globalenv["fit"] = fit
    auxiliary = {"order": np.arange(n)} if scenario == "serial" else {}
    if scenario == "omitted":
        auxiliary["against"] = {"w": np.array(r("d$w"))}
    cluster = None
    if scenario == "clustered overdispersion":
        cluster = pd.Series(np.array(r("d$id")), list(r("rownames(d)")), name="id")
    try:
        correction = pc.Correction.from_model(pc.load(fit), cluster=cluster)
        # As `diagnose` with its defaults, but with fewer refits where it needs them.
        plan = ReplicationPlan(99, seed, threads=1, is_default=True)
        diagnosis = diagnose_correction(correction, plan, **auxiliary)
    except pc.InputError:
        return None
    row = {"fault": scenario, "strength": strength, "family": family, "rows": diagnosis.model.n}
    row |= {"scale": scale, "rejected": diagnosis.pvalue <= diagnosis.level}
    if not row["rejected"]:
        return row
    if diagnosis.remedies.empty:
        failures = dict.fromkeys([*FAILURE_MODES, "harmful"], False)
        return row | {"right": "" in expected_kinds} | failures
    first = diagnosis.remedies.iloc[0]
    failures = {"needless term": first.kind in MEAN_KINDS and expected_kinds[0] not in MEAN_KINDS}
    failures["trims a tail"] = scenario == "heavy tails" and first.kind == "outliers"
    failures |= check_remedy_in_r(first, diagnosis.model.n)
    is_right = first.kind in expected_kinds
    if first.kind == "cluster":
        is_right = first.action.startswith("Allow for overdispersion and")
    row |= {"action": first.action, "right": is_right}
    return row | failures | {"harmful": any(failures.values())}


def check_remedy_in_r(remedy: pd.Series, n: int) -> dict[str, bool]:
    """Return whether the R code excludes too many rows, and whether it fails or gains too little.

    Where R has no likelihood to compare, the fitted means must shift by `remedy.mean_shift`.
    """
    if not remedy.r_code:
        return {"too many rows": False, "worse than promised": False}
    try:
        r(f"capture.output(suppressMessages({{new <- {remedy.r_code}}}))")
    except RRuntimeError:
        return {"too many rows": False, "worse than promised": True}
    if remedy.kind in ("cluster", "serial"):  # These give standard errors, and state no gain.
        return {"too many rows": False, "worse than promised": False}
    (retained_count,), (gain, shift) = (
        r("length(fitted(new))"),
        r(f"measure_gain_and_shift(fit, new, '{remedy.kind}')"),
    )
    is_worse = gain < 0.999 * remedy.gain - 0.05
    if retained_count < n or np.isnan(gain):
        is_worse = not np.isclose(shift, remedy.mean_shift, rtol=0.01, atol=1e-3)
    return {"too many rows": n - retained_count > max(3, n / 20), "worse than promised": is_worse}


def summarize_outcomes(rejected: pd.DataFrame, by: object) -> pd.DataFrame:
    groups = rejected[["right", "harmful", *FAILURE_MODES]].astype(float).groupby(by, sort=False)
    return (100 * groups.mean()).round(1).assign(rejections=groups.size())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "faults", nargs="*", default=MISSPECIFICATIONS, help=f"of {', '.join(MISSPECIFICATIONS)}"
    )
    parser.add_argument("--data-sets", type=int, default=60, help="for each fault and strength")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--save", type=Path, help="a CSV file, for every data set's outcome")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    r("options(warn = -1)")
    r["source"](str(Path(__file__).with_suffix(".R")))
    outcomes = (
        simulate_outcome(
            scenario, strength, np.random.default_rng([options.seed, k, *label.encode()])
        )
        for scenario in options.faults
        for strength in STRENGTHS
        for label in [scenario + strength]
        for k in range(options.data_sets)
    )
    table = pd.DataFrame(filter(None, outcomes))
    if options.save:
        table.to_csv(options.save, index=False)
    rejected = table[table["rejected"]]
    gross = rejected[rejected["strength"] == "gross"]
    sizes = pd.cut(rejected["rows"], [0, 50, 300, 3000]).astype(str)
    tables = {
        f"All {len(table):,} data sets": summarize_outcomes(rejected, lambda _: "all"),
        "By strength": summarize_outcomes(rejected, rejected["strength"]),
        "By rows": summarize_outcomes(rejected, sizes),
        "By family": summarize_outcomes(rejected, rejected["family"]),
        "By fault": summarize_outcomes(rejected, rejected["fault"]),
        "By fault, when it is gross": summarize_outcomes(gross, gross["fault"]),
    }
    for title, summary in tables.items():
        print(title, summary.to_string(index_names=False), "", sep="\n")


if __name__ == "__main__":
    main()
