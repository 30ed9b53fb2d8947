"""Finding and loading the models in a file, an R object or a statsmodels result."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pearsoncorr.errors import InputError, format_list, suggest_choice, warn
from pearsoncorr.files import (
    MAX_CELLS,
    QS_SUFFIXES,
    expand_path,
    open_r_file,
    read_header,
    record_inputs,
)
from pearsoncorr.models import storage
from pearsoncorr.models.model import Model
from pearsoncorr.models.weights import declare_weight_type
from pearsoncorr.options import WeightType, check_weight_type
from pearsoncorr.rbridge.frames import is_converted, read_file, restore_r_list
from pearsoncorr.rbridge.session import Handle, call, is_r_object
from pearsoncorr.sources.latent_models import LatentModel, extract_latent_model
from pearsoncorr.sources.r_models import (
    LATENT_PACKAGES,
    MODEL_CLASSES,
    check_classes,
    check_traits,
    extract_model,
)
from pearsoncorr.sources.statsmodels_results import from_statsmodels, is_statsmodels

_CLASSES = " ".join(MODEL_CLASSES)


@dataclass(frozen=True)
class ModelEntry:
    """A model that has been found, but not yet read or checked."""

    name: str
    """Its path among the lists and objects of its source; empty if it is the source itself."""
    read: Callable[[], Model]
    r_object: Handle | None = None
    plain_name: str = ""
    """The same path with positions in place of the groups of a nested data frame."""
    is_enclosed: bool = False
    """Whether it is inside an environment, a promise or a mira, and so is not the default."""
    read_latent: Callable[[], LatentModel] | None = None
    """The reader of a mixed, additive or zero-inflated fit, which `read` refuses."""


def load(source: Any, *, name: str | None = None, weight_type: WeightType | None = None) -> Model:
    """Read a fitted model.

    Parameters
    ----------
    source : path, rpy2 object, statsmodels result or Model
        An R fit may be live, or converted to a list, as by ``%%R -o fit`` in a notebook.
        Files are known by content: .rds, .RData, or the portable .npz. R files can carry code,
        so open only those that you trust.
    name : str, optional
        Which of several models, such as ``"fit"`` or, inside lists, ``"fits/north/2"``.
        The models of a nested tibble go by their group: ``"setosa"`` or ``"cyl=4"``.
    weight_type : {"frequency", "sampling"}, optional
        Whether a weight counts identical cases, or is a survey or importance weight. Robust
        standard errors and ratio intervals take each case of a frequency as one unit, and
        otherwise each row. By default it is what the source declares; weights beside ``cbind``
        are frequencies. Trials, exposures and precisions need no declaration.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the source is damaged, holds no model or several, or holds one outside the theory.

    Notes
    -----
    An R fit's stored call is never run again. Parts that were trimmed from it are recovered where
    they can be, and checked against its linear predictor and its deviance.

    Examples
    --------
    >>> import pearsoncorr as pc
    >>> from rpy2 import robjects
    >>> model = pc.load(robjects.r('glm(Volume ~ log(Girth), Gamma("log"), trees)'))
    >>> model.formula, model.n
    ('Volume ~ log(Girth)', 31)
    """
    return load_with_r_object(source, name, weight_type)[0]


def load_with_r_object(
    source: Any, name: str | None, weight_type: WeightType | None = None
) -> tuple[Model, Handle | None]:
    """Return the loaded model and its R fit, if any. A Model's warnings are not repeated."""
    check_weight_type(weight_type)
    with _open_entry(source, name) as entry:
        return _read_entry(entry, source, weight_type), entry.r_object


def load_for_diagnosis(
    source: Any, *, name: str | None = None, weight_type: WeightType | None = None
) -> Model | LatentModel:
    """As `load`, but also for a mixed, additive or zero-inflated fit."""
    if isinstance(source, LatentModel):
        return source
    check_weight_type(weight_type)
    with _open_entry(source, name) as entry:
        if entry.read_latent is None:
            return _read_entry(entry, source, weight_type)
        if weight_type:
            raise InputError(f"weight_type is only for a glm or lm; got {weight_type!r}. Omit it.")
        return record_inputs(entry.read_latent(), source)


@contextmanager
def _open_entry(source: Any, name: str | None) -> Iterator[ModelEntry]:
    """Yield the selected entry and, if it is then read without an error, warn of any others."""
    entries = find_models(source)
    entry = select_entry(entries, name, _describe_source(source))
    yield entry
    if name is None and (others := [other.name for other in entries if other is not entry]):
        warn(
            [
                f"{_describe_source(source)} also holds {format_list(others)}, inside "
                f"environments or promises. {entry.name!r} was loaded; select another with "
                "name= (or --name)."
            ]
        )


def _read_entry(entry: ModelEntry, source: Any, weight_type: WeightType | None) -> Model:
    model = declare_weight_type(entry.read(), weight_type)
    warn(() if model is source else model.warnings)
    return record_inputs(model, source)


def select_entry(entries: list[ModelEntry], name: str | None, source_label: str) -> ModelEntry:
    """Return the entry that `name` matches or, for None, the only candidate."""
    names = [entry.name for entry in entries]
    if name is None:
        candidates = [entry for entry in entries if not entry.is_enclosed] or entries
        if len(candidates) == 1:
            return candidates[0]
        raise InputError(
            f"{source_label} holds {len(entries)} models: {format_list(names, max_items=30)}. "
            "Pick one with name= (or --name)."
        )
    if names == [""]:
        raise InputError(f"{source_label} is a single model, with no name. Leave the name out.")
    plain_names = [entry.plain_name for entry in entries]
    matches = [entries[k] for k in _match_paths(name, plain_names) or _match_paths(name, names)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        paths = format_list([entry.name for entry in matches], max_items=30)
        raise InputError(f"The name {name!r} is ambiguous. Give it in full: {paths}.")
    raise InputError(
        f"{source_label} has no model named {name!r}. {suggest_choice(str(name), names)}"
    )


def _match_paths(name: str, paths: list[str]) -> list[int]:
    """Return the indices of the paths that equal `name` or, failing that, end in it."""
    suffix = "/" + str(name).replace("$", "/")
    exact_matches = [k for k, path in enumerate(paths) if path == name]
    return exact_matches or [k for k, path in enumerate(paths) if f"/{path}".endswith(suffix)]


def find_models(source: Any) -> list[ModelEntry]:
    """Return every model in `source`; raise InputError if there is none."""
    if isinstance(source, Model):
        return [ModelEntry("", lambda: source)]
    if isinstance(source, str | os.PathLike):
        return _find_in_file(expand_path(source))
    if is_r_object(source):
        r_object = restore_r_list(source) if is_converted(source) else source
        search_result = call("files", "find_models", r_object, _CLASSES, MAX_CELLS.value)
        return _build_entries(search_result, None, [])
    if is_statsmodels(source):
        return [ModelEntry("", partial(from_statsmodels, source))]
    raise InputError(
        f"Cannot read a model from a {type(source).__name__}. Pass a file's path, an R fit "
        "from rpy2 or a statsmodels result; for data, use pc.fit."
    )


def _find_in_file(path: Path) -> list[ModelEntry]:
    if not (file := open_r_file(path)):
        if read_header(path).startswith(storage.ZIP_MAGIC):
            return [ModelEntry("", lambda: Model(**storage.read_model_fields(path)))]
        if storage.is_json(path):
            raise InputError(
                f"{path} is JSON, like the files from `export`, which hold no rows and serve only "
                "`predict` and `score`. Residuals, diagnosis and validation are made from the "
                "rows, so pass the full model: its .rds, .RData or .npz file."
            )
        if path.suffix.lower() in QS_SUFFIXES:
            raise InputError(
                f"{path} is in the format of R's qs or qs2 package, which is not supported. Read "
                "it in R with that package, and save the fit with saveRDS(fit, file)."
            )
        raise InputError(
            f"{path} is not an .rds, .RData or .npz file. Save the model with saveRDS(fit, file); "
            "for a table of data, give `pearsoncorr fit` or `diagnose` a --formula."
        )
    notes: list[str] = []
    search_result = read_file(file, "find_models", _CLASSES, MAX_CELLS.value, notes=notes)
    return _build_entries(search_result, path, notes)


def _build_entries(
    search_result: dict[str, Any], path: Path | None, notes: list[str]
) -> list[ModelEntry]:
    if not search_result["fits"]:
        hint = "Save the fit itself, as in saveRDS(fit, file)" if path else "Pass the fit itself"
        raise InputError(
            f"{_describe_source(path)} holds no glm or lm model (its class is "
            f"{search_result['top'][0]}). {hint}."
        )

    def read(name: str, classes: str, traits: str, family: str, fit: Handle) -> Model:
        class_list, trait_list = classes.split(), traits.split(",")
        warnings = [*check_classes(class_list), *check_traits(trait_list)]
        if "glm" in class_list and not family:
            raise InputError("The model's `family` is missing. Save it again without trimming.")
        provenance = {"source": str(path or "R session"), "name": name, "class": classes}
        model = extract_model(
            fit,
            family or "gaussian",
            parts=search_result["parts"],
            is_live=path is None,
            has_frequency_weights="frequency weights" in trait_list,
            notes=(*notes, *warnings),
            provenance={key: value for key, value in provenance.items() if value},
        )
        # Importance weights may also be trials, exposures or precisions, which stay undeclared.
        is_sampled = "importance weights" in trait_list and model._frequencies is not None
        return declare_weight_type(model, "sampling") if is_sampled else model

    keys = "names", "plain_names", "is_enclosed", "classes", "traits", "families", "fits"
    entries = []
    for values in zip(*(search_result[key] for key in keys), strict=True):
        name, plain_name, is_enclosed, classes, traits, family, fit = values
        read_fit = partial(read, name, classes, traits, family, fit)
        read_latent = None
        if package := LATENT_PACKAGES.get(classes.split()[0]):
            read_latent = partial(extract_latent_model, fit, package, str(path or "R session"))
        entries.append(ModelEntry(name, read_fit, fit, plain_name, bool(is_enclosed), read_latent))
    return entries


def _describe_source(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "The object"
