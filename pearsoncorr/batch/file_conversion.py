"""The work of a worker process: converting one source file into the staging directory."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from pathlib import Path

from pearsoncorr.batch.journal import compute_digest
from pearsoncorr.batch.planning import choose_model_stems
from pearsoncorr.batch.task import FollowUp, Row, StagedFile, Task, TaskResult
from pearsoncorr.errors import (
    InputError,
    PearsonCorrError,
    SetupError,
    format_memory_error,
    is_out_of_memory,
)
from pearsoncorr.files import translate_write_errors
from pearsoncorr.models.model import Model, list_warning_categories, write_portable_file
from pearsoncorr.models.term_validation import list_precomputed_inputs
from pearsoncorr.models.weights import declare_weight_type
from pearsoncorr.options import Dispersion
from pearsoncorr.residuals.coefficients import compute_wald_columns
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.residuals.fit_statistics import compute_fit_statistics
from pearsoncorr.sources.loading import ModelEntry, find_models
from pearsoncorr.tables.writing import write_in_format

# A model with a smaller p-value is nearly always rejected, so its report is written at once.
_EAGER_REPORT_PVALUE = 0.001


def convert_files(tasks: list[Task]) -> list[TaskResult]:
    """Convert or follow up each model of the tasks' sources. Only a SetupError is raised."""
    # Taking the files through each step together keeps that step's code in the CPU's caches.
    results = [TaskResult([]) for _ in tasks]
    for _ in zip_longest(*map(_iter_file_steps, tasks, results)):
        pass
    return results


def _iter_file_steps(task: Task, result: TaskResult) -> Iterator[None]:
    """Convert the task's source into `result`, and pause after each step."""
    try:
        entries = find_models(task.source)
    except SetupError:
        raise
    except Exception as error:
        result.rows = task.make_failure(_describe_error(error)).rows
        return
    yield
    stems = choose_model_stems(task.stem, [entry.name for entry in entries])
    follow_ups = {follow_up.position: follow_up for follow_up in task.follow_ups}
    for position in follow_ups or range(len(entries)):
        conversion = _ModelConversion(task, entries[position], stems[position], position)
        try:
            if follow_ups:
                conversion.diagnose(conversion.correct(conversion.read()), follow_ups[position])
            else:
                yield from conversion.iter_steps()
        except Exception as error:
            conversion.row |= {"status": "failed", "reason": _describe_error(error)}
        result.rows.append(conversion.row)
        result.files |= conversion.files


class _ModelConversion:
    """One model's manifest row and staged files, which keep what was done before a failure."""

    def __init__(self, task: Task, entry: ModelEntry, stem: str, position: int) -> None:
        self._task, self._options, self._entry, self._stem = task, task.options, entry, stem
        self.row: Row = {"source": str(task.source), "name": entry.name, "position": position}
        self.files: dict[str, StagedFile] = {}

    def iter_steps(self) -> Iterator[None]:
        self.row |= {"status": "ok", "outputs": []}
        model = self.read()
        yield
        correction = self.correct(model)
        yield
        # Written first, so that a model whose export is refused leaves nothing in the manifest.
        yield from self._iter_output_steps(correction)
        yield
        self.row |= describe_model(correction, with_rows=self._options.rows)
        if self._options.diagnose:
            self.diagnose(correction, FollowUp(self.row["position"], self._options.replicates))
        if self._options.validate:
            self._validate(correction)

    def read(self) -> Model:
        return declare_weight_type(self._entry.read(), self._options.weight_type)

    def correct(self, model: Model) -> Correction:
        options = self._options
        return Correction.from_model(
            model, options.dispersion, options.studentized, method=options.method
        )

    def diagnose(self, correction: Correction, request: FollowUp) -> None:
        from pearsoncorr.diagnostics.calibration import make_replication_plan
        from pearsoncorr.diagnostics.pipeline import diagnose_correction
        from pearsoncorr.diagnostics.result import get_main_test_and_impacts

        plan = make_replication_plan(request.replicates, self._options.seed, None, threads=1)
        diagnosis = diagnose_correction(correction, plan)
        (test, impacts), first_remedy = get_main_test_and_impacts(diagnosis), diagnosis.remedies[:1]
        self.row |= {
            "pvalue": diagnosis.pvalue,
            "replicates": diagnosis.replicates,
            "fault": test,
            "harmed": impacts,
            "matters_for": ", ".join(impacts),
            "remedy": "".join(first_remedy["action" if self._options.rows else "kind"]),
            "remedy_kind": "".join(first_remedy["kind"]),
            "diagnosis_warnings": diagnosis.refit_warnings,
        }
        if not self._options.rows:  # Advice and reports can quote rows.
            return
        if not diagnosis.pvalue > diagnosis.level:  # NaN, for no verdict, gets advice too.
            self.row["advice"] = "".join(diagnosis.advice[:1])
        # Reports are slow, so most wait for the batch's verdict. An old one must be updated.
        has_old_report = (self._task.out / f"{self._stem}.report.html").exists()
        if request.needs_report or diagnosis.pvalue <= _EAGER_REPORT_PVALUE or has_old_report:
            self.row["report"] = self._stage(".report.html", diagnosis.save)

    def _iter_output_steps(self, correction: Correction) -> Iterator[None]:
        model, options, outputs = correction.model, self._options, self.row["outputs"]
        if options.rows:
            columns = {"row": model.labels, **correction.columns}
            outputs.append(self._stage(".npz", partial(write_portable_file, model)))
            yield
            suffix = f".{options.table}"
            outputs.append(self._stage(suffix, partial(write_in_format, columns, suffix)))
        else:
            from pearsoncorr.prediction.export import write_export

            empirical, size = options.empirical, options.min_group_size
            write = partial(write_export, model, empirical=empirical, min_group_size=size)
            outputs.append(self._stage(".json", write))

    def _stage(self, suffix: str, write: Callable[[Path], None]) -> str:
        """Write a file in the staging directory, and return its intended name."""
        name = self._stem + suffix
        path = Path(f"{self._task.staging_prefix}-{self.row['position']}{suffix}")
        try:
            with translate_write_errors(path):
                write(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), str(self._task.out / name))) from None
        self.files[name] = StagedFile(path, compute_digest(path))
        return name

    def _validate(self, correction: Correction) -> None:
        from pearsoncorr.residuals import cross_validation

        table, _ = cross_validation.compare_with_reference(correction, self._entry.r_object)
        error, tolerance = float(table["error"].max()), cross_validation.DEFAULT_TOLERANCE
        self.row["validation_error"] = error
        if self._options.studentized and error <= tolerance:
            worst, _ = cross_validation.compare_studentized(correction, self._entry.r_object)
            if worst is not None:
                error, tolerance = worst.error, cross_validation.STUDENTIZED_TOLERANCE
        if not error <= tolerance:
            self.row |= {"status": "failed", "reason": f"The R reference differs by {error:.1e}."}


def describe_model(correction: Correction, *, with_rows: bool) -> Row:
    """Return a model's manifest fields. Without rows, its warnings name no row or value."""
    model, kinds = correction.model, list_warning_categories(correction.model)
    if with_rows:
        warnings = correction.warnings
        if len(warnings) > len(model.warnings):
            kinds.append("unreliable residuals")
    else:
        from pearsoncorr.prediction import export

        if disclosures := export.get_disclosure_warnings(model):
            kinds.append("revealed rows")
        warnings = (*export.redact_warnings(model), *disclosures)
    precomputed = list_precomputed_inputs(model, model.terms)
    return {
        "family": model.family.name,
        "link": model.link.name,
        "n": model.n,
        "rank": model.rank,
        "dispersion": correction.dispersion,
        "theta": getattr(model.family, "theta", None),
        "event": " or ".join(model.outcomes[1:]),
        "unreliable_rows": int((~correction.columns["reliable"]).sum()),
        "warnings": " ".join(warnings),
        "warning_kinds": kinds,
        "can_predict": not precomputed,
        "ready_made": "; ".join(precomputed),
        **_describe_fit(correction),
    }


def describe_stored_fit(path: Path, dispersion: Dispersion) -> Row:
    """Return the formula, fit statistics and coefficients of an .npz file."""
    (entry,) = find_models(path)
    return _describe_fit(Correction.from_model(entry.read(), dispersion))


def _describe_fit(correction: Correction) -> Row:
    model = correction.model
    wald = compute_wald_columns(model, correction.dispersion, correction.dispersion_df)
    coefficients = {name: values.tolist() for name, values in wald.items()}
    return {
        "formula": model.formula or "",
        **compute_fit_statistics(model),
        "coefficients": {"coefficient": list(model.column_names), **coefficients},
    }


def _describe_error(error: Exception) -> str:
    if isinstance(error, PearsonCorrError):
        return str(error)
    if is_out_of_memory(error):
        return f"{format_memory_error(error)} Fewer jobs need less."
    return f"{type(error).__name__}: {error}"
