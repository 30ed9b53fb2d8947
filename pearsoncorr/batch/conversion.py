"""`convert`: plan a run, execute or resume it, and write its summary files."""

import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from pearsoncorr.batch import verdicts
from pearsoncorr.batch.journal import Journal, describe_inputs
from pearsoncorr.batch.manifest import Manifest, write_index
from pearsoncorr.batch.planning import choose_stems, find_sources
from pearsoncorr.batch.task import ConversionOptions, Task
from pearsoncorr.batch.workers import TaskResults, run_tasks
from pearsoncorr.display.progress import show_progress
from pearsoncorr.errors import InputError, check_count, warn
from pearsoncorr.files import (
    TEMPORARY_PREFIX,
    StrPath,
    make_directory,
    resolve_path,
    translate_write_errors,
)
from pearsoncorr.options import CorrectionMethod, Dispersion, WeightType, count_available_cpus

if TYPE_CHECKING:
    import pandas as pd


def convert(
    paths: StrPath | Iterable[StrPath],
    out: StrPath,
    *,
    jobs: int | None = None,
    rows: bool = True,
    empirical: bool = True,
    min_group_size: int = 5,
    table: str = "csv",
    dispersion: Dispersion = "pearson",
    method: CorrectionMethod = "first_order",
    studentized: bool = False,
    weight_type: WeightType | None = None,
    validate: bool = False,
    diagnose: bool = False,
    replicates: int | None = None,
    rng: int = 0,
    timeout: float | None = None,
    force: bool = False,
    scheduler: Any = None,
) -> "pd.DataFrame":
    """Write a portable copy and a residual table of every model, and tables that compare them.

    Parameters
    ----------
    paths : path or iterable of paths
        Files, directories and glob patterns.
    out : path
        The directory that mirrors them.
    jobs : int, optional
        Worker processes; by default one for each core.
    rows : bool
        False writes only what `export` does: a .json for each model, which holds no row.
    min_group_size : int
        With rows=False, a model in which a level, cell or knot identifies fewer rows fails, as in
        `export`.
    empirical : bool
        As in `export`, with ``rows=False``.
    table : {"csv", "parquet"}
        The format of the residual tables.
    dispersion, method, studentized
        As in `correct`.
    weight_type : {"frequency", "sampling"}, optional
        As in `load`, for every model that has weights.
    validate : bool
        Add the worst difference from the R reference.
    diagnose : bool
        Add each model's verdict, at a false discovery rate of 5%. Write index.html, and a report
        of each rejected model.
    replicates, rng : int
        As in `diagnose`. By default, a model gets more refits if its p-value needs them.
    timeout : float, optional
        Seconds allowed for each file.
    force : bool
        Convert every source again, even if its outputs are up to date.
    scheduler : distributed.Client, cluster or address, optional
        Run on this Dask cluster instead.

    Returns
    -------
    pandas.DataFrame
        A row for each model. ``attrs["reused"]`` counts the files that were already done.

    Notes
    -----
    A model or a file that fails does not stop the others, and raises nothing: check the
    manifest's ``status``. After an interruption, the same call resumes the run. A file in `out` is
    replaced only if an earlier run wrote it and it is unchanged.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
    >>> with tempfile.TemporaryDirectory() as name:
    ...     directory = pathlib.Path(name)
    ...     _ = pc.fit("y ~ x", data, family="Gamma", link="log", save=directory / "fit.rds")
    ...     manifest = pc.convert(directory / "fit.rds", directory / "out", jobs=1)
    >>> manifest[["status", "family", "n", "outputs"]]
      status family  n           outputs
    0     ok  Gamma  5  fit.npz; fit.csv
    """
    options = ConversionOptions(
        table=table,
        dispersion=dispersion,
        validate=bool(validate),
        diagnose=bool(diagnose),
        replicates=replicates,
        seed=rng,
        studentized=bool(studentized),
        rows=bool(rows),
        empirical=bool(empirical),
        min_group_size=min_group_size,
        weight_type=weight_type,
        method=method,
    )
    inputs = map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths)
    manifest, reused = run_conversion(inputs, Path(out), options, jobs, timeout, force, scheduler)
    frame = manifest.to_frame()
    frame.attrs["reused"] = len(reused)
    return frame


def run_conversion(
    paths: Iterable[Path],
    out: Path,
    options: ConversionOptions,
    jobs: int | None,
    timeout: float | None,
    force: bool,
    scheduler: Any,
) -> tuple[Manifest, list[int]]:
    """Convert the sources. Return their manifest, and the model count of each reused file."""
    options = options.normalize()
    jobs = count_available_cpus() if jobs is None else check_count("jobs", jobs)
    if timeout is not None and not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds; got {timeout}.")
    directory = resolve_path(out)
    sources = find_sources(paths, directory)
    execute = partial(run_tasks, jobs=jobs, timeout=timeout, scheduler=scheduler)

    with _lock_directory(directory, is_shared=scheduler is not None) as staging:
        journal = Journal(directory, sources)
        journal.check_replaceable(
            "manifest.csv", "coefficients.csv", *["index.html"] * options.diagnose
        )
        stems = choose_stems(sources, journal.get_stems(sources))
        tasks = [
            Task(source, directory, stem, staging / str(index), options)
            for index, (source, stem) in enumerate(stems.items())
        ]
        inputs = {task: describe_inputs(task) for task in tasks}
        pending = [task for task in tasks if force or not journal.is_current(task, inputs[task])]
        reused = [len(journal.get_rows([task.source])) for task in set(tasks) - set(pending)]
        with (
            closing(execute(pending)) as results,
            show_progress("Converting", len(tasks)) as advance,
        ):
            advance(len(reused))
            for task, result in results:
                journal.commit(task, inputs[task], result)
                advance(1)
            problems = _run_follow_ups(tasks, journal, execute, advance) if options.diagnose else []
        _add_missing_statistics(journal)
        rows = verdicts.control_false_discoveries(journal.get_rows())
        manifest = Manifest.from_rows(rows, options)
        _write_summaries(manifest, options, journal, staging)
        journal.compact()  # Superseded lines can describe a model whose export is now refused.

    if options.diagnose:
        warn(problems + verdicts.build_refit_warnings(rows))
    if not options.rows and (full_model := next(directory.rglob("*.npz"), None)):
        warn([f"{directory} also holds data, as in {full_model.name}. Share only .json files."])
    names = set(map(str, sources))
    if len(own_rows := [row for row in rows if row["source"] in names]) < len(rows):
        manifest = Manifest.from_rows(own_rows, options)
    return manifest, reused


def _run_follow_ups(
    tasks: Sequence[Task],
    journal: Journal,
    execute: Callable[[Sequence[Task]], TaskResults],
    advance: Callable[[int], None],
) -> list[str]:
    """Diagnose models again until none needs more refits or a report. Return any warnings."""
    by_source = {str(task.source): task for task in tasks}
    attempted, problems = set(), list[str]()
    while True:
        rows, pending = verdicts.control_false_discoveries(journal.get_rows()), defaultdict(list)
        for source, follow_up in verdicts.plan_follow_ups(rows, tasks[0].options, tasks[0].out):
            if source in by_source and (source, follow_up) not in attempted:
                attempted.add((source, follow_up))
                pending[source].append(follow_up)
        if not pending:
            return problems
        advance(-len(pending))
        repeats = [replace(by_source[name], follow_ups=tuple(pending[name])) for name in pending]
        with closing(execute(repeats)) as results:
            for task, result in results:
                problems += [
                    f"A model of {task.source} keeps its first diagnosis, and may lack its report. "
                    f"{reason}"
                    for reason in journal.amend(task, result)
                ]
                advance(1)


def _add_missing_statistics(journal: Journal) -> None:
    """Complete the rows that an earlier release wrote for sources outside this run."""
    for row, dispersion in journal.iter_rows_without("coefficients"):
        from pearsoncorr.batch.file_conversion import describe_stored_fit

        if (name := row["outputs"][0]).endswith(".npz") and journal.owns(name):
            with suppress(InputError):  # The cells of a model that is now refused stay empty.
                row |= describe_stored_fit(journal.directory / name, dispersion)


def _write_summaries(
    manifest: Manifest, options: ConversionOptions, journal: Journal, staging: Path
) -> None:
    """Write the files that cover every run into the directory."""
    writers: dict[str, Callable[[Path], None]] = {
        "manifest.csv": manifest.write,
        "coefficients.csv": manifest.write_coefficients,
    }
    if options.diagnose or journal.owns("index.html"):  # An earlier run's index is kept current.
        writers["index.html"] = partial(
            write_index, manifest.rows, out=journal.directory, with_rows=options.rows
        )
    for name, write in writers.items():
        write(staging / name)
        journal.publish_summary(staging / name)


@contextmanager
def _lock_directory(directory: Path, *, is_shared: bool) -> Iterator[Path]:
    """Lock the output directory, and yield a staging directory for this run's workers.

    `is_shared` opens it to the workers of a cluster, which may run as another user.
    """
    state = make_directory(directory / ".pearsoncorr")
    lock = filelock.FileLock(state / "lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        warn([f"Waiting for another run that is writing to {directory}."])
        lock.acquire()
    try:
        # The name is unique because the workers of a killed run can outlive it briefly.
        staging = state / f"staging-{secrets.token_hex(4)}"
        with translate_write_errors(directory):
            staging.mkdir(0o777 if is_shared else 0o700)
        yield staging
    finally:
        for staging in state.glob("staging-*"):
            shutil.rmtree(staging, ignore_errors=True)
        for temporary in directory.rglob(TEMPORARY_PREFIX + "[0-9a-f]" * 16):
            temporary.unlink(missing_ok=True)
        lock.release()
