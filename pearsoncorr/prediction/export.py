"""`export`, and loading either a full model or an export for prediction."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from pearsoncorr.core.expansion import MAX_LEVERAGE
from pearsoncorr.errors import InputError, check_count, format_count, warn
from pearsoncorr.files import (
    StrPath,
    check_output,
    check_suffix,
    detect_r_format,
    expand_path,
    read_header,
    record_inputs,
)
from pearsoncorr.formulas import parsing
from pearsoncorr.models import storage
from pearsoncorr.models.convergence import build_convergence_warnings
from pearsoncorr.models.model import Model
from pearsoncorr.models.weights import build_weight_warnings
from pearsoncorr.options import WeightType
from pearsoncorr.prediction import json_format
from pearsoncorr.prediction.disclosure import redact_terms, round_row_statistics
from pearsoncorr.prediction.group_sizes import check_group_sizes
from pearsoncorr.prediction.predictive_model import (
    PredictiveModel,
    Uncertainty,
    estimate_ratio_dispersion,
)
from pearsoncorr.sources.loading import load

_QUOTED_PATH = re.compile(r'"(~?/|[A-Za-z]:[/\\]|\w+://).*\w[/\\.]')
_MIN_RESIDUAL_DF = 5
_MAX_DISPERSION_SHARE = 0.9


def export(
    model: Any,
    path: StrPath,
    *,
    name: str | None = None,
    empirical: bool = True,
    min_group_size: int = 5,
) -> None:
    """Write a model without its rows, as a small JSON file that `predict` and `score` open.

    Parameters
    ----------
    model, name
        Whatever `load` takes.
    path : path
        The file to write, which ends in .json.
    empirical : bool
        False leaves out the residuals' quantiles, so that the file gives no empirical intervals.
    min_group_size : int
        Refuse a model in which a level, an interaction cell or a knot identifies fewer rows than
        this. The error says how to merge the levels or round the knots. 1 allows every model.

    Returns
    -------
    None

    See Also
    --------
    Model.save : The full model, with every row that it was fitted to.

    Notes
    -----
    The file gives the model's means and intervals without R; empirical intervals are slightly
    wider. It contains no row and no row label, and its size is independent of their number. It does
    disclose the formula, the coefficients and their covariance, factor levels and spline knots, as
    well as the range of the weights and a few residual quantiles, both rounded outward.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": range(1, 8), "y": [2.1, 3.9, 6.2, 7.8, 10.3, 11.9, 14.1]})
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     pc.export(pc.fit("y ~ x", data), path := pathlib.Path(directory, "line.json"))
    ...     table = pc.predict(path, pd.DataFrame({"x": [3.5]}))
    >>> table[["fitted", "lower", "upper"]].round(2)
       fitted  lower  upper
    0    7.04   6.49   7.59
    """
    path = Path(path)
    min_group_size = check_count("min_group_size", min_group_size)
    check_suffix(path, (".json",))
    check_output(path, model)
    model = load(model, name=name)
    write_export(model, path, empirical=empirical, min_group_size=min_group_size, quote_levels=True)
    warn(get_disclosure_warnings(model))


def write_export(
    model: Model, path: Path, *, empirical: bool, min_group_size: int, quote_levels: bool = False
) -> None:
    """Check and write an export. Without `quote_levels`, a refusal is safe for a manifest."""
    storage.check_storable(model)
    _check_formula_literals(model)
    check_group_sizes(model, min_group_size, quote_levels=quote_levels)
    uncertainty = Uncertainty.from_model(model, ("pearson", "deviance", "ml"), empirical=empirical)
    unredacted = PredictiveModel.from_model(model, uncertainty)
    redacted = replace(unredacted, terms=redact_terms(model), warnings=redact_warnings(model))
    json_format.write_json(round_row_statistics(redacted), path)


def get_disclosure_warnings(model: Model) -> list[str]:
    """Return a warning if the estimates disclose responses despite `min_group_size`."""
    is_exact = (model.projection.compute_leverage() > MAX_LEVERAGE) | model.separated_rows
    if count := int(is_exact.sum()):
        return [
            f"The fit passes exactly through {count:,} of its rows, so the exported coefficients "
            "reveal the response there. If that is private, merge rare levels and refit."
        ]
    if model.n - model.rank < _MIN_RESIDUAL_DF:
        return [
            f"The fit has {model.n:,} rows and rank {model.rank:,}, so the exported coefficients "
            "and dispersion may reveal its responses. If they are private, fit more rows."
        ]
    squares = model.state.pearson**2
    is_dominated = squares.max() > _MAX_DISPERSION_SHARE * squares.sum()
    if is_dominated and estimate_ratio_dispersion(model) != model.family.fixed_dispersion:
        return [
            "One outlier makes up nearly all of the dispersion, so the export reveals roughly its "
            "response. If that is private, cap it or leave it out, and refit."
        ]
    return []


def load_for_prediction(
    source: Any, name: str | None, weight_type: WeightType | None = None
) -> Model | PredictiveModel:
    """Return an exported model, or else the full model that `load` returns."""
    if isinstance(source, PredictiveModel):
        return source
    if not isinstance(source, str | os.PathLike) or not _is_export(expand_path(source)):
        return load(source, name=name, weight_type=weight_type)
    if weight_type is not None:
        raise InputError(
            f"weight_type cannot be changed in the export {source}. Omit it, or declare it for the "
            "full model and export again."
        )
    if name is not None:
        raise InputError(f"{source} is a single model, with no name. Omit name.")
    model = json_format.read_json(expand_path(source))
    warn(model.warnings)
    return record_inputs(model, source)


def redact_warnings(model: Model) -> tuple[str, ...]:
    """Summarize the model's warnings, whose full text can quote rows, values and paths."""
    convergence = build_convergence_warnings(model)
    weight_warnings = build_weight_warnings(model)  # These quote no data.
    warnings = [*weight_warnings]
    if model.separated_rows.any():
        warnings.append(
            "The fit has separation, so some of its coefficients have no finite estimate."
        )
    elif convergence:
        warnings.append("The fit had not converged, so its predictions may be wrong. Refit it.")
    if omitted_count := len(model.warnings) - len(convergence) - len(weight_warnings):
        warnings.append(
            f"The full model gives {format_count(omitted_count, 'warning')}, left out here since "
            "warnings can quote the data. Load the full model to see what is wrong."
        )
    return tuple(warnings)


def _check_formula_literals(model: Model) -> None:
    """Raise InputError for a formula that inlines a column or a path, as bquote can produce."""
    terms = model.terms
    for variable in (*terms.variables, *terms.all_variables):
        tokens = [] if variable.expression else parsing.tokenize(variable.name)
        if any(map(_QUOTED_PATH.match, tokens)):
            raise InputError(
                "The formula has the path of a file, which an export would reveal. Read the data "
                "first, and refit."
            )
        without_text = "".join("0" if token.startswith('"') else token for token in tokens)
        vectors = re.findall(r"\bc\(([^()]*)\)", without_text)
        if any(vector.count(",") + 1 >= model.n for vector in vectors):
            raise InputError(
                "The formula spells out a value for each row, in c(...), so an export would "
                "reveal them. Make that a column of the data, and refit."
            )


def _is_export(path: Path) -> bool:
    """Whether `path` is an export by its content or, if the header is corrupt, by its suffix."""
    if storage.is_json(path):
        return True
    is_full_model = read_header(path).startswith(storage.ZIP_MAGIC) or detect_r_format(path)
    return path.suffix.lower() == ".json" and not is_full_model
