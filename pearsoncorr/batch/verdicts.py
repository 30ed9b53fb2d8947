"""False discovery control over a batch's diagnoses, and the follow-ups that it requires."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path

from pearsoncorr.batch.task import ConversionOptions, FollowUp, Row
from pearsoncorr.files import MAX_REPLICATES

FALSE_DISCOVERY_RATE = 0.05
_FLOOR_RANK = 10
"""A p-value of at most this rank is at its floor, because each test has its own extreme refit."""
_REPLICATE_GROWTH_FACTOR = 6


def control_false_discoveries(rows: Sequence[Row]) -> list[Row]:
    """Return the rows with Benjamini-Hochberg adjusted p-values and rejections."""
    copies = [dict(row) for row in rows]
    if tested := _select_tested_rows(copies):
        from scipy.stats import false_discovery_control

        adjusted = false_discovery_control([row["pvalue"] for row in tested])
        for row, pvalue in zip(tested, adjusted.tolist(), strict=True):
            row |= {"adjusted_pvalue": pvalue, "rejected": pvalue <= FALSE_DISCOVERY_RATE}
            if not row["rejected"]:
                row |= {"fault": "", "matters_for": ""}
    return copies


def plan_follow_ups(
    rows: Sequence[Row], options: ConversionOptions, out: Path
) -> Iterator[tuple[str, FollowUp]]:
    """Yield the source and follow-up of each model that needs more replicates or a report."""
    counts = _increase_replicates(rows) if options.replicates is None else {}
    yield from ((source, FollowUp(position, count)) for (source, position), count in counts.items())
    if not options.rows:
        return
    for row in rows:
        if row.get("rejected") and "position" in row and not has_report(row, out):
            source, position = row["source"], row["position"]
            if (source, position) not in counts:
                yield source, FollowUp(position, row["replicates"] or None, needs_report=True)


def has_report(row: Row, out: Path) -> bool:
    return bool(row.get("report")) and (out / row["report"]).is_file()


def build_refit_warnings(rows: Sequence[Row]) -> list[str]:
    unresolved = _iter_unresolved_rows(rows)
    count = sum(
        row["pvalue"] <= FALSE_DISCOVERY_RATE < row["adjusted_pvalue"] for row in unresolved
    )
    if not count:
        return []
    tested = len(_select_tested_rows(rows))
    return [
        f"Too few refits were made to judge {count:,} of the {tested:,} models, which are not "
        "rejected but may not fit. Convert them again without replicates (or --replicates), and "
        f"with time for up to {_FLOOR_RANK * tested / FALSE_DISCOVERY_RATE:,.0f} refits. "
        f"{MAX_REPLICATES.variable} limits those to {MAX_REPLICATES.value:,.0f}."
    ]


def _increase_replicates(rows: Sequence[Row]) -> dict[tuple[str, int], int]:
    """Return the next replicate count of each unresolved model, by source and position."""
    required = math.ceil(_FLOOR_RANK * len(_select_tested_rows(rows)) / FALSE_DISCOVERY_RATE)
    counts = {}
    for row in _iter_unresolved_rows(rows):
        count = _REPLICATE_GROWTH_FACTOR * (row["replicates"] + 1) - 1
        # A last, short step would only repeat the work.
        count = min(count if 2 * count < required else required, int(MAX_REPLICATES.value))
        if count > row["replicates"]:
            counts[row["source"], row["position"]] = count
    return counts


def _iter_unresolved_rows(rows: Sequence[Row]) -> Iterator[Row]:
    """Yield the rows whose Monte Carlo p-value is at a floor above the rejection threshold.

    Whether a model is rejected already plays no part: stopping at a success would bias the test.
    """
    tested = _select_tested_rows(rows)
    pvalues = sorted(row["pvalue"] for row in tested)
    for row in tested:
        if row.get("replicates"):
            floor = _FLOOR_RANK / (row["replicates"] + 1)
            cutoff = FALSE_DISCOVERY_RATE * bisect_right(pvalues, floor) / len(pvalues)
            if row["pvalue"] <= floor and floor > cutoff:
                yield row


def _select_tested_rows(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if not math.isnan(row.get("pvalue", math.nan))]
