"""Summaries of a batch: the manifest, the stacked coefficients, the HTML index and a few lines.

The command writes them without pandas, whose import would compete with the workers' start.
"""

import csv
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from pearsoncorr import __version__
from pearsoncorr.batch.planning import compute_relative_paths
from pearsoncorr.batch.task import ConversionOptions, Row
from pearsoncorr.batch.verdicts import FALSE_DISCOVERY_RATE, has_report
from pearsoncorr.errors import format_list
from pearsoncorr.files import escape_spreadsheet_formula, write_atomically

if TYPE_CHECKING:
    import pandas as pd


_COLUMNS = {
    **dict.fromkeys(("source", "name", "status", "reason", "family", "link"), "text"),
    **{"n": "Int64", "rank": "Int64", "dispersion": "float64", "unreliable_rows": "Int64"},
    **dict.fromkeys(("warnings", "outputs"), "text"),
}
_LAST_COLUMNS = {
    "can_predict": "boolean",
    "ready_made": "text",
    "theta": "float64",
    "event": "text",
}
_FIT_COLUMNS = {
    "formula": "text",
    **dict.fromkeys(("deviance", "null_deviance"), "float64"),
    "df_residual": "Int64",
    **dict.fromkeys(("log_likelihood", "aic", "bic"), "float64"),
}
_COEFFICIENT_COLUMNS = (
    "coefficient",
    "estimate",
    "std_error",
    "statistic",
    "pvalue",
    "lower",
    "upper",
)
_VERDICT_COLUMNS = {
    "adjusted_pvalue": "float64",
    "rejected": "boolean",
    "fault": "text",
    "matters_for": "text",
}
_MAX_LISTED_REJECTIONS = 5
_MAX_LABELS = 3
_OUTCOMES = ("failed", "rejected", "no verdict", "not rejected", "not diagnosed")


@dataclass(frozen=True)
class Manifest:
    """A row for each model, and the dtype of each column. A row may hold more than those."""

    dtypes: dict[str, str]
    rows: list[Row]

    @classmethod
    def from_rows(cls, rows: list[Row], options: ConversionOptions) -> "Manifest":
        optional = [
            ("validation_error", "float64", options.validate),
            ("pvalue", "float64", options.diagnose),
            ("remedy", "text", options.diagnose),
        ]
        # An earlier run into the same directory may have asked for more.
        extra = {
            name: dtype
            for name, dtype, is_requested in optional
            if is_requested or any(name in r for r in rows)
        }
        dtypes = (
            _COLUMNS
            | extra
            | _LAST_COLUMNS
            | _FIT_COLUMNS
            | (_VERDICT_COLUMNS if "pvalue" in extra else {})
        )
        return cls(dtypes, [_fill_columns(row, dtypes) for row in rows])

    def write(self, path: Path) -> None:
        _write_csv(path, self.dtypes, ([row[name] for name in self.dtypes] for row in self.rows))

    def write_coefficients(self, path: Path) -> None:
        """Write the coefficient tables of all the models, stacked."""
        lines = (
            (row["source"], row["name"], *values)
            for row in self.rows
            if (table := row.get("coefficients"))
            for values in zip(*(table[name] for name in _COEFFICIENT_COLUMNS), strict=True)
        )
        _write_csv(path, ("source", "name", *_COEFFICIENT_COLUMNS), lines)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self.rows, columns=list(self.dtypes))
        return frame.astype({name: dtype for name, dtype in self.dtypes.items() if dtype != "text"})


def is_summary_table(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline().startswith(b"source,name,")


def is_release_page(path: Path) -> bool:
    """Return whether this is an index or report of a release up to 0.5, which recorded neither."""
    with suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
        return bool(re.search("<title>(Converted models<|Model diagnosis:)", file.read(200)))
    return False


def is_release_manifest(path: Path, rows: Sequence[Row]) -> bool:
    """Return whether a manifest of a release up to 0.5 has only its journal's columns and text."""
    optional = "validation_error", "pvalue", "remedy", *_LAST_COLUMNS, *_VERDICT_COLUMNS
    compared = dict.fromkeys(("name", "status", "reason", "warnings"), "text")
    expected = {
        tuple(escape_spreadsheet_formula(filled[name]) for name in compared)
        for filled in (_fill_columns(row, compared) for row in rows)
    }
    with suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8", newline="") as file:
        reader = csv.DictReader(file)
        required = [name for name in reader.fieldnames or () if name not in optional]
        return required == list(_COLUMNS) and all(
            None not in line and tuple(line[name] for name in compared) in expected
            for line in reader
        )
    return False


def _write_csv(path: Path, names: Iterable[str], lines: Iterable[Iterable[object]]) -> None:
    """Write text as text that no spreadsheet evaluates, and NaN as an empty cell."""
    with (
        write_atomically(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.write(",".join(names) + "\n")
        csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
            [escape_spreadsheet_formula(cell) if cell == cell else None for cell in line]
            for line in lines
        )


def _fill_columns(row: Row, dtypes: dict[str, str]) -> Row:
    row = row | {"outputs": "; ".join(row.get("outputs", ()))}
    if diagnosis_warnings := row.get("diagnosis_warnings"):
        row["warnings"] = " ".join([row["warnings"], *diagnosis_warnings]).lstrip()
        row["warning_kinds"] = [*row["warning_kinds"], "an unreliable diagnosis"]
    return row | {
        name: _escape_surrogates(row.get(name, "")) if dtype == "text" else row.get(name)
        for name, dtype in dtypes.items()
    }


def _escape_surrogates(text: str) -> str:
    """Escape invalid Unicode, which a file name can contain."""
    return text.encode(errors="backslashreplace").decode()


def iter_summary_lines(rows: Sequence[Row]) -> Iterator[str]:
    """Yield a line for each of the worst rejected models, and for each kind of warning."""
    notable = _sort_by_severity(
        [row for row in rows if row.get("rejected") or row["warnings"]], rows
    )
    rejected = [row for row in notable if row["outcome"] == "rejected"]
    for row in rejected[:_MAX_LISTED_REJECTIONS]:
        impact = f", which matters for its {row['matters_for']}" if row["matters_for"] else ""
        pvalue = _format_pvalue(row["adjusted_pvalue"])
        yield f"Rejected: {row['label']}: {row['fault']}{impact} (adjusted p {pvalue})."
    if len(rejected) > _MAX_LISTED_REJECTIONS:
        faults = Counter(row["fault"] for row in rejected).most_common()
        yield f"Failed tests: {', '.join(f'{fault} in {count:,}' for fault, count in faults)}."
    by_kind = defaultdict(list)
    for row in notable:
        for kind in row["warning_kinds"]:
            by_kind[kind].append(row["label"])
    for kind, labels in sorted(by_kind.items(), key=lambda item: -len(item[1])):
        yield f"{len(labels):,} with a warning on {kind}: {format_list(labels, _MAX_LABELS)}."


def count_outcomes(rows: Sequence[Row]) -> dict[str, int]:
    counts = Counter(map(_classify_outcome, rows))
    return {outcome: counts[outcome] for outcome in _OUTCOMES}


def write_index(rows: Sequence[Row], path: Path, *, out: Path, with_rows: bool) -> None:
    """Write the page. Without rows, it leaves out all text that could quote them."""
    from pearsoncorr.display.html import render_template

    lines = _sort_by_severity(rows, rows)
    for row in lines:
        is_linked = with_rows and row.get("rejected") and has_report(row, out)
        row["link"] = quote(os.fsencode(row["report"])) if is_linked else ""
    page = render_template(
        "batch/templates/index.html",
        rows=lines,
        with_rows=with_rows,
        counts=count_outcomes(rows),
        rate=FALSE_DISCOVERY_RATE,
        format_pvalue=_format_pvalue,
        record={"pearsoncorr": __version__},
    )
    with write_atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _sort_by_severity(selected: Sequence[Row], rows: Sequence[Row]) -> list[Row]:
    """Sort `selected`, adding outcomes and labels relative to the common directory of `rows`."""
    if not selected:
        return []
    directories = [Path(name) for name in {os.path.dirname(row["source"]) for row in rows}]  # noqa: PTH120
    paths = compute_relative_paths((Path(row["source"]) for row in selected), directories)
    models = Counter(row["source"] for row in rows)
    labelled = []
    for row in selected:
        name = f" {row['name']}" if models[row["source"]] > 1 else ""
        label = f"{paths[Path(row['source'])].as_posix()}{name}"
        # The journals of earlier releases do not have the kinds.
        kinds = row.get("warning_kinds", ["other matters"] if row["warnings"] else [])
        labelled.append(
            row | {"label": label, "outcome": _classify_outcome(row), "warning_kinds": kinds}
        )
    return sorted(labelled, key=_compute_severity)


def _classify_outcome(row: Row) -> str:
    if row["status"] != "ok":
        return "failed"
    if row.get("rejected") is not None:
        return "rejected" if row["rejected"] else "not rejected"
    return "not diagnosed" if row.get("pvalue") is None else "no verdict"


def _compute_severity(row: Row) -> tuple[float, ...]:
    is_rejected = row["outcome"] == "rejected"
    impacts = row.get("harmed", ()) if is_rejected else ()
    return (
        _OUTCOMES.index(row["outcome"]),
        "means" not in impacts,
        -len(impacts),
        not (is_rejected or row["warnings"]),
        1 if row.get("rejected") is None else row["pvalue"],
    )


def _format_pvalue(pvalue: float) -> str:
    return f"{pvalue:.2g}" if pvalue > 1e-15 else "< 1e-15"
