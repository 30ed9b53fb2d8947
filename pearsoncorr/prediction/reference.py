"""Predictions from the stored formula and from R's own predict, for `cross_validate`."""

from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core.arrays import Floats
from pearsoncorr.errors import InputError, RError, format_list
from pearsoncorr.formulas.variables import has_inputs
from pearsoncorr.models.model import Model
from pearsoncorr.models.term_validation import list_precomputed_inputs
from pearsoncorr.rbridge.session import Handle, call


class IncomparableError(Exception):
    """The predictions cannot be compared, for the reason given."""


def predict_with_python_and_r(
    model: Model, r_object: Handle | None
) -> "tuple[Floats, Floats, pd.Index[Any]]":
    """Return the means from Python and from R for the sampled rows, and those rows' labels."""
    if r_object is None:
        raise IncomparableError("the source is not an R object")
    terms, sample = model.terms, model.sample
    # R also evaluates the variables that the formula takes out again.
    unused = [variable.name for variable in terms.variables[1:] if variable.expression is None]
    if names := list_precomputed_inputs(model, terms) or unused:
        raise IncomparableError(f"{format_list(names, 3)} would have to come ready-made")
    columns = sample and terms.wrap_sample(sample)
    required = [*terms.used.values(), *terms.offsets]
    if not sample or not columns or not all(has_inputs(variable, columns) for variable in required):
        raise IncomparableError("the fit did not keep its data")
    labels = model.labels[sample.rows]
    try:
        r_eta = call("predict", "predict_eta", r_object, sample.rows + 1)
    except (InputError, RError) as error:
        raise IncomparableError(str(error)) from None
    values = {index: variable.evaluate(columns) for index, variable in terms.used.items()}
    X = terms.build_matrix(values, slice(0, len(labels)))[:, terms.estimated]
    offset = sum((variable.evaluate(columns)[:, 0] for variable in terms.offsets), np.zeros(len(X)))
    return model.link.inverse(X @ model.coefficients + offset), model.link.inverse(r_eta), labels
