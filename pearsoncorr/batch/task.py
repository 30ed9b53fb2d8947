"""The messages between `convert` and its workers: a task for each source file, and its result."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from pearsoncorr.errors import InputError, check_count
from pearsoncorr.files import check_diagnosis_replicates
from pearsoncorr.options import (
    CorrectionMethod,
    Dispersion,
    WeightType,
    check_dispersion,
    check_method,
    check_weight_type,
)

Row = dict[str, Any]
"""One model's manifest columns and working fields, as the journal stores them."""


@dataclass(frozen=True)
class ConversionOptions:
    """The options of `convert` that affect its outputs."""

    table: str
    dispersion: Dispersion
    validate: bool
    diagnose: bool
    replicates: int | None
    seed: int
    studentized: bool
    rows: bool
    empirical: bool
    min_group_size: int
    weight_type: WeightType | None = None
    method: CorrectionMethod = "first_order"

    def normalize(self) -> "ConversionOptions":
        """Validate the options, and return them with numbers that JSON can store."""
        dispersion, replicates = self.dispersion, self.replicates
        check_dispersion(dispersion)
        check_method(self.method)
        check_weight_type(self.weight_type)
        if not isinstance(dispersion, str):
            dispersion = float(dispersion)
        if replicates is not None:
            replicates = check_diagnosis_replicates(replicates)
        seed = check_count("rng (or --seed)", self.seed, minimum=0)
        if self.table not in ("csv", "parquet"):
            raise InputError(f"table must be 'csv' or 'parquet'; got {self.table!r}.")
        if not self.rows and (self.table != "csv" or (self.studentized and not self.validate)):
            raise InputError(
                "rows=False (or --no-rows) writes no residual table. Drop table and studentized, "
                "or keep the rows."
            )
        if self.rows and not self.empirical:
            raise InputError(
                "empirical=False (or --no-empirical) leaves the residuals out of an export, but "
                "this run would write every row. Add rows=False (or --no-rows)."
            )
        min_group_size = check_count("min_group_size", self.min_group_size)
        return replace(
            self,
            min_group_size=min_group_size,
            dispersion=dispersion,
            replicates=replicates,
            seed=seed,
        )


class FollowUp(NamedTuple):
    """A repeated diagnosis of the converted model at `position` in its file."""

    position: int
    replicates: int | None
    needs_report: bool = False


class StagedFile(NamedTuple):
    """An output that a worker has written in the staging directory."""

    path: Path
    digest: str


@dataclass
class TaskResult:
    """The manifest rows of a task, and its staged files by their intended names."""

    rows: list[Row]
    files: dict[str, StagedFile] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """The conversion of `source` to the files in the directory `out` that begin with `stem`."""

    source: Path
    out: Path
    stem: str
    staging_prefix: Path
    options: ConversionOptions
    follow_ups: tuple[FollowUp, ...] = ()
    """If not empty, the task runs only these."""

    def make_failure(self, reason: str) -> TaskResult:
        """Return the result for a file that failed as a whole."""
        row = {"source": str(self.source), "name": "", "status": "failed", "reason": reason}
        return TaskResult([row])
