"""The `convert` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from pearsoncorr.cli.options import (
    DiagnosisReplicates,
    DispersionText,
    MethodText,
    Studentized,
    WeightTypeText,
    parse_dispersion,
    parse_method,
    parse_weight_type,
)
from pearsoncorr.cli.output import print_to_stderr

_MAX_LISTED_FAILURES = 10


def convert(
    paths: Annotated[
        list[Path], Argument(metavar="PATH", help="Saved models: files, directories or globs.")
    ],
    out: Annotated[Path, Option(help="The directory for the outputs and manifest.csv.")],
    jobs: Annotated[
        int | None, Option("--jobs", "-j", help="Worker processes. By default, one for each core.")
    ] = None,
    no_rows: Annotated[
        bool, Option("--no-rows", help="Write only a .json to predict from, which holds no row.")
    ] = False,
    no_empirical: Annotated[
        bool, Option("--no-empirical", help="Leave the residuals' quantiles out of that .json.")
    ] = False,
    min_group_size: Annotated[
        int, Option(help="Refuse that .json if a level, cell or knot identifies fewer rows.")
    ] = 5,
    table: Annotated[str, Option(help="The tables' format: csv or parquet.")] = "csv",
    dispersion: DispersionText = "pearson",
    method: MethodText = "first_order",
    studentized: Studentized = False,
    weight_type: WeightTypeText = None,
    validate: Annotated[bool, Option("--validate", help="Compare with the R reference.")] = False,
    diagnose: Annotated[
        bool, Option("--diagnose", help="Diagnose each model, and write index.html.")
    ] = False,
    replicates: DiagnosisReplicates = None,
    seed: Annotated[int, Option(help="The seed of --diagnose.")] = 0,
    timeout: Annotated[float | None, Option(help="Seconds allowed for each file.")] = None,
    force: Annotated[bool, Option("--force", help="Redo what is already done.")] = False,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
) -> None:
    """Write a portable copy and a residual table of every model. Run it again to resume."""
    from pearsoncorr.batch.conversion import run_conversion
    from pearsoncorr.batch.manifest import count_outcomes, iter_summary_lines
    from pearsoncorr.batch.task import ConversionOptions

    options = ConversionOptions(
        table=table,
        dispersion=parse_dispersion(dispersion),
        method=parse_method(method),
        validate=validate,
        diagnose=diagnose,
        replicates=replicates,
        seed=seed,
        studentized=studentized,
        rows=not no_rows,
        empirical=not no_empirical,
        min_group_size=min_group_size,
        weight_type=parse_weight_type(weight_type),
    )
    try:
        manifest, reused = run_conversion(paths, out, options, jobs, timeout, force, scheduler)
    except KeyboardInterrupt:
        hint = "the command again without --force" if force else "the same command again"
        print_to_stderr(f"Interrupted. What was finished is kept. To resume, run {hint}.")
        raise Exit(130) from None
    failed = [row for row in manifest.rows if row["status"] != "ok"]
    for row in failed[:_MAX_LISTED_FAILURES]:
        print_to_stderr(f"Failed: {row['source']} {row['name']}".rstrip() + f": {row['reason']}")
    for line in iter_summary_lines(manifest.rows):
        print_to_stderr(line)
    counts, verdicts = count_outcomes(manifest.rows), ""
    if diagnose:
        unjudged = f", {counts['no verdict']:,} with no verdict" if counts["no verdict"] else ""
        verdicts = f"{counts['rejected']:,} rejected{unjudged}; "
    warned = sum(bool(row["warnings"]) for row in manifest.rows)
    converted = len(manifest.rows) - len(failed) - sum(reused)
    reused_text = f", {sum(reused):,} already done" if reused else ""
    written = sum(bool(row.get("outputs")) for row in failed)
    written_text = f" ({written:,} with files written)" if written else ""
    print_to_stderr(
        f"{converted:,} converted, {len(failed):,} failed{written_text}{reused_text}; {verdicts}"
        f"{warned:,} with warnings. See {out / ('index.html' if diagnose else 'manifest.csv')}."
    )
    raise Exit(1 if failed else 0)
