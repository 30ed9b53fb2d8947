"""The portable format: an .npz of plain arrays and JSON. docs/reference/format.md specifies it."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr import __version__
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link, is_built_in
from pearsoncorr.errors import InputError
from pearsoncorr.files import (
    MAX_CELLS,
    check_uncompressed_size,
    make_corrupt_file_error,
    read_header,
)
from pearsoncorr.formulas.families import deserialize_family, get_link
from pearsoncorr.formulas.terms import Terms, deserialize_terms, serialize_terms
from pearsoncorr.models.record import ModelData

FORMAT = "pearsoncorr-model"
FORMAT_VERSION = 5
ZIP_MAGIC = b"PK\x03\x04"

MALFORMED_FILE_ERRORS = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
"""The exceptions raised by a stored model with missing or wrongly typed fields."""
_NUMERIC_FIELDS = ("X", "y", "eta", "weights", "offset", "coefficients")
_OUTDATED_NOTE = "glm.nb did not converge on θ"
"""Stored up to 0.4.0, with advice that could be wrong. θ is now checked on loading."""


def is_storable(family: Family, link: Link) -> bool:
    """Whether `family` and `link` are both built in, and so can be stored without code."""
    return family.to_plain() is not None and is_built_in(link)


def check_storable(model: ModelData) -> None:
    if not is_storable(model.family, model.link):
        raise InputError(
            "A user-defined family or link is code, and the portable format holds none. Save the "
            "residual table instead, or keep the model with pickle."
        )


def write_model(model: ModelData, terms: Terms | None, path: Path) -> None:
    check_storable(model)
    metadata = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"pearsoncorr {__version__}",
        **(model.family.to_plain() or {}),
        "link": model.link.name,
        "formula": model.formula,
        "terms": terms and serialize_terms(terms),
        "column_names": model.column_names,
        "aliased": model.aliased,
        "factors": {name: list(map(str, f.categories)) for name, f in model.factors.items()},
        "omitted": dict(model.omitted),
        "converged": model.converged,
        "frequency_weights": model.frequency_weights,
        "weight_type": model.weight_type,
        "outcomes": model.outcomes,
        "notes": model.notes,
        "provenance": dict(model.provenance),
    }
    arrays: dict[str, Any] = {name: getattr(model, name) for name in _NUMERIC_FIELDS}
    arrays["metadata"] = np.array(json.dumps(metadata))
    arrays["labels"] = _encode_labels(model.labels)
    if model.positions is not None:
        arrays["positions"] = model.positions.astype(np.int64)
    if model.frequency_weights or model.weight_type:
        arrays["frequencies"] = (
            np.ones(model.n) if model._frequencies is None else model._frequencies
        )
    if model.aliasing is not None:
        arrays["aliasing"] = model.aliasing
    if model.factors:
        codes = [factor.codes for factor in model.factors.values()]
        arrays["factor_codes"] = np.array(codes, dtype=np.int32)
    with path.open("wb") as file:
        np.savez(file, **arrays)


def read_model_fields(path: Path) -> dict[str, Any]:
    """Return the keyword arguments of the Model stored at `path`."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            unpacked = sum(member.file_size for member in archive.zip.infolist())
            check_uncompressed_size(unpacked, path)
            metadata = json.loads(archive["metadata"].item()) if "metadata" in archive else None
            _check_format(metadata, path)
            return _parse_fields(archive, metadata)
    except InputError:
        raise
    except (MemoryError, zipfile.BadZipFile, zlib.error, *MALFORMED_FILE_ERRORS) as error:
        raise make_corrupt_file_error(path, error) from None


def is_json(path: Path) -> bool:
    """Whether a file starts as a JSON object, in UTF-8 or as PowerShell re-encodes it."""
    return read_header(path).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def check_version(version: int, latest: int, path: Path) -> None:
    if version > latest:
        raise InputError(
            f"{path} has format version {version}, and this pearsoncorr reads up to version "
            f"{latest}. Upgrade pearsoncorr."
        )


def _check_format(metadata: Any, path: Path) -> None:
    if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
        raise InputError(
            f"{path} is an archive, but not a model written by pearsoncorr. Pass a file from "
            "`Model.save` or `pearsoncorr convert`; for a spreadsheet of data, use `fit`."
        )
    check_version(metadata["format_version"], FORMAT_VERSION, path)


def _parse_fields(archive: Any, metadata: Any) -> dict[str, Any]:
    numbers = {name: archive[name].astype(float, copy=False) for name in _NUMERIC_FIELDS}
    rows, columns = numbers["X"].shape
    MAX_CELLS.check(rows * columns, "The model matrix")
    codes = archive.get("factor_codes", [])
    # Version 1 has neither of these.
    terms, aliasing = metadata.get("terms"), archive.get("aliasing")
    if (weight_type := metadata.get("weight_type")) not in (None, "frequency", "sampling"):
        raise ValueError(f"unknown weight_type {weight_type!r}")
    shape = columns, len(metadata["aliased"])
    return {
        **numbers,
        "source_terms": None if terms is None else deserialize_terms(terms, *shape),
        "aliasing": None if aliasing is None else aliasing.astype(float).reshape(shape),
        "family": deserialize_family(metadata),
        "frequency_weights": metadata.get("frequency_weights"),
        "weight_type": weight_type,
        "_frequencies": archive["frequencies"].astype(float) if "frequencies" in archive else None,
        "outcomes": tuple(map(str, metadata.get("outcomes", ()))),
        "link": get_link(metadata["link"]),
        "labels": pd.Index(archive["labels"]),
        "positions": archive.get("positions"),
        "factors": {
            name: pd.Categorical.from_codes(level_codes, levels)
            for (name, levels), level_codes in zip(metadata["factors"].items(), codes, strict=True)
        },
        **{name: tuple(metadata[name]) for name in ("column_names", "aliased")},
        "notes": tuple(note for note in metadata["notes"] if not note.startswith(_OUTDATED_NOTE)),
        **{name: dict(metadata[name]) for name in ("omitted", "provenance")},
        **{name: metadata[name] for name in ("formula", "converged")},
    }


def _encode_labels(labels: "pd.Index[Any]") -> Any:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        return labels.to_numpy()
    return np.array(labels.tolist() if labels.dtype == "str" else list(map(str, labels)), dtype=str)
