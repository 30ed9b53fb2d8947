"""The exported model as JSON. docs/reference/format.md is its specification."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from pearsoncorr import __version__
from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.intervals import IntervalEstimator, ResidualQuantiles
from pearsoncorr.core.links import Link
from pearsoncorr.errors import InputError
from pearsoncorr.files import MAX_BYTES, make_corrupt_file_error, write_atomically
from pearsoncorr.formulas import terms
from pearsoncorr.formulas.families import deserialize_family, get_link
from pearsoncorr.models.convergence import Separation
from pearsoncorr.models.storage import MALFORMED_FILE_ERRORS, check_version
from pearsoncorr.prediction.predictive_model import (
    CHECKED_LEVELS,
    PredictiveModel,
    Uncertainty,
    select_checked_levels,
)

FORMAT = "pearsoncorr-export"
FORMAT_VERSION = 3
_FLAGS = ("has_offset", "has_frequency_weights", "may_be_version_1")
_STRING_LISTS = ("outcomes", "aliased", "ready_made", "warnings")
_SCALARS = ("mean_dispersion", "mean_df", "df", "dispersion", "deviance", "elasticity")
_LINE_WIDTH = 100
_UNRECORDED_WEIGHT_TYPE = (
    "This export does not record whether its weights were declared as frequencies, so ratio "
    "intervals take each row as one unit. Load the full model with weight_type, and export again."
)
JsonObject = dict[str, Any]


def write_json(model: PredictiveModel, path: Path) -> None:
    separation, uncertainty = model.separation, model.uncertainty
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"pearsoncorr {__version__}",
        "formula": model.formula,
        **(model.family.to_plain() or {}),
        "link": model.link.name,
        "n": model.n,
        "coefficients": list(
            zip(model.column_names, _encode_numbers(model.coefficients), strict=True)
        ),
        **{name: getattr(model, name) for name in (*_STRING_LISTS, *_FLAGS)},
        "weight_type": model.weight_type,
        "weight_range": model.weight_range,
        "column_ranges": dict(model.column_ranges),
        "aliasing": _encode_numbers(model.aliasing),
        "aliased_sizes": _encode_numbers(model.aliased_sizes),
        "separation": separation
        and {"cause": separation.cause, "directions": _encode_numbers(separation.directions)},
        "terms": terms.serialize_terms(model.terms),
        "limits": uncertainty and _encode_uncertainty(uncertainty),
    }
    document["sha256"] = _compute_checksum(document)
    with write_atomically(path) as partial:
        partial.write_text(_format_json(document) + "\n", "utf-8", "backslashreplace", newline="\n")


def read_json(path: Path) -> PredictiveModel:
    MAX_BYTES.check(path.stat().st_size, f"The size of {path}")
    try:
        document = json.loads(path.read_bytes())
        _check_format(document, path)
        if document.pop("sha256") != _compute_checksum(document):
            raise make_corrupt_file_error(path, "its checksum shows a change since it was exported")
        return _decode_model(document)
    except InputError:
        raise
    except (MemoryError, *MALFORMED_FILE_ERRORS) as error:
        raise make_corrupt_file_error(path, error) from None


def _check_format(document: JsonObject, path: Path) -> None:
    if document.get("format") != FORMAT:
        raise InputError(
            f"{path} is JSON, but not a model written by pearsoncorr. Pass a file from `export` "
            "or `pearsoncorr convert`."
        )
    check_version(document["format_version"], FORMAT_VERSION, path)


def _compute_checksum(document: JsonObject) -> str:
    """Return a digest of the values alone, invariant to layout and to writing 1.0 as 1."""
    values = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _encode_uncertainty(uncertainty: Uncertainty) -> JsonObject:
    estimator, counts, quantiles = (
        uncertainty.estimator,
        uncertainty.tail_counts,
        uncertainty.quantiles,
    )
    return {
        **{name: _encode_numbers(getattr(estimator, name)) for name in _SCALARS},
        "dispersions": dict(uncertainty.dispersions),
        "ratio_dispersion": _encode_numbers(uncertainty.ratio_dispersion),
        "has_counts": estimator.has_counts,
        "is_frequency_table": uncertainty.is_frequency_table,
        "largest_leverage": _encode_numbers(uncertainty.largest_leverage),
        "largest_eta_variance": _encode_numbers(uncertainty.largest_eta_variance),
        "bias": _encode_numbers(estimator.bias),
        "covariance_root": _encode_numbers(estimator.covariance_root),
        "levels": _encode_numbers(CHECKED_LEVELS),
        "tail_counts": counts
        and {
            "n": counts.n,
            "below": _encode_numbers(counts.below),
            "above": _encode_numbers(counts.above),
        },
        "residual_quantiles": quantiles
        and {
            "n": quantiles.n,
            "low": _encode_numbers(quantiles.low),
            "high": _encode_numbers(quantiles.high),
        },
    }


def _decode_model(encoded: JsonObject) -> PredictiveModel:
    family, link = deserialize_family(encoded), get_link(encoded["link"])
    names = tuple(str(name) for name, _ in encoded["coefficients"])
    rank, aliased = len(names), len(encoded["aliased"])
    has_aliasing, separation = encoded["aliasing"] is not None, encoded["separation"]
    common_fields: JsonObject = {name: tuple(map(str, encoded[name])) for name in _STRING_LISTS}
    common_fields |= {name: bool(encoded[name]) for name in _FLAGS}
    if "weight_type" not in encoded and common_fields["has_frequency_weights"]:
        common_fields["warnings"] += (_UNRECORDED_WEIGHT_TYPE,)
    return PredictiveModel(
        formula=encoded["formula"] and str(encoded["formula"]),
        family=family,
        link=link,
        n=int(encoded["n"]),
        terms=terms.deserialize_terms(encoded["terms"], rank, aliased),
        column_names=names,
        coefficients=_decode_array([value for _, value in encoded["coefficients"]], rank),
        aliasing=_decode_array(encoded["aliasing"], rank, aliased) if has_aliasing else None,
        aliased_sizes=_decode_array(encoded["aliased_sizes"], aliased) if has_aliasing else None,
        separation=separation
        and Separation(_decode_array(separation["directions"], rank, -1), str(separation["cause"])),
        weight_type=encoded.get("weight_type"),
        weight_range=_decode_range(encoded["weight_range"]),
        column_ranges={
            name: _decode_range(bounds) for name, bounds in encoded["column_ranges"].items()
        },
        uncertainty=_decode_uncertainty(encoded, family, link, rank),
        **common_fields,
    )


def _decode_uncertainty(document: JsonObject, family: Family, link: Link, rank: int) -> Uncertainty:
    section = document["limits"]
    counts, quantiles = section["tail_counts"], section["residual_quantiles"]
    levels = _decode_array(section["levels"], -1)

    def decode_by_level(table: JsonObject, *keys: str) -> Floats:
        return _decode_array([table[key] for key in keys], len(keys), len(levels))

    estimator = IntervalEstimator(
        family=family,
        link=link,
        has_counts=bool(section["has_counts"]),
        covariance_root=_decode_array(section["covariance_root"], rank, rank),
        bias=_decode_array(section["bias"], rank),
        **{name: float(section[name]) for name in _SCALARS},
    )
    # Version 1 divided a table's leverages by its trials too, so they bound no row's.
    has_leverage = document["format_version"] > 1 or not document["terms"].get("frequencies")
    return Uncertainty(
        estimator=estimator,
        dispersions={name: float(value) for name, value in section["dispersions"].items()},
        ratio_dispersion=float(
            section.get("ratio_dispersion", _approximate_ratio_dispersion(estimator))
        ),
        # In version 1, only a frequency table has no quantiles.
        is_frequency_table=bool(section.get("is_frequency_table", quantiles is None)),
        largest_leverage=float(section["largest_leverage"]) if has_leverage else np.inf,
        largest_eta_variance=float(section["largest_eta_variance"]),
        tail_counts=counts
        and select_checked_levels(
            int(counts["n"]), levels, *decode_by_level(counts, "below", "above")
        ),
        quantiles=quantiles
        and ResidualQuantiles(
            int(quantiles["n"]), levels, *decode_by_level(quantiles, "low", "high")
        ),
    )


def _approximate_ratio_dispersion(estimator: IntervalEstimator) -> float:
    """Versions 1 and 2 lack Pearson's χ² for a family of fixed dispersion, so use the deviance."""
    if not estimator.family.fixed_dispersion or estimator.df <= 0:
        return estimator.mean_dispersion
    return max(estimator.deviance / estimator.df, estimator.mean_dispersion)


def _encode_numbers(numbers: Floats | float | None) -> Any:
    """Return nested lists. JSON has no infinity or NaN, so these become R's names for them."""
    if numbers is None:
        return None
    cells = np.array(numbers, dtype=object)
    cells[np.isnan(numbers)] = "NaN"
    cells[np.isposinf(numbers)], cells[np.isneginf(numbers)] = "Inf", "-Inf"
    return cells.tolist()


def _decode_array(encoded: Any, *shape: int) -> Floats:
    return np.array(encoded, dtype=float).reshape(shape)


def _decode_range(encoded: Any) -> tuple[float, float]:
    minimum, maximum = map(float, encoded)
    return minimum, maximum


def _format_json(value: Any, indent: str = "") -> str:
    """Format indented JSON that keeps a short value, or a list of numbers, on one line."""
    line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    if len(indent + line) <= _LINE_WIDTH:
        return line
    if isinstance(value, dict):
        items = (
            f"{inner}{_format_json(key)}: {_format_json(v, inner)}" for key, v in value.items()
        )
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and isinstance(value[0], dict | list | tuple):
        items = (inner + _format_json(item, inner) for item in value)
        return "[\n" + ",\n".join(items) + f"\n{indent}]"
    return line
