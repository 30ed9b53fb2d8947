"""Measure the error rates and the power of `diagnose`.

Every figure is a percentage of the data sets that had a fit and a verdict, at the 5% level.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import count_designs
import numpy as np
import pandas as pd
import right_means
from count_designs import CountCell, ShapeCell, StrongSignalCell
from designs import FAULTS, PLANTED, Cell, make_zero_mass_cell
from right_means import RightMean, Tariff
from threadpoolctl import threadpool_limits

import pearsoncorr as pc
from pearsoncorr.diagnostics.pipeline import diagnose_correction
from pearsoncorr.diagnostics.remedies.remedy import MEAN_KINDS
from pearsoncorr.residuals.simulation import ReplicationPlan, resolve_seed

AnyCell = Cell | CountCell | ShapeCell | StrongSignalCell | RightMean | Tariff
LEVEL = 0.05
FAMILIES = {"gaussian": 1 / 16, "Gamma": 0.25, "inverse.gaussian": 0.25, "tweedie(2.5)": 0.25}


def make_faulty_cell(fault: str, n: int, family: str = "Gamma") -> Cell:
    return Cell(family, n, fault=fault, levels=2 if fault == "spread by group" else 1)


TABLES = {
    "size": [
        Cell(family, n, dispersion, levels=3 if rich else 1, weighted=rich)
        for (family, dispersion), n, rich in itertools.product(
            FAMILIES.items(), (20, 100), (False, True)
        )
    ],
    "skewed": [Cell(family, n, 1.0) for family in ("Gamma", "inverse.gaussian") for n in (20, 100)],
    "zeros": [make_zero_mass_cell(n, share) for n in (50, 500) for share in (0.1, 0.5, 0.9)],
    # Each pair lies on the two sides of the switch to the large-sample approximations.
    "switch": [
        *(Cell("gaussian", n, 1 / 16) for n in (1900, 2000)),
        *(Cell("Gamma", n, 1.5, levels=5) for n in (1900, 2000)),
        *(Cell("inverse.gaussian", n, 1.0) for n in (1900, 2000)),
        *(make_zero_mass_cell(n, 0.9) for n in (3000, 4500)),
    ],
    "count-switch": [
        *(CountCell("poisson", n, -2.8) for n in (1900, 2000)),
        *(CountCell("binomial", n, -2.8) for n in (1900, 2000)),
        CountCell("poisson", 4500, -2.8, levels=5),
        CountCell("poisson", 2000, 3),
        CountCell("binomial", 2000, trials=10),
        *(CountCell("negative.binomial", 2000, intercept) for intercept in (-1.5, 2)),
    ],
    "count-size": [
        CountCell(family, n, intercept, trials)
        for family, intercept, trials in (
            *(("poisson", -0.7, 1), ("poisson", 3, 1)),
            *(("binomial", 0, 1), ("binomial", -2, 10), ("binomial", 0, 100)),
            *(("negative.binomial", 0, 1), ("negative.binomial", 3, 1)),
            *(("quasipoisson", 1.2, 1), ("quasibinomial", 0, 10)),
        )
        for n in (20, 200)
    ],
    "count-power": count_designs.make_faulty_cells(),
    "shapes": [
        ShapeCell(family, n, intercept, fault)
        for family, intercept, fault in (("binomial", 0, "cubic"), ("poisson", 1, "seasonal"))
        for n in (100, 200, 2000)
    ],
    "separation": [
        *(StrongSignalCell(130, 7, -4 * slope, slope) for slope in (0.6, 1.2, 2.2, 3.5)),
        *(StrongSignalCell(30, 2, 0, slope) for slope in (2, 4, 8)),
        *(StrongSignalCell(30, 1, 0, slope, doses=5) for slope in (2, 4)),
    ],
    "false-terms": right_means.make_wrong_variance_cells(),
    "clusters": right_means.make_independent_cluster_cells(),
    "binary": [
        RightMean(family, n, -1.25, "binary", link="log")
        for family in ("poisson", "binomial")
        for n in (200, 1000)
    ],
    "tariffs": [Tariff("poisson", 500), Tariff("poisson", 250, 20), Tariff("binomial", 150)],
    "power": [
        *(make_faulty_cell(fault, n) for n in (25, 100) for fault in FAULTS),
        *(make_faulty_cell(fault, 25, "inverse.gaussian") for fault in PLANTED),
    ],
}


def diagnose_data_set(
    cell: AnyCell, rng: np.random.Generator, replicates: int
) -> dict[str, float] | None:
    model, options = cell.draw(rng)
    if model is None:
        return None
    # As `diagnose` with its defaults, but with fewer refits where it needs them.
    plan = ReplicationPlan(replicates, resolve_seed(rng), threads=1, is_default=True)
    correction = pc.Correction.from_model(model, cluster=options.pop("cluster", None))
    diagnosis = diagnose_correction(correction, plan, LEVEL, **options)
    if np.isnan(diagnosis.pvalue):
        return None
    row = {"rejected": diagnosis.pvalue <= LEVEL}
    if "cluster" in diagnosis.tests.index:
        row["cluster"] = diagnosis.tests["pvalue"]["cluster"] <= LEVEL
    if cell.fault is None:
        row["false outlier"] = diagnosis.tests["pvalue"]["outlier"] <= LEVEL
        return row | {"envelope holds": diagnosis.envelope_holds, "large": not diagnosis.replicates}
    if isinstance(cell, RightMean):
        mean_tests = diagnosis.tests.dropna(subset="robust_pvalue")
        row["mean's tests fail"] = (mean_tests["adjusted_pvalue"] <= LEVEL).any()
        return row | {"term listed": diagnosis.remedies["kind"].isin(MEAN_KINDS).any()}
    if isinstance(cell, ShapeCell):
        curvature = diagnosis.tests.loc["curvature"]
        row["x1 named"] = curvature["adjusted_pvalue"] <= LEVEL and curvature["term"] == "x1"
        row["sandwich"] = curvature["robust_pvalue"] <= LEVEL
    if cell.fault in PLANTED:
        row["all flagged"] = diagnosis.table["outlier"][: len(PLANTED[cell.fault])].all()
    return row


def measure_rates(cell: AnyCell, data_sets: int, replicates: int) -> dict[str, object]:
    rng = np.random.default_rng(list(repr(cell).encode()))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PearsonCorrWarning)
        outcomes = [diagnose_data_set(cell, rng, replicates) for _ in range(data_sets)]
    table = pd.DataFrame(filter(None, outcomes), dtype=float)
    return vars(cell) | {"data sets": len(table)} | dict(100 * table.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=f"of {', '.join(TABLES)}")
    parser.add_argument("--data-sets", type=int, default=500, help="for each cell")
    parser.add_argument("--replicates", type=int, default=199, help="where refits are needed")
    parser.add_argument("--jobs", type=int, default=None)
    options = parser.parse_args()
    run = partial(measure_rates, data_sets=options.data_sets, replicates=options.replicates)
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.tables:
            table = pd.DataFrame(pool.map(run, TABLES[name]))
            table = table.loc[:, table.nunique(dropna=False) > 1]
            text = table.to_string(index=False, na_rep="", float_format="{:.3g}".format)
            print(name, text, "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
